"""A holding in money."""

from typing import Any, NamedTuple, Self

import numpy as np

from svjax.data.series import Data
from svjax.data.units import unit_of
from svjax.exceptions import InputError, check_number

_LARGEST_LOG = 300  # so that an explosive path overflows nothing


class Position(NamedTuple):
    value: float  # negative if it is short
    unit: float  # what a return of 1 stands for

    @classmethod
    def checked(cls, value: Any, units: str | None, data: Data) -> Self:
        if not check_number("value", value):
            raise InputError("value must not be zero")
        return cls(float(value), unit_of(data, units))

    @property
    def worth(self) -> float:
        """The gain for each unit of a small return."""
        return self.value * self.unit

    def gain(self, log_returns: Any) -> Any:
        return self.value * np.expm1(np.minimum(self.unit * log_returns, _LARGEST_LOG))
