"""Shephard and Pitt's block sampler, with Watanabe and Omori's correction (Omori and Watanabe 2007, 4.2.3).

Blocks that do not touch are independent given the rest. So one pass of the Kalman filter, cut at the knots,
serves every second block, and a second pass serves the others.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax.families.sv.gibbs import GibbsState, expand, update_parameters
from svjax.families.sv.target import SVTarget
from svjax_kernels import random
from svjax_kernels.densities.motion import has_next_day
from svjax_kernels.densities.series import Series
from svjax_kernels.elementary import log
from svjax_kernels.filters import scalar_kalman
from svjax_kernels.linalg.recurrences import lag, lead, linear_recurrence
from svjax_kernels.linalg.tridiagonal import GaussianPath, factorise
from svjax_kernels.mcmc.metropolis import metropolis, newton, until_accepted
from svjax_kernels.pytrees import Params, pytree, static

ByDay = Callable[[Array], Array]

_MODE_STEPS = 3
_SETTLING_DAYS = 6


def _local_log_variance(series: Series) -> Array:
    """From a two-sided exponential average of the squared returns."""

    def smoothed(values: Array) -> Array:
        return linear_recurrence(jnp.asarray(0.8), values) + linear_recurrence(
            jnp.asarray(0.8), values, reverse=True
        )

    squares = series.y**2
    return log(
        (smoothed(squares) + 0.1 * jnp.sum(squares) / jnp.sum(series.observed))
        / (smoothed(series.observed) + 0.1)
    )


@pytree
class MultiMoveKernel:
    target: SVTarget
    anchor: Params
    knots: int = static()
    tries: int = static(default=10)
    # Early in a warm-up, blocks are short: a long one can stay stuck at a rough starting path.
    settling: Any = False

    def _block_ends(self, key: Array, days: int) -> Array:
        places = (
            days * (jnp.arange(1, self.knots + 1) + random.uniform(key, (self.knots,))) / (self.knots + 2)
        )
        ends = jnp.zeros(days, bool).at[jnp.round(places).astype(int) - 1].set(True)
        often = (jnp.arange(days) + jax.random.randint(key, (), 0, _SETTLING_DAYS)) % _SETTLING_DAYS == 0
        return jnp.where(self.settling, often, ends) & has_next_day(days)

    def end_of_block(self, params: Params, ends: Array, x: Array) -> tuple[Array, Array]:
        """What the day after a block says about its last day, as a precision and an information (eq. 33-34)."""
        weight = jnp.where(ends, params["phi"] / params["sigma"] ** 2, 0)
        return weight * params["phi"], weight * lead(x)

    def _mode(self, params: Params, newton_step: ByDay) -> Array:
        # The search starts from the data, so that a block's proposal ignores its current values.
        # Newton's method overshoots downwards, where the density is flat, so those moves are bounded.
        start = _local_log_variance(self.target.series) - params["mu"]
        return lax.fori_loop(0, _MODE_STEPS, lambda _, at: jnp.maximum(newton_step(at), at - 1), start)

    def _taylor_error(self, params: Params, point: Array) -> ByDay:
        """Of each day's log likelihood, about `point`."""
        series = self.target.series
        mu = params["mu"]
        value, score, bend = expand(self.target, params, series.y, series.observed, mu + point)

        def error(x: Array) -> Array:
            taylor = value + (x - point) * (score - 0.5 * bend * (x - point))
            return series.observed * self.target.process.return_log_density(params, series.y, mu + x) - taylor

        return error

    def proposal(self, params: Params, x: Array, ends: Array, active: Array) -> tuple[ByDay, ByDay]:
        """How to draw the active blocks from a key, and each day's log f - log cg at such a draw."""
        target = self.target
        mu = params["mu"]
        phi = params["phi"]
        y = target.series.y
        observed = target.series.observed
        zero = jnp.zeros(())
        slope = jnp.where(ends, 0, phi)
        drift = jnp.where(ends, phi * x, 0)
        end_precision, end_information = self.end_of_block(params, ends, x)

        def linearise(point: Array) -> tuple[scalar_kalman.Gains, Array, Array]:
            _, score, bend = expand(target, params, y, observed, mu + point)
            first_variance = target.autoregression.first_variance(params)
            information = score + bend * point + end_information
            gains = scalar_kalman.gains(first_variance, slope, params["sigma"] ** 2, bend + end_precision)
            return gains, scalar_kalman.predict(gains, zero, drift, information), information

        gains, predicted, information = linearise(
            mode := self._mode(params, lambda at: scalar_kalman.smooth(*linearise(at)))
        )
        return scalar_kalman.simulation_smoother(
            gains, zero, drift, predicted, information
        ).draw, self._taylor_error(params, mode)

    def update_parameters(self, key: Array, state: GibbsState) -> Params:
        return update_parameters(key, self.target, state, self.anchor)

    def _update_blocks(
        self, key: Array, params: Params, h: Array, ends: Array, parity: Array
    ) -> tuple[Array, Array]:
        mu = params["mu"]
        block = jnp.cumsum(ends) - ends
        x = h - mu
        active = block % 2 == parity
        propose, daily_excess = self.proposal(params, x, ends, active)

        def excess(x: Array) -> Array:
            return jax.ops.segment_sum(
                daily_excess(x),
                block,
                max(self.knots, len(x) // _SETTLING_DAYS + 1) + 1,
                indices_are_sorted=True,
            )

        def attempt(key: Array) -> tuple[Array, Array]:
            draw_key, accept_key = jax.random.split(key)
            draw = propose(draw_key)
            return draw, random.accept(accept_key, excess(draw))[block]

        draw_key, accept_key = jax.random.split(key)
        candidate, stuck = until_accepted(draw_key, attempt, x, active, self.tries)
        # Tierney's three cases in one: only the excess above the bound is left to correct.
        accepted = random.accept(accept_key, jnp.maximum(excess(candidate), 0) - jnp.maximum(excess(x), 0))[
            block
        ]
        moved = active & accepted & ~stuck
        return jnp.where(moved, mu + candidate, h), jnp.sum(moved)

    def step(self, key: Array, state: GibbsState) -> tuple[GibbsState, Params, dict[str, Array]]:
        keys = jax.random.split(key, 4)
        ends = self._block_ends(keys[2], len(state.h))
        h, moved = lax.scan(
            lambda h, half: self._update_blocks(half[0], state.params, h, ends, half[1]),
            state.h,
            (keys[:2], jnp.arange(2)),
        )
        params = self.update_parameters(keys[3], GibbsState(state.params, h))
        return (
            GibbsState(params, h),
            self.target.space.free(params),
            {"acceptance_rate": jnp.sum(moved) / len(h)},
        )

    def observe(self, key: Array, state: GibbsState) -> dict[str, Array]:
        return self.target.describe(key, state.params, (state.h - state.params["mu"],))


# The block sampler under leverage (Omori and Watanabe 2007, section 5.1).
# A return's shock moves the next day's mean, and itself depends on h. Made linear about the block's mode, it leaves
# the proposal a Gaussian chain.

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
        name: jnp.clip(found[name], prior.low + prior.spread / 100, prior.high - prior.spread / 100)
        for name, prior in priors.items()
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
            information = (
                score
                + bend * point
                + lag(weight * drift + attraction * held)
                + attraction * (lead(held) - drift)
            )
            diagonal = (
                bend + lag(weight, 1 / target.autoregression.first_variance(params)) + attraction * slope
            )
            return factorise(diagonal, jnp.where(ends, 0, attraction), information)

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
        proposal = newton(log_density, space.unconstrain(start), _NEWTON_STEPS)
        return space.constrain(metropolis(key, log_density, proposal, space.unconstrain(state.params))[0])[0]

    def update_parameters(self, key: Array, state: GibbsState) -> Params:
        keys = jax.random.split(key)
        start = _least_squares(self.target, state.params["mu"], state.h)
        params = self._update(keys[0], ("phi", "sigma", "rho"), state, start)
        return self._update(keys[1], ("mu",), GibbsState(params, state.h), self.anchor)
