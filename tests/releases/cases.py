"""A run of each kind of model and sampler. A release's fixtures are its saved fit and its interrupted checkpoint."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

import svjax
from svjax import statespace
from svjax.priors import Beta, Normal

RUN = {"chains": 2, "warmup": 50, "draws": 60}
Y = svjax.example_returns()[:60]


def shifted_sv(params, y, h):
    return norm.logpdf(y, params["m"], jnp.exp(h[:, 0] / 2))


HIDDEN_AR = statespace.Nonlinear(
    initial=lambda key, params, n: jax.random.normal(key, (n,)),
    transition=lambda key, params, h, t: params["a"] * h + 0.3 * jax.random.normal(key, h.shape),
    log_observation=lambda params, y, h, t: norm.logpdf(y, 0, jnp.exp(h / 2)),
)


def panel():
    shocks = np.random.default_rng(0).normal(size=(60, 4))
    return pd.DataFrame(shocks[:, :1] + shocks[:, 1:], Y.index, list("abc"))


CASES = {
    "transport": (svjax.SV(leverage=True, errors="t"), Y, None),
    "expanded": (svjax.SV(leverage=True), svjax.example_returns()[:700], None),
    "nuts": (svjax.SV(), Y, "nuts"),
    "mixture": (svjax.SV(leverage=True), Y, "mixture"),
    "multi-move": (svjax.SV(), Y, "multi-move"),
    "single-move": (svjax.SV(), Y, "single-move"),
    "switching": (svjax.SV(dynamics="switching"), Y, None),
    "garch": (svjax.GARCH(kind="gjr"), Y, None),
    "garch-ar-mh": (svjax.GARCH(), Y, "ar-mh"),
    "gibbs-hmc": (svjax.MSGARCH(), Y, None),
    "msgarch-ar-mh": (svjax.MSGARCH(), Y, "ar-mh"),
    "factor": (svjax.FactorSV(market=False), panel(), None),
    "ucsv": (svjax.UCSV(), Y.cumsum(), None),
    "har": (svjax.HAR(), Y**2 + 0.1, None),
    "local-level": (statespace.LocalLevel(), Y.cumsum(), None),
    "markov": (statespace.MarkovRegression(switching_variance=True), Y, None),
    "custom": (svjax.Custom(shifted_sv, parameters={"m": Normal(0, 1)}), Y, None),
    "particle": (svjax.Custom(HIDDEN_AR, parameters={"a": Beta(5, 2)}), Y, None),
}

TREND = pd.DataFrame({"year": 1990 + np.arange(60) / 4}, Y.index)
QUARTERS = pd.date_range("1990", periods=60, freq="QS")
PLAIN_VAR = {"outliers": False, "floor": None}
MACRO = panel().set_axis(QUARTERS) + np.array([2.0, 50.0, 0.0])

# A model, its data, its sampler, and any regressors or second measurement.
LATER_CASES = {
    **{name: (*case, {}) for name, case in CASES.items()},
    "var": (svjax.VAR(lags=2, **PLAIN_VAR), MACRO, None, {}),
    "var-trend": (svjax.VAR(lags=1, levels=["b"], **PLAIN_VAR), MACRO, None, {"x": TREND.set_axis(QUARTERS)}),
    "var-invariant": (svjax.VAR(lags=1, impact="order-invariant", errors="t", **PLAIN_VAR), MACRO, None, {}),
    "var-chan": (svjax.VAR(lags=1, priors="chan", volatility="constant"), MACRO, None, {}),
    "factor-common": (svjax.FactorSV(common=True, errors="t", leverage=True), panel(), None, {}),
    "sv-regressors": (svjax.SV(mean="constant"), Y, None, {"x": TREND, "w": TREND}),
    "garch-regressors": (svjax.GARCH(kind="egarch", mean="constant"), Y, None, {"x": TREND, "w": TREND}),
    "arma": (statespace.ARMA(order=(1, 1)), Y + 5, None, {"x": TREND}),
    "markov-ar": (statespace.MarkovAR(), Y + 5, None, {"x": TREND}),
    "time-varying": (statespace.TimeVaryingRegression(), Y + 5, None, {"x": TREND - 1980}),
    "cycle": (statespace.CycleSeasonal(), Y + 5, None, {"x": TREND - 1980}),
    "preliminary": (statespace.PreliminaryFinal(), Y + 5, None, {"x": TREND - 1980}),
    "ar2": (svjax.SV(dynamics="ar"), Y, None, {}),
    "superposition": (svjax.SV(dynamics="superposition"), Y, None, {}),
    "long-memory": (svjax.SV(dynamics="long-memory"), Y, None, {}),
    "correlated-jumps": (svjax.SV(jumps="correlated"), Y, None, {}),
    "realized": (svjax.SV(measurement="realized", jumps=True), Y, None, {"measured": Y**2 + 0.1}),
    "haas": (svjax.MSGARCH(form="haas"), Y, None, {}),
}
