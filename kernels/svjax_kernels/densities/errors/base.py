"""What every error law provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from svjax_kernels.pytrees import Params


@dataclass(frozen=True)
class ErrorLaw(ABC):
    parameters: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def log_density(self, params: Params, squared: Array) -> Array:
        """The log density of ε, given ε²."""

    @abstractmethod
    def cdf(self, params: Params, error: Array) -> Array: ...

    @abstractmethod
    def sample(self, key: Array, params: Params, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """ε, and the shock z through which it moves tomorrow's volatility under leverage."""

    @abstractmethod
    def log_square_moments(self, params: Params) -> tuple[Array, Array]:
        """The mean and variance of log ε²."""

    def straighten(self, params: Params) -> Params:
        """Swap parameters for ones in which the score is nearly linear. It is its own inverse."""
        return params
