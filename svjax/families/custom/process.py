"""A likelihood that the user wrote. Its code travels with the series."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from svjax.families.custom.dynamics import dynamics_of
from svjax_kernels import random
from svjax_kernels.capabilities import Drawn
from svjax_kernels.densities.motion import AR1Params, PathsProcess, draw_paths, stationary, volatility_columns
from svjax_kernels.densities.series import Series, UserCode
from svjax_kernels.filters import particle
from svjax_kernels.filters.daily import Daily, KnownByDraws, Today
from svjax_kernels.filters.particle import Nonlinear
from svjax_kernels.pytrees import Params


def _code(series: Series) -> UserCode:
    assert series.code is not None
    return series.code


def _regressors(series: Series) -> Array | None:
    return jnp.stack(series.x, axis=-1) if series.x else None


def users_terms(params: Params, series: Series, h: Array) -> Array:
    """`h` is (day, volatility)."""
    code = _code(series)
    x = _regressors(series)
    if code.sees_gaps:
        return code.function(params, series.with_gaps(), h, x)
    return jnp.where(
        series.observed.reshape(len(h), -1).max(axis=1) > 0, code.function(params, series.y, h, x), 0
    )


def estimated_terms(model: Nonlinear, params: Params, y: Array, key: Array, particles: int) -> Array:
    at_params = replace(model, params={**(model.params or {}), **params}, cdf=None)
    return particle.resampling_filter(key, at_params, y, particles, lambda *_: None).log_likelihood_term


@dataclass(frozen=True)
class ParticleProcess:
    """Of a `Nonlinear` model."""

    def estimate_terms(self, key: Array, params: Params, series: Series, particles: int) -> Array:
        return _code(series).function(params, series.with_gaps(), key, particles)


@dataclass(frozen=True)
class _Custom:
    """Among the paths the autoregressions come first, whatever the user's order."""

    is_walk: tuple[bool, ...]

    @property
    def _order(self) -> np.ndarray:
        return np.argsort(self.is_walk, kind="stable")

    def motion(self, params: Params) -> AR1Params:
        if not self.is_walk:
            return AR1Params(*[jnp.zeros(0)] * 4)
        sigma = jnp.ravel(params["sigma"])[self._order]
        count = self.is_walk.count(False)
        parts = (
            [stationary(jnp.ravel(params["mu"]), jnp.ravel(params["phi"]), sigma[:count])] if count else []
        )
        if any(self.is_walk):
            start, variance = (jnp.ravel(params[name]) for name in ("walk_start", "walk_variance"))
            parts.append(AR1Params(start, jnp.ones_like(start), sigma[count:], variance))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)

    def as_given(self, h: Array) -> Array:
        """In the user's order."""
        return h if sorted(self.is_walk) == list(self.is_walk) else h[np.argsort(self._order)]

    def _end(self, series: Series, h: Array) -> dict[str, Array]:
        return {}


class CustomLikelihood(_Custom):
    """With no log variances."""

    def log_likelihood_terms(self, params: Params, series: Series) -> Array:
        return users_terms(params, series, jnp.zeros((len(series.y), 0))).astype(series.y.dtype)

    def describe(self, key: Array, params: Params, series: Series) -> dict[str, Array]:
        return self._end(series, jnp.zeros((len(series.y), 0)))


class CustomProcess(_Custom, PathsProcess):
    def paths(self, series: Series) -> int:
        return len(self.is_walk)

    def as_paths(self, params: Params, h: Array) -> Array:
        return h[self._order]

    def terms_given(self, params: Params, series: Series, h: Array) -> Array:
        return users_terms(params, series, self.as_given(h).T).astype(h.dtype)

    def describe(self, key: Array, params: Params, series: Series, h: Array) -> dict[str, Array]:
        return {**volatility_columns(self.as_given(h)), **self._end(series, self.as_given(h).T)}


@dataclass(frozen=True)
class _Simulating(_Custom, KnownByDraws):
    """With the user's function for a day, which reads the last `lags` values of y.

    A state holds those days and today, as (particle, day, ...). Today's y there is a draw, made in advance, which
    stands for its moments and for a missing value.
    """

    lags: int

    def _window(self, rows: Array) -> Array:
        return jnp.concatenate([jnp.zeros((self.lags, *rows.shape[1:])), rows])[-self.lags - 1 :]

    def _end(self, series: Series, h: Array) -> dict[str, Array]:
        x = _regressors(series)
        return {"end": ravel_pytree(jax.tree.map(self._window, {"y": series.y, "h": h, "x": x}))[0]}

    def _with_today(self, key: Array, params: Params, before: Today, day: Series, h: Array) -> Today:
        code = _code(day)
        x = _regressors(day)
        assert code.simulate is not None
        keys = jax.random.split(random.standard_key(key), len(h))
        simulate = code.simulate
        y = jax.vmap(lambda key, past, h: simulate(key, params, past, h, x))(keys, before["y"][:, 1:], h)
        today = {"y": y, "h": h, "x": None if x is None else jnp.broadcast_to(x, (len(h), len(x)))}
        return jax.tree.map(
            lambda old, new: jnp.concatenate([old[:, 1:], new[:, None]], 1, old.dtype), before, today
        )

    def _blank(self, series: Series, size: int) -> Today:
        shapes = {
            "y": series.y.shape[1:],
            "h": (len(self.is_walk),),
            "x": (len(series.x),) if series.x else None,
        }
        return {
            name: None if shape is None else jnp.zeros((size, self.lags + 1, *shape))
            for name, shape in shapes.items()
        }

    def _first_h(self, params: Params, series: Series, shocks: Array) -> Array:
        motion = jax.tree.map(self.as_given, self.motion(params))
        return motion.mu + jnp.sqrt(motion.first_variance) * shocks

    def _next_h(self, params: Params, day: Series, h: Array, shocks: Array) -> Array:
        return jax.tree.map(self.as_given, self.motion(params)).step(h, shocks)

    def first_day(self, key: Array, params: Params, series: Series, size: int) -> Today:
        key, path_key = jax.random.split(key)
        h = self._first_h(params, series, random.normal(path_key, (size, len(self.is_walk))))
        return self._with_today(key, params, self._blank(series, size), series.on(jnp.asarray(0)), h)

    def next_day(self, key: Array, params: Params, state: Today, day: Series, tomorrow: Series) -> Today:
        key, path_key = jax.random.split(key)
        h = self._next_h(params, day, state["h"][:, -1], random.normal(path_key, state["h"][:, -1].shape))
        return self._with_today(key, params, self._seen(state, day), tomorrow, h)

    def _seen(self, state: Today, day: Series) -> Today:
        return {**state, "y": state["y"].at[:, -1].set(jnp.where(day.observed > 0, day.y, state["y"][:, -1]))}

    def today_log_variance(self, params: Params, state: Today) -> Array:
        return state["h"][:, -1, 0] if self.is_walk else jnp.full(len(state["h"]), jnp.nan)

    def today_log_density(self, params: Params, state: Today, day: Series) -> Array:
        terms = jax.vmap(lambda window: _code(day).function(params, window["y"], window["h"], window["x"]))(
            self._seen(state, day)
        )
        return day.observed * terms[:, -1]

    def replicate_given(self, key: Array, params: Params, series: Series, h: Array) -> Array:
        def step(before: Today, row: tuple[Array, Array]) -> tuple[Today, Array]:
            state = self._with_today(
                jax.random.fold_in(key, row[0]), params, before, series.on(row[0]), row[1][None]
            )
            return state, state["y"][0, -1]

        return jax.lax.scan(step, self._blank(series, 1), (jnp.arange(len(series.y)), self.as_given(h).T))[1]

    def draw_series(self, key: Array, params: Params, series: Series) -> Drawn:
        """The values before the first day are zero."""
        path_key, key = jax.random.split(key)
        h = draw_paths(path_key, self.motion(params), len(series.y))
        shown = self.as_given(h).T if len(h) > 1 else h[0] if len(h) else None
        return Drawn(self.replicate_given(key, params, series, h), shown)

    def drawn(self, state: Today) -> Array:
        return state["y"][:, -1]


class SimulatingLikelihood(_Simulating, CustomLikelihood):
    pass


class SimulatingProcess(_Simulating, CustomProcess):
    pass


class SimulatingDynamics(SimulatingProcess):
    """With the user's `Dynamics`. They may read y, so the path is drawn with the days."""

    draw_series = Daily.draw_series

    def _first_h(self, params: Params, series: Series, shocks: Array) -> Array:
        mean, sd = dynamics_of(series).first(params)
        return mean + sd * shocks

    def _next_h(self, params: Params, day: Series, h: Array, shocks: Array) -> Array:
        means, sds = dynamics_of(day).following(
            params, h[:, 0], jnp.broadcast_to(day.observed * day.y, len(h))
        )
        return means[:, None] + sds[:, None] * shocks
