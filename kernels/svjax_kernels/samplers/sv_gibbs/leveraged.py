"""The block sampler under leverage (Omori and Watanabe 2007, section 5.1).

A return's shock moves the next day's mean, and itself depends on h. Made linear about the block's mode, it leaves the
proposal a Gaussian chain.
"""

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels import random
from svjax_kernels.densities.dynamics.ar1 import has_next_day
from svjax_kernels.linalg.recurrences import lag, lead
from svjax_kernels.linalg.tridiagonal import GaussianPath, factorise
from svjax_kernels.pytrees import Params, pytree
from svjax_kernels.samplers import tailored
from svjax_kernels.samplers.sv_gibbs.multi_move import ByDay, MultiMoveKernel
from svjax_kernels.samplers.sv_gibbs.steps import GibbsState, expand
from svjax_kernels.targets.sv import SVTarget

_NEWTON_STEPS = 3


def _shocks(target: SVTarget, h: Array) -> Array:
    return target.series.moves * target.series.y * jnp.exp(-h / 2)


def _least_squares(target: SVTarget, mu: Array, h: Array) -> Params:
    """Of each day on the one before and on its shock, moved inside the priors' ranges."""
    design = jnp.stack([h - mu, _shocks(target, h)])[:, :-1]
    x = h[1:] - mu
    phi, push = coefficients = jnp.linalg.solve(design @ design.T + 1e-6 * jnp.eye(2), design @ x)
    sigma = jnp.sqrt(jnp.mean((x - coefficients @ design) ** 2) + push**2)
    found = {"phi": phi, "sigma": sigma, "rho": push / sigma}
    priors = {name: target.space.prior(name) for name in found if name in target.space.names}
    return {
        name: jnp.clip(found[name], own.low + own.spread / 100, own.high - own.spread / 100)
        for name, own in priors.items()
    }


@pytree
class LeveragedMultiMove(MultiMoveKernel):
    def proposal(self, params: Params, x: Array, ends: Array, active: Array) -> tuple[ByDay, ByDay]:
        target = self.target
        mu = params["mu"]
        phi = params["phi"]
        push = params["sigma"] * params["rho"]
        series = target.series
        held = jnp.where(active, 0, x)
        weight = has_next_day(len(x)) / (params["sigma"] ** 2 - series.moves * push**2)

        def linear_step(point: Array) -> tuple[Array, Array]:
            pushed = push * _shocks(target, mu + point)
            return phi - pushed / 2, pushed * (1 + point / 2)

        def chain(point: Array) -> GaussianPath:
            slope, drift = linear_step(point)
            _, score, bend = expand(target, params, series.y, series.observed, mu + point)
            attraction = weight * slope
            pull = (
                score
                + bend * point
                + lag(weight * drift + attraction * held)
                + attraction * (lead(held) - drift)
            )
            diagonal = (
                bend + lag(weight, 1 / target.autoregression.first_variance(params)) + attraction * slope
            )
            return factorise(diagonal, jnp.where(ends, 0, attraction), pull)

        mode = jnp.where(active, self._mode(params, lambda at: chain(jnp.where(active, at, x)).mean()), x)
        path = chain(mode)
        slope, drift = linear_step(mode)
        taylor_error = self._taylor_error(params, mode)

        def excess(draw: Array) -> Array:
            new = jnp.where(active, draw, x)
            true = lead(new) - phi * new - push * _shocks(target, mu + new)
            linear = lead(new) - slope * new - drift
            return taylor_error(new) - weight * (true**2 - linear**2) / 2

        return lambda key: path.transport(random.normal(key, x.shape)), excess

    def _update(self, key: Array, names: tuple[str, ...], state: GibbsState, start: Params) -> Params:
        target = self.target
        space = self.target.space.only(names, state.params)

        def log_density(theta: Array) -> Array:
            params, log_prior = space.constrain(theta)
            return log_prior + jnp.sum(
                target.process.log_joint_terms(params, target.series, (state.h - params["mu"],))
            )

        if not space.size:
            return state.params
        proposal = tailored.newton(log_density, space.unconstrain(start), _NEWTON_STEPS)
        return space.constrain(
            tailored.metropolis(key, log_density, proposal, space.unconstrain(state.params))[0]
        )[0]

    def update_parameters(self, key: Array, state: GibbsState) -> Params:
        keys = jax.random.split(key)
        start = _least_squares(self.target, state.params["mu"], state.h)
        params = self._update(keys[0], ("phi", "sigma", "rho"), state, start)
        return self._update(keys[1], ("mu",), GibbsState(params, state.h), self.anchor)
