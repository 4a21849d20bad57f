"""A vector autoregression with stochastic volatility: y_t = Π'x_t + u_t, and B u_t = e_t."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import softmax

from svjax.api.results import last_day_scalars
from svjax.data.series import Data
from svjax.models.base import Model
from svjax_kernels import random
from svjax_kernels.capabilities import Drawn
from svjax_kernels.densities.errors import Law, NormalLaw, StudentTLaw, t_mixing_variance
from svjax_kernels.densities.motion import AR1Params, draw_paths, stationary
from svjax_kernels.elementary import log, log_add
from svjax_kernels.platforms import apart, stored
from svjax_kernels.pytrees import Params

# What an outlier multiplies its shock by, each with the same chance (Carriero, Clark, Marcellino and Mertens, 2022).
OUTLIER_SCALES = np.geomspace(2, 20, 4)
MOST_GAPS = 2000  # cells that are drawn together, from a dense normal


class VARSeries(NamedTuple):
    """A cell is hidden if it is missing, or at a floor."""

    y: Array  # (day, series), with a stand-in for each hidden cell
    x: Array  # (day, regressor)
    gaps: Array  # the day and the series of each hidden cell, as rows
    gap_precisions: Array  # of a prior about the stand-in, for a cell in the rows that are conditioned on
    ceilings: Array | None = None  # of the hidden cells, if any has one
    live: Array | None = None  # 0 on the padded days, if there are any


@dataclass(frozen=True)
class VARProcess:
    lags: int
    is_triangular: bool
    has_t_errors: bool
    is_constant: bool  # whether each log variance stays at its mu
    has_outliers: bool = False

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

    def conditional_mean(self, params: Params, recent: Array, x: Array) -> Array:
        """Π'x_t, from the (lag, series) rows before it, oldest first."""
        return jnp.concatenate([jnp.ones(1), recent[::-1].ravel(), x]) @ params["coefficients"]

    def driven(self, params: Params, recent: Array, x: Array, errors: Array) -> Array:
        """The (day, series) values that these (day, shock) errors lead to."""

        def step(recent: Array, day: tuple[Array, Array]) -> tuple[Array, Array]:
            y = self.conditional_mean(params, recent, day[0]) + day[1]
            return jnp.vstack([recent[1:], y]), y

        return lax.scan(step, recent, (x, errors @ jnp.linalg.inv(self.impact(params)).T))[1]

    # The errors and their log variances are (shock, day) from here on.

    @property
    def law(self) -> Law:
        return StudentTLaw() if self.has_t_errors else NormalLaw()

    @property
    def outlier_shifts(self) -> np.ndarray:
        """What each kind of day adds to a log variance. The first kind is ordinary."""
        return 2 * np.log(np.r_[1, OUTLIER_SCALES if self.has_outliers else []])

    def kind_log_chances(self, params: Params, is_upheaval: Array | bool) -> Array:
        """As (kind, shock, day). On a day of upheaval every shock is an outlier."""
        if not self.has_outliers:
            return jnp.zeros((1, 1, 1))
        count = len(OUTLIER_SCALES)
        chance = params["outlier_chance"][:, None]
        usual = stored(jnp.log(jnp.stack([1 - chance, *[chance / count] * count])))
        return jnp.where(is_upheaval, np.log(np.r_[1e-30, [1 / count] * count])[:, None, None], usual)

    def upheaval_log_chances(self, params: Params) -> Array:
        """Of none, and of one."""
        chance = params["upheaval_chance"] if self.has_outliers else 0.0
        return jnp.log(jnp.stack([1 - chance, chance]))

    def kind_log_densities(self, params: Params, errors: Array, h: Array) -> Array:
        """Of each error given each kind of day, along a new first axis."""
        shifts = self.outlier_shifts[:, None, None]
        return self.law.log_density(params, errors * jnp.exp(-h / 2) * np.exp(-shifts / 2)) - (h + shifts) / 2

    def ordinary_and_outlying(self, params: Params, errors: Array, h: Array) -> tuple[Array, Array]:
        """Each error's log density if it is no outlier, and if it is one."""
        ordinary, *outlying = apart(self.kind_log_densities(params, errors, h))
        if not outlying:
            return ordinary, ordinary
        peak = reduce(jnp.maximum, outlying)
        return ordinary, peak + log(sum(jnp.exp(kind - peak) for kind in outlying) / len(outlying))

    def log_densities(self, params: Params, errors: Array, h: Array) -> Array:
        """Of each error without an upheaval, and with one, along a new first axis."""
        ordinary, outlying = apart(self.ordinary_and_outlying(params, errors, h))
        if not self.has_outliers:
            return jnp.stack([ordinary, outlying])
        usual, chance = stored((jnp.log1p(-params["outlier_chance"]), jnp.log(params["outlier_chance"])))
        return jnp.stack([apart(log_add(usual[:, None] + ordinary, chance[:, None] + outlying)), outlying])

    def upheaval_chances(self, params: Params, errors: Array, h: Array) -> Array:
        """By day, given the errors."""
        logs = self.upheaval_log_chances(params)[:, None] + self.log_densities(params, errors, h).sum(axis=1)
        return softmax(logs, axis=0)[1]

    def draw_upheavals(self, key: Array, params: Params, errors: Array, h: Array) -> Array:
        return random.uniform(key, h.shape[1:]) < self.upheaval_chances(params, errors, h)

    def kind_chances(self, params: Params, errors: Array, h: Array, upheavals: Array) -> Array:
        """Given the errors. `upheavals` has each day's chance of one, or whether it had one."""
        kinds = self.kind_log_densities(params, errors, h)
        usual, wild = (softmax(self.kind_log_chances(params, flag) + kinds, axis=0) for flag in (False, True))
        return usual + upheavals * (wild - usual)

    def outlier_chances(self, params: Params, y: Array, h: Array, x: Array) -> Array:
        """For each of some draws, with its own completed series."""

        def one(params: Params, y: Array, h: Array) -> Array:
            errors = self.impact(params) @ self.residuals(params, y, x).T
            return 1 - self.kind_chances(params, errors, h, self.upheaval_chances(params, errors, h))[0]

        return jax.vmap(one)(params, y, h)

    def draw_outlier_shifts(self, key: Array, chances: Array, shape: tuple[int, ...]) -> Array:
        passed = accumulate(list(chances[:-1]))
        uniform = random.uniform(key, shape)
        steps = np.diff(self.outlier_shifts)
        return sum(
            (step * (uniform > level) for step, level in zip(steps, passed, strict=True)), jnp.zeros(shape)
        )

    def draw_precisions(self, key: Array, params: Params, errors: Array, h: Array) -> Array:
        """Each error's, given it and with any t's mixing variable. `h` has any outlier's shift."""
        if not self.has_t_errors:
            return jnp.exp(-h)
        mixing = random.gamma(key, (params["nu"] + 1) / 2, h.shape)
        return jnp.exp(-h) / t_mixing_variance(params["nu"], mixing, errors**2 * jnp.exp(-h))

    def draw_variances(self, key: Array, params: Params, h: Array) -> Array:
        """Under which errors that are yet to come are normal."""
        key, outlier_key, upheaval_key = jax.random.split(key, 3)
        upheavals = random.uniform(upheaval_key, h.shape[1:]) < params.get("upheaval_chance", 0)
        shifts = self.draw_outlier_shifts(
            outlier_key, jnp.exp(self.kind_log_chances(params, upheavals)), h.shape
        )
        if not self.has_t_errors:
            return jnp.exp(h + shifts)
        return jnp.exp(h + shifts) * t_mixing_variance(
            params["nu"], random.gamma(key, params["nu"] / 2, h.shape)
        )

    def later_log_variances(self, key: Array, params: Params, last: Array, days: int) -> Array:
        if self.is_constant:
            return jnp.tile(last[:, None], days)
        motion = self.motion(params)
        return lax.scan(
            lambda h, shock: (motion.step(h, shock),) * 2, last, random.normal(key, (days, len(last)))
        )[1].T

    def log_variances(self, key: Array, params: Params, days: int) -> Array:
        if self.is_constant:
            return jnp.tile(params["mu"][:, None], days)
        return draw_paths(key, self.motion(params), days)

    def series_given(self, key: Array, params: Params, table: VARSeries, h: Array) -> Array:
        """It sets out from the table's first rows, and has no floor."""
        key, variance_key = jax.random.split(key)
        errors = jnp.sqrt(self.draw_variances(variance_key, params, h)) * random.normal(key, h.shape)
        first = table.y[: self.lags]
        return jnp.vstack([first, self.driven(params, first, table.x[self.lags :], errors.T)])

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
