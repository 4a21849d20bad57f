"""SV whose jumps move the return and the next log variance together.

A jump's size j in h is exponential, and all else is normal given j, so the jumps are summed out in closed form. To the
dynamics a jump is part of the shock.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels import random
from svjax_kernels.densities.dynamics import Factors
from svjax_kernels.densities.half_line import HalfLine
from svjax_kernels.densities.series import Series
from svjax_kernels.elementary import LOG_2PI, log_add, normal_log_density
from svjax_kernels.linalg.recurrences import lead
from svjax_kernels.platforms import stored
from svjax_kernels.processes.daily import Today
from svjax_kernels.processes.sv import Branch, Mixing, SVProcess
from svjax_kernels.pytrees import Params


@dataclass(frozen=True)
class CorrelatedJumpProcess(SVProcess):
    def _given_return(
        self, params: Params, error: Array, total: Array, observed: Array | float
    ) -> tuple[Array, HalfLine]:
        """The joint log density of a jump of size j and the return: its value at zero, and how it goes with j."""
        slope = params["jump_slope"]
        size = params["h_jump"]
        at_zero = jnp.log(params["kappa"] / size) + observed * normal_log_density(
            error, params["mu_jump"], total
        )
        return at_zero, HalfLine(
            observed * slope * (error - params["mu_jump"]) / total - 1 / size, observed * slope**2 / total
        )

    def _total(self, params: Params, h: Array, mixing: Mixing) -> Array:
        return self._beside_jump(params, h, mixing) + params["sigma_jump"] ** 2

    def branches(self, params: Params, error: Array, h: Array, mixing: Mixing) -> list[Branch]:
        """The jump's shock is the one at j = 0."""
        ordinary, jump = super().branches(params, error, h, mixing)
        at_zero, sizes = self._given_return(params, error, self._total(params, h, mixing), 1.0)
        return [ordinary, jump._replace(log_density=at_zero + sizes.log_mass())]

    def _shock_slope(self, params: Params, h: Array, mixing: Mixing) -> Array:
        """How the return's shock goes with j."""
        return (
            -params["jump_slope"]
            * jnp.sqrt(self._beside_jump(params, h, mixing))
            / self._total(params, h, mixing)
        )

    def leap(
        self, params: Params, error: Array, h: Array, mixing: Mixing, observed: Array
    ) -> tuple[HalfLine, Array]:
        rho = observed * self.dynamics.correlations(params)[0]
        sizes = self._given_return(params, error, self._total(params, h, mixing), observed)[1]
        return sizes, 1 + params["sigma"] * rho * self._shock_slope(params, h, mixing)

    def given_step(
        self,
        params: Params,
        series: Series,
        h: Array,
        mixing: Mixing,
        shock: Array,
        noise: Array | float = 0.0,
    ) -> tuple[Array, Array, HalfLine]:
        """The log density of the return and the whole shock, without a jump and with one; and the law of its size.

        The shock may be seen through a normal `noise` of that variance.
        """
        error = self.mean.errors(params, series, h)
        has_next = lead(series.live)
        ordinary, jump = SVProcess.branches(self, params, error, h, mixing)
        rho = series.moves * self.dynamics.correlations(params)[0]
        without = jnp.where(series.observed > 0, ordinary.log_density, jnp.log1p(-params["kappa"]))
        without += has_next * normal_log_density(shock, rho * ordinary.shock, 1 - rho**2 + noise)
        at_zero, sizes = self._given_return(params, error, self._total(params, h, mixing), series.observed)
        variance = 1 - rho**2 * (1 - jnp.asarray(jump.shock_variance)) + noise
        gap = shock - rho * jump.shock
        reach = has_next * (1 / params["sigma"] + rho * self._shock_slope(params, h, mixing))
        sizes = stored(sizes.given(gap, reach, variance))
        with_jump = at_zero + has_next * normal_log_density(gap, 0.0, variance) + sizes.log_mass()
        return stored(without), stored(with_jump), sizes

    def branch_densities(
        self, params: Params, series: Series, h: Array, mixing: Mixing, shocks: Factors
    ) -> list[Array]:
        counted = -0.5 * lead(series.live) * (shocks[0] ** 2 + LOG_2PI)  # by the dynamics
        return [part - counted for part in self.given_step(params, series, h, mixing, shocks[0])[:2]]

    def day_densities(
        self, params: Params, series: Series, h: Array, mixing: Mixing, shocks: Factors
    ) -> Array:
        return log_add(*self.branch_densities(params, series, h, mixing, shocks)) + self.measured_log_density(
            params, series, h
        )

    def jump_probabilities(
        self, params: Params, series: Series, h: Array, mixing: Mixing, shocks: Factors
    ) -> Array:
        ordinary, jump = self.branch_densities(params, series, h, mixing, shocks)
        return jax.nn.sigmoid(jump - ordinary)

    def draw_jumps(self, key: Array, params: Params, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
        key, size_key = jax.random.split(key)
        jumped, moves, _ = super().draw_jumps(key, params, shape)
        sizes = -jumped.astype(float) * params["h_jump"] * jnp.log1p(-random.uniform(size_key, shape))
        return jumped, moves + params["jump_slope"] * sizes, sizes / params["sigma"]

    def return_cdf(self, params: Params, error: Array, h: Array, mixing: Mixing) -> Array:
        """A normal plus c times an exponential has the normal's distribution function, less c times its own density."""
        jump = self.branches(params, error, h, mixing)[1]
        return super().return_cdf(params, error, h, mixing) - params["jump_slope"] * params[
            "h_jump"
        ] * jnp.exp(jump.log_density)

    def _jump_moments(self, params: Params) -> tuple[Array, Array]:
        shift = params["jump_slope"] * params["h_jump"]
        return params["mu_jump"] + shift, params["sigma_jump"] ** 2 + shift**2

    def draw_error(self, key: Array, params: Params, state: Today, h: Array) -> Array:
        key, size_key = jax.random.split(key)
        sizes = -params["h_jump"] * jnp.log1p(-random.uniform(size_key, h.shape))
        return super().draw_error(
            key, {**params, "mu_jump": params["mu_jump"] + params["jump_slope"] * sizes}, state, h
        )

    def next_day(self, key: Array, params: Params, state: Today, day: Series, tomorrow: Series) -> Today:
        error, h = self.today_error(params, state, day)
        keys = jax.random.split(key, 4)
        mixing = state["mixing"]
        ordinary, jump = self.branches(params, error, h, mixing)
        odds = jump.log_density - log_add(ordinary.log_density, jump.log_density)
        jumped = random.accept(keys[0], jnp.where(day.observed > 0, odds, jnp.log(params["kappa"])))
        sizes = jumped * self._given_return(params, error, self._total(params, h, mixing), day.observed)[
            1
        ].draw(keys[1])
        shock = jnp.where(jumped, jump.shock + sizes * self._shock_slope(params, h, mixing), ordinary.shock)
        doubt = jnp.where(day.observed > 0, jumped * jnp.asarray(jump.shock_variance), 1)
        (own,) = self._shocks_given(params, day.observed * shock, doubt, random.normal(keys[2], (1, len(h))))
        memory = self.dynamics.next_memory(
            params, tomorrow, state["memory"], (own + sizes / params["sigma"],)
        )
        return {**state, "memory": memory, "mixing": self.draw_mixing(keys[3], params, h.shape)}
