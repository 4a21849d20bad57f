"""SV whose jumps move the return and the next log variance together.

A jump's size j in h is exponential, and all else is normal given j, so the jumps are summed out in closed form. To the
dynamics a jump is part of the shock.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, ndtri

from svjax.families.sv.dynamics import Factors
from svjax.families.sv.process import Branch, Mixing, SVProcess
from svjax_kernels import random
from svjax_kernels.densities.series import Series
from svjax_kernels.elementary import LOG_2PI, log, log_add, normal_log_density
from svjax_kernels.filters.daily import Today
from svjax_kernels.linalg.recurrences import lead
from svjax_kernels.platforms import stored
from svjax_kernels.pytrees import Params


@dataclass(frozen=True)
class CorrelatedJumpProcess(SVProcess):
    def _given_return(
        self, params: Params, error: Array, total: Array, observed: Array | float
    ) -> tuple[Array, HalfLine]:
        """The joint log density of a jump of size j and the return: its value at zero, and how it goes with j."""
        slope = params["jump_slope"]
        size = params["h_jump"]
        at_zero = jnp.log(params["kappa"] / size) + observed * normal_log_density(
            error, params["mu_jump"], total
        )
        return at_zero, HalfLine(
            observed * slope * (error - params["mu_jump"]) / total - 1 / size, observed * slope**2 / total
        )

    def _total(self, params: Params, h: Array, mixing: Mixing) -> Array:
        return self._beside_jump(params, h, mixing) + params["sigma_jump"] ** 2

    def branches(self, params: Params, error: Array, h: Array, mixing: Mixing) -> list[Branch]:
        """The jump's shock is the one at j = 0."""
        ordinary, jump = super().branches(params, error, h, mixing)
        at_zero, sizes = self._given_return(params, error, self._total(params, h, mixing), 1.0)
        return [ordinary, jump._replace(log_density=at_zero + sizes.log_mass())]

    def _shock_slope(self, params: Params, h: Array, mixing: Mixing) -> Array:
        """How the return's shock goes with j."""
        return (
            -params["jump_slope"]
            * jnp.sqrt(self._beside_jump(params, h, mixing))
            / self._total(params, h, mixing)
        )

    def volatility_jump(
        self, params: Params, error: Array, h: Array, mixing: Mixing, observed: Array
    ) -> tuple[HalfLine, Array]:
        rho = observed * self.dynamics.correlations(params)[0]
        sizes = self._given_return(params, error, self._total(params, h, mixing), observed)[1]
        return sizes, 1 + params["sigma"] * rho * self._shock_slope(params, h, mixing)

    def given_step(
        self,
        params: Params,
        series: Series,
        h: Array,
        mixing: Mixing,
        shock: Array,
        noise: Array | float = 0.0,
    ) -> tuple[Array, Array, HalfLine]:
        """The log density of the return and the whole shock, without a jump and with one; and the law of its size.

        The shock may be seen through a normal `noise` of that variance.
        """
        error = self.mean.errors(params, series, h)
        has_next = lead(series.live)
        ordinary, jump = SVProcess.branches(self, params, error, h, mixing)
        rho = series.moves * self.dynamics.correlations(params)[0]
        without = jnp.where(series.observed > 0, ordinary.log_density, jnp.log1p(-params["kappa"]))
        without += has_next * normal_log_density(shock, rho * ordinary.shock, 1 - rho**2 + noise)
        at_zero, sizes = self._given_return(params, error, self._total(params, h, mixing), series.observed)
        variance = 1 - rho**2 * (1 - jnp.asarray(jump.shock_variance)) + noise
        gap = shock - rho * jump.shock
        reach = has_next * (1 / params["sigma"] + rho * self._shock_slope(params, h, mixing))
        sizes = stored(sizes.given(gap, reach, variance))
        with_jump = at_zero + has_next * normal_log_density(gap, 0.0, variance) + sizes.log_mass()
        return stored(without), stored(with_jump), sizes

    def branch_densities(
        self, params: Params, series: Series, h: Array, mixing: Mixing, shocks: Factors
    ) -> list[Array]:
        counted = -0.5 * lead(series.live) * (shocks[0] ** 2 + LOG_2PI)  # by the dynamics
        return [part - counted for part in self.given_step(params, series, h, mixing, shocks[0])[:2]]

    def day_densities(
        self, params: Params, series: Series, h: Array, mixing: Mixing, shocks: Factors
    ) -> Array:
        return log_add(*self.branch_densities(params, series, h, mixing, shocks)) + self.measured_log_density(
            params, series, h
        )

    def jump_probabilities(
        self, params: Params, series: Series, h: Array, mixing: Mixing, shocks: Factors
    ) -> Array:
        ordinary, jump = self.branch_densities(params, series, h, mixing, shocks)
        return jax.nn.sigmoid(jump - ordinary)

    def draw_jumps(self, key: Array, params: Params, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
        key, size_key = jax.random.split(key)
        jumped, moves, _ = super().draw_jumps(key, params, shape)
        sizes = -jumped.astype(float) * params["h_jump"] * jnp.log1p(-random.uniform(size_key, shape))
        return jumped, moves + params["jump_slope"] * sizes, sizes / params["sigma"]

    def return_cdf(self, params: Params, error: Array, h: Array, mixing: Mixing) -> Array:
        """A normal plus c times an exponential has the normal's distribution function, less c times its own density."""
        jump = self.branches(params, error, h, mixing)[1]
        return super().return_cdf(params, error, h, mixing) - params["jump_slope"] * params[
            "h_jump"
        ] * jnp.exp(jump.log_density)

    def _jump_moments(self, params: Params) -> tuple[Array, Array]:
        shift = params["jump_slope"] * params["h_jump"]
        return params["mu_jump"] + shift, params["sigma_jump"] ** 2 + shift**2

    def draw_error(self, key: Array, params: Params, state: Today, h: Array) -> Array:
        key, size_key = jax.random.split(key)
        sizes = -params["h_jump"] * jnp.log1p(-random.uniform(size_key, h.shape))
        return super().draw_error(
            key, {**params, "mu_jump": params["mu_jump"] + params["jump_slope"] * sizes}, state, h
        )

    def next_day(self, key: Array, params: Params, state: Today, day: Series, tomorrow: Series) -> Today:
        error, h = self.today_error(params, state, day)
        keys = jax.random.split(key, 4)
        mixing = state["mixing"]
        ordinary, jump = self.branches(params, error, h, mixing)
        odds = jump.log_density - log_add(ordinary.log_density, jump.log_density)
        jumped = random.accept(keys[0], jnp.where(day.observed > 0, odds, jnp.log(params["kappa"])))
        sizes = jumped * self._given_return(params, error, self._total(params, h, mixing), day.observed)[
            1
        ].draw(keys[1])
        shock = jnp.where(jumped, jump.shock + sizes * self._shock_slope(params, h, mixing), ordinary.shock)
        doubt = jnp.where(day.observed > 0, jumped * jnp.asarray(jump.shock_variance), 1)
        (step_shock,) = self._shocks_given(
            params, day.observed * shock, doubt, random.normal(keys[2], (1, len(h)))
        )
        memory = self.dynamics.next_memory(
            params, tomorrow, state["memory"], (step_shock + sizes / params["sigma"],)
        )
        return {**state, "memory": memory, "mixing": self.draw_mixing(keys[3], params, h.shape)}


# The law on j > 0 whose log density is information j - precision j²/2, for any precision down to zero.

# past so many sds, a continued fraction of this depth gives the tail to 1e-12
_FAR = 5.0
_DEPTH = 14
_LEAST = 1e-14


def _fractions(z: Array) -> list[Array]:
    """The continued fraction of φ(z) over 1 - Φ(z), and its two tails."""
    # As ratios of polynomials in 1/z², which need no division at each level.
    small = 1 / (z * z)
    terms = [jnp.ones_like(z)] * 2
    for depth in range(_DEPTH, 0, -1):
        terms.append(terms[-1] + depth * small * terms[-2])
    return [z * terms[place] / terms[place - 1] for place in (-1, -2, -3)]


def _mills_fraction(z: Array) -> Array:
    return _fractions(z)[0]


@cache
def _mills_polynomial() -> tuple[float, ...]:
    """Of (z + 4) (1 - Φ(z)) / φ(z), in (z - 4) / (z + 4). It is good to 1e-11 for every z > 0. Highest power first."""
    from scipy.special import erfcx

    t = np.polynomial.chebyshev.chebpts1(17)
    z = 4 * (1 + t) / (1 - t)
    return tuple(np.polyfit(t, (z + 4) * np.sqrt(np.pi / 2) * erfcx(z / 2**0.5), len(t) - 1).tolist())


def _mass_and_moments(information: Array, precision: Array) -> tuple[Array, Array, Array]:
    """The log of its integral, and the law's first two moments."""
    root, edge = HalfLine(information, precision).standard
    near = jnp.minimum(edge, _FAR)
    far, second, third = _fractions(jnp.maximum(edge, _FAR))
    usual = log(erfc(near / 2**0.5) / 2) + (near**2 + LOG_2PI) / 2
    excess = jnp.where(edge < _FAR, jnp.exp(-usual) - near, 1 / second)
    square = jnp.where(edge < _FAR, 1 - near * excess, 2 * excess / third)
    return jnp.where(edge < _FAR, usual, -log(far)) - log(root), excess / root, square / root**2


@jax.custom_jvp
def _log_mass(information: Array, precision: Array) -> Array:
    return _mass_and_moments(information, precision)[0]


@_log_mass.defjvp
def _log_mass_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value, mean, square = _mass_and_moments(*primals)
    return value, mean * tangents[0] - square * tangents[1] / 2


class HalfLine(NamedTuple):
    information: Array
    precision: Array

    @property
    def standard(self) -> tuple[Array, Array]:
        """One over the sd, and how many sds zero lies above the centre."""
        root = jnp.sqrt(self.precision + _LEAST)
        return root, self.information * (-1 / root)

    def given(self, gap: Array, reach: Array, variance: Array) -> HalfLine:
        """Once `reach` j plus a normal noise of that variance is seen to be `gap`."""
        return HalfLine(self.information + reach / variance * gap, self.precision + reach**2 / variance)

    def log_mass(self) -> Array:
        return _log_mass(*jnp.broadcast_arrays(*self))

    def mass_times(self, log_factor: Array) -> Array:
        """exp(`log_factor` + `log_mass()`), at a fraction of the cost."""
        root, edge = self.standard
        inverse = 1 / (jnp.where(edge < 0, -edge, edge) + 4)
        t = 1 - 8 * inverse
        ratio = inverse * reduce(lambda total, term: total * t + term, _mills_polynomial(), jnp.zeros(()))
        tail = jnp.exp(log_factor) * ratio
        whole = jnp.exp(log_factor + (jnp.minimum(edge, 0) ** 2 + LOG_2PI) / 2)
        return jnp.where(edge < 0, whole - tail, tail) * (1 / root)

    def draw(self, key: Array) -> Array:
        """By inversion. Far out that takes Newton's steps, from the draw of a Rayleigh tail."""
        root, edge = self.standard
        level = 1 - random.uniform(key, edge.shape)
        far = jnp.maximum(edge, _FAR)
        usual = -ndtri(level * erfc(jnp.minimum(edge, _FAR) / 2**0.5) / 2) - edge
        excess = -2 * jnp.log(level) / (far + jnp.sqrt(far**2 - 2 * jnp.log(level)))
        for _ in range(2):
            hazard = _mills_fraction(far + excess)
            excess -= (jnp.log(level * hazard / _mills_fraction(far)) + excess * (far + excess / 2)) / hazard
        return jnp.maximum(jnp.where(edge < _FAR, usual, excess), 0) / root
