"""Many Gaussian paths on a CPU, one in each lane of its vectors.

`tridiagonal` takes one path at a time, and six scalar recurrences for a gradient. Here a day's step is one vector
operation for all the paths, and a hand-written derivative makes do with four passes over the days.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.elementary import log
from svjax_kernels.platforms import apart

_LANES = 32  # LLVM unrolls a shorter loop, and does not vectorise it


def _filled(values: Array, filler: float = 0.0) -> Array:
    return jnp.pad(
        values,
        [(0, max(_LANES - len(values), -len(values) % 8))] + [(0, 0)] * (values.ndim - 1),
        constant_values=filler,
    )


def _across(rows: Array) -> Array:
    """As (day, lane). Between the barriers XLA transposes once, and fuses no gather into another loop."""
    return apart(apart(_filled(apart(rows))).T)


def _back(lanes: Array, paths: int) -> Array:
    return apart(apart(lanes).T[:paths])


class Prior(NamedTuple):
    """For each path: its level, and the entries of its tridiagonal precision."""

    level: Array
    first: Array
    inner: Array
    last: Array
    attraction: Array


@jax.custom_vjp
def transport(prior: Prior, precision: Array, pull: Array, white: Array) -> tuple[Array, Array]:
    """The paths that `white` stands for, given one quadratic a day, pull h - precision h²/2.

    Also each day's terms in their prior's exponent and in the map's log Jacobian, summed over the paths.
    """
    return _forward(prior, precision, pull, white)[0]


def _forward(prior: Prior, precision: Array, pull: Array, white: Array) -> tuple[Any, Any]:
    (count, days), own = pull.shape, apart(Prior(*map(_filled, prior, (0.0, 1.0, 1.0, 1.0, 0.0))))
    precision, pull, white = map(_across, (precision, pull, white))

    def eliminate(before: tuple[Array, Array], day: tuple[Array, ...]) -> tuple[Any, Any]:
        (v, f), (precision, pull, is_first, is_last) = before, day
        link, diagonal = (
            own.attraction * v,
            own.inner + is_first * (own.first - own.inner) + is_last * (own.last - own.inner),
        )
        found = 1 / (precision + diagonal - own.attraction * link), pull - precision * own.level + link * f
        return found, found

    def substitute(later: Array, day: tuple[Array, ...]) -> tuple[Array, Array]:
        v, f, white = day
        x = v * (own.attraction * later + f) + jnp.sqrt(v) * white
        return x, x

    zeros, ends = (
        jnp.zeros_like(own.level),
        ((jnp.arange(days) == end).astype(pull.dtype) for end in (0, days - 1)),
    )
    v, f = lax.scan(eliminate, (zeros, zeros), (precision, pull, *ends))[1]
    x = lax.scan(substitute, zeros, (v, f, white), reverse=True)[1]
    terms = (log(v) + v * f**2 - white**2) / 2 + x * (precision * (x / 2 + own.level) - pull)
    h = prior.level[:, None] + _back(x, count)
    return (h, terms @ _filled(jnp.ones(count))), (own, precision, pull, white, v, f, x)


def _backward(kept: Any, bars: tuple[Array, Array]) -> tuple[Prior, None, Array, Array]:
    """A name that ends in "bar" is the result's derivative in that quantity."""
    (own, precision, pull, white, v, f, x), (h_bar, terms_bar), count = kept, bars, len(bars[0])

    def unsubstitute(earlier: tuple[Array, Array], day: tuple[Array, ...]) -> tuple[Any, Array]:
        h_bar, weight, precision, pull, v, x = day
        direct = h_bar + weight * precision * x
        total = direct + weight * (precision * own.level - pull) + earlier[0]
        return (own.attraction * v * total, earlier[1] + direct), total

    def uneliminate(later: tuple[Array, ...], day: tuple[Array, ...]) -> tuple[Any, Any]:
        pivot_bar, f_bar, x_next, sums = later
        bar, weight, precision, white, v, f, x, is_last = day
        link, offset = own.attraction * v, v * f
        attraction_bar = offset * f_bar + v * bar * x_next - 2 * link * pivot_bar
        pivot_bar = (
            link * (link * pivot_bar - offset * f_bar)
            - v * bar * (x - jnp.sqrt(v) * white / 2)
            - weight * (v + offset**2) / 2
        )
        f_bar = v * bar + weight * offset + link * f_bar
        parts = precision * f_bar, pivot_bar, is_last * pivot_bar, attraction_bar
        return (pivot_bar, f_bar, x, tuple(map(jnp.add, sums, parts))), f_bar

    zeros, is_last = jnp.zeros_like(own.level), (jnp.arange(len(x)) == len(x) - 1).astype(x.dtype)
    (_, level_bar), bar = lax.scan(
        unsubstitute, (zeros, zeros), (_across(h_bar), terms_bar, precision, pull, v, x)
    )
    days = bar, terms_bar, precision, white, v, f, x, is_last
    (first, _, _, (pulled, every, last, attraction)), f_bar = lax.scan(
        uneliminate, (zeros, zeros, zeros, (zeros,) * 4), days, reverse=True
    )
    prior_bar = level_bar - pulled, first, every - first - last, last, attraction
    pull_bar, white_bar = f_bar - terms_bar[:, None] * x, jnp.sqrt(v) * bar - terms_bar[:, None] * white
    return Prior(*(part[:count] for part in prior_bar)), None, _back(pull_bar, count), _back(white_bar, count)


transport.defvjp(_forward, _backward)
