"""What every law of motion provides.

The log variance is h = μ + the sum of the factors. Besides the factors' density, a law supplies a
Gaussian surrogate for their posterior. The surrogate shapes the sampler's coordinates and never its
target, so a rough one costs speed only. The filters move a law one day at a time, through its memory.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from svjax_kernels.densities.series import Series
from svjax_kernels.pytrees import Params

Factors = tuple[Array, ...]


class Sites(NamedTuple):
    """Each day's observation, made Gaussian in x = h - μ."""

    precision: Array  # its log density is about pull x - precision x²/2
    pull: Array
    shock_intercept: Array  # its leverage shock is about intercept + slope x
    shock_slope: Array
    reference: Array  # a path near the posterior mean
    leaps: Array | None = None  # rows for the mean and the variance of a jump in the step out of the day


class LevelSummary(NamedTuple):
    """What a smoothed path says about μ."""

    days: Array
    mean: Array
    first: Array
    last: Array
    mean_shock: Array
    mean_w: tuple[Array, ...]
    mean_leap: Array | None = None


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
