"""The filter and smoother of one-factor SV on a grid of log variances.

The trapezoid rule converges geometrically on Gaussian kernels, so with points closer than a step's standard
deviation the result is exact to many digits.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax_kernels.capabilities import HasVolatilityJumps
from svjax_kernels.densities.errors import gamma_from_white
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import mean_level
from svjax_kernels.elementary import normal_log_density
from svjax_kernels.filters import two_regimes
from svjax_kernels.linalg.recurrences import lag
from svjax_kernels.pytrees import Params

if TYPE_CHECKING:
    from svjax.families.sv.correlated_jumps import HalfLine
    from svjax.families.sv.process import Mixing, SVProcess

_NEGLIGIBLE = 1e-7  # of a day's probability
_STEP_SDS_APART = 0.85
_MIXING_NODES, _MIXING_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class OnGrid(NamedTuple):
    log_likelihood_terms: Array
    probabilities: Array  # (day, regime, point)
    h: Array  # (regime, point)
    predictive_cdf: Array | None = None


def _mixing_quadrature(process: SVProcess, params: Params) -> tuple[Mixing, list[Array]]:
    """Nodes for each mixing variable, and the weights for the ordinary branch and the jump's."""
    nodes = {}
    weights = {}
    for name, shape in process.mixing_shapes(params).items():
        values, log_density = gamma_from_white(shape, jnp.asarray(_MIXING_NODES))
        weight = jnp.exp(log_density + _MIXING_NODES**2 / 2) * _MIXING_WEIGHTS
        nodes[name] = values[:, None, None]
        weights[name] = (weight / jnp.sum(weight))[:, None, None]
    return nodes, [weights.get(name, jnp.ones((1, 1, 1))) for name in ("shock", "jump")]


def local_range(params: Params, series: Series) -> tuple[Array, Array]:
    """The least and the greatest log mean square of 20 returns in a row."""
    order = jnp.argsort(series.observed == 0, stable=True)
    count = jnp.sum(series.observed)
    squares = (series.y[order] - params.get("const", 0)) ** 2 + 1e-4 * jnp.sum(series.y**2) / count
    span = 20 if len(squares) >= 20 else 1
    local = jnp.log(jnp.convolve(squares, jnp.ones(span) / span, "valid"))
    is_whole = jnp.arange(len(local)) <= jnp.maximum(count - span, 0)
    return jnp.min(local, where=is_whole, initial=jnp.inf), jnp.max(local, where=is_whole, initial=-jnp.inf)


@dataclass(frozen=True)
class Grid:
    """`params` must hold the grid's `grid_centre` in h, and its `grid_widest` spacing."""

    process: SVProcess
    points: int
    with_cdf: bool = False  # not under same-day leverage

    def extent(self, params: Params, series: Series) -> tuple[Array, Array, Array]:
        """The lowest and highest h that it should first hold, and the widest spacing that resolves a day's data."""
        low, high = local_range(params, series)
        low -= 3 + params.get("mu_shift", 0)
        high += 3
        top = high + 7 * params.get("h_jump", 0)
        if self.process.autoregression.starts_stationary and not series.w:
            mu = mean_level(params)
            reach = 6.5 * params["sigma"] / jnp.sqrt(1 - params["phi"] ** 2)
            low = jnp.clip(low, mu - reach, mu - reach / 4)
            high = jnp.clip(high, mu + reach / 4, mu + reach)
        high = top if isinstance(self.process, HasVolatilityJumps) else high
        curvature = jnp.maximum(self.process.errors.tail_power(params), 2.0) ** 2
        if "sigma_u" in params:
            curvature += 2 / params["sigma_u"] ** 2
        elif series.measured is not None:
            noise = params["mu_v"] / params["sigma_v"] ** 2 if "sigma_v" in params else 1
            curvature += 2 * jnp.max(jnp.abs(series.measured)) * noise
        return low, high, curvature**-0.5

    def spacing(self, params: Params, widest: Array) -> Array:
        """It follows the parameters smoothly, so that an optimiser never meets a grid too coarse for them."""
        step_variance = params["sigma"] ** 2 * (1 - params.get("rho", 0.0) ** 2)
        return (1 / (_STEP_SDS_APART**2 * step_variance) + 1 / widest**2) ** -0.5

    def spills(self, result: OnGrid, series: Series) -> Array:
        """Whether the lowest and the highest point hold any probability, once a vague start has passed."""
        seen = series.observed.cumsum()
        counted = series.live * (seen >= seen[-1].clip(max=21))
        edges = result.probabilities[:, :, np.array([0, -1])] * counted[:, None, None]
        return ~(edges.max(axis=(0, 1)) < _NEGLIGIBLE)

    def filter(self, params: Params, series: Series, tilt: Array | None = None) -> OnGrid:
        """`tilt` is added to each day's log density at each point."""
        process = self.process
        dynamics = self.process.autoregression
        gap = self.spacing(params, params["grid_widest"])

        x = (
            params["grid_centre"]
            - mean_level(params)
            + gap * (jnp.arange(self.points) - (self.points - 1) / 2)
        )
        h = process.log_variance(params, (x[None],), jnp.arange(2.0)[:, None] if process.switching else None)
        phi = dynamics.persistence(params)
        sigma = params["sigma"]
        (rho,) = dynamics.correlations(params)
        mixing, mixing_weights = _mixing_quadrature(process, params)
        shares = jnp.ones(1)
        switch = jnp.ones((1, 1))
        if process.switching:
            high = jnp.stack([1 - params["p00"], params["p11"], two_regimes.stationary_share(params)])
            switch = jnp.stack([1 - high[:2], high[:2]])
            shares = jnp.stack([1 - high[2], high[2]])

        if dynamics.same_day:
            return self._filter_same_day(params, series, x, gap, tilt)

        def kernel(
            mean: Array, variance: Array, volatility_jump: tuple[HalfLine, Array] | None = None
        ) -> Array:
            steps = x - mean[..., None]
            variance = variance[..., None]
            logs = steps**2 * (-0.5 / variance)
            if volatility_jump is None:
                return jnp.exp(logs)
            sizes, reach = jax.tree.map(lambda part: part[..., None], volatility_jump)
            return sizes.given(steps, reach, variance).mass_times(logs - sizes.log_mass())

        def spread(
            mass: Array, mean: Array, variance: Array, volatility_jump: tuple[HalfLine, Array] | None = None
        ) -> Array:
            mass = mass * gap * lax.rsqrt(2 * jnp.pi * variance)
            weights = jnp.broadcast_to(kernel(mean, variance, volatility_jump), (*mass.shape, self.points))
            return jnp.einsum("nrf,nrft->rt", mass, weights)  # by mixing node, regime, from and to

        steady = kernel(phi * x, sigma**2) * gap / (jnp.sqrt(2 * jnp.pi) * sigma)
        absent: list[Array | float] = (
            [jnp.log1p(-params["kappa"]), jnp.log(params["kappa"])] if process.jumps else [0.0]
        )

        def step(
            predicted: Array, today: tuple[Series, Array, Array, Array | None]
        ) -> tuple[Array, tuple[Array, Array, Array | None]]:
            day, error, drift, tilt = today
            error = error - params["b"] * jnp.exp(h) if process.mean.in_mean else error
            branches = process.branches(params, day.observed * error, h[None], mixing)
            extra = process.measured_log_density(params, day, h) + (0 if tilt is None else tilt)
            logs = [
                jnp.where(day.observed > 0, branch.log_density, chance) + extra
                for branch, chance in zip(branches, absent, strict=True)
            ]
            peak = lax.stop_gradient(jnp.max(jnp.stack([jnp.max(part) for part in logs])))
            masses = [
                predicted * weight * jnp.exp(part - peak)
                for part, weight in zip(logs, mixing_weights, strict=False)
            ]
            joint = sum(jnp.sum(mass, axis=0) for mass in masses)
            total = jnp.sum(joint)
            volatility_jumps: list[tuple[HalfLine, Array] | None] = [None, None]
            if isinstance(process, HasVolatilityJumps):
                volatility_jumps[1] = process.volatility_jump(
                    params, day.observed * error, h[None], mixing, day.observed
                )
            if dynamics.leverage or volatility_jumps[1] is not None:
                moved = jnp.zeros(())
                for mass, (_, shock, shock_variance), volatility_jump in zip(
                    masses, branches, volatility_jumps, strict=False
                ):
                    known = day.observed * (1 if shock_variance is None else 1 - shock_variance)
                    mean = phi * x + drift + sigma * rho * day.observed * shock
                    moved += spread(mass, mean, sigma**2 * (1 - rho**2 * known), volatility_jump)
            elif series.w:
                moved = spread(jnp.asarray(joint)[None], phi * x + drift, sigma**2)
            else:
                moved = joint @ steady
            cdf = None
            if self.with_cdf:
                chances = mixing_weights[1] * process.return_cdf(
                    params, day.observed * error, h[None], mixing
                )
                cdf = jnp.sum(predicted * chances) / jnp.sum(predicted)
            following = jnp.sum(switch[:, :, None] * moved, axis=1) / total
            return following, (jnp.log(total) + peak, joint / total, cdf)

        first = shares[:, None] * gap * jnp.exp(normal_log_density(x, 0.0, dynamics.first_variance(params)))
        drift = jnp.broadcast_to(dynamics.drift(params, series), series.y.shape)
        # Recomputing each day's kernel in a gradient keeps its memory at one row a day.
        terms, filtered, cdf = lax.scan(
            jax.checkpoint(step), first, (series, process.mean.errors(params, series), drift, tilt)
        )[1]
        return OnGrid(terms * series.live, filtered, h, cdf)

    def _filter_same_day(
        self, params: Params, series: Series, x: Array, gap: Array, tilt: Array | None
    ) -> OnGrid:
        """The step into a day depends on that day's return, so the scan carries the filtered law."""
        process = self.process
        dynamics = self.process.autoregression
        h = mean_level(params) + x[None]

        phi = dynamics.persistence(params)
        sigma = params["sigma"]
        rho = params["rho"]
        mixing, (weights, _) = _mixing_quadrature(process, params)
        first = gap * jnp.exp(normal_log_density(x, 0.0, dynamics.first_variance(params)))

        def step(before: Array, today: tuple[Any, ...]) -> tuple[Array, tuple[Array, Array]]:
            number, day, error, drift, tilt = today
            error = error - params["b"] * jnp.exp(h) if process.mean.in_mean else error
            ((log_density, shock, _),) = process.branches(params, day.observed * error, h[None], mixing)
            logs = (
                day.observed * log_density[0]
                + process.measured_log_density(params, day, h)
                + (0 if tilt is None else tilt)
            )
            origins = x - drift - sigma * rho * day.observed * shock
            variance = sigma**2 * (1 - rho**2 * day.observed)
            kernel = jnp.exp((origins[..., None] - phi * x) ** 2 * (-0.5 / variance))
            arrived = (
                jnp.sum(weights * jnp.sum(kernel * before, axis=-1), axis=0)
                * gap
                * lax.rsqrt(2 * jnp.pi * variance)
            )
            peak = lax.stop_gradient(jnp.max(logs))
            joint = jnp.where(number > 0, arrived, first) * jnp.exp(logs - peak)
            return joint[0] / jnp.sum(joint), (jnp.log(jnp.sum(joint)) + peak, joint / jnp.sum(joint))

        drift = lag(jnp.broadcast_to(dynamics.drift(params, series), series.y.shape))
        days = jnp.arange(len(drift)), series, process.mean.errors(params, series), drift, tilt
        terms, filtered = lax.scan(jax.checkpoint(step), first, days)[1]
        return OnGrid(terms * series.live, filtered, h)

    def smooth(self, params: Params, series: Series) -> OnGrid:
        """The likelihood's derivative in a day's log density is the smoothed law: the usual backward pass."""

        def total(tilt: Array) -> tuple[Array, OnGrid]:
            result = self.filter(params, series, tilt)
            return jnp.sum(result.log_likelihood_terms), result

        smoothed, result = jax.grad(total, has_aux=True)(
            jnp.zeros((len(series.y), 1 + self.process.switching, self.points))
        )
        return result._replace(probabilities=smoothed)

    def placed(self, params: Params, series: Series) -> Params:
        """With the grid's place. Spare points go first to a wider range, and then to a finer one."""
        low, high, widest = lax.stop_gradient(self.extent(params, series))
        return {
            **params,
            "grid_centre": (low + high) / 2,
            "grid_widest": jnp.minimum(widest, 3 * (high - low) / self.points),
        }

    def log_likelihood(self, params: Params, series: Series) -> Array:
        """On a grid that places itself. NaN if its points are too few to hold the log variance."""
        result = self.filter(self.placed(params, series), series)
        return jnp.sum(result.log_likelihood_terms) * jnp.where(self.spills(result, series).any(), jnp.nan, 1)

    def log_likelihood_terms(self, params: Params, series: Series) -> Array:
        return self.filter(params, series).log_likelihood_terms
