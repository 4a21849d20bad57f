"""A model whose state the past observations fix, as GARCH's do."""

from abc import abstractmethod
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from svjax_kernels import random
from svjax_kernels.densities.series import Series
from svjax_kernels.processes.daily import KnownByDraws, Today
from svjax_kernels.pytrees import Params, PyTree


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
