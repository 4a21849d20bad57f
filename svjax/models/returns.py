"""What the SV and GARCH models share: an error law, a mean, and the way they read returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from svjax.data.calendar import time_of_day_doubts
from svjax.data.outliers import reversal_doubts
from svjax.data.series import Data, price_doubts
from svjax.exceptions import InputError, check_choice, check_count, check_flag
from svjax.models.base import Model
from svjax.models.errors import ErrorLaw, SavedLaw, checked_law, law_fingerprint
from svjax.models.inputs import Inputs
from svjax.models.regression import centring_constants
from svjax_kernels.densities import errors as laws
from svjax_kernels.densities.errors import ERROR_LAWS
from svjax_kernels.densities.means import Mean
from svjax_kernels.densities.series import Series
from svjax_kernels.fitting.templates import SIZE_OF_ZERO

MAX_LAGS = 12


@dataclass(frozen=True, eq=False)
class Simulation:
    """Returns `y`, and the true log variance `h` behind them. The rest are None unless the model has them."""

    y: np.ndarray
    h: np.ndarray
    regimes: np.ndarray | None = None
    jumps: np.ndarray | None = None
    measured: np.ndarray | None = None


def check_orders(name: str, orders: Any) -> tuple[int, int]:
    if not isinstance(orders, tuple | list) or len(orders) != 2:
        raise InputError(f"{name} must be a pair (p, q), not {orders!r}")
    p, q = (check_count(f"each order in {name}", order, 0) for order in orders)
    if max(p, q) > MAX_LAGS:
        raise InputError(f"each order in {name} must be at most {MAX_LAGS}, not {orders!r}")
    return p, q


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ReturnsModel(Model):
    errors: str | ErrorLaw = "normal"
    mean: str = "zero"
    arma: tuple[int, int] = (0, 0)
    in_mean: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.errors, type) and issubclass(self.errors, ErrorLaw):
            raise InputError(f"errors is the class itself; call it, as in {self.errors.__name__}()")
        if not isinstance(self.errors, ErrorLaw):
            check_choice("errors", self.errors, ERROR_LAWS)
        check_choice("mean", self.mean, ("zero", "constant"))
        object.__setattr__(self, "arma", check_orders("arma", (0, 0) if self.arma is None else self.arma))
        self._check_flags("in_mean")
        self._check_combination()
        super().__post_init__()

    @cached_property
    def error_law(self) -> laws.ErrorLaw:
        return ERROR_LAWS[self.errors] if isinstance(self.errors, str) else checked_law(self.errors)

    def signatures(self, data: Data) -> tuple[float, ...]:
        known = vars(self.error_law).get("fingerprint")
        if known and isinstance(self.errors, ErrorLaw) and known != law_fingerprint(self.errors):
            raise InputError(f"{self.errors} has changed since the model was made; make the model again")
        return ()

    def to_plain(self) -> dict[str, Any]:
        plain = super().to_plain()
        plain["options"]["errors"] = vars(self.error_law).get("plain", self.errors)
        return plain

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any], law: ErrorLaw | None = None) -> Self:
        errors = plain["options"]["errors"]
        errors = errors if isinstance(errors, str) else law or SavedLaw(errors)
        return super().from_plain({**plain, "options": {**plain["options"], "errors": errors}})

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_plain, (self.to_plain(), self.errors)

    def sentences(self) -> list[str]:
        return [
            f"Each day's return is its mean plus that day's volatility times a {self.error_law.description}."
        ]

    def _check_combination(self) -> None:
        """Refuse parts that do not go together."""

    def _check_flags(self, *names: str) -> None:
        for name in names:
            object.__setattr__(self, name, check_flag(name, getattr(self, name)))

    @property
    def has_mean(self) -> bool:
        return self.mean == "constant"

    @property
    def volatility_names(self) -> tuple[Any, ...]:
        return (0,)

    @property
    def mean_equation(self) -> Mean:
        return Mean(self.mean == "constant", *self.arma, self.in_mean)

    @property
    def inputs(self) -> Inputs:
        return Inputs("returns", optional=("x",))

    def mean_names(self, data: Data | None) -> tuple[str, ...]:
        return self.mean_equation.parameters(data is None or data.x is not None)

    def constant_beside(self, regressors: str) -> str | None:
        return "const" if self.mean == "constant" else None

    def constants(self, data: Data) -> dict[str, Any]:
        return centring_constants(data, "x", self.has_mean)

    def data_doubts(self, data: Data) -> list[str]:
        return price_doubts(data) + reversal_doubts(data.y) + time_of_day_doubts(data)

    def series(self, data: Data, days: int) -> Series:
        series = super().series(data, days)
        y: Any = np.where(series.y == 0, SIZE_OF_ZERO * data.scale * series.observed, series.y)
        return series._replace(y=y)
