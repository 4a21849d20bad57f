"""The posterior of SV with correlated jumps. Its surrogate lets the path leap on the days that probably have one."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels.densities.anchors import mean_level
from svjax_kernels.densities.half_line import HalfLine
from svjax_kernels.linalg.recurrences import lead
from svjax_kernels.processes.correlated_jumps import CorrelatedJumpProcess
from svjax_kernels.pytrees import Params, pytree
from svjax_kernels.samplers.chain import Kernel
from svjax_kernels.samplers.jump_moves import JumpMoves
from svjax_kernels.targets.sv import ReturnSites, SVTarget

_LIKELY = 0.1  # a jump much less likely than this is left out of the surrogate
_WIDEST = (
    4.0  # in variances of an ordinary step. More would make the steps without a jump too stiff to integrate
)


@pytree
class CorrelatedJumpTarget(SVTarget):
    has_ridges = True

    @property
    def usual_steps(self) -> int:
        return 9

    def quarter_turns(self, sites: ReturnSites) -> float:
        return 1.3

    @property
    def map_input_size(self) -> int:
        return 0

    def first_sites(self, params: Params) -> tuple[ReturnSites, Array]:
        sites, theta = SVTarget.first_sites(self, params)
        level = sites.level._replace(mean_leap=jnp.zeros_like(sites.level.mean))
        return sites._replace(leaps=jnp.zeros((2, len(sites.pull))), level=level), theta

    def refine_sites(self, sites: ReturnSites, theta: Array) -> ReturnSites:
        """A jump is judged by what all the other days say of its step, as in expectation propagation."""
        assert sites.leaps is not None
        params, _ = self.parameters(sites, theta)
        series = self.series
        process = cast(CorrelatedJumpProcess, self.process)
        centred = self._centred_sites(sites, params, {})
        sigma = params["sigma"]
        (rho,) = process.dynamics.correlations(params)
        path = self.autoregression.surrogate(params, series, centred)
        x = path.mean()
        slope = params["phi"] + sigma * rho * centred.shock_slope
        own = sigma**2 * (1 - series.moves * rho**2) + sites.leaps[1]
        variance = (1 - slope * path.link) ** 2 * lead(path.marginal_variance()) + slope**2 * path.variance
        learnt = jnp.clip(1 - variance / own, 1e-4, 1 - 1e-4)
        shock = process.dynamics.innovations(params, series, (x,))[1][0]
        expected = rho * (centred.shock_intercept + centred.shock_slope * x) + sites.leaps[0] / sigma
        seen = expected + (shock - expected) / learnt
        noise = own * (1 / learnt - 1) / sigma**2
        without, jump, sizes = process.given_step(
            params, series, mean_level(params) + x, self._typical_mixing(params), seen, noise
        )
        chance = jax.nn.sigmoid(jump - without) * lead(series.live)
        size = jax.grad(lambda pull: jnp.sum(HalfLine(pull, sizes.precision).log_mass()))(sizes.pull)
        shown = chance**3 / (chance**2 + _LIKELY**2)
        leaps = jnp.stack([shown * size, jnp.minimum(shown * size**2 / 2, _WIDEST * sigma**2)])
        refined = SVTarget.refine_sites(self, sites, theta)
        level = refined.level._replace(mean_leap=jnp.sum(chance * size) / jnp.sum(series.live))
        return refined._replace(leaps=(sites.leaps + leaps) / 2, level=level)

    def with_moves(self, kernel: Kernel) -> Kernel:
        return JumpMoves(kernel)  # type: ignore[arg-type]
