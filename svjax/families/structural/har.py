"""Corsi's (2009) heterogeneous autoregression, in logs. The series is the realised variance itself."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax.data.labels import label
from svjax.data.series import MIN_OBSERVATIONS, Data
from svjax.exceptions import InputError
from svjax.families.structural.model import ReadyModel
from svjax.models.base import Inputs
from svjax.models.parameters import Numbers, Parameter
from svjax.priors import Gamma, Normal
from svjax_kernels import random
from svjax_kernels.adaptation.templates import Scaling
from svjax_kernels.capabilities import Ahead, Drawn
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Anchor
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


# The heterogeneous autoregression of realised variance.


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HAR(ReadyModel):
    """Corsi's (2009) regression of the log realised variance on the logs of its means over the last 1, 5 and 22 days.

    Fit it to the realised variance itself. Its parameters are `const`, `daily`, `weekly`, `monthly`, and the normal
    error's sd `sigma`. The likelihood is of the logarithm, given the first 22 values.

    Args:
        priors: a dict that replaces some default priors.
        fixed: values at which to hold parameters, by name.
    """

    least_days: ClassVar = MEMORY + MIN_OBSERVATIONS

    @property
    def process(self) -> HARProcess:
        return HARProcess()

    def preferred_sampler(self, vmapped: bool) -> str:
        return "transport"

    def sentences(self) -> list[str]:
        return [
            "The log realised variance is regressed on the logs of its means over the last 1, 5 and 22 days."
        ]

    @property
    def inputs(self) -> Inputs:
        return Inputs("variance", is_conditional=True)

    def declare(self, data: Data | None) -> list[Parameter]:
        slopes = [Parameter(name, Normal(1 / 3, 1), 1 / 3) for name in SPANS]
        anchor = Anchor(lags=tuple(SPANS), level="log_size") if data and data.centres_regressions else None
        const = Parameter("const", Normal(0, 10), 0.0, anchor=anchor)
        return [const, *slopes, Parameter("sigma", Gamma(2, 2), 0.6, 0)]

    def constants(self, data: Data) -> Numbers:
        return {"log_size": np.log((data.priors_from or data).scale)} if data.centres_regressions else {}

    def constant_scalings(self) -> dict[str, Scaling]:
        return {"log_size": Scaling("size", logs=1)}

    def check_data(self, data: Data) -> None:
        if (bad := np.flatnonzero(data.y.to_numpy() <= 0)).size:
            raise InputError(
                f"HAR takes a realised variance, which is positive, but y is {data.y.iloc[bad[0]]:.3g} at "
                f"{label(data.y.index, bad[0])} ({bad.size} such days). Pass neither returns nor logs, and mark a day "
                "without trades as NaN"
            )
        if len(data.observed) < self.least_days:
            raise InputError(f"HAR needs at least {self.least_days} values, since its lags use up {MEMORY}")
