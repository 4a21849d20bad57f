"""A model taken one day at a time. Likelihoods, residuals and forecasts need nothing else."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from svjax_kernels import random
from svjax_kernels.capabilities import Drawn
from svjax_kernels.densities.errors import Law
from svjax_kernels.densities.series import Mean, Series
from svjax_kernels.filters.particle import Nonlinear
from svjax_kernels.pytrees import Params, PyTree

# What sets the law of today's return, with a leading axis for the particles. It holds the mean's memory
# under "arma".
Today = dict[str, Any]


class Days(NamedTuple):
    """Simulated, as (day, particle)."""

    y: Array
    h: Array
    regime: Array | None


class Daily(ABC):
    @abstractmethod
    def first_day(self, key: Array, params: Params, series: Series, size: int) -> Today: ...

    @abstractmethod
    def next_day(self, key: Array, params: Params, state: Today, day: Series, tomorrow: Series) -> Today:
        """Tomorrow's state, given that today's return is as in `day`."""

    @abstractmethod
    def today_log_variance(self, params: Params, state: Today) -> Array: ...

    @abstractmethod
    def today_log_density(self, params: Params, state: Today, day: Series) -> Array: ...

    @abstractmethod
    def today_cdf(self, params: Params, state: Today, day: Series) -> Array: ...

    @abstractmethod
    def today_moments(self, params: Params, state: Today, day: Series) -> tuple[Array, Array]:
        """The return's mean and variance."""

    @abstractmethod
    def draw_return(self, key: Array, params: Params, state: Today, day: Series) -> Array: ...

    def foreseen_return(self, params: Params, state: Today, day: Series) -> Array:
        """What to take from the return, to leave a shock whose mean is zero given the days before it."""
        return self.today_moments(params, state, day)[0]

    def roll_forward(
        self, key: Array, params: Params, state: Today, series: Series, first_return: Array | None = None
    ) -> Days:
        """Simulate the days of `series`, with its regressors, from the `state` of its first day."""

        def step(state: Today, number: Array) -> tuple[Today, Days]:
            return_key, move_key = jax.random.split(jax.random.fold_in(key, number))
            day = series.on(number)
            y = day.observed * self.draw_return(return_key, params, state, day)
            if first_return is not None:
                y = jnp.where(number == 0, first_return, y)
            following = self.next_day(move_key, params, state, day._replace(y=y), series.on(number + 1))
            return following, Days(y, self.today_log_variance(params, state), state.get("regime"))

        return lax.scan(step, state, jnp.arange(len(series.y)))[1]

    def simulate_days(self, key: Array, params: Params, series: Series) -> Days:
        start_key, key = jax.random.split(key)
        return self.roll_forward(key, params, self.first_day(start_key, params, series, 1), series)

    def draw_series(self, key: Array, params: Params, series: Series) -> Drawn:
        days = self.simulate_days(key, params, series)
        return Drawn(days.y[:, 0], days.h[:, 0])

    def for_particles(self, params: Params, series: Series, with_cdf: bool = False) -> Nonlinear:
        """The model that the particle filters take. Its observations are the days' numbers."""

        def transition(key: Array, params: Params, state: Today, day: Array) -> Today:
            return lax.cond(
                day > 0,
                lambda: self.next_day(key, params, state, series.on(day - 1), series.on(day)),
                lambda: state,
            )

        return Nonlinear(
            initial=lambda key, params, size: self.first_day(key, params, series, size),
            transition=transition,
            log_observation=lambda params, _, state, day: self.today_log_density(
                params, state, series.on(day)
            ),
            look_ahead=lambda params, state, day: self.typical_next_day(params, state, series, day),
            cdf=(lambda params, _, state, day: self.today_cdf(params, state, series.on(day)))
            if with_cdf
            else None,
            params=params,
        )

    def typical_next_day(self, params: Params, state: Today, series: Series, day: Array) -> Today:
        """A guess at the state on `day`. A poor one costs the auxiliary filter efficiency only."""
        return state


class KnownByDraws(Daily):
    """Each particle holds a draw of its day's return, which stands for the moments and the distribution function."""

    @abstractmethod
    def drawn(self, state: Today) -> Array: ...

    def today_cdf(self, params: Params, state: Today, day: Series) -> Array:
        """A tie, as in counts, is shared."""
        return (1 + jnp.sign(day.y - self.drawn(state))) / 2

    def today_moments(self, params: Params, state: Today, day: Series) -> tuple[Array, Array]:
        return self.drawn(state), jnp.zeros_like(self.drawn(state))

    def draw_return(self, key: Array, params: Params, state: Today, day: Series) -> Array:
        return self.drawn(state)


@dataclass(frozen=True)
class DailyProcess(Daily):
    """Of returns that are a mean plus a volatility times an error."""

    errors: Law
    mean: Mean

    suits_float32 = True

    def today_error(self, params: Params, state: Today, day: Series) -> tuple[Array, Array]:
        """The innovation, and the log variance."""
        h = self.today_log_variance(params, state)
        error = day.observed * (day.y - self.mean.prediction(params, day, h, state["arma"]))
        return jnp.broadcast_to(error, h.shape), h

    def return_log_density(self, params: Params, error: Array, h: Array) -> Array:
        return self.errors.log_density(params, error * jnp.exp(-0.5 * h)) - 0.5 * h

    def today_log_density(self, params: Params, state: Today, day: Series) -> Array:
        return day.observed * self.return_log_density(params, *self.today_error(params, state, day))

    def return_cdf(self, params: Params, error: Array, h: Array, mixing: dict[str, Array]) -> Array:
        return self.errors.cdf(params, error * jnp.exp(-0.5 * h))

    def today_cdf(self, params: Params, state: Today, day: Series) -> Array:
        return self.return_cdf(params, *self.today_error(params, state, day), state.get("mixing", {}))

    def today_moments(self, params: Params, state: Today, day: Series) -> tuple[Array, Array]:
        h = self.today_log_variance(params, state)
        return self.mean.prediction(params, day, h, state["arma"]), jnp.exp(h)

    def draw_error(self, key: Array, params: Params, state: Today, h: Array) -> Array:
        return jnp.exp(0.5 * h) * self.errors.sample(key, params, h.shape)[0]

    def draw_return(self, key: Array, params: Params, state: Today, day: Series) -> Array:
        h = self.today_log_variance(params, state)
        return self.mean.prediction(params, day, h, state["arma"]) + self.draw_error(key, params, state, h)


# A model whose state the past observations fix, as GARCH's do.


class ObservationDriven(KnownByDraws):
    """The process of a `Model` whose state the past returns fix. It gains its likelihood, forecasts and backtests.

    Write the five methods for one day, in JAX. A state is an array of floats, or a tuple or dict of them. A missing day
    leaves it as it was.
    """

    @abstractmethod
    def initial(self, params: Params) -> PyTree:
        """The first day's state."""

    @abstractmethod
    def transition(self, params: Params, state: PyTree, y: Array) -> PyTree:
        """The next day's state, given today's and today's return."""

    @abstractmethod
    def log_observation(self, params: Params, state: PyTree, y: Array) -> Array:
        """The log density of today's return."""

    @abstractmethod
    def draw_observation(self, key: Array, params: Params, state: PyTree) -> Array:
        """A draw of today's return."""

    @abstractmethod
    def log_variance(self, params: Params, state: PyTree) -> Array:
        """Of today's return."""

    def _first(self, params: Params) -> PyTree:
        return jax.tree.map(lambda part: jnp.asarray(part, float), self.initial(params))

    def _following(self, params: Params, state: PyTree, y: Array, observed: Array) -> PyTree:
        moved = self.transition(params, state, y)
        return jax.tree.map(
            lambda new, old: jnp.where(observed > 0, new, old).astype(old.dtype), moved, state
        )

    def _states(self, params: Params, series: Series) -> PyTree:
        def step(state: PyTree, day: tuple[Array, Array]) -> tuple[PyTree, PyTree]:
            return self._following(params, state, *day), state

        return lax.scan(step, self._first(params), (series.y, series.observed))[1]

    def log_likelihood_terms(self, params: Params, series: Series) -> Array:
        terms = jax.vmap(partial(self.log_observation, params))(self._states(params, series), series.y)
        return jnp.where(series.observed > 0, terms, 0)

    def describe(self, key: Array, params: Params, series: Series) -> dict[str, Array]:
        days = {"state": self._states(params, series), "y": series.y}
        last = jax.tree.map(lambda part: part[series.last_day], days)
        return {"h": self.today_log_variance(params, days), "end": ravel_pytree(last)[0]}

    def drawn(self, state: Today) -> Array:
        return state["y"]

    def _with_draws(self, key: Array, params: Params, states: PyTree, size: int) -> Today:
        keys = jax.random.split(random.standard_key(key), size)
        return {"state": states, "y": jax.vmap(self.draw_observation, (0, None, 0))(keys, params, states)}

    def first_day(self, key: Array, params: Params, series: Series, size: int) -> Today:
        states = jax.tree.map(lambda part: jnp.broadcast_to(part, (size, *part.shape)), self._first(params))
        return self._with_draws(key, params, states, size)

    def next_day(self, key: Array, params: Params, state: Today, day: Series, tomorrow: Series) -> Today:
        y = jnp.broadcast_to(day.y, state["y"].shape)
        states = jax.vmap(self._following, (None, 0, 0, None))(params, state["state"], y, day.observed)
        return self._with_draws(key, params, states, len(y))

    def today_log_variance(self, params: Params, state: Today) -> Array:
        return jax.vmap(partial(self.log_variance, params))(state["state"])

    def today_log_density(self, params: Params, state: Today, day: Series) -> Array:
        y = jnp.broadcast_to(day.y, state["y"].shape)
        return jnp.where(
            day.observed > 0, jax.vmap(partial(self.log_observation, params))(state["state"], y), 0
        )
