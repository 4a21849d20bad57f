"""A vector autoregression with stochastic volatility: y_t = Π'x_t + u_t, and B u_t = e_t."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax.api.results import last_day_scalars
from svjax.data.series import Data
from svjax.models.base import Model
from svjax_kernels import random
from svjax_kernels.capabilities import Drawn
from svjax_kernels.densities.errors import NormalLaw, StudentTLaw
from svjax_kernels.densities.motion import AR1Params, draw_paths, stationary
from svjax_kernels.pytrees import AnyArray, Params


class VARSeries(NamedTuple):
    y: Array  # (day, series), with a stand-in for each missing cell
    x: Array  # (day, regressor)
    gaps: Array  # the day and the series of each missing cell, as rows
    gap_precisions: Array  # of a prior about the stand-in, for a cell in the rows that are conditioned on


def conditional_mean(coefficients: AnyArray, recent: AnyArray, x: AnyArray) -> AnyArray:
    """Π'x_t, from the (lag, series) rows before it, oldest first. Both may be NumPy's, with a first axis for draws."""
    lags = recent[..., ::-1, :].reshape(*recent.shape[:-2], 1, -1)
    count = lags.shape[-1]
    from_lags = (lags @ coefficients[..., 1 : 1 + count, :])[..., 0, :]
    return coefficients[..., 0, :] + from_lags + x @ coefficients[..., 1 + count :, :]


@dataclass(frozen=True)
class VARProcess:
    lags: int
    is_triangular: bool
    has_t_errors: bool
    is_constant: bool  # whether each log variance stays at its mu

    def design(self, y: Array, x: Array) -> Array:
        """For the days after the first `lags`: a constant, each series' first lag, each one's second, and then x."""
        lagged = [y[self.lags - lag : len(y) - lag] for lag in range(1, self.lags + 1)]
        return jnp.column_stack([jnp.ones(len(y) - self.lags), *lagged, x[self.lags :]])

    def impact(self, params: Params) -> Array:
        if not self.is_triangular:
            return params["impact"]
        count = params["coefficients"].shape[1]
        return jnp.eye(count).at[np.tril_indices(count, -1)].set(params["impact"])

    def residuals(self, params: Params, y: Array, x: Array) -> Array:
        return y[self.lags :] - self.design(y, x) @ params["coefficients"]

    def motion(self, params: Params) -> AR1Params:
        return stationary(params.get("mu", 0 * params["phi"]), params["phi"], params["sigma"])

    def error_log_densities(self, params: Params, errors: Array, h: Array) -> Array:
        law = StudentTLaw() if self.has_t_errors else NormalLaw()
        return law.log_density(params, errors * jnp.exp(-h / 2)) - h / 2

    def log_variances(self, key: Array, params: Params, days: int) -> Array:
        if self.is_constant:
            return jnp.tile(params["mu"][:, None], days)
        return draw_paths(key, self.motion(params), days)

    def series_given(self, key: Array, params: Params, table: VARSeries, h: Array) -> Array:
        """It sets out from the table's first rows."""
        errors = (
            StudentTLaw().sample(key, params, h.shape)[0]
            if self.has_t_errors
            else random.normal(key, h.shape)
        )
        shocks = jnp.linalg.solve(self.impact(params), jnp.exp(h / 2) * errors).T

        def step(recent: Array, day: tuple[Array, Array]) -> tuple[Array, Array]:
            y = conditional_mean(params["coefficients"], recent, day[0]) + day[1]
            return jnp.vstack([recent[1:], y]), y

        first = table.y[: self.lags]
        return jnp.vstack([first, lax.scan(step, first, (table.x[self.lags :], shocks))[1]])

    def draw_series(self, key: Array, params: Params, table: VARSeries) -> Drawn:
        path_key, key = jax.random.split(key)
        h = self.log_variances(path_key, params, len(table.y) - self.lags)
        return Drawn(self.series_given(key, params, table, h), jnp.pad(h.T, ((self.lags, 0), (0, 0)), "edge"))


# A VAR's matrices, for each draw.


def impact_matrices(impact: np.ndarray, count: int, is_triangular: bool) -> np.ndarray:
    """B, for each draw."""
    if not is_triangular:
        return impact
    matrices = np.zeros((*impact.shape[:-1], count, count)) + np.eye(count)
    matrices[(..., *np.tril_indices(count, -1))] = impact
    return matrices


def lag_matrices(coefficients: np.ndarray, lags: int) -> np.ndarray:
    """As (draw, lag, equation, series)."""
    count = coefficients.shape[-1]
    return coefficients[:, 1 : 1 + lags * count].reshape(-1, lags, count, count).swapaxes(2, 3)


def largest_roots(coefficients: np.ndarray, lags: int) -> np.ndarray:
    """Of each draw's companion matrix, in modulus. Above 1 the draw is explosive."""

    def largest(lagged: np.ndarray) -> float:
        count = lagged.shape[-1]
        companion = np.eye(count * lags, k=-count)
        companion[:count] = np.hstack(list(lagged))
        return np.abs(np.linalg.eigvals(companion)).max()

    return np.array([largest(lagged) for lagged in lag_matrices(coefficients, lags)])


def last_covariance(model: Model, data: Data, impact: np.ndarray, ends: np.ndarray) -> dict[str, np.ndarray]:
    count = len(data.names)
    inverses = np.linalg.inv(impact_matrices(impact, count, model.process.is_triangular))
    roots = inverses * np.exp(ends[:, :, None, :count] / 2)
    return last_day_scalars(data.names, lambda i, j: np.sum(roots[:, :, i] * roots[:, :, j], axis=-1))
