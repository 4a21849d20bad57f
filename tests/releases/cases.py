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
    "factor": (svjax.FactorSV(), panel(), None),
    "ucsv": (svjax.UCSV(), Y.cumsum(), None),
    "har": (svjax.HAR(), Y**2 + 0.1, None),
    "local-level": (statespace.LocalLevel(), Y.cumsum(), None),
    "markov": (statespace.MarkovRegression(switching_variance=True), Y, None),
    "custom": (svjax.Custom(shifted_sv, parameters={"m": Normal(0, 1)}), Y, None),
    "particle": (svjax.Custom(HIDDEN_AR, parameters={"a": Beta(5, 2)}), Y, None),
}
