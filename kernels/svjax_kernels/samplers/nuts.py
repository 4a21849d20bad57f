"""BlackJAX's No-U-Turn sampler in white coordinates."""

import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.pytrees import Params, pytree, static
from svjax_kernels.samplers.transport import identity_metric
from svjax_kernels.targets.mapped import MappedTarget, State, pulled_in


@pytree
class NUTS:
    mapped: MappedTarget
    step_size: Array
    max_depth: int = static()

    def step(self, key: Array, state: State) -> tuple[State, Params, dict[str, Array]]:
        from blackjax.mcmc import hmc, nuts

        state = lax.cond(
            jnp.isfinite(state.logdensity), lambda: state, lambda: self.mapped.evaluate(state.position)
        )
        kernel = nuts.build_kernel()
        metric = identity_metric(state.position)
        moved, info = kernel(
            key, hmc.HMCState(*state), self.mapped.log_density, self.step_size, metric, self.max_depth
        )
        state = pulled_in(State(*moved))
        stats = {
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent,
            "energy": info.energy,
            "n_steps": info.num_integration_steps,
            "tree_depth": info.num_trajectory_expansions,
            "reached_max_tree_depth": (info.num_trajectory_expansions >= self.max_depth) & ~info.is_turning,
            "coordinates": state.position.parameters,
        }
        return state, self.mapped.free_parameters(state.position), stats

    def observe(self, key: Array, state: State) -> dict[str, Array]:
        return self.mapped.observe(key, state.position)
