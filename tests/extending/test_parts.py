"""Users' own error laws, and `Custom` models with regressors and a simulator."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats

import svjax
from svjax.priors import Gamma, Normal
from tests.extending.test_samplers import assert_agree

pytestmark = pytest.mark.filterwarnings("ignore::svjax.FitWarning")


class OwnT(svjax.ErrorLaw):
    priors = {"nu": Gamma(2, 0.1, shift=2)}  # noqa: RUF012

    def log_density(self, params, error):
        return stats.t.logpdf(error, params["nu"], scale=jnp.sqrt(1 - 2 / params["nu"]))

    def sample(self, key, params, shape):
        return jax.random.t(key, params["nu"], shape) * jnp.sqrt(1 - 2 / params["nu"])


class OwnNormal(svjax.ErrorLaw):
    def __init__(self, scale=1.0, spread=1.0):
        self.scale, self.spread = scale, spread

    def log_density(self, params, error):
        return stats.norm.logpdf(error, scale=self.scale)

    def sample(self, key, params, shape):
        return self.spread * jax.random.normal(key, shape)


@pytest.mark.slow
def test_a_users_t_is_the_built_in_one(returns, tmp_path):
    ours, theirs = (svjax.fit(svjax.GARCH(errors=errors), returns) for errors in (OwnT(), "t"))
    assert_agree(ours, theirs)
    np.testing.assert_allclose(ours.residuals().uniform, theirs.residuals().uniform, atol=0.01)
    ours.save(path := tmp_path / "fit.nc")
    loaded = svjax.load(path)
    pd.testing.assert_frame_equal(loaded.summary(), ours.summary())
    assert pickle.loads(pickle.dumps(ours.model)) == ours.model == loaded.model
    with pytest.raises(svjax.InputError, match="errors=..."):
        loaded.forecast(1)
    with pytest.raises(svjax.InputError):
        svjax.load(path, errors=OwnNormal())
    risks = [fit.forecast(1).value_at_risk().iloc[0] for fit in (svjax.load(path, errors=OwnT()), theirs)]
    assert risks[0] == pytest.approx(risks[1], rel=0.02)


def test_a_users_law_gives_the_same_likelihood_under_leverage(returns):
    params = {"mu": 0.0, "phi": 0.95, "sigma": 0.2, "rho": -0.5}
    ours, theirs = (
        svjax.log_likelihood(svjax.SV(errors=e, leverage=True), params, returns[:100])
        for e in (OwnNormal(), "normal")
    )
    assert ours.value == pytest.approx(theirs.value, abs=1e-8)


@pytest.mark.parametrize(
    ("law", "message"),
    [(OwnNormal(2, 2), "a variance of 4"), (OwnNormal(1, 1.2), "do not follow"), (OwnNormal, "class")],
)
def test_a_wrong_law_is_refused(law, message):
    with pytest.raises(svjax.InputError, match=message):
        svjax.SV(errors=law)


def test_a_law_that_changes_is_noticed(returns):
    model = svjax.SV(errors=(law := OwnNormal()))
    law.scale = 2.0
    with pytest.raises(svjax.InputError, match="has changed"):
        svjax.fit(model, returns)


def terms(params, y, h, x):
    return stats.norm.logpdf(
        y, params["slope"] * x[:, 0] + params["ar"] * jnp.append(0, y[:-1]), jnp.exp(h[:, 0] / 2)
    )


def one_day(key, params, y, h, x):
    return params["slope"] * x[0] + params["ar"] * y[-1] + jnp.exp(h[0] / 2) * jax.random.normal(key)


PRIORS = {"slope": Normal(0, 1), "ar": Normal(0, 0.2)}


@pytest.mark.slow
def test_a_custom_model_with_a_simulator_forecasts_as_the_built_in_one(returns, tmp_path):
    x = np.random.default_rng(0).normal(size=(300, 1))
    y = returns.to_numpy()[:300] + 0.5 * x[:, 0]
    model = svjax.Custom(terms, parameters=PRIORS, simulate=one_day, lags=1, fixed={"ar": 0.0})
    ours, theirs = (svjax.fit(own, y, x=x) for own in (model, svjax.SV()))
    ours.save(path := tmp_path / "fit.nc")
    loaded, ahead = svjax.load(path, log_likelihood=terms, simulate=one_day), np.full((3, 1), 2.0)
    np.testing.assert_allclose(
        *(fit.forecast(3, x=ahead).value_at_risk(0.05) for fit in (loaded, theirs)), atol=0.06
    )
    assert ours.to_arviz(predictive=True, draws=40)["posterior_predictive"]["y"].shape == (4, 10, 300)
    with pytest.raises(svjax.InputError, match="simulate="):
        svjax.load(path, log_likelihood=terms).forecast(3, x=ahead)


@pytest.mark.slow
def test_a_custom_model_backtests_and_has_studies(returns):
    x = np.random.default_rng(0).normal(size=(300, 1))
    y = returns.to_numpy()[:300] + 0.5 * x[:, 0]
    model = svjax.Custom(terms, parameters=PRIORS, simulate=one_day, lags=1)
    ours, theirs = (svjax.backtest(own, y, x=x, start=250).scores() for own in (model, svjax.SV(arma=(1, 0))))
    np.testing.assert_allclose(ours, theirs, atol=0.06)
    study = svjax.simulation_study(model, "prior", x=x[:50], replications=100)
    assert (study.summary()["rank_p"] > 0.001).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulate": one_day, "lags": 0}, "traced"),
        ({"simulate": lambda key, params, y, h, x: one_day(key, params, jnp.zeros(1), h, x)}, "Raise lags"),
        (
            {"simulate": lambda key, params, y, h, x: one_day(key, params, y, 2 * h + 1, x), "lags": 1},
            "does not draw",
        ),
    ],
)
def test_a_simulator_that_is_not_the_likelihoods_is_refused(options, message, returns):
    with pytest.raises(svjax.InputError, match=message):
        svjax.fit(svjax.Custom(terms, parameters=PRIORS, **options), returns[:100], x=np.sin(np.arange(100)))
