"""A log variance that is the sum of two stationary autoregressions."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from svjax.families.sv.dynamics import AR1, Dynamics, Factors, LevelSummary, Sites
from svjax_kernels.densities.motion import has_next_day
from svjax_kernels.densities.series import Series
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
from svjax_kernels.pytrees import Params

# A Gaussian path of pairs in information form. Each element of a 2×2 matrix is its own array over days.


def symmetric(packed: State) -> Matrix:
    return (packed[0], packed[1]), (packed[1], packed[2])


def pack(matrix: Matrix) -> State:
    return matrix[0][0], matrix[0][1], matrix[1][1]


def _inverse_pivot(diagonal: State, passed_on: State) -> State:
    a, b, c = (mine - theirs for mine, theirs in zip(diagonal, passed_on, strict=True))
    scale = 1 / (a * c - b * b)
    return c * scale, -b * scale, a * scale


def _eliminate(passed_on: State, day: tuple[State, Matrix], _: tuple[()]) -> State:
    diagonal, attraction = day
    return pack(
        product(transposed(attraction), product(symmetric(_inverse_pivot(diagonal, passed_on)), attraction))
    )


def _eliminate_associative(_: State, days: tuple[State, Matrix], __: tuple[()]) -> State:
    """A run of days passes on rest + A'(own - x)⁻¹A, if x is passed to it. Two runs make one such."""

    def after(
        early: tuple[State, Matrix, State], late: tuple[State, Matrix, State]
    ) -> tuple[State, Matrix, State]:
        between = symmetric(_inverse_pivot(late[0], early[2]))
        back = product(early[1], between)
        return (
            plus(early[0], tuple(-part for part in pack(product(back, transposed(early[1]))))),
            product(back, late[1]),
            plus(late[2], _eliminate(early[2], late[:2], ())),
        )

    nothing = tuple(map(jnp.zeros_like, days[0]))
    diagonal, attraction, rest = lax.associative_scan(after, (*days, nothing))
    return tuple(map(lag, plus(rest, _eliminate(nothing, (diagonal, attraction), ()))))


def _day_before(later: State, link: Matrix, conditional: State) -> State:
    return plus(pack(product(product(link, symmetric(later)), transposed(link))), conditional)


def _covariances(links: Matrix, conditional: State) -> State:
    def step(later: State, day: tuple[Matrix, State]) -> tuple[State, State]:
        now = _day_before(later, *day)
        return now, now

    beyond: State = (jnp.zeros(()),) * 3
    return lax.scan(step, beyond, (links, conditional), reverse=True)[1]


def _covariances_associative(links: Matrix, conditional: State) -> State:
    def before(late: tuple[Matrix, State], early: tuple[Matrix, State]) -> tuple[Matrix, State]:
        return product(early[0], late[0]), _day_before(late[1], *early)

    return lax.associative_scan(before, (links, conditional), reverse=True)[1]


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
        a, b, c = by_platform(_covariances, _covariances_associative, self.link, self.covariance)
        return a + 2 * b + c


def factorise(diagonal: State, attraction: Matrix, information: State) -> PairPath:
    """The precision has the packed blocks `own`, and -attraction[t] between t and t+1."""
    diagonal, attraction = stored((diagonal, attraction))
    passed_on = recursion(
        _eliminate, (jnp.zeros(()),) * 3, (diagonal, attraction), (), _eliminate_associative
    )
    covariance = stored(_inverse_pivot(diagonal, passed_on))
    link = product(symmetric(covariance), attraction)
    return PairPath(
        link, times(symmetric(covariance), coupled_recurrence(transposed(link), information)), covariance
    )


_PAIRS = ((0, 0), (0, 1), (1, 1))


class Superposition(Dynamics):
    factors = 2
    has_close_map = False

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("mu", "phi1", "phi2", "sigma1", "sigma2") + ("rho1", "rho2") * self.leverage

    def correlations(self, params: Params) -> tuple[Array, ...]:
        return (params["rho1"], params["rho2"]) if self.leverage else (jnp.zeros(()),) * 2

    def _each(self, params: Params) -> list[Params]:
        rhos = self.correlations(params)
        return [{"phi": params[f"phi{n}"], "sigma": params[f"sigma{n}"], "rho": rhos[n - 1]} for n in (1, 2)]

    def innovations(self, params: Params, series: Series, factors: Factors) -> tuple[Array, Factors]:
        first, second = (
            AR1().innovations(component, series, factors[i:][:1])
            for i, component in enumerate(self._each(params))
        )
        return first[0] + second[0], first[1] + second[1]

    def build(self, params: Params, series: Series, starts: Array, shocks: Factors) -> Factors:
        return tuple(
            AR1().build(component, series, starts[i:], shocks[i:])[0]
            for i, component in enumerate(self._each(params))
        )

    def surrogate(self, params: Params, series: Series, sites: Sites) -> PairPath:
        each = self._each(params)
        rho = self.correlations(params)
        sigma = [component["sigma"] for component in each]
        following = has_next_day(len(sites.information))
        known = series.moves / (1 - rho[0] ** 2 - rho[1] ** 2)
        stiffness = tuple(
            following * ((i == j) + known * (rho[i] * rho[j])) * (1 / (sigma[i] * sigma[j]))
            for i, j in _PAIRS
        )
        slope = tuple(
            tuple((i == j) * each[i]["phi"] + sigma[i] * rho[i] * sites.shock_slope for j in (0, 1))
            for i in (0, 1)
        )
        drift = tuple(sigma[i] * rho[i] * sites.shock_intercept for i in (0, 1))
        attraction = product(transposed(slope), symmetric(stiffness))
        first = 1 / AR1().first_variance(each[0]), jnp.zeros(()), 1 / AR1().first_variance(each[1])
        blocks = zip(stiffness, first, pack(product(attraction, slope)), strict=True)
        pushes = zip(times(symmetric(stiffness), drift), times(attraction, drift), strict=True)
        return factorise(
            tuple(sites.precision + lag(incoming, start) + outgoing for incoming, start, outgoing in blocks),
            attraction,
            tuple(sites.information + lag(incoming) - outgoing for incoming, outgoing in pushes),
        )

    def transport(
        self, params: Params, series: Series, sites: Sites, white: Factors
    ) -> tuple[Factors, Array]:
        path = self.surrogate(params, series, sites)
        return path.transport(white), path.log_determinants()

    def moments(self, params: Params, series: Series, sites: Sites) -> tuple[Array, Array]:
        path = self.surrogate(params, series, sites)
        slow, fast = path.mean()
        return slow + fast, path.variance_of_sum()

    def level(self, params: Params, series: Series, summary: LevelSummary) -> tuple[Array, Array]:
        slow, fast = self._each(params)
        estimate, variance = AR1(self.leverage).level(slow, series, summary)
        return estimate, variance + AR1().level(fast, series, summary)[1] - 2 / summary.days

    def first_memory(self, params: Params, starts: Factors) -> Factors:
        return tuple(
            AR1().first_memory(component, starts[i:])[0] for i, component in enumerate(self._each(params))
        )

    def next_memory(self, params: Params, tomorrow: Series, memory: Factors, shocks: Factors) -> Factors:
        return tuple(
            AR1().next_memory(component, tomorrow, memory[i:], shocks[i:])[0]
            for i, component in enumerate(self._each(params))
        )
