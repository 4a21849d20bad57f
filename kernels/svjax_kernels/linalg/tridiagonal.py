"""A Gaussian path in information form: tridiagonal precision G = L D L' and mean G⁻¹r."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.elementary import log
from svjax_kernels.linalg.recurrences import carried_recurrence, inverse_pivots, lag, lead, linear_recurrence
from svjax_kernels.platforms import apart, prefers_associative


class GaussianPath(NamedTuple):
    """Read backwards in time: x[t] given x[t+1] is N(link[t] x[t+1] + offset[t], variance[t])."""

    link: Array
    offset: Array
    variance: Array

    def transport(self, white: Array) -> Array:
        """The path that standard normal coordinates stand for."""
        return linear_recurrence(self.link, self.offset + jnp.sqrt(self.variance) * white, reverse=True)

    def whiten(self, path: Array) -> Array:
        return (path - self.link * lead(path) - self.offset) / jnp.sqrt(self.variance)

    def log_determinants(self) -> Array:
        """Each day's term in that of `transport`."""
        return 0.5 * log(self.variance)

    def mean(self) -> Array:
        return linear_recurrence(self.link, self.offset, reverse=True)

    def marginal_variance(self) -> Array:
        return linear_recurrence(self.link**2, self.variance, reverse=True)


def factorise(diagonal: Array, attraction: Array, information: Array) -> GaussianPath:
    """G has `diagonal`, and -attraction[t] between t and t+1; r is `information`."""
    variance = inverse_pivots(diagonal, attraction * attraction)
    link = attraction * variance
    return GaussianPath(link, variance * carried_recurrence(link, information), variance)


def condition_autoregression(
    first_precision: Array,
    slope: Array,
    drift: Array,
    step_precision: Array,
    precision: Array,
    information: Array,
) -> GaussianPath:
    """Condition an AR(1) path on one quadratic a day, information[t] x[t] - precision[t] x[t]²/2.

    x[0] has mean zero, and x[t+1] is N(slope[t] x[t] + drift[t], 1/step_precision[t]). The last
    `step_precision` must be zero: no day follows.
    """
    attraction = step_precision * slope
    return factorise(
        precision + lag(step_precision, first_precision) + attraction * slope,
        attraction,
        information + lag(step_precision * drift) - attraction * drift,
    )


# Many Gaussian paths on a CPU, one in each lane of its vectors.
# `tridiagonal` takes one path at a time, and six scalar recurrences for a gradient. Here a day's step is one vector
# operation for all the paths, and a hand-written derivative makes do with four passes over the days. It is quick only
# inside a native function. Arrays in lanes are (day, lane).

# LLVM unrolls a loop over fewer lanes, and does not vectorise it
_FEWEST_LANES = 32
_VECTOR = 8


class PathPrior(NamedTuple):
    """For each path: its level, its precision's first, inner and last diagonal entries, and minus the others."""

    level: Array
    first: Array
    inner: Array
    last: Array
    attraction: Array

    @classmethod
    def of(cls, level: Array, phi: Array, sigma: Array, first_variance: Array) -> Self:
        """Of AR(1) paths."""
        weight = sigma**-2
        return cls(level, 1 / first_variance + weight * phi**2, weight * (1 + phi**2), weight, weight * phi)


def with_spare_lanes(values: Array, filler: float = 0.0) -> Array:
    """Along the first axis."""
    spare = max(_FEWEST_LANES - len(values), -len(values) % _VECTOR)
    return jnp.pad(values, [(0, spare)] + [(0, 0)] * (values.ndim - 1), constant_values=filler)


def prior_in_lanes(prior: PathPrior) -> PathPrior:
    return apart(PathPrior(*map(with_spare_lanes, prior, (0.0, 1.0, 1.0, 1.0, 0.0))))


def to_lanes(rows: Array) -> Array:
    """Between the barriers XLA transposes once, and fuses no gather into another loop."""
    return apart(apart(with_spare_lanes(apart(rows))).T)


def from_lanes(lanes: Array, paths: int) -> Array:
    return apart(apart(lanes).T[:paths])


def _on_day(day: int, like: Array) -> Array:
    return (jnp.arange(len(like)) == day % len(like)).astype(like.dtype)


def eliminated(lanes: PathPrior, precision: Array, information: Array) -> tuple[Array, Array]:
    """v and f. Given the next day's x = h - level, a day's is normal, with variance v and mean v (f + attraction x)."""

    def diagonal(precision: Array, is_first: Array, is_last: Array) -> Array:
        ends = is_first * (lanes.first - lanes.inner) + is_last * (lanes.last - lanes.inner)
        return precision + lanes.inner + ends

    def eliminate(
        before: tuple[Array, Array], day: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        v, f = before
        precision, information, is_first, is_last = day
        link = lanes.attraction * v
        pivot = diagonal(precision, is_first, is_last) - lanes.attraction * link
        found = 1 / pivot, information - precision * lanes.level + link * f
        return found, found

    ends = _on_day(0, information), _on_day(-1, information)
    if prefers_associative():
        attraction = lanes.attraction * (1 - ends[1][:, None])
        v = jax.vmap(inverse_pivots, 1, 1)(
            diagonal(precision, *(end[:, None] for end in ends)), attraction**2
        )
        return v, jax.vmap(carried_recurrence, 1, 1)(attraction * v, information - precision * lanes.level)
    zeros = jnp.zeros_like(lanes.level)
    return lax.scan(eliminate, (zeros, zeros), (precision, information, *ends))[1]


def substituted(lanes: PathPrior, v: Array, f: Array, white: Array) -> Array:
    """The x that `white` stands for."""

    def substitute(later: Array, day: tuple[Array, ...]) -> tuple[Array, Array]:
        v, f, white = day
        x = v * (lanes.attraction * later + f) + jnp.sqrt(v) * white
        return x, x

    if prefers_associative():
        backwards = jax.vmap(partial(linear_recurrence, reverse=True), 1, 1)
        return backwards(lanes.attraction * v, v * f + jnp.sqrt(v) * white)
    return lax.scan(substitute, jnp.zeros_like(lanes.level), (v, f, white), reverse=True)[1]


class Transported(NamedTuple):
    """A point of the map, and all that its derivative needs."""

    lanes: PathPrior
    precision: Array
    information: Array
    white: Array
    v: Array
    f: Array
    x: Array

    @classmethod
    def from_white(cls, lanes: PathPrior, precision: Array, information: Array, white: Array) -> Self:
        v, f = eliminated(lanes, precision, information)
        return cls(lanes, precision, information, white, v, f, substituted(lanes, v, f, white))

    @classmethod
    def from_path(cls, lanes: PathPrior, precision: Array, information: Array, h: Array) -> Self:
        v, f = eliminated(lanes, precision, information)
        x = apart(h - lanes.level)
        white = (x - v * (lanes.attraction * lead(x) + f)) * lax.rsqrt(v)
        return cls(lanes, precision, information, white, v, f, x)

    @property
    def h(self) -> Array:
        return self.lanes.level + self.x

    @property
    def terms(self) -> Array:
        """Of the paths' prior's exponent, and of the map's log Jacobian."""
        lanes, precision, information, white, v, f, x = self
        return (log(v) + v * f**2 - white**2) / 2 + x * (precision * (x / 2 + lanes.level) - information)


def pulled_back(point: Transported, h_bar: Array, terms_bar: Array) -> tuple[PathPrior, Array, Array]:
    """The derivatives in the prior, the information and `white`. `terms_bar` has one number for each day.

    A name that ends in "bar" is the result's derivative in that quantity. A pivot is 1/v.
    """
    lanes, precision, information, white, v, f, x = point
    zeros = jnp.zeros_like(lanes.level)

    def unsubstitute(
        earlier: tuple[Array, Array], day: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        carried, level_bar = earlier
        h_bar, term_bar, precision, information, v, x = day
        direct = h_bar + term_bar * precision * x
        x_bar = direct + term_bar * (precision * lanes.level - information) + carried
        return (lanes.attraction * v * x_bar, level_bar + direct), x_bar

    def uneliminate(later: Any, day: tuple[Array, ...]) -> tuple[Any, Array]:
        pivot_bar, f_bar, x_next, sums = later
        x_bar, term_bar, precision, white, v, f, x, is_last = day
        link = lanes.attraction * v
        offset = v * f
        attraction_bar = offset * f_bar + v * x_bar * x_next - 2 * link * pivot_bar
        direct = v * x_bar * (x - jnp.sqrt(v) * white / 2) + term_bar * (v + offset**2) / 2
        pivot_bar = link * (link * pivot_bar - offset * f_bar) - direct
        f_bar = v * x_bar + term_bar * offset + link * f_bar
        parts = precision * f_bar, pivot_bar, is_last * pivot_bar, attraction_bar
        return (pivot_bar, f_bar, x, tuple(map(jnp.add, sums, parts))), f_bar

    days: tuple[Array, ...] = h_bar, terms_bar, precision, information, v, x
    (_, level_bar), x_bar = lax.scan(unsubstitute, (zeros, zeros), days)
    days = x_bar, terms_bar, precision, white, v, f, x, _on_day(-1, x)
    (first, _, _, sums), f_bar = lax.scan(
        uneliminate, (zeros, zeros, zeros, (zeros,) * 4), days, reverse=True
    )
    information_sum, every, last, attraction = sums
    prior_bar = PathPrior(level_bar - information_sum, first, every - first - last, last, attraction)
    return prior_bar, f_bar - terms_bar[:, None] * x, jnp.sqrt(v) * x_bar - terms_bar[:, None] * white


@jax.custom_vjp
def transport(prior: PathPrior, precision: Array, information: Array, white: Array) -> tuple[Array, Array]:
    """The paths that `white` stands for, given one quadratic a day, information h - precision h²/2.

    Also each day's `terms`, summed over the paths. Arrays come and go as (path, day). There is no derivative in
    `precision`.
    """
    return _forward(prior, precision, information, white)[0]


def _forward(
    prior: PathPrior, precision: Array, information: Array, white: Array
) -> tuple[tuple[Array, Array], Transported]:
    count = len(information)
    point = Transported.from_white(prior_in_lanes(prior), *map(to_lanes, (precision, information, white)))
    h = prior.level[:, None] + from_lanes(point.x, count)
    return (h, point.terms @ with_spare_lanes(jnp.ones(count))), point


def _backward(point: Transported, bars: tuple[Array, Array]) -> tuple[PathPrior, None, Array, Array]:
    h_bar, terms_bar = bars
    count = len(h_bar)
    prior_bar, information_bar, white_bar = pulled_back(point, to_lanes(h_bar), terms_bar)
    prior_bar = PathPrior(*(part[:count] for part in prior_bar))
    return prior_bar, None, from_lanes(information_bar, count), from_lanes(white_bar, count)


transport.defvjp(_forward, _backward)
