"""Births and deaths of jumps in the log variance, between moves of transport HMC.

A jump is a mode of the path, which HMC seldom enters or leaves. Here each block of days proposes to add one, or to
take one away, and bends the path on either side so that its ends stay where they are. Or it moves one by
a day. The blocks are then independent.
"""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax.families.sv.correlated_jumps import CorrelatedJumpProcess, HalfLine
from svjax.families.sv.process import Mixing
from svjax.families.sv.target import ReturnSites, SVTarget
from svjax_kernels import random
from svjax_kernels.densities.space import mean_level
from svjax_kernels.elementary import log, normal_log_density
from svjax_kernels.linalg.recurrences import lead
from svjax_kernels.linalg.small import solve_lower
from svjax_kernels.mcmc.chain import Kernel
from svjax_kernels.mcmc.metropolis import random_walk_metropolis
from svjax_kernels.mcmc.targets import Position, State, Target
from svjax_kernels.mcmc.transport import TransportHMC
from svjax_kernels.platforms import T, apart, as_part, natively, prefers_associative
from svjax_kernels.pytrees import Params, pytree, total

_BLOCK = 32
_ROUNDS = 12
_SHIFT = 0.25  # how often a jump is moved to the day before, and to the day after, for each time that it is removed
_LIKELIEST_BIRTH = 0.3  # so that one extreme return does not take all of its block's proposals


class _Days(NamedTuple):
    """A path less mu. A day's density is exp(peak) times a mixture, by kappa, of `without` and `with_jump`."""

    x: Array
    peak: Array
    without: Array
    with_jump: Array
    sizes: HalfLine

    def mixture(self, kappa: Array) -> Array:
        return (1 - kappa) * self.without + kappa * self.with_jump

    def chances(self, kappa: Array) -> Array:
        return kappa * self.with_jump / self.mixture(kappa)


def _days(target: Target, params: Params, mixing: Mixing, x: Array) -> _Days:
    process = target.process
    series = target.series
    h = mean_level(params) + x
    (shock,) = process.dynamics.innovations(params, series, (x,))[1]
    without, with_jump, sizes = process.given_step(
        {**params, "kappa": jnp.array(0.5)}, series, h, mixing, shock
    )
    rest = process.measured_log_density(params, series, h) - (1 - lead(series.live)) * shock**2 / 2
    rest = rest.at[0].add(normal_log_density(x[0], 0.0, process.dynamics.first_variance(params)))
    lesser = jnp.exp(-jnp.abs(with_jump - without))
    is_likely = with_jump > without
    shares = jnp.where(is_likely, lesser, 1), jnp.where(is_likely, 1, lesser)
    return _Days(x, jnp.maximum(without, with_jump) + rest, *shares, sizes)


class _Blocks(NamedTuple):
    """The days in rows of equal width. The first row begins with `offset` empty places."""

    days: int
    width: int
    offset: Array

    @classmethod
    def placed(cls, key: Array, days: int) -> _Blocks:
        width = min(_BLOCK, days)
        return cls(days, width, (width * random.uniform(key, ())).astype(int))

    @property
    def count(self) -> int:  # type: ignore[override]
        return -(-self.days // self.width) + 1

    def cut(self, values: Array) -> Array:
        whole = lax.dynamic_update_slice(jnp.zeros(self.count * self.width), apart(values), (self.offset,))
        return apart(whole).reshape(self.count, self.width)

    def by_day(self, rows: Array) -> Array:
        whole = apart(jnp.broadcast_to(rows, (self.count, self.width))).ravel()
        return lax.dynamic_slice(whole, (self.offset,), (self.days,))

    def _days_at(self, places: Array) -> Array:
        return self.width * jnp.arange(self.count) + places - self.offset

    def at(self, places: Array, values: T) -> T:
        """Each array's value at one place in each block."""
        return jax.tree.map(lambda array: array[jnp.clip(self._days_at(places), 0, self.days - 1)], values)

    def holds(self, places: Array) -> Array:
        days = self._days_at(places)
        return (places >= 0) & (places < self.width) & (days >= 0) & (days < self.days)


def _bend(params: Params, places: Array, width: int) -> Array:
    """For each block, a rise of 1 after the day at its place. It fades as the returns would make it fade."""
    step_variance = params["sigma"] ** 2 * (1 - params.get("rho", 0.0) ** 2)
    rate = jnp.minimum(jnp.sqrt(step_variance / 2 + (1 - params["phi"]) ** 2), 0.6)
    day = jnp.arange(width)
    place = places[:, None]

    def sinh(days: Array) -> Array:
        return jnp.exp(rate * days) - jnp.exp(-rate * days)

    def cosh(days: Array) -> Array:
        return (jnp.exp(rate * days) + jnp.exp(-rate * days)) / 2

    rising, falling, early, late = apart((sinh(day), sinh(width - day), cosh(width - 1 - place), cosh(place)))
    return jnp.where(day <= place, -rising * early, falling * late) / rising[-1]


@pytree
class JumpMoves:
    inner: TransportHMC  # on a `CorrelatedJumpTarget`

    def log_chance_of_birth(self, rate: Array, size: Array, mean: Array) -> Array:
        return jnp.log(rate / mean) - size / mean

    def _one_move(self, key: Array, params: Params, mixing: Mixing, births: Array, now: _Days) -> _Days:
        """Each block picks a day and a move, with weights of `births`, and of its chance of a jump for the others."""
        keys = jax.random.split(key, 6)
        kappa = params["kappa"]
        target = self.inner.mapped.target
        blocks = _Blocks.placed(keys[0], len(now.x))
        has_step = lead(target.series.live)

        def weights(days: _Days) -> Array:
            return blocks.cut(has_step * (births + (1 + 2 * _SHIFT) * days.chances(kappa)))

        def log_chance_of_taking(days: _Days, places: Array, size: Array) -> Array:
            law, chance = blocks.at(places, (days.sizes, has_step * days.chances(kappa)))
            return jnp.log(chance) + size * (law.information - law.precision * size / 2) - law.log_mass()

        running = apart(lax.associative_scan(jnp.add, weights(now), axis=1))
        places = jnp.sum(running < running[:, -1:] * random.uniform(keys[1], (blocks.count, 1)), axis=1)
        rate, chance, law = blocks.at(places, (births, now.chances(kappa), now.sizes))
        pick = random.uniform(keys[2], places.shape) * (rate + (1 + 2 * _SHIFT) * chance)
        is_born = pick >= (1 + 2 * _SHIFT) * chance
        shift = jnp.where(pick < 2 * _SHIFT * chance, jnp.where(pick < _SHIFT * chance, -1, 1), 0)
        size = jnp.where(
            is_born, -params["h_jump"] * log(random.uniform(keys[3], places.shape)), law.draw(keys[4])
        )
        # A jump that comes a day later lowers that one day, and one that comes a day earlier raises it.
        shifted = -shift[:, None] * (jnp.arange(blocks.width) == (places + (shift > 0))[:, None])
        bent = jnp.where(is_born, 1, -1)[:, None] * _bend(params, places, blocks.width)
        x = now.x + blocks.by_day(size[:, None] * jnp.where((shift == 0)[:, None], bent, shifted))
        then = apart(_days(target, params, mixing, apart(x)))

        birth = self.log_chance_of_birth(rate, size, params["h_jump"])
        there = jnp.where(is_born, birth, log_chance_of_taking(now, places, size))
        back = jnp.where(is_born | (shift != 0), log_chance_of_taking(then, places + shift, size), birth)
        gains = blocks.cut(then.peak - now.peak + log(then.mixture(kappa) / now.mixture(kappa)))
        ones = jnp.ones(blocks.width)
        log_ratio = gains @ ones + back - there + jnp.log(running[:, -1] / (weights(then) @ ones))
        is_inside = blocks.holds(places + shift)
        is_taken = blocks.by_day((is_inside & random.accept(keys[5], log_ratio))[:, None])
        return jax.tree.map(lambda new, old: jnp.where(is_taken, new, old), then, now)

    def _draw_kappa(self, key: Array, theta: Array, kappa: Array, now: _Days) -> tuple[Array, Array]:
        """Its coordinate and its value, given a draw of the number of jumps."""
        count_key, key = jax.random.split(key)
        target = self.inner.mapped.target
        live = target.series.live
        block = target.space.block("kappa")
        jumps = total(live * (random.uniform(count_key, live.shape) < now.chances(kappa)))
        days = total(live)

        def log_density(theta: Array) -> Array:
            kappa, log_prior = block.constrain(theta, block.limits)
            return log_prior + jumps * jnp.log(kappa) + (days - jumps) * jnp.log1p(-kappa)

        theta = random_walk_metropolis(key, log_density, theta, 2.4 * lax.rsqrt(jumps + 2))
        return theta, block.constrain(theta, block.limits)[0]

    def moved(self, key: Array, position: Position) -> Position:
        mapped = self.inner.mapped
        target: Any = mapped.target
        params = target.parameters(mapped.sites, theta := mapped.theta(position))[0]
        (x,), mixing, _ = target.path(mapped.sites, params, position.latent)
        # Births favour the days whose returns look like jumps, on a path that does not move.
        h = mapped.sites.reference
        even = {**params, "kappa": jnp.array(0.5)}
        ordinary, jump = target.process.branches(
            even, target.process.mean.errors(params, target.series, h), h, mixing
        )
        odds = jnp.exp(jnp.minimum(target.series.observed * (jump.log_density - ordinary.log_density), 20))
        place = target.space.where("kappa").start if "kappa" in target.space.names else None

        def one_round(
            carry: tuple[Array, Array, _Days], key: Array
        ) -> tuple[tuple[Array, Array, _Days], None]:
            theta, kappa, now = carry
            key, kappa_key = jax.random.split(key)
            births = jnp.minimum(kappa * odds, _LIKELIEST_BIRTH)
            now = self._one_move(key, {**params, "kappa": kappa}, mixing, births, now)
            if place is None:
                return (theta, kappa, now), None
            coordinate, kappa = self._draw_kappa(kappa_key, theta[place], kappa, now)
            return (theta.at[place].set(coordinate), kappa, now), None

        first = theta, params["kappa"], _days(target, params, mixing, x)
        theta, kappa, now = lax.scan(one_round, first, jax.random.split(key, _ROUNDS))[0]
        white = target.whitened(mapped.sites, {**params, "kappa": kappa}, now.x, mixing)
        parameters = (
            position.parameters if place is None else solve_lower(mapped.scale, theta - mapped.centre)
        )
        return Position(parameters, (white, *position.latent[1:]))

    def step(self, key: Array, state: State) -> tuple[State, Params, dict[str, Array]]:
        jump_key, key = jax.random.split(key)
        with natively(not prefers_associative()):
            position = as_part(type(self).moved)(self, jump_key, state.position)
        kind = type(self.inner)
        return as_part(kind.step)(self.inner, key, as_part(kind.state_at)(self.inner, position))

    def observe(self, key: Array, state: State) -> dict[str, Array]:
        return self.inner.observe(key, state)


# The posterior of SV with correlated jumps. Its surrogate lets the path leap on the days that probably have one.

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
        level = sites.level._replace(mean_jump=jnp.zeros_like(sites.level.mean))
        return sites._replace(volatility_jumps=jnp.zeros((2, len(sites.information))), level=level), theta

    def refine_sites(self, sites: ReturnSites, theta: Array) -> ReturnSites:
        """A jump is judged by what all the other days say of its step, as in expectation propagation."""
        assert sites.volatility_jumps is not None
        params, _ = self.parameters(sites, theta)
        series = self.series
        process = cast(CorrelatedJumpProcess, self.process)
        centred = self._centred_sites(sites, params, {})
        sigma = params["sigma"]
        (rho,) = process.dynamics.correlations(params)
        path = self.autoregression.surrogate(params, series, centred)
        x = path.mean()
        slope = params["phi"] + sigma * rho * centred.shock_slope
        step_variance = sigma**2 * (1 - series.moves * rho**2) + sites.volatility_jumps[1]
        variance = (1 - slope * path.link) ** 2 * lead(path.marginal_variance()) + slope**2 * path.variance
        learnt = jnp.clip(1 - variance / step_variance, 1e-4, 1 - 1e-4)
        shock = process.dynamics.innovations(params, series, (x,))[1][0]
        expected = (
            rho * (centred.shock_intercept + centred.shock_slope * x) + sites.volatility_jumps[0] / sigma
        )
        seen = expected + (shock - expected) / learnt
        noise = step_variance * (1 / learnt - 1) / sigma**2
        without, jump, sizes = process.given_step(
            params, series, mean_level(params) + x, self._typical_mixing(params), seen, noise
        )
        chance = jax.nn.sigmoid(jump - without) * lead(series.live)
        size = jax.grad(lambda information: jnp.sum(HalfLine(information, sizes.precision).log_mass()))(
            sizes.information
        )
        shown = chance**3 / (chance**2 + _LIKELY**2)
        volatility_jumps = jnp.stack([shown * size, jnp.minimum(shown * size**2 / 2, _WIDEST * sigma**2)])
        refined = SVTarget.refine_sites(self, sites, theta)
        level = refined.level._replace(mean_jump=jnp.sum(chance * size) / jnp.sum(series.live))
        return refined._replace(volatility_jumps=(sites.volatility_jumps + volatility_jumps) / 2, level=level)

    def with_moves(self, kernel: Kernel) -> Kernel:
        return JumpMoves(kernel)  # type: ignore[arg-type]
