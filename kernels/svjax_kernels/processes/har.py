"""Corsi's (2009) heterogeneous autoregression, in logs. The series is the realised variance itself."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.capabilities import Ahead, Drawn
from svjax_kernels.densities.series import Series
from svjax_kernels.elementary import normal_log_density
from svjax_kernels.pytrees import Params

SPANS = {"daily": 1, "weekly": 5, "monthly": 22}
MEMORY = max(SPANS.values())


def expected_log(params: Params, latest: Array) -> Array:
    """From the latest values, which run along the last axis with the newest last."""
    logs = (params[name] * jnp.log(latest[..., -span:].mean(axis=-1)) for name, span in SPANS.items())
    return sum(logs, params["const"])


def memories(series: Series) -> tuple[Array, Array]:
    """For each day and the one after the last, the values seen before it, and whether there are enough.

    A missing day is passed over, as a holiday is.
    """
    seen = jnp.append(0, jnp.cumsum(series.observed > 0))
    packed = jnp.where(series.observed > 0, series.y, 1)[jnp.argsort(series.observed <= 0, stable=True)]
    return packed[jnp.maximum(seen[:, None] + jnp.arange(-MEMORY, 0), 0)], seen >= MEMORY


def roll_forward(key: Array, params: Params, latest: Array, days: int) -> Array:
    """The next values, with a first axis for the days."""

    def step(latest: Array, shock: Array) -> tuple[Array, Array]:
        value = jnp.exp(expected_log(params, latest) + params["sigma"] * shock)
        return jnp.concatenate([latest[..., 1:], value[..., None]], axis=-1), value

    return lax.scan(step, latest, random.normal(key, (days, *latest.shape[:-1])))[1]


@dataclass(frozen=True)
class HARProcess:
    def log_likelihood_terms(self, params: Params, series: Series) -> Array:
        """Of the log realised variance, given its first 22 values."""
        latest, is_known = memories(series)
        logs = jnp.log(jnp.where(series.observed > 0, series.y, 1))
        terms = normal_log_density(logs, expected_log(params, latest[:-1]), params["sigma"] ** 2)
        return series.observed * is_known[:-1] * terms

    def describe(self, key: Array, params: Params, series: Series) -> dict[str, Array]:
        return {}

    def simulate(self, key: Array, params: Params, series: Series) -> tuple[Array, Array]:
        """From the long-run level, if there is one. The state is the log of the realised variance."""
        rest = 1 - sum(params[name] for name in SPANS)
        level = jnp.exp(jnp.where(rest > 0.01, params["const"] / rest, 0))
        y = roll_forward(key, params, jnp.full(MEMORY, level), len(series.y))
        return y, jnp.log(y)[:, None]

    def draw_series(self, key: Array, params: Params, series: Series) -> Drawn:
        return Drawn(self.simulate(key, params, series)[0])

    def replicate(self, key: Array, params: Params, series: Series) -> Array:
        """Each day from the real days before it."""
        expected = expected_log(params, memories(series)[0][:-1])
        return jnp.exp(expected + params["sigma"] * random.normal(key, expected.shape))

    def ahead(self, key: Array, params: Params, ends: Array | None, past: Array, horizon: int) -> Ahead:
        persistence = sum((params[name] for name in SPANS), jnp.zeros(()))
        latest = jnp.broadcast_to(past[-MEMORY:], (len(persistence), MEMORY))
        return Ahead(roll_forward(key, params, latest, horizon).T, is_explosive=persistence > 1)
