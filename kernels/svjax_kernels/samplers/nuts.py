"""BlackJAX's No-U-Turn sampler in a chart."""

import blackjax
from blackjax.mcmc.hmc import HMCState
from jax import Array

from svjax_kernels.pytrees import Params, pytree, static
from svjax_kernels.samplers.chart import Chart
from svjax_kernels.samplers.transport import identity_metric


@pytree
class NUTS:
    chart: Chart
    step_size: Array
    max_depth: int = static()

    def step(self, key: Array, state: HMCState) -> tuple[HMCState, Params, dict[str, Array]]:
        kernel, metric = blackjax.nuts.build_kernel(), identity_metric(state.position)
        state, info = kernel(key, state, self.chart.log_density, self.step_size, metric, self.max_depth)
        stats = {
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent,
            "energy": info.energy,
            "n_steps": info.num_integration_steps,
            "tree_depth": info.num_trajectory_expansions,
            "reached_max_tree_depth": (info.num_trajectory_expansions >= self.max_depth) & ~info.is_turning,
            "coordinates": self.chart.theta(state.position),
        }
        return state, self.chart.free_parameters(state.position), stats

    def observe(self, key: Array, state: HMCState) -> dict[str, Array]:
        return self.chart.observe(key, state.position)
