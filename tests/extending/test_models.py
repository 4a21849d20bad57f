"""A model that is written outside the package."""

import subprocess
import sys
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import svjax
from svjax.models.base import MODELS
from svjax.priors import Beta, Gamma
from tests.scale.common import quietly


@dataclass(frozen=True)
class ARCHProcess(svjax.ObservationDriven):
    def initial(self, params):
        return params["omega"]

    def transition(self, params, variance, y):
        return params["omega"] + params["alpha"] * y**2

    def log_observation(self, params, variance, y):
        return norm.logpdf(y, 0, jnp.sqrt(variance))

    def draw_observation(self, key, params, variance):
        return jnp.sqrt(variance) * jax.random.normal(key)

    def log_variance(self, params, variance):
        return jnp.log(variance)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ARCH(svjax.Model):
    inputs = svjax.Inputs("returns")
    process = ARCHProcess()

    def declare(self, data):
        return [
            svjax.Parameter("omega", Gamma(2, 2), 0.5, low=0),
            svjax.Parameter("alpha", Beta(2, 4), 0.2, low=0, high=1),
        ]


@pytest.fixture(scope="module")
def fit(returns):
    return svjax.fit(ARCH(), returns)


def test_its_posterior_is_that_of_quadrature(fit, returns):
    omega, alpha = np.meshgrid(np.linspace(0.2, 0.7, 120), np.linspace(0.001, 0.7, 120))
    variances = omega[..., None] + alpha[..., None] * np.r_[0, returns[:-1]] ** 2
    logs = stats.norm.logpdf(returns.to_numpy(), 0, np.sqrt(variances)).sum(axis=2)
    logs += stats.gamma.logpdf(omega, 2, scale=0.5) + stats.beta.logpdf(alpha, 2, 4)
    exact = [np.average(grid, weights=np.exp(logs - logs.max())) for grid in (omega, alpha)]
    table = fit.summary()
    assert (np.abs(table["mean"] - exact) < 4 * table["mcse"]).all()


def test_it_forecasts_and_backtests_by_its_own_recursion(fit, returns):
    variances = fit.draws["omega"] + fit.draws["alpha"] * returns.iloc[-1] ** 2
    ahead = fit.forecast(2, tails="model")
    assert ahead.volatility["mean"].iloc[0] == pytest.approx(np.sqrt(variances).mean(), rel=0.005)
    assert stats.norm.cdf(-ahead.value_at_risk(0.05).iloc[0] / np.sqrt(variances)).mean() == pytest.approx(
        0.05, abs=0.004
    )
    assert fit.forecast(1).value_at_risk(0.05).iloc[0] == pytest.approx(
        ahead.value_at_risk(0.05).iloc[0], rel=0.2
    )
    y = svjax.example_returns()[:520]
    first = quietly(svjax.backtest, ARCH(), y, start=500).forecasts.iloc[0]
    density = stats.norm.pdf(y.iloc[500], 0, np.sqrt(variances)).mean()
    assert first["log_score"] == pytest.approx(np.log(density), abs=0.01)


def test_it_opens_with_its_class_or_without(fit, tmp_path, monkeypatch):
    fit.save(path := tmp_path / "fit.nc")
    assert svjax.load(path).model == ARCH()
    monkeypatch.delitem(MODELS, ARCH.saved_name())
    bare = svjax.load(path)
    assert repr(bare) == repr(fit) and bare.volatility().equals(fit.volatility())
    with pytest.raises(svjax.InputError, match="model="):
        bare.forecast()
    bare.save(path)
    again = svjax.load(path, model=ARCH())
    assert again.forecast(2).value_at_risk().equals(fit.forecast(2).value_at_risk())
    with pytest.raises(svjax.InputError, match="other options, parameters or priors"):
        svjax.load(path, model=ARCH(priors={"alpha": Beta(3, 3)}))


@pytest.mark.slow
def test_a_users_type_checker_follows_each_fit(tmp_path):
    (tmp_path / "use.py").write_text(
        "import svjax\n"
        "y = svjax.example_returns()\n"
        "ahead: svjax.Forecast = svjax.fit(svjax.SV(), y).forecast(10, tails='model')\n"
        "svjax.fit(svjax.FactorSV(), y).loadings()\n"
        "svjax.fit(svjax.VAR(), y).impulse_responses(8)\n"
        "svjax.fit(svjax.SV(), y).loadings()\n"
    )
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(tmp_path / "use.py")]
    errors = [
        line
        for line in subprocess.run(command, capture_output=True, text=True).stdout.splitlines()
        if ": error" in line
    ]
    assert len(errors) == 1 and 'use.py:6: error: "Fit" has no attribute "loadings"' in errors[0]
