"""The checks of `svjax selftest`. Each gives its largest error as a share of what is allowed, so under 1 passes.

The posteriors in CASES were found without MCMC, by experiments/selftest_values.py. The other answers are worked
out here, in NumPy and SciPy.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import linalg, stats

import svjax
from svjax import GARCH, SV
from svjax.api import sampling
from svjax.engine.running import Progress
from svjax.models.base import Model

Run = dict[str, Any]  # the device, the precision and no progress bar
DAYS = 500
_MOST_SDS = 0.25  # a mean's error in posterior sds, and an sd's relative error
_LIKELIHOOD_ERRORS = {"float64": 1e-5, "float32": 0.02}


class Case(NamedTuple):
    model: Model
    means: dict[str, float]
    sds: dict[str, float]
    log_likelihood: float  # at the means

    def error(self, fit: svjax.Fit) -> float:
        table = fit.summary().loc[list(self.means)]
        sds = pd.Series(self.sds)
        errors = np.r_[(table["mean"] - pd.Series(self.means)) / sds, table["sd"] / sds - 1]
        return float(np.abs(errors).max() / _MOST_SDS)


CASES = {
    "SV": Case(
        SV(priors="omori"),
        {"mu": -1.0133, "phi": 0.6511, "sigma": 0.5526},
        {"mu": 0.1278, "phi": 0.1622, "sigma": 0.1764},
        -501.3059218223,
    ),
    "SV with leverage": Case(
        SV(leverage=True, priors="omori"),
        {"mu": -1.001, "phi": 0.6722, "rho": 0.0312, "sigma": 0.5294},
        {"mu": 0.1322, "phi": 0.1642, "rho": 0.1237, "sigma": 0.1795},
        -501.7700074538,
    ),
    "GARCH with t errors": Case(
        GARCH(errors="t", fixed={"beta": 0.6}),
        {"alpha": 0.0483, "nu": 4.4373, "omega": 0.1789},
        {"alpha": 0.0297, "nu": 0.9381, "omega": 0.0289},
        -496.6874754375,
    ),
    "EGARCH": Case(
        GARCH(kind="egarch"),
        {"alpha": 0.3653, "beta": 0.1163, "gamma": 0.2143, "omega": -0.6178},
        {"alpha": 0.0811, "beta": 0.1956, "gamma": 0.0591, "omega": 0.1601},
        -521.6838096156,
    ),
}


_BASIC = CASES["SV"]
_GARCH = CASES["GARCH with t errors"]


def _returns(days: int = DAYS) -> np.ndarray:
    return svjax.example_returns().to_numpy()[:days]


def _likelihoods(run: Run) -> float:
    with jax.enable_x64(run["precision"] == "float64"), jax.default_device(run["device"]):
        errors = [
            float(jax.jit(svjax.pure.log_likelihood(case.model))(case.means, _returns()))
            - case.log_likelihood
            for case in CASES.values()
        ]
    return float(np.abs(errors).max() / _LIKELIHOOD_ERRORS[run["precision"]])


def _posterior(case: Case, run: Run) -> float:
    return case.error(svjax.fit(case.model, _returns(), **run))


def _custom(run: Run) -> float:
    model = svjax.Custom(lambda params, y, h: -(h[:, 0] + y**2 * jnp.exp(-h[:, 0])) / 2, priors="omori")
    return _BASIC.error(svjax.fit(model, _returns(), **run))


def _kernel(run: Run) -> float:
    init, step = svjax.pure.sv_step(SV(priors="omori"))
    kernel = svjax.samplers.Kernel(
        lambda key, y: init(y, key=key), step, lambda state: {**state.params, "h": state.h}
    )
    return _BASIC.error(svjax.fit(_BASIC.model, _returns(), sampler=kernel, draws=1000, **run))


def _many(run: Run) -> float:
    fits = svjax.fit_many(_BASIC.model, {"as given": _returns(), "turned over": -_returns()}, **run)
    return max(map(_BASIC.error, fits.values()))


def _resumed(run: Run) -> float:
    def interrupt(phase: str, *_: int) -> None:
        if phase == "sampling":
            raise InterruptedError

    with tempfile.TemporaryDirectory() as folder:
        fit = partial(svjax.fit, _BASIC.model, _returns(), checkpoint=Path(folder, "run"), **run)
        stopping = mock.patch.object(sampling, "progress_of", lambda *_: nullcontext(Progress(interrupt)))
        with stopping, suppress(InterruptedError):
            fit()
        return _BASIC.error(fit()) if Path(folder, "run").exists() else np.inf


def _local_level(run: Run) -> float:
    """The changes are an MA(1), whose one free variance is integrated on a grid."""
    generator = np.random.default_rng(0)
    y = generator.normal(size=100).cumsum() + generator.normal(size=100)
    variances = np.linspace(0.02, 5, 250)
    noise = linalg.toeplitz(np.r_[2, -1, np.zeros(97)])
    logs = [stats.multivariate_normal.logpdf(np.diff(y), cov=noise + v * np.eye(99)) - v for v in variances]
    mean = np.average(variances, weights=(weights := np.exp(logs - np.max(logs))))
    sd = np.sqrt(np.average((variances - mean) ** 2, weights=weights))
    model = svjax.statespace.LocalLevel(
        fixed={"var_obs": 1.0}, priors={"var_level": svjax.priors.Gamma(1, 1)}
    )
    return Case(model, {"var_level": mean}, {"var_level": sd}, 0).error(svjax.fit(model, y, **run))


def _portfolio(run: Run) -> float:
    """Where nothing changes over time, the forecast correlations are the sample's."""
    generator = np.random.default_rng(0)
    y = generator.standard_t(8, (DAYS, 5)) + generator.standard_t(8, (DAYS, 1)) * np.linspace(0.5, 1.5, 5)
    forecast = svjax.fit(svjax.FactorSV(), y, draws=250, **run).forecast(30, draws=2000, device=run["device"])
    sample = np.corrcoef(forecast.returns[:, 15:].reshape(-1, 5).T)
    return float(np.abs(sample - np.corrcoef(y.T)).max() / 0.12)


def _var(run: Run) -> float:
    """With little shrinkage and no change in volatility, the lags are those of least squares."""
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2))).ewm(alpha=0.5).mean().to_numpy()
    design = np.column_stack([np.ones(299), y[:-1]])
    slopes, squares = np.linalg.lstsq(design, y[1:])[:2]
    errors = np.sqrt(np.outer(np.diag(np.linalg.inv(design.T @ design)), squares / 296))
    fit = svjax.fit(svjax.VAR(lags=1), y, draws=250, **run)
    ahead = np.median(fit.forecast(1, device=run["device"]).returns[:, 0], axis=0) - np.r_[1, y[-1]] @ slopes
    return float(
        max(np.abs((fit.coefficients() - slopes) / errors).max(axis=None), np.abs(ahead).max() / 0.05)
    )


def _garch_variances(params: dict[str, Any], y: np.ndarray) -> list[Any]:
    """Of each day after the first. The start is soon forgotten."""
    variances = [1.0]
    for value in y:
        variances.append(params["omega"] + params["alpha"] * value**2 + 0.6 * variances[-1])
    return variances[1:]


def _forecast(run: Run) -> float:
    """The chance of passing the 1% value at risk, under the mixture of the draws' t laws."""
    fit = svjax.fit(_GARCH.model, _returns(), **run)
    loss = fit.forecast(1, tails="model", device=run["device"]).value_at_risk(0.01)[1]
    nu = fit.draws["nu"]
    scales = np.sqrt(_garch_variances(fit.draws, _returns())[-1] * (nu - 2) / nu)
    return float(abs(stats.t.cdf(-loss / scales, nu).mean() - 0.01) / 0.001)


def _backtest(run: Run) -> float:
    y = _returns(DAYS + 10)
    found = svjax.backtest(_GARCH.model, y, start=DAYS, tails="model", device=run["device"], progress=False)
    nu = _GARCH.means["nu"]
    scales = np.sqrt(np.array(_garch_variances(_GARCH.means, y[:-1])[-10:]) * (nu - 2) / nu)
    return float(np.abs(found.forecasts["log_score"] - stats.t.logpdf(y[-10:], nu, 0, scales)).max() / 0.1)


def _study(run: Run) -> float:
    """Where the truth comes from the prior, a 90% interval holds it nine times in ten."""
    study = svjax.simulation_study(
        _BASIC.model, "prior", n=200, replications=128, draws=100, level=0.9, **run
    )
    return float(np.abs(study.summary()["coverage"] - 0.9).max() / (4 * np.sqrt(0.09 / 128)))


CHECKS: dict[str, Callable[[Run], float]] = {
    "likelihoods": _likelihoods,
    **{
        name: partial(_posterior, CASES[name])
        for name in ("SV with leverage", "GARCH with t errors", "EGARCH")
    },
    "a Custom model": _custom,
    "a local level": _local_level,
    "a portfolio": _portfolio,
    "a VAR": _var,
    "a forecast": _forecast,
    "a backtest": _backtest,
    "fit_many": _many,
    "a study": _study,
    "a Kernel": _kernel,
    "a resumed checkpoint": _resumed,
}
