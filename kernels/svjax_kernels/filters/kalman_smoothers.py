"""The fixed-interval, fixed-lag, fixed-point and simulation smoothers, all with an exact diffuse start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.filters.kalman import Belief, Matrices, System, Update, run_filter
from svjax_kernels.linalg.small import product, sandwich, square_root, symmetric_sum, times
from svjax_kernels.platforms import prefers_associative


class BackwardState(NamedTuple):
    """Durbin and Koopman's r and N, each as a series in 1/κ."""

    r0: Array
    r1: Array
    n0: Array
    n1: Array
    n2: Array


def _zero_backward_state(size: int) -> BackwardState:
    return BackwardState(*[jnp.zeros(size)] * 2, *[jnp.zeros((size, size))] * 3)


# A matrix that carries hindsight back, as a series in 1/κ. Terms that are None are zero.
Link = tuple[Array, Array | None, Array | None]


def _carried(link: Link, later: BackwardState, today: BackwardState) -> BackwardState:
    first, second, third = link

    def crossed(other: Array | None, matrix: Array) -> Array | float:
        return 0.0 if other is None else symmetric_sum(product(product(first, matrix), other.T))

    return BackwardState(
        today.r0 + times(first, later.r0),
        today.r1 + times(first, later.r1) + (0 if second is None else times(second, later.r0)),
        today.n0 + sandwich(first, later.n0),
        today.n1 + sandwich(first, later.n1) + crossed(second, later.n0),
        today.n2
        + sandwich(first, later.n2)
        + crossed(second, later.n1)
        + crossed(third, later.n0)
        + (0 if second is None else sandwich(second, later.n0)),
    )


def _link_of(update: Update) -> Link:
    z = update.loading
    return jnp.eye(len(z)) - jnp.outer(z, update.gain), -jnp.outer(z, update.second_gain), None


def _undo_update(later: BackwardState, update: Update) -> tuple[BackwardState, None]:
    information = update.loading * update.error
    square = jnp.outer(update.loading, update.loading)
    today = BackwardState(
        information * update.finite,
        information * update.vanishing,
        square * update.finite,
        square * update.vanishing,
        -square * update.variance * update.vanishing**2,
    )
    return _carried(_link_of(update), later, today), None


def _joined(early: Any, late: Any) -> Any:
    def term(power: int) -> Any:
        return sum(
            product(early[lower], late[power - lower])
            for lower in range(power + 1)
            if late[power - lower] is not None
        )

    return term(0), term(1), term(2)


def _backward_associative(
    matrices: Matrices, days: tuple[Array, Belief, Update], nothing: BackwardState
) -> BackwardState:
    """What each day gets from those after it. A run of days is a link, and a hindsight of its own."""

    def span(day: Array, predicted: Belief, updates: Update) -> tuple[Link, BackwardState]:
        back = matrices.on(day).transition.T, nothing.n0, nothing.n0
        link = lax.scan(lambda link, update: (_joined(link, _link_of(update)), None), back, updates)[0]
        return link, _look_back(matrices, nothing, day, predicted, updates)[0]

    def before(
        late: tuple[Link, BackwardState], early: tuple[Link, BackwardState]
    ) -> tuple[Link, BackwardState]:
        return _joined(early[0], late[0]), _carried(early[0], late[1], early[1])

    passed = lax.associative_scan(jax.vmap(before), jax.vmap(span)(*days), reverse=True)[1]
    return _a_day_on(passed, nothing)


def _a_day_on(rows: BackwardState, nothing: BackwardState) -> BackwardState:
    return jax.tree.map(lambda part, zero: jnp.concatenate([part[1:], zero[None]]), rows, nothing)


def _look_back(
    matrices: Matrices, later: BackwardState, day: Array, predicted: Belief, updates: Update
) -> tuple[BackwardState, Belief]:
    """Hindsight for the day before, and this day's smoothed state."""
    r0, r1, n0, n1, n2 = lax.scan(_undo_update, later, updates, reverse=True)[0]
    mean, cov, diffuse = predicted
    smoothed = Belief(mean + times(cov, r0), cov - sandwich(cov, n0))
    if diffuse is not None:
        smoothed = Belief(
            smoothed.mean + times(diffuse, r1),
            smoothed.cov - symmetric_sum(product(product(diffuse, n1), cov)) - sandwich(diffuse, n2),
            diffuse - sandwich(diffuse, n1),
        )
    back = matrices.on(day).transition.T
    return BackwardState(
        times(back, r0), times(back, r1), *(sandwich(back, n) for n in (n0, n1, n2))
    ), smoothed


def fixed_interval(system: System, y: Array) -> Belief:
    """Each day's state given every day."""
    predicted, _, updates = run_filter(system, y)
    days = (jnp.arange(len(y)), predicted, updates)
    start = _zero_backward_state(len(system.first.mean))
    if prefers_associative():
        later = _backward_associative(system.matrices, days, start)
        return jax.vmap(lambda *day: _look_back(system.matrices, *day)[1])(later, *days)
    return lax.scan(lambda later, day: _look_back(system.matrices, later, *day), start, days, reverse=True)[1]


def fixed_lag(system: System, y: Array, lag: int) -> Belief:
    """Each day's state given the days up to `lag` later. Each sweep adds one day of hindsight to all."""
    predicted, _, updates = run_filter(system, y)
    nothing = _zero_backward_state(len(system.first.mean))

    def sweep(later: BackwardState) -> tuple[BackwardState, Belief]:
        look = jax.vmap(lambda *day: _look_back(system.matrices, *day))
        earlier, smoothed = look(later, jnp.arange(len(y)), predicted, updates)
        return _a_day_on(earlier, nothing), smoothed

    start = jax.tree.map(lambda zero: jnp.broadcast_to(zero, (len(y), *zero.shape)), nothing)
    return sweep(lax.fori_loop(0, lag, lambda _, later: sweep(later)[0], start))[1]


def _doubled(system: System, days: int, follows: Callable[[Array], Array], lagged: bool) -> System:
    """With a second copy of the state: yesterday's if `lagged`, else today's for as long as it `follows`."""

    def on(day: Array) -> Matrices:
        m = system.matrices.on(day)
        share = follows(day).astype(float)
        zeros = jnp.zeros_like(m.transition)
        identity = jnp.eye(len(m.transition))
        copy = [identity, zeros] if lagged else [share * m.transition, (1 - share) * identity]
        shares = jnp.stack([1.0, share])
        return m._replace(
            design=jnp.hstack([m.design, jnp.zeros_like(m.design)]),
            transition=jnp.block([[m.transition, zeros], copy]),
            state_intercept=jnp.kron(shares, m.state_intercept),
            state_cov=jnp.kron(jnp.outer(shares, shares), m.state_cov),
        )

    first = jax.tree.map(lambda part: jnp.tile(part, (2,) * part.ndim), system.first)
    return System(jax.vmap(on)(jnp.arange(days)), first)


def fixed_point(system: System, y: Array, point: int) -> Belief:
    """The state of day `point`, as known on that day and on each later one."""
    size = len(system.first.mean)
    filtered = run_filter(_doubled(system, len(y), lambda day: day <= point, False), y).filtered
    return jax.tree.map(lambda part: part[point:, *[slice(size, None)] * (part.ndim - 1)], filtered)


def with_yesterday(system: System, y: Array) -> Belief:
    """The smoothed law of (α_t, α_{t-1}), which EM needs. On the first day both halves are α_t."""
    return fixed_interval(_doubled(system, len(y), lambda day: day < 0, True), y)


def simulate(key: Array, system: System, days: int) -> tuple[Array, Array]:
    """States and observations. A diffuse part starts at its mean."""
    first_key, state_key, noise_key = jax.random.split(key, 3)
    elements, size = system.matrices.design.shape[-2:]

    def step(state: Array, day: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        m = system.matrices.on(day[0])
        moved = times(m.transition, state) + m.state_intercept + times(square_root(m.state_cov), day[1])
        state = jnp.where(day[0] > 0, moved, state)
        noise = times(square_root(m.observation_cov), day[2])
        return state, (state, times(m.design, state) + m.observation_intercept + noise)

    first = system.first.mean + times(square_root(system.first.cov), random.normal(first_key, (size,)))
    shocks = random.normal(state_key, (days, size)), random.normal(noise_key, (days, elements))
    rows = jnp.arange(days), *shocks
    if not prefers_associative():
        return lax.scan(step, first, rows)[1]

    def after(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
        return product(late[0], early[0]), times(late[0], early[1]) + late[1]

    moves = jax.vmap(lambda day: (jax.jacfwd(lambda x: step(x, day)[0])(first), step(0 * first, day)[0]))(
        rows
    )
    slopes, intercepts = lax.associative_scan(jax.vmap(after), moves)
    return jax.vmap(step)(jnp.concatenate([first[None], (times(slopes, first) + intercepts)[:-1]]), rows)[1]


def draw_states(key: Array, system: System, y: Array) -> Array:
    """A path given every day (Durbin and Koopman, 2002): a simulated path, moved by the smoothed misfit."""
    states, simulated = simulate(key, system, len(y))
    matrices, first = system
    centred = matrices._replace(
        observation_intercept=0 * matrices.observation_intercept, state_intercept=0 * matrices.state_intercept
    )
    return states + fixed_interval(System(centred, first._replace(mean=0 * first.mean)), y - simulated).mean
