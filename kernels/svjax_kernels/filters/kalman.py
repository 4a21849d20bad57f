"""The Kalman filter, for y_t = Z α_t + d + N(0, H) and α_t = T α_{t-1} + c + N(0, Q).

It takes a day's observations one at a time, with an exact diffuse start (Koopman and Durbin, 2000). So
nothing is inverted, and a missing element is simply skipped.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular

from svjax_kernels.elementary import LOG_2PI
from svjax_kernels.linalg.small import (
    ldl,
    product,
    reciprocal_where,
    rounding,
    sandwich,
    symmetric_sum,
    times,
)
from svjax_kernels.platforms import prefers_associative


class Matrices(NamedTuple):
    """Each may have a leading axis for time. The first day's T, c and Q are not used."""

    design: Array
    observation_intercept: Array
    observation_cov: Array
    transition: Array
    state_intercept: Array
    state_cov: Array

    def on(self, day: Array) -> Matrices:
        return Matrices(*(m[day] if m.ndim > rank else m for m, rank in zip(self, RANKS, strict=True)))


RANKS = (2, 1, 2, 2, 1, 2)


class Belief(NamedTuple):
    """N(mean, cov + κ diffuse) as κ → ∞. `diffuse` is None if the start has no such part."""

    mean: Array
    cov: Array
    diffuse: Array | None = None


class System(NamedTuple):
    matrices: Matrices
    first: Belief  # about the first day's state, before its observation


class Update(NamedTuple):
    """What one element of an observation did. Its precision is finite + vanishing/κ + ..."""

    loading: Array
    error: Array
    variance: Array
    finite: Array
    vanishing: Array
    gain: Array
    second_gain: Array  # the gain's term in 1/κ
    log_density: Array


class Filtered(NamedTuple):
    predicted: Belief
    filtered: Belief
    updates: Update  # (day, element)


def predict(matrices: Matrices, belief: Belief) -> Belief:
    move = matrices.transition
    return Belief(
        times(move, belief.mean) + matrices.state_intercept,
        symmetric_sum(sandwich(move, belief.cov) + matrices.state_cov) / 2,
        None if belief.diffuse is None else sandwich(move, belief.diffuse),
    )


def observation_moments(matrices: Matrices, belief: Belief) -> Belief:
    design = matrices.design
    return Belief(
        times(design, belief.mean) + matrices.observation_intercept,
        sandwich(design, belief.cov) + matrices.observation_cov,
        None if belief.diffuse is None else sandwich(design, belief.diffuse),
    )


def _independent_elements(matrices: Matrices, y: Array) -> tuple[Array, Array, Array, Array]:
    """Loadings, values and variances of an equivalent observation whose errors are independent."""
    seen = ~jnp.isnan(y)
    design = jnp.where(seen[:, None], matrices.design, 0)
    values = jnp.where(seen, y - matrices.observation_intercept, 0)
    if len(y) == 1:
        return design, values, matrices.observation_cov[0], seen
    lower, variances = ldl(jnp.where(jnp.outer(seen, seen), matrices.observation_cov, 0))
    solved = solve_triangular(lower, jnp.column_stack([design, values]), lower=True, unit_diagonal=True)
    return solved[:, :-1], solved[:, -1], variances, seen


def _update(belief: Belief, element: tuple[Array, ...], scale: Array) -> tuple[Belief, Update]:
    loading, value, noise, seen = element
    mean, cov, diffuse = belief
    error = value - times(loading, mean)
    spread = times(cov, loading)
    tiny = rounding(cov)
    variance = times(loading, spread) + noise
    reach = jnp.zeros_like(mean) if diffuse is None else times(diffuse, loading)
    width = times(loading, reach)
    resolving = seen & (width > tiny * times(loading, loading) * (0 if diffuse is None else jnp.max(diffuse)))
    regular = seen & ~resolving & (variance > tiny * times(loading * loading, scale))
    finite = reciprocal_where(regular, variance)
    vanishing = reciprocal_where(resolving, width)
    gain = finite * spread + vanishing * reach
    log_density = -0.5 * (
        LOG_2PI + jnp.log(jnp.where(resolving, width, jnp.where(regular, variance, 1))) + finite * error**2
    )
    # An element with no variance is either certain or impossible. NaN must stay NaN.
    impossible = seen & (
        jnp.abs(error) > tiny**0.5 * (jnp.abs(value) + times(jnp.abs(loading), jnp.abs(mean)))
    )
    otherwise = jnp.where(impossible, -jnp.inf, lax.stop_gradient(0 * (error + variance)))
    if diffuse is not None:
        rest = diffuse - jnp.outer(gain, reach) * resolving
        diffuse = jnp.where(resolving & (jnp.max(rest) <= tiny * jnp.max(diffuse)), 0, rest)
    cov += variance * jnp.outer(gain, gain) - symmetric_sum(jnp.outer(gain, spread))
    second_gain = vanishing * (spread - gain * variance)
    log_density = jnp.where(resolving | regular, log_density, otherwise)
    update = Update(loading, error, variance, finite, vanishing, gain, second_gain, log_density)
    return Belief(mean + gain * error, cov, diffuse), update


def _step(
    matrices: Matrices, last: int, predicted: Belief, day: tuple[Array, Array]
) -> tuple[Belief, Filtered]:
    elements = _independent_elements(matrices.on(day[0]), day[1])
    scale = jnp.diagonal(predicted.cov)
    filtered, updates = lax.scan(lambda belief, element: _update(belief, element, scale), predicted, elements)
    return predict(matrices.on(jnp.minimum(day[0] + 1, last)), filtered), Filtered(
        predicted, filtered, updates
    )


@custom_vmap
def _in_any_lane(flag: Array) -> Array:
    """Under `vmap`, one answer for the whole batch, so that a `cond` on it runs only one branch."""
    return flag


_in_any_lane.def_vmap(lambda _size, _batched, flags: (jnp.any(flags), False))


def _filter_associative(system: System, y: Array, opening: int) -> Filtered:
    """The `opening` days go one by one, to resolve a diffuse start. A system with no spans takes the scan."""
    matrices = system.matrices
    days = (jnp.arange(len(y)), y)
    step = partial(_step, matrices, len(y) - 1)
    later = (days[0][opening:], y[opening:])
    head = lax.scan(step, system.first, (days[0][:opening], y[:opening]))[1]
    start = jax.tree.map(lambda part: part[-1], head.filtered)

    def span(day: Array, values: Array) -> tuple[Span, Array]:
        today = matrices.on(day)
        move = unobserved(today.transition, today.state_intercept, symmetric_sum(today.state_cov) / 2)
        add_element = partial(observe, jnp.diagonal(today.state_cov))
        return lax.scan(add_element, move, _independent_elements(today, values))

    def finish(mean: Array, cov: Array, day: tuple[Array, Array]) -> Filtered:
        return step(predict(matrices.on(day[0]), Belief(mean, cov, start.diffuse)), day)[1]

    def by_spans() -> Filtered:
        means, covs = filtered_moments(start.mean, start.cov, spans)
        rest = jax.vmap(finish)(means[:-1], covs[:-1], later)
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), head, rest)

    spans, exact = jax.vmap(span)(*later)
    unfit = jnp.any(exact) | (start.diffuse is not None and jnp.any(start.diffuse != 0))
    return lax.cond(_in_any_lane(unfit), lambda: lax.scan(step, system.first, days)[1], by_spans)


def run_filter(system: System, y: Array) -> Filtered:
    """`y` is (day, element), with NaN where missing. Under `jit` on a CPU, what is not used is not stored."""
    opening = 1 if system.first.diffuse is None else 2 * len(system.first.mean) + 4
    if prefers_associative() and len(y) > opening:
        return _filter_associative(system, y, opening)
    return lax.scan(partial(_step, system.matrices, len(y) - 1), system.first, (jnp.arange(len(y)), y))[1]


def log_likelihood_terms(system: System, y: Array) -> Array:
    return jnp.sum(run_filter(system, y).updates.log_density, axis=1)


def forecast(system: System, y: Array, steps: int) -> tuple[Belief, Belief]:
    """The states and the observations of the `steps` days after `y`."""
    extended = jnp.concatenate([y, jnp.full((steps, y.shape[1]), jnp.nan)])
    states = jax.tree.map(lambda part: part[len(y) :], run_filter(system, extended).predicted)
    days = len(y) + jnp.arange(steps)
    return states, jax.vmap(lambda day, state: observation_moments(system.matrices.on(day), state))(
        days, states
    )


# The Kalman filter's beliefs by an associative scan, after Särkkä and García-Fernández (2021).


class Span(NamedTuple):
    """Some days, given the state x before them.

    The state after them is N(slope x + mean, cov), and their log likelihood is information'x - x' precision x/2.
    """

    slope: Array
    mean: Array
    cov: Array
    information: Array
    precision: Array


def unobserved(slope: Array, mean: Array, cov: Array) -> Span:
    return Span(slope, mean, cov, jnp.zeros_like(mean), jnp.zeros_like(cov))


def observe(scale: Array, span: Span, element: tuple[Array, ...]) -> tuple[Span, Array]:
    """Add one element of an observation. Also say if x would fix it exactly, which a span cannot hold."""
    loading, value, noise, seen = element
    spread = times(span.cov, loading)
    reach = times(span.slope.T, loading)
    variance = times(loading, spread) + noise
    error = value - times(loading, span.mean)
    regular = variance > rounding(span.cov) ** 0.5 * times(loading * loading, scale)
    weight = reciprocal_where(seen & regular, variance)
    gain = weight * spread
    return Span(
        span.slope - jnp.outer(gain, reach),
        span.mean + gain * error,
        span.cov - jnp.outer(gain, spread),
        span.information + weight * error * reach,
        span.precision + weight * jnp.outer(reach, reach),
    ), seen & ~regular


def _join(early: Span, late: Span) -> Span:
    shrink = jnp.linalg.inv(jnp.eye(len(early.mean)) + product(early.cov, late.precision))
    forward = product(late.slope, shrink)
    back = product(shrink, early.slope).T
    return Span(
        product(forward, early.slope),
        times(forward, early.mean + times(early.cov, late.information)) + late.mean,
        symmetric_sum(sandwich(late.slope, product(shrink, early.cov)) + late.cov) / 2,
        times(back, late.information - times(late.precision, early.mean)) + early.information,
        symmetric_sum(product(product(back, late.precision), early.slope) + early.precision) / 2,
    )


def filtered_moments(mean: Array, cov: Array, days: Span) -> tuple[Array, Array]:
    """Of the state before `days`, which are given, and after each of them."""
    start = unobserved(jnp.zeros_like(cov), mean, cov)
    spans = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), start, days)
    joined = lax.associative_scan(jax.vmap(_join), spans)
    return joined.mean, joined.cov
