"""An autoregression of any order, started from its stationary law.

Each of the first days is predicted from the fewer days before it, by Durbin and Levinson's recursion.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax_kernels.densities.dynamics.ar1 import AR1
from svjax_kernels.densities.dynamics.base import Factors, LevelSummary
from svjax_kernels.densities.dynamics.filtered import Filtered
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import coefficients_from_partials, partials_from_coefficients
from svjax_kernels.linalg.recurrences import lag, lead
from svjax_kernels.pytrees import Params


def _predictors(params: Params) -> tuple[Array, Array]:
    """Row k has the coefficients on k earlier days; and the sd of what they leave."""
    partials = partials_from_coefficients(params["phi"], 1)
    order = len(partials)
    rows = [jnp.pad(coefficients_from_partials(partials[:k], 1), (0, order - k)) for k in range(order)]
    shares = jnp.append(jnp.cumprod((1 - partials**2)[::-1])[::-1], 1)
    return jnp.stack([*rows, params["phi"]]), params["sigma"] * lax.rsqrt(shares)


def _by_day(rows: Array, days: int) -> Array:
    return jnp.concatenate([rows, jnp.broadcast_to(rows[-1], (days, *rows.shape[1:]))])[:days]


class _Whitening(NamedTuple):
    coefficients: Array  # (lag, day)
    sds: Array

    def apply(self, x: Array) -> Array:
        steps = x
        for own in self.coefficients:
            steps -= own * (x := lag(x))
        return steps / self.sds

    def apply_transpose(self, shocks: Array) -> Array:
        scaled = shocks / self.sds
        later = jnp.zeros_like(shocks)
        for own in self.coefficients[::-1]:
            later = lead(later + own * scaled)
        return scaled - later


@dataclass(frozen=True)
class Autoregression(Filtered):
    """Its memory is the day's value, the last `order` values, and how many of those there have been."""

    order: int = 2

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("mu", "phi", "sigma") + ("rho",) * self.leverage

    def whitening(self, params: Params, days: int, lags: int | None = None) -> _Whitening:
        rows, sds = _predictors(params)
        return _Whitening(_by_day(rows, days).T, _by_day(sds, days))

    def arrival_sds(self, params: Params, days: int) -> Array:
        return self.whitening(params, days).sds

    def lag_polynomial(self, params: Params, z: float) -> Array:
        return 1 - jnp.sum(params["phi"] * z ** np.arange(1, self.order + 1))

    def squared_gain(self, params: Params, angles: np.ndarray) -> Array:
        turns = angles[:, None] * np.arange(1, self.order + 1)
        return (1 - jnp.sum(np.cos(turns) * params["phi"], 1)) ** 2 + jnp.sum(
            np.sin(turns) * params["phi"], 1
        ) ** 2

    def first_variance(self, params: Params) -> Array:
        return _predictors(params)[1][0] ** 2

    def build(self, params: Params, series: Series, starts: Array, shocks: Factors) -> Factors:
        def step(memory: Factors, shock: Array) -> tuple[Factors, Array]:
            return self.next_memory(params, series, memory, (shock[None],)), memory[0][0]

        return (lax.scan(step, self.first_memory(params, (starts,)), shocks[0])[1],)

    def level(self, params: Params, series: Series, summary: LevelSummary) -> tuple[Array, Array]:
        """That of the AR(1) with the same variance and the same long-run variance."""
        ratio = params["sigma"] ** 2 / self.lag_polynomial(params, 1.0) ** 2 / self.first_variance(params)
        phi = (ratio - 1) / (ratio + 1)
        like = {**params, "phi": phi, "sigma": jnp.sqrt(self.first_variance(params) * (1 - phi**2))}
        return AR1(self.leverage).level(like, series, summary)

    def first_memory(self, params: Params, starts: Factors) -> Factors:
        x = jnp.sqrt(self.first_variance(params)) * starts[0]
        return x, jnp.pad(x[:, None], ((0, 0), (0, self.order - 1))), jnp.ones_like(x)

    def next_memory(self, params: Params, tomorrow: Series, memory: Factors, shocks: Factors) -> Factors:
        rows, sds = _predictors(params)
        _, recent, count = memory
        row = jnp.round(count).astype(int)
        x = jnp.sum(rows[row] * recent, axis=1) + sds[row] * shocks[0]
        return x, jnp.column_stack([x, recent[:, :-1]]), jnp.minimum(count + 1, self.order)

    def last_memory(self, params: Params, series: Series, factors: Factors) -> Factors:
        days = series.last_day - jnp.arange(self.order)
        recent = jnp.where(days >= 0, factors[0][days], 0)
        return recent[0], recent, jnp.sum(days >= 0).astype(recent.dtype)
