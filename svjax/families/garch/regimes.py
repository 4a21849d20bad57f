"""Exact updates of the regimes of path-dependent MS-GARCH.

A change of regime alters every later variance, but linearly, and by an amount that dies out geometrically.
So a move's effect is summed only until it falls below rounding, and a sweep costs O(T).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax.families.garch.process import FilterableProcess, PathDependentProcess
from svjax_kernels import random
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Space
from svjax_kernels.elementary import log
from svjax_kernels.filters import two_regimes
from svjax_kernels.linalg.recurrences import carried_recurrence, lag, lead
from svjax_kernels.mcmc.metropolis import ar_mh, newton
from svjax_kernels.pytrees import Params, pytree, static

_CHUNK = 128
_LEAST_LINK = 1e-30


def _running_sum(values: Array) -> Array:
    return carried_recurrence(jnp.ones(()), values)


class _Sweep(NamedTuple):
    """The days as they were when a sweep began, padded by a chunk."""

    process: PathDependentProcess
    params: Params
    errors: Array
    observed: Array
    variances: Array
    log_reach: Array  # a change on day s has shrunk by exp(log_reach[t] - log_reach[s]) by day t

    def decay(self, since: Array, until: Array) -> Array:
        return jnp.exp(self.log_reach[until] - self.log_reach[since])

    def log_ratios(
        self, first: Array, last: Array, pending: Array, inside: Callable[..., Array], final: Array
    ) -> Array:
        """The change in log likelihood under each of some candidates for the days `first` to `last`.

        Earlier moves have added `pending` to the variance of day `first`. The candidates add `inside(day,
        decay)` to a chunk that begins on `day`, and `final` on day `last`.
        """
        days = len(self.errors) - _CHUNK
        at_first = self.log_reach[first]
        at_last = self.log_reach[last]
        negligible = (
            jnp.finfo(final.dtype).eps * self.params["omega"] / (jnp.max(jnp.abs(final)) + _LEAST_LINK)
        )

        def add_chunk(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            day, totals = carry
            errors, observed, old, reach = (lax.dynamic_slice_in_dim(part, day, _CHUNK) for part in self[2:])
            decay = jnp.exp(reach - at_first)
            after = final[:, None] * jnp.exp(jnp.minimum(reach - at_last, 0))
            old += pending * decay
            new = old + jnp.where(day + jnp.arange(_CHUNK) <= last, inside(day, decay), after)
            before, now = (self.process.variance_log_density(self.params, errors, v) for v in (old, new))
            return day + _CHUNK, totals + jnp.sum(jnp.where(observed > 0, now - before, 0), axis=1)

        def matters(carry: tuple[Array, Array]) -> Array:
            return (carry[0] < days) & ((carry[0] <= last) | (self.decay(last, carry[0]) > negligible))

        return lax.while_loop(matters, add_chunk, (first, jnp.zeros_like(final)))[1]


def _begin(process: PathDependentProcess, params: Params, series: Series, regimes: Array) -> _Sweep:
    log_reach = _running_sum(lag(log(jnp.maximum(process.links(params, series.observed), _LEAST_LINK))))
    days = (
        process.mean.errors(params, series),
        series.observed,
        process.variances(params, series, regimes),
        log_reach,
    )
    fills: list[Array | float] = [0.0, 0.0, 1.0, log_reach[-1]]
    return _Sweep(
        process,
        params,
        *(jnp.append(part, jnp.full(_CHUNK, fill)) for part, fill in zip(days, fills, strict=True)),
    )


def swap_runs(
    key: Array, process: PathDependentProcess, params: Params, series: Series, regimes: Array, tilt: Array
) -> tuple[Array, Array, Array]:
    """Draw a whole path from Klaassen's approximation, then take or leave each run of days on which it differs.

    Swapping a run between the two paths is a Metropolis move on the pair that leaves the runs in place. The
    Markov chain's own probabilities cancel. `tilt` adds to the approximation's log odds of regime 1 on each day.
    Also returns the share of the runs taken, and the refusals: each run left spreads ±1 over its days, towards
    the regime that they keep.
    """
    draw_key, accept_key = jax.random.split(key)
    days = len(regimes)
    # Padding is never swapped, so a tilt there would weigh on the last day without entering the ratio.
    gaps = (
        FilterableProcess(process.errors, process.mean, "klaassen").run_filter(params, series)[2]
        + series.live * tilt
    )
    approximate = two_regimes.run_filter(params, jnp.zeros_like(gaps), gaps)
    change = series.live * (two_regimes.draw(draw_key, params, approximate.filtered) - regimes)
    differs = jnp.abs(change)
    sweep = _begin(process, params, series, regimes)
    starts = differs > lag(differs)
    ends = differs > lead(differs)
    run = _running_sum(starts.astype(float)).astype(int) - 1
    firsts, lasts = (
        jnp.zeros(days, int).at[jnp.where(flags, run, days)].set(jnp.arange(days), mode="drop")
        for flags in (starts, ends)
    )
    shifts = params["omega_shift"] * change
    effect = jnp.pad(carried_recurrence(process.links(params, series.observed), shifts), (0, _CHUNK))
    approximate_total = _running_sum(change * gaps)
    hurdles = log(random.uniform(accept_key, (days,)))

    def decide(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        taken, pending, since = carry
        first = firsts[number]
        last = lasts[number]
        pending = pending * sweep.decay(since, first)
        of_earlier_runs = effect[first] - shifts[first]
        final = effect[last] - of_earlier_runs * sweep.decay(first, last)

        def inside(day: Array, decay: Array) -> Array:
            return lax.dynamic_slice_in_dim(effect, day, _CHUNK) - of_earlier_runs * decay

        exact = sweep.log_ratios(first, last, pending, inside, final[None])[0]
        approximated = approximate_total[last] - approximate_total[first] + change[first] * gaps[first]
        take = hurdles[number] < exact - approximated
        return taken.at[number].set(take), pending * sweep.decay(first, last) + take * final, last

    count = run[-1] + 1
    taken = lax.fori_loop(0, count, decide, (jnp.zeros(days, bool), jnp.zeros(()), jnp.zeros((), int)))[0]
    share = jnp.where(count > 0, jnp.sum(taken) / jnp.maximum(count, 1), 1)
    return regimes + change * taken[run], share, -change * (~taken / (lasts - firsts + 1))[run]


def redraw_blocks(
    key: Array, process: PathDependentProcess, params: Params, series: Series, regimes: Array, size: int
) -> Array:
    """The paper's step (its eq. 8): each block of `size` days from the probabilities of its 2^size paths."""
    days = len(regimes)
    sweep = _begin(process, params, series, regimes)
    blocks = -(-days // size)
    paths = jnp.array(list(itertools.product([0.0, 1.0], repeat=size)))
    old, live = (jnp.pad(part, (0, size + 1)) for part in (regimes, series.live))

    def redraw(carry: tuple[Array, Array], block: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        share, pending = carry
        first, noise = block
        were, counted = (lax.dynamic_slice_in_dim(part, first, size + 1) for part in (old, live))
        reach = lax.dynamic_slice_in_dim(sweep.log_reach, first, size)
        passing = jnp.tril(jnp.exp(jnp.minimum(reach[:, None] - reach, 0)))
        effects = params["omega_shift"] * jnp.sum((paths - were[:-1])[:, None] * passing, axis=2)
        padded = jnp.pad(effects, [(0, 0), (0, _CHUNK - size)])
        last = first + size - 1
        scores = sweep.log_ratios(first, last, pending, lambda *_: padded, effects[:, -1])
        chances = jnp.column_stack([jnp.full(len(paths), share), two_regimes.following_share(params, paths)])
        arrivals = jnp.column_stack([paths, jnp.full(len(paths), were[-1])])
        scores += jnp.sum(counted * jnp.log(jnp.where(arrivals > 0, chances, 1 - chances)), axis=1)
        chosen = jnp.argmax(scores + noise)
        pending = pending * sweep.decay(first, last + 1) + effects[chosen, -1] * sweep.decay(last, last + 1)
        return (chances[chosen, -1], pending), paths[chosen]

    gumbel = -log(-log(random.uniform(key, (blocks, len(paths)))))
    start = two_regimes.stationary_share(params), jnp.zeros(())
    return lax.scan(redraw, start, (size * jnp.arange(blocks), gumbel))[1].ravel()[:days]


# The two samplers of path-dependent MS-GARCH. Both alternate between the regimes and the parameters.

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

            proposal = newton(log_density, garch.unconstrain(self.anchor), _NEWTON_STEPS)
            theta, moved = ar_mh(keys[1], log_density, proposal, garch.unconstrain(params))
            params, _ = garch.constrain(theta)
        for place, name in enumerate(name for name in _CHANCES if name in target.space.names):
            params = {**params, name: self._update_chance(keys[2 + place], name, params, regimes)}
        state = state._replace(theta=target.space.unconstrain(params), regimes=regimes)
        return state, target.space.free(params), {"acceptance_rate": moved.astype(float)}

    def observe(self, key: Array, state: SwitchingState) -> dict[str, Array]:
        return self.target.observe(state)
