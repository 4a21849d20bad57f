"""What every law of motion provides.

The log variance is h = μ + the sum of the factors. Besides the factors' density, a law supplies a
Gaussian surrogate for their posterior. The surrogate shapes the sampler's coordinates and never its
target, so a rough one costs speed only. The filters move a law one day at a time, through its memory.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from svjax_kernels.densities.motion import autoregression_terms, has_next_day
from svjax_kernels.densities.series import Series, regress
from svjax_kernels.densities.space import mean_push
from svjax_kernels.linalg.recurrences import lag, lead, linear_recurrence
from svjax_kernels.linalg.tridiagonal import GaussianPath, condition_autoregression, factorise
from svjax_kernels.pytrees import Params

Factors = tuple[Array, ...]


class Sites(NamedTuple):
    """Each day's observation, made Gaussian in x = h - μ."""

    precision: Array  # its log density is about information x - precision x²/2
    information: Array
    shock_intercept: Array  # its leverage shock is about intercept + slope x
    shock_slope: Array
    reference: Array  # a path near the posterior mean
    volatility_jumps: Array | None = (
        None  # rows for the mean and the variance of a jump in the step out of the day
    )


class LevelSummary(NamedTuple):
    """What a smoothed path says about μ."""

    days: Array
    mean: Array
    first: Array
    last: Array
    mean_shock: Array
    mean_w: tuple[Array, ...]
    mean_jump: Array | None = None


@dataclass(frozen=True)
class Dynamics(ABC):
    leverage: bool = False
    same_day: bool = False  # whether a return goes with the shock into its day, and not the one out of it
    factors: ClassVar[int] = 1
    is_first_order: ClassVar[bool] = (
        False  # whether it is an `AR1`, whose state is the one number that a grid holds
    )
    has_close_map: ClassVar[bool] = True  # whether the surrogate leaves the posterior near N(0, I)

    @property
    @abstractmethod
    def parameters(self) -> tuple[str, ...]: ...

    def correlations(self, params: Params) -> tuple[Array, ...]:
        """Of each factor's shock with the return's."""
        return (params["rho"] if self.leverage else jnp.zeros(()),)

    @abstractmethod
    def innovations(self, params: Params, series: Series, factors: Factors) -> tuple[Array, Factors]:
        """The factors' log density as a term a day, and the shocks that move each from day t to day t+1."""

    @abstractmethod
    def build(self, params: Params, series: Series, starts: Array, shocks: Factors) -> Factors:
        """The inverse of `innovations`. `starts` has one standard normal draw for each factor."""

    @abstractmethod
    def transport(
        self, params: Params, series: Series, sites: Sites, white: Factors
    ) -> tuple[Factors, Array]:
        """Map standard normal coordinates to the surrogate; also give the map's log determinant, by day."""

    @abstractmethod
    def moments(self, params: Params, series: Series, sites: Sites) -> tuple[Array, Array]:
        """The surrogate's mean and variance of x on each day."""

    @abstractmethod
    def level(self, params: Params, series: Series, summary: LevelSummary) -> tuple[Array, Array]:
        """Roughly what the data say about μ given the other parameters: an estimate and its variance."""

    @abstractmethod
    def first_memory(self, params: Params, starts: Factors) -> Factors:
        """The first day's memory. It begins with the factors, and has a leading axis for the particles."""

    @abstractmethod
    def next_memory(self, params: Params, tomorrow: Series, memory: Factors, shocks: Factors) -> Factors: ...

    def last_memory(self, params: Params, series: Series, factors: Factors) -> Factors:
        return tuple(factor[series.last_day] for factor in factors)


# First-order autoregressions, with regressors in their step.


class AR1(Dynamics):
    """Stationary, and started from its stationary law."""

    is_first_order = True
    starts_stationary: ClassVar[bool] = True

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("mu", "phi", "sigma") + ("rho",) * self.leverage

    def persistence(self, params: Params) -> Array:
        return params["phi"]

    def first_variance(self, params: Params) -> Array:
        return params["sigma"] ** 2 / (1 - params["phi"] ** 2)

    def drift(self, params: Params, series: Series) -> Array:
        """What the regressors add to the step from each day to the next."""
        return lead(regress(params, "gamma", series.w) - mean_push(params)) if series.w else jnp.zeros(())

    def innovations(self, params: Params, series: Series, factors: Factors) -> tuple[Array, Factors]:
        (x,) = factors
        steps = lead(x) - self.persistence(params) * x - self.drift(params, series)
        terms, shocks = autoregression_terms(x, steps, params["sigma"], self.first_variance(params))
        return terms, (shocks,)

    def build(self, params: Params, series: Series, starts: Array, shocks: Factors) -> Factors:
        steps = params["sigma"] * shocks[0] + self.drift(params, series)
        drive = lag(steps, jnp.sqrt(self.first_variance(params)) * starts[0])
        return (linear_recurrence(self.persistence(params), drive),)

    def _same_day_surrogate(self, params: Params, series: Series, sites: Sites) -> GaussianPath:
        """Each step is then reach x[t+1] = phi x[t] + drift + noise."""
        sigma = params["sigma"]
        phi = self.persistence(params)
        rho = params["rho"]
        reach = 1 - sigma * rho * lead(sites.shock_slope)
        drift = self.drift(params, series) + sigma * rho * lead(sites.shock_intercept)
        weight = has_next_day(len(reach)) * (1 + lead(series.observed) * (rho**2 / (1 - rho**2))) / sigma**2
        return factorise(
            sites.precision + lag(weight * reach**2, 1 / self.first_variance(params)) + weight * phi**2,
            weight * reach * phi,
            sites.information + lag(weight * reach * drift) - weight * phi * drift,
        )

    def surrogate(self, params: Params, series: Series, sites: Sites) -> GaussianPath:
        if self.same_day:
            return self._same_day_surrogate(params, series, sites)
        sigma = params["sigma"]
        slope = self.persistence(params)
        step_precision = 1 / sigma**2
        drift = self.drift(params, series)
        if self.leverage:
            rho = params["rho"]
            slope = slope + sigma * rho * sites.shock_slope
            drift += sigma * rho * sites.shock_intercept
            step_precision *= 1 + series.moves * (rho**2 / (1 - rho**2))
        if sites.volatility_jumps is not None:
            drift = drift + sites.volatility_jumps[0]
            step_precision = 1 / (1 / step_precision + sites.volatility_jumps[1])
        step_precision = jnp.where(has_next_day(len(sites.information)), step_precision, 0)
        return condition_autoregression(
            1 / self.first_variance(params), slope, drift, step_precision, sites.precision, sites.information
        )

    def transport(
        self, params: Params, series: Series, sites: Sites, white: Factors
    ) -> tuple[Factors, Array]:
        path = self.surrogate(params, series, sites)
        return (path.transport(white[0]),), path.log_determinants()

    def moments(self, params: Params, series: Series, sites: Sites) -> tuple[Array, Array]:
        path = self.surrogate(params, series, sites)
        return path.mean(), path.marginal_variance()

    def level(self, params: Params, series: Series, summary: LevelSummary) -> tuple[Array, Array]:
        # The conjugate update of μ given the smoothed path, widened by that path's own error.
        phi = self.persistence(params)
        sigma = params["sigma"]
        (rho,) = self.correlations(params)
        step_weight = (1 - phi) / (sigma**2 * (1 - rho**2))
        first_weight = 1 / self.first_variance(params)
        pushed = (
            sigma * rho * summary.mean_shock + regress(params, "gamma", summary.mean_w) - mean_push(params)
        )
        pushed += 0 if summary.mean_jump is None else summary.mean_jump
        total_step = summary.days * ((1 - phi) * summary.mean - pushed) + summary.last - summary.first
        precision = summary.days * (1 - phi) * step_weight + first_weight
        estimate = (step_weight * total_step + first_weight * summary.first) / precision
        return estimate, 1 / precision + 2 / summary.days

    def first_memory(self, params: Params, starts: Factors) -> Factors:
        return (jnp.sqrt(self.first_variance(params)) * starts[0],)

    def next_memory(self, params: Params, tomorrow: Series, memory: Factors, shocks: Factors) -> Factors:
        drift = regress(params, "gamma", tomorrow.w) - mean_push(params)
        return (self.persistence(params) * memory[0] + drift + params["sigma"] * shocks[0],)


class Unrestricted(AR1):
    """φ may pass 1, so there is no stationary law to start from."""

    starts_stationary = False

    def first_variance(self, params: Params) -> Array:
        return jnp.asarray(4.0)


class RandomWalk(AR1):
    """The first day is N(mu, first_variance). Both are constants, taken from the prior of μ."""

    starts_stationary = False

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("sigma",) + ("rho",) * self.leverage

    def persistence(self, params: Params) -> Array:
        return jnp.ones(())

    def first_variance(self, params: Params) -> Array:
        return params["first_variance"]
