"""A Gaussian path of pairs in information form. Each element of a 2×2 matrix is its own array over days."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.elementary import log
from svjax_kernels.linalg.recurrences import lag
from svjax_kernels.linalg.recursion import (
    Matrix,
    State,
    coupled_recurrence,
    plus,
    product,
    recursion,
    times,
    transposed,
)
from svjax_kernels.platforms import by_platform, stored


def symmetric(packed: State) -> Matrix:
    return (packed[0], packed[1]), (packed[1], packed[2])


def pack(matrix: Matrix) -> State:
    return matrix[0][0], matrix[0][1], matrix[1][1]


def _inverse_pivot(own: State, passed_on: State) -> State:
    a, b, c = (mine - theirs for mine, theirs in zip(own, passed_on, strict=True))
    scale = 1 / (a * c - b * b)
    return c * scale, -b * scale, a * scale


def _eliminate(passed_on: State, day: tuple[State, Matrix], _: tuple[()]) -> State:
    own, attraction = day
    return pack(
        product(transposed(attraction), product(symmetric(_inverse_pivot(own, passed_on)), attraction))
    )


def _eliminate_at_once(_: State, days: tuple[State, Matrix], __: tuple[()]) -> State:
    """A run of days passes on rest + A'(own - x)⁻¹A, if x is passed to it. Two runs make one such."""

    def after(early: Any, late: Any) -> Any:
        between = symmetric(_inverse_pivot(late[0], early[2]))
        back = product(early[1], between)
        return (
            plus(early[0], tuple(-part for part in pack(product(back, transposed(early[1]))))),
            product(back, late[1]),
            plus(late[2], _eliminate(early[2], late[:2], ())),
        )

    nothing = tuple(map(jnp.zeros_like, days[0]))
    own, attraction, rest = lax.associative_scan(after, (*days, nothing))
    return tuple(map(lag, plus(rest, _eliminate(nothing, (own, attraction), ()))))


def _day_before(later: State, link: Matrix, own: State) -> State:
    return plus(pack(product(product(link, symmetric(later)), transposed(link))), own)


def _covariances(links: Matrix, own: State) -> State:
    def step(later: State, day: tuple[Matrix, State]) -> tuple[State, State]:
        now = _day_before(later, *day)
        return now, now

    beyond: State = (jnp.zeros(()),) * 3
    return lax.scan(step, beyond, (links, own), reverse=True)[1]


def _covariances_at_once(links: Matrix, own: State) -> State:
    def before(late: tuple[Matrix, State], early: tuple[Matrix, State]) -> tuple[Matrix, State]:
        return product(early[0], late[0]), _day_before(late[1], *early)

    return lax.associative_scan(before, (links, own), reverse=True)[1]


class PairPath(NamedTuple):
    """Read backwards in time: x[t] given x[t+1] is N(link[t] x[t+1] + offset[t], covariance[t])."""

    link: Matrix
    offset: State
    covariance: State  # packed

    def _root(self) -> tuple[Array, Array, Array]:
        a, b, c = self.covariance
        first = jnp.sqrt(a)
        return first, b / first, jnp.sqrt(c - b * b / a)

    def transport(self, white: State) -> State:
        first, cross, second = self._root()
        noise = first * white[0], cross * white[0] + second * white[1]
        return coupled_recurrence(self.link, plus(self.offset, noise), reverse=True)

    def log_determinants(self) -> Array:
        first, _, second = self._root()
        return log(first * second)

    def mean(self) -> State:
        return coupled_recurrence(self.link, self.offset, reverse=True)

    def variance_of_sum(self) -> Array:
        a, b, c = by_platform(_covariances, _covariances_at_once, self.link, self.covariance)
        return a + 2 * b + c


def factorise(own: State, attraction: Matrix, pull: State) -> PairPath:
    """The precision has the packed blocks `own`, and -attraction[t] between t and t+1."""
    own, attraction = stored((own, attraction))
    passed_on = recursion(_eliminate, (jnp.zeros(()),) * 3, (own, attraction), (), _eliminate_at_once)
    covariance = stored(_inverse_pivot(own, passed_on))
    link = product(symmetric(covariance), attraction)
    return PairPath(
        link, times(symmetric(covariance), coupled_recurrence(transposed(link), pull)), covariance
    )
