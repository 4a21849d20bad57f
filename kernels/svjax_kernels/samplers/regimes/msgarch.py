"""The two samplers of path-dependent MS-GARCH. Both alternate between the regimes and the parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels import random
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Space
from svjax_kernels.filters import two_regimes
from svjax_kernels.processes.msgarch import FilterableProcess, PathDependentProcess
from svjax_kernels.pytrees import Params, pytree, static
from svjax_kernels.samplers import tailored
from svjax_kernels.samplers.ar_mh import ar_mh
from svjax_kernels.samplers.regimes.moves import redraw_blocks, swap_runs

_CHANCES = ("p00", "p11")
_NEWTON_STEPS = 3


class SwitchingState(NamedTuple):
    theta: Array
    regimes: Array
    refusals: Array  # summed over the draws; see `swap_runs`


@pytree
class PathTarget:
    process: PathDependentProcess = static()
    space: Space
    series: Series

    def log_density(self, theta: Array, regimes: Array) -> Array:
        params, log_prior = self.space.constrain(theta)
        return log_prior + self.process.log_joint(params, self.series, regimes)

    def start(self, key: Array, theta: Array) -> SwitchingState:
        params, _ = self.space.constrain(theta)
        approximate = FilterableProcess(self.process.errors, self.process.mean, "klaassen").run_filter(
            params, self.series
        )[1]
        return SwitchingState(
            theta, two_regimes.draw(key, params, approximate.filtered), jnp.zeros_like(self.series.y)
        )

    def observe(self, state: SwitchingState) -> dict[str, Array]:
        return self.process.describe_path(self.space.constrain(state.theta)[0], self.series, state.regimes)


@pytree
class GibbsHMCKernel:
    target: PathTarget
    scale: Array  # a root of the parameters' covariance given the regimes
    step_size: Array
    steps: Array
    tilt: Array  # what the proposal for the regimes adds to each day's log odds

    def step(self, key: Array, state: SwitchingState) -> tuple[SwitchingState, Params, dict[str, Array]]:
        import blackjax

        regime_key, jitter_key, move_key = jax.random.split(key, 3)
        target = self.target
        params, _ = target.space.constrain(state.theta)
        regimes, taken, refused = swap_runs(
            regime_key, target.process, params, target.series, state.regimes, self.tilt
        )
        refusals = state.refusals + refused
        if not target.space.size:
            return SwitchingState(state.theta, regimes, refusals), {}, {"regime_acceptance_rate": taken}

        def log_density(white: Array) -> Array:
            return target.log_density(state.theta + jnp.sum(self.scale * white, axis=1), regimes)

        start = blackjax.hmc.init(0 * state.theta, log_density)
        step_size = self.step_size * (0.6 + 0.8 * random.uniform(jitter_key, ()))
        end, info = blackjax.hmc.build_kernel()(
            move_key, start, log_density, step_size, jnp.ones_like(state.theta), self.steps
        )
        theta = state.theta + jnp.sum(self.scale * end.position, axis=1)
        stats = {
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent,
            "regime_acceptance_rate": taken,
            "coordinates": end.logdensity_grad,
        }
        return (
            SwitchingState(theta, regimes, refusals),
            target.space.free(target.space.constrain(theta)[0]),
            stats,
        )

    def observe(self, key: Array, state: SwitchingState) -> dict[str, Array]:
        return self.target.observe(state)


@pytree
class BlockGibbs:
    """The paper's sampler."""

    target: PathTarget
    anchor: Params
    block: int = static()

    def _update_chance(self, key: Array, name: str, params: Params, regimes: Array) -> Array:
        """The Beta step of eq. 13-14, corrected for the stationary start and for any other prior."""
        prior = self.target.space.prior(name)
        live = self.target.series.live
        beta_key, accept_key = jax.random.split(key)
        inside = regimes if name == "p11" else 1 - regimes
        stays = jnp.sum(inside[:-1] * inside[1:] * live[1:])
        visits = jnp.sum(inside[:-1] * live[1:])
        shapes = jnp.stack([prior.a, prior.b]) if prior.family == "beta" else jnp.ones(2)
        shapes = jnp.maximum(shapes + jnp.stack([stays, visits - stays]), 1)
        gammas = random.gamma(beta_key, shapes, (2,))

        def excess(chance: Array) -> Array:
            proposed = (shapes[0] - 1) * jnp.log(chance) + (shapes[1] - 1) * jnp.log1p(-chance)
            path = two_regimes.path_log_density({**params, name: chance}, regimes, live)
            return prior.log_density_anywhere(chance) + path - proposed

        candidate = gammas[0] / jnp.sum(gammas)
        return jnp.where(
            random.accept(accept_key, excess(candidate) - excess(params[name])), candidate, params[name]
        )

    def step(self, key: Array, state: SwitchingState) -> tuple[SwitchingState, Params, dict[str, Array]]:
        keys = jax.random.split(key, 4)
        target = self.target
        moved = jnp.array(True)
        params, _ = target.space.constrain(state.theta)
        regimes = redraw_blocks(keys[0], target.process, params, target.series, state.regimes, self.block)
        garch = target.space.only([name for name in target.space.names if name not in _CHANCES], params)
        if garch.size:
            conditional = PathTarget(target.process, garch, target.series)

            def log_density(theta: Array) -> Array:
                return conditional.log_density(theta, regimes)

            proposal = tailored.newton(log_density, garch.unconstrain(self.anchor), _NEWTON_STEPS)
            theta, moved = ar_mh(keys[1], log_density, proposal, garch.unconstrain(params))
            params, _ = garch.constrain(theta)
        for place, name in enumerate(name for name in _CHANCES if name in target.space.names):
            params = {**params, name: self._update_chance(keys[2 + place], name, params, regimes)}
        state = state._replace(theta=target.space.unconstrain(params), regimes=regimes)
        return state, target.space.free(params), {"acceptance_rate": moved.astype(float)}

    def observe(self, key: Array, state: SwitchingState) -> dict[str, Array]:
        return self.target.observe(state)
