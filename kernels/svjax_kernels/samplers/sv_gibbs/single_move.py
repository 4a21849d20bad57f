"""The single-move sampler: each h_t by accept-reject under a log-normal bound (Asai 1998, section 2)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.densities.anchors import mean_level
from svjax_kernels.densities.dynamics.ar1 import has_next_day
from svjax_kernels.linalg.recurrences import lag, lead
from svjax_kernels.pytrees import Params, pytree, static
from svjax_kernels.samplers.sv_gibbs.steps import GibbsState, expand, until_accepted, update_parameters
from svjax_kernels.targets.sv import SVTarget

_NEWTON_STEPS = 3


@pytree
class SingleMoveKernel:
    target: SVTarget
    anchor: Params
    tries: int = static(default=20)

    def given_neighbours(self, params: Params, h: Array) -> tuple[Array, Array]:
        """The mean and variance of each h_t given the days on either side, before its return is seen."""
        phi = params["phi"]
        step_precision = 1 / params["sigma"] ** 2
        x = h - mean_level(params)
        first_precision = 1 / self.target.autoregression.first_variance(params)
        outgoing = jnp.where(has_next_day(len(h)), step_precision, 0)
        variance = 1 / (lag(outgoing, first_precision) + phi**2 * outgoing)
        drift = self.target.autoregression.drift(params, self.target.series)
        pull = step_precision * lag(phi * x + drift) + phi * outgoing * (lead(x) - drift)
        return mean_level(params) + variance * pull, variance

    def _update_days(self, key: Array, params: Params, h: Array, first: Array) -> tuple[Array, Array]:
        """Redraw every second day. Given the others they are independent, so they can move at once."""
        places = first + 2 * jnp.arange((len(h) + 1) // 2)
        series = self.target.series
        process = self.target.process
        columns = *self.given_neighbours(params, h), process.mean.errors(params, series), series.observed, h
        mean, variance, y, observed, current = (column.at[places].get(mode="clip") for column in columns)

        def climb(_: Array, point: Array) -> Array:
            _, slope, bend = expand(self.target, params, y, observed, point)
            return point + (variance * slope + mean - point) / (1 + variance * bend)

        # The tangent at any point bounds ℓ. Near the mode, as Watanabe suggests, it holds up on outliers too.
        point = lax.fori_loop(0, _NEWTON_STEPS, climb, mean)
        value, slope, _ = expand(self.target, params, y, observed, point)

        def attempt(key: Array) -> tuple[Array, Array]:
            draw_key, accept_key = jax.random.split(key)
            draws = mean + variance * slope + jnp.sqrt(variance) * random.normal(draw_key, mean.shape)
            gap = observed * process.return_log_density(params, y, draws) - value - slope * (draws - point)
            return draws, random.accept(accept_key, gap)

        draws, stuck = until_accepted(key, attempt, current, places < len(h), self.tries)
        return h.at[places].set(draws, mode="drop", unique_indices=True), jnp.sum(stuck)

    def step(self, key: Array, state: GibbsState) -> tuple[GibbsState, Params, dict[str, Array]]:
        keys = jax.random.split(key, 3)
        h, stuck = lax.scan(
            lambda h, half: self._update_days(half[0], state.params, h, half[1]),
            state.h,
            (keys[:2], jnp.arange(2)),
        )
        params = update_parameters(keys[2], self.target, GibbsState(state.params, h), self.anchor)
        return (
            GibbsState(params, h),
            self.target.space.free(params),
            {"acceptance_rate": 1 - jnp.sum(stuck) / len(h)},
        )

    def observe(self, key: Array, state: GibbsState) -> dict[str, Array]:
        return self.target.describe(key, state.params, (state.h - mean_level(state.params),))
