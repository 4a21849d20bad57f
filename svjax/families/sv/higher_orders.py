"""Dynamics whose shocks are a causal linear filter of the path: autoregressions of any order, and long memory."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax.families.sv.dynamics import AR1, Dynamics, Factors, LevelSummary, Sites
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import coefficients_from_partials, partials_from_coefficients
from svjax_kernels.elementary import LOG_2PI, log
from svjax_kernels.linalg.recurrences import carried_recurrence, lag, lead, linear_recurrence
from svjax_kernels.linalg.tridiagonal import GaussianPath, condition_autoregression
from svjax_kernels.pytrees import Params, pytree, static

# Causal filters, which are lower-triangular Toeplitz matrices, applied by FFT.

_BLOCKS = 4


def _rows(x: Array, width: int) -> Array:
    return jnp.pad(x, (0, -len(x) % width)).reshape(-1, width)


@pytree
class CausalFilter:
    """Works on the days in blocks, since a batch of short FFTs is three times as fast as one long one."""

    responses: Array  # of each block of the weights
    block: int = static()

    def apply(self, x: Array) -> Array:
        size = 2 * self.responses.shape[1] - 2
        spectra = jnp.fft.rfft(_rows(x, self.block), size)
        delayed = (
            lax.pad(spectra * response, jnp.zeros((), response.dtype), [(k, -k, 0), (0, 0, 0)])
            for k, response in enumerate(self.responses)
        )
        pieces = jnp.fft.irfft(reduce(jnp.add, delayed))
        spill = jnp.pad(lag(pieces[:, self.block :]), [(0, 0), (0, 2 * self.block - size)])
        return (pieces[:, : self.block] + spill).ravel()[: len(x)]

    def apply_transpose(self, x: Array) -> Array:
        return self.apply(x[::-1])[::-1]


def causal_filter(weights: Array, days: int) -> CausalFilter:
    """For series of `days` days. A length with a large prime factor would make the FFT several times slower."""
    from scipy.fft import next_fast_len

    weights = weights[:days]
    block = next_fast_len(-(-days // _BLOCKS), real=True)
    if 3 * len(weights) <= days:
        half = next_fast_len(2 * len(weights), real=True)
        return CausalFilter(jnp.fft.rfft(weights, 2 * half)[None], 2 * half - len(weights))
    return CausalFilter(jnp.fft.rfft(_rows(weights, block), 2 * block), block)


def inverse_root_weights(spectrum: Array) -> Array:
    """Of the causal filter whose power is 1/spectrum over [0, π], by Kolmogorov's factorisation."""
    lags = len(spectrum) - 1
    cepstrum = jnp.fft.irfft(-log(spectrum))[:lags] * jnp.where(jnp.arange(lags) == 0, 0.5, 1)
    return jnp.fft.irfft(jnp.exp(jnp.fft.rfft(cepstrum, 2 * lags)))[:lags]


# Preconditioned conjugate gradients. JAX's own stops on a test, for which an accelerator waits on the host.

Operator = Callable[[Array], Array]


def _ratio(top: Array, bottom: Array) -> Array:
    """Zero once nothing is left to solve."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def conjugate_gradient(matrix: Operator, vector: Array, preconditioner: Operator, steps: int) -> Array:
    def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, last_size = carry
        size = residual @ (steepest := preconditioner(residual))
        direction = steepest + _ratio(size, last_size) * direction
        length = _ratio(size, direction @ (image := matrix(direction)))
        return solution + length * direction, residual - length * image, direction, size

    zeros = jnp.zeros_like(vector)
    return lax.fori_loop(0, steps, step, (zeros, vector, zeros, zeros[0]))[0]


# Laws of motion whose shocks are a causal linear filter of the path.

_DISCOUNT = 0.8  # about how fast the returns overrule an old shock
_MAP_LAGS = 256  # the map's filters stop here; the target's do not


class _Root(NamedTuple):
    """A root of the surrogate's covariance. An AR(1) follows each day's site, and a filter corrects its spectrum."""

    local: GaussianPath
    correction: CausalFilter
    log_determinants: Array

    def apply(self, white: Array) -> Array:
        return linear_recurrence(
            self.local.link, jnp.sqrt(self.local.variance) * self.correction.apply(white), reverse=True
        )

    def apply_transpose(self, x: Array) -> Array:
        return self.correction.apply_transpose(
            jnp.sqrt(self.local.variance) * carried_recurrence(self.local.link, x)
        )


class Whitening(Protocol):
    def apply(self, x: Array, /) -> Array: ...

    def apply_transpose(self, shocks: Array, /) -> Array: ...


class FilteredDynamics(Dynamics):
    """No live day depends on the days that pad a series, so those are left out of the density."""

    has_close_map = False

    @abstractmethod
    def whitening(self, params: Params, days: int, lags: int | None = None) -> Whitening:
        """From the path to the shocks that arrive on each day. It may stop after so many lags."""

    @abstractmethod
    def lag_polynomial(self, params: Params, z: float) -> Array: ...

    @abstractmethod
    def squared_gain(self, params: Params, angles: np.ndarray) -> Array:
        """Of the lag polynomial, at these frequencies."""

    @abstractmethod
    def first_variance(self, params: Params) -> Array: ...

    def arrival_sds(self, params: Params, days: int) -> Array:
        """Of each day given those before it."""
        return params["sigma"]

    def innovations(self, params: Params, series: Series, factors: Factors) -> tuple[Array, Factors]:
        arriving = series.live * self.whitening(params, len(series.y)).apply(factors[0])
        constant = series.live * (jnp.log(self.arrival_sds(params, len(series.y))) + 0.5 * LOG_2PI)
        return -0.5 * arriving * arriving - constant, (lead(arriving),)

    def _gradient(self, params: Params, series: Series, sites: Sites, x: Array) -> Array:
        """Of the surrogate's log density."""
        whitening = self.whitening(params, len(x), _MAP_LAGS)
        (rho,) = self.correlations(params)
        stiffness = series.live * (1 + lag(series.moves) * (rho**2 / (1 - rho**2)))
        misfit = stiffness * (whitening.apply(x) - rho * lag(sites.shock_intercept + sites.shock_slope * x))
        of_sites = sites.information - sites.precision * x + rho * sites.shock_slope * lead(misfit)
        return series.live * (of_sites - whitening.apply_transpose(misfit))

    def _root(self, params: Params, series: Series, sites: Sites) -> _Root:
        sigma = params["sigma"]
        (rho,) = self.correlations(params)
        days = len(series.y)
        # The AR(1) whose discounted response to a shock is this law's.
        phi = (1 - self.lag_polynomial(params, _DISCOUNT)) / _DISCOUNT
        stiffness = lead(series.live) + series.moves * (rho**2 / (1 - rho**2))
        slope = phi + sigma * rho * sites.shock_slope
        precision = sites.precision + 1 - series.live
        local = condition_autoregression(
            1 / self.first_variance(params), slope, 0 * slope, stiffness / sigma**2, precision, 0 * slope
        )
        usual = jnp.sum(sites.precision) / jnp.sum(stiffness)
        # Made afresh, since JAX remembers the precision in which it first met a NumPy array.
        angles = np.linspace(0, np.pi, _MAP_LAGS + 1)
        short = (1 + phi**2 - 2 * phi * np.cos(angles)) / sigma**2
        long = self.squared_gain(params, angles) / sigma**2
        weights = inverse_root_weights((long + usual) / (short + usual))
        return _Root(
            local,
            causal_filter(weights, days),
            local.log_determinants() + series.live * jnp.log(weights[0]),
        )

    def transport(
        self, params: Params, series: Series, sites: Sites, white: Factors
    ) -> tuple[Factors, Array]:
        # One Newton step from the reference path stands in for the surrogate's mean.
        root = self._root(params, series, sites)
        gradient = self._gradient(params, series, sites, sites.reference)
        x = sites.reference + root.apply(root.apply_transpose(gradient) + white[0])
        idle = -0.5 * (1 - series.live) * (white[0] ** 2 + LOG_2PI)
        return (x,), root.log_determinants + idle

    def moments(self, params: Params, series: Series, sites: Sites) -> tuple[Array, Array]:
        root = self._root(params, series, sites)
        unforced = sites._replace(information=0 * sites.information, shock_intercept=0 * sites.information)
        move = conjugate_gradient(
            lambda x: -self._gradient(params, series, unforced, x),
            self._gradient(params, series, sites, sites.reference),
            lambda gradient: series.live * root.apply(root.apply_transpose(gradient)),
            steps=3,
        )
        return sites.reference + move, root.local.marginal_variance()


# An autoregression of any order, started from its stationary law.
# Each of the first days is predicted from the fewer days before it, by Durbin and Levinson's recursion.


def _predictors(params: Params) -> tuple[Array, Array]:
    """Row k has the coefficients on k earlier days; and the sd of what they leave."""
    partials = partials_from_coefficients(params["phi"], 1)
    order = len(partials)
    rows = [jnp.pad(coefficients_from_partials(partials[:k], 1), (0, order - k)) for k in range(order)]
    shares = jnp.append(jnp.cumprod((1 - partials**2)[::-1])[::-1], 1)
    return jnp.stack([*rows, params["phi"]]), params["sigma"] * lax.rsqrt(shares)


def _by_day(rows: Array, days: int) -> Array:
    return jnp.concatenate([rows, jnp.broadcast_to(rows[-1], (days, *rows.shape[1:]))])[:days]


class _Whitening(NamedTuple):
    coefficients: Array  # (lag, day)
    sds: Array

    def apply(self, x: Array) -> Array:
        steps = x
        for coefficient in self.coefficients:
            steps -= coefficient * (x := lag(x))
        return steps / self.sds

    def apply_transpose(self, shocks: Array) -> Array:
        scaled = shocks / self.sds
        later = jnp.zeros_like(shocks)
        for coefficient in self.coefficients[::-1]:
            later = lead(later + coefficient * scaled)
        return scaled - later


@dataclass(frozen=True)
class Autoregression(FilteredDynamics):
    """Its memory is the day's value, the last `order` values, and how many of those there have been."""

    order: int = 2

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("mu", "phi", "sigma") + ("rho",) * self.leverage

    def whitening(self, params: Params, days: int, lags: int | None = None) -> _Whitening:
        rows, sds = _predictors(params)
        return _Whitening(_by_day(rows, days).T, _by_day(sds, days))

    def arrival_sds(self, params: Params, days: int) -> Array:
        return self.whitening(params, days).sds

    def lag_polynomial(self, params: Params, z: float) -> Array:
        return 1 - jnp.sum(params["phi"] * z ** np.arange(1, self.order + 1))

    def squared_gain(self, params: Params, angles: np.ndarray) -> Array:
        turns = angles[:, None] * np.arange(1, self.order + 1)
        return (1 - jnp.sum(np.cos(turns) * params["phi"], 1)) ** 2 + jnp.sum(
            np.sin(turns) * params["phi"], 1
        ) ** 2

    def first_variance(self, params: Params) -> Array:
        return _predictors(params)[1][0] ** 2

    def build(self, params: Params, series: Series, starts: Array, shocks: Factors) -> Factors:
        def step(memory: Factors, shock: Array) -> tuple[Factors, Array]:
            return self.next_memory(params, series, memory, (shock[None],)), memory[0][0]

        return (lax.scan(step, self.first_memory(params, (starts,)), shocks[0])[1],)

    def level(self, params: Params, series: Series, summary: LevelSummary) -> tuple[Array, Array]:
        """That of the AR(1) with the same variance and the same long-run variance."""
        ratio = params["sigma"] ** 2 / self.lag_polynomial(params, 1.0) ** 2 / self.first_variance(params)
        phi = (ratio - 1) / (ratio + 1)
        like = {**params, "phi": phi, "sigma": jnp.sqrt(self.first_variance(params) * (1 - phi**2))}
        return AR1(self.leverage).level(like, series, summary)

    def first_memory(self, params: Params, starts: Factors) -> Factors:
        x = jnp.sqrt(self.first_variance(params)) * starts[0]
        return x, jnp.pad(x[:, None], ((0, 0), (0, self.order - 1))), jnp.ones_like(x)

    def next_memory(self, params: Params, tomorrow: Series, memory: Factors, shocks: Factors) -> Factors:
        rows, sds = _predictors(params)
        _, recent, count = memory
        row = jnp.round(count).astype(int)
        x = jnp.sum(rows[row] * recent, axis=1) + sds[row] * shocks[0]
        return x, jnp.column_stack([x, recent[:, :-1]]), jnp.minimum(count + 1, self.order)

    def last_memory(self, params: Params, series: Series, factors: Factors) -> Factors:
        days = series.last_day - jnp.arange(self.order)
        recent = jnp.where(days >= 0, factors[0][days], 0)
        return recent[0], recent, jnp.sum(days >= 0).astype(recent.dtype)


# (1 - φL)(1 - L)^d x = σ η, with pre-sample values of zero. A gradient costs O(T log T).

# The weights of (1 - L)^-d are a mixture of exponentials. The filters take it at these rates of decay,
# which gives every weight to a relative 1e-4 up to 100,000 lags.
_LOG_STEP = 0.8
_RATES = np.exp(np.arange(-17.6, 2.5, _LOG_STEP))
_DECAYS = np.r_[1.0, np.exp(-_RATES), 0.0]


def fractional_weights(d: Array, days: int) -> Array:
    """Of (1 - L)^d."""
    lags = jnp.arange(days, dtype=float)
    return linear_recurrence((lags - 1 - d) / jnp.maximum(lags, 1), (lags == 0).astype(float))


def exponential_shares(d: Array) -> Array:
    """Weight j of (1 - L)^-d is the sum of share × decay^j. The first share gathers all slower rates."""
    factor = _LOG_STEP * jnp.sin(jnp.pi * d) / jnp.pi
    shares = factor * _RATES * jnp.expm1(_RATES) ** -d
    slower = factor * _RATES[0] ** (1 - d) / jnp.expm1((1 - d) * _LOG_STEP)
    return jnp.concatenate([slower[None], shares, (1 - slower - jnp.sum(shares))[None]])


class LongMemory(FilteredDynamics):
    @property
    def parameters(self) -> tuple[str, ...]:
        return ("mu", "phi", "d", "sigma") + ("rho",) * self.leverage

    def whitening(self, params: Params, days: int, lags: int | None = None) -> CausalFilter:
        weights = fractional_weights(params["d"], lags or days)
        return causal_filter((weights - params["phi"] * lag(weights)) * (1 / params["sigma"]), days)

    def lag_polynomial(self, params: Params, z: float) -> Array:
        return (1 - z * params["phi"]) * (1 - z) ** params["d"]

    def squared_gain(self, params: Params, angles: np.ndarray) -> Array:
        cosines = np.cos(angles)
        phi = params["phi"]
        return (1 + phi**2 - 2 * phi * cosines) * jnp.asarray(2 - 2 * cosines + 1e-6) ** params["d"]

    def first_variance(self, params: Params) -> Array:
        return params["sigma"] ** 2

    def build(self, params: Params, series: Series, starts: Array, shocks: Factors) -> Factors:
        summed = causal_filter(fractional_weights(-params["d"], len(series.y)), len(series.y)).apply(
            lag(shocks[0], starts[0])
        )
        return (linear_recurrence(params["phi"], params["sigma"] * summed),)

    def level(self, params: Params, series: Series, summary: LevelSummary) -> tuple[Array, Array]:
        weights = fractional_weights(params["d"] - 1, len(series.y))
        of_constant = series.live * (weights - params["phi"] * lag(weights)) / params["sigma"]
        # The first days' shocks would pin μ, but the returns measure those days only roughly.
        precision = jnp.sum(of_constant**2 / (1 + 2 * of_constant**2))
        share = jnp.clip(params["d"], 0, 1) ** 2
        return summary.mean + share * (summary.first - summary.mean), 1 / precision + 2 / summary.days

    def first_memory(self, params: Params, starts: Factors) -> Factors:
        return params["sigma"] * starts[0], jnp.broadcast_to(
            starts[0][:, None], (len(starts[0]), len(_DECAYS))
        )

    def next_memory(self, params: Params, tomorrow: Series, memory: Factors, shocks: Factors) -> Factors:
        sums = _DECAYS * memory[1] + shocks[0][:, None]
        return params["phi"] * memory[0] + params["sigma"] * (sums @ exponential_shares(params["d"])), sums

    def last_memory(self, params: Params, series: Series, factors: Factors) -> Factors:
        arriving = series.live * self.whitening(params, len(series.y)).apply(factors[0])
        age = jnp.maximum(series.last_day - jnp.arange(len(arriving)), 0)
        rates = np.r_[0, _RATES, 800.0][:, None]
        return factors[0][series.last_day], jnp.sum(jnp.exp(-rates * age) * arriving, axis=1)
