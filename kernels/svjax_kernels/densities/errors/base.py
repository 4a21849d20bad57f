"""What every error law provides. A new one is a subclass in a file of its own, and a line in `ERROR_LAWS`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from svjax_kernels.pytrees import Params


class Shape(NamedTuple):
    """A parameter of an error law."""

    name: str
    meaning: str
    low: float
    high: float
    start: float
    prior: dict[str, Any]  # the default, as a saved fit would hold it
    includes_high: bool = False


@dataclass(frozen=True)
class ErrorLaw(ABC):
    description: ClassVar[str]
    shapes: ClassVar[tuple[Shape, ...]] = ()
    has_power_tails: ClassVar[bool] = False  # and so no exponential moment
    # Whether ε is a normal z times a scale. Under leverage z then moves the volatility, and otherwise ε itself does.
    is_normal_mixture: ClassVar[bool] = False
    has_mixing: ClassVar[bool] = False  # whether that scale is random, as Student's is

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(shape.name for shape in self.shapes)

    @abstractmethod
    def log_density(self, params: Params, error: Array) -> Array: ...

    @abstractmethod
    def cdf(self, params: Params, error: Array) -> Array: ...

    @abstractmethod
    def sample(self, key: Array, params: Params, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """ε, and the shock z through which it moves the volatility under leverage."""

    def tail_power(self, params: Params) -> Any:
        """The power of |ε| by which the log density first falls. A higher one needs a finer grid."""
        return 2.0

    def straighten(self, params: Params) -> Params:
        """Swap parameters for ones in which the score is nearly linear. It is its own inverse."""
        return params


def symmetric_cdf(error: Array, beyond: Array) -> Array:
    """From the chance of an ε that is larger in size."""
    return jnp.where(error < 0, beyond / 2, 1 - beyond / 2)
