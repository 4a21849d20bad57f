"""A model's parameters: their ranges and priors, and their translation for the kernels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from svjax.data.series import to_floats
from svjax.exceptions import InputError, listed
from svjax.priors import Prior, Resolved
from svjax_kernels.densities.priors import Block, PriorDensity, Space

Values = dict[str, np.ndarray]


@dataclass(frozen=True)
class Parameter:
    name: str
    prior: Prior
    start: Any  # a plausible value, from which the search for the posterior sets out
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = False  # whether the ends may be given as values; no draw lands on one
    includes_high: bool = False
    unit: Any = 1.0
    labels: tuple[str, ...] | None = None  # of a vector's elements

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.labels is None else (len(self.labels),)

    @property
    def range(self) -> str:
        return f"{'[' if self.includes_low else '('}{self.low:g}, {self.high:g}{']' if self.includes_high else ')'}"

    def resolved_prior(self) -> Resolved:
        try:
            resolved = self.prior._resolve(self.low, self.high)
        except InputError as error:
            raise InputError(f"the prior of {self.name}: {error}") from None
        low, high = resolved.support
        if low < self.low or high > self.high:
            raise InputError(
                f"the prior of {self.name}, {self.prior}, covers ({low:g}, {high:g}), outside the parameter's "
                f"range {self.range}. Choose another, or cut it to the range with svjax.priors.Truncated(prior)"
            )
        return resolved

    def check_range(self, value: Any) -> np.ndarray:
        array = to_floats(value, self.name)
        above = array >= self.low if self.includes_low else array > self.low
        below = array <= self.high if self.includes_high else array < self.high
        if not np.all(above & below):
            raise InputError(f"{self.name} = {value!r} is outside its range {self.range}")
        return array

    def check_value(self, value: Any) -> np.ndarray:
        array = self.check_range(value)
        if array.size != math.prod(self.shape) or array.ndim > 1:
            raise InputError(f"{self.name} takes {math.prod(self.shape)} value(s), not {array.size}")
        return array.reshape(self.shape)

    def starting_value(self) -> np.ndarray:
        prior = self.resolved_prior()
        start = np.clip(self.start, prior.quantile(0.001), prior.quantile(0.999))
        return np.broadcast_to(start, self.shape).astype(float)

    def block(self) -> Block:
        prior = self.resolved_prior()
        low, high = prior.support
        lower, median, upper = prior.quantile([0.158655, 0.5, 0.841345])
        numbers = (prior.a, prior.b, prior.origin, prior.width, low, high, prior.log_constant)
        arrays: list[Any] = [np.asarray(v, float) for v in (*numbers, median, (upper - lower) / 2, self.unit)]
        density = PriorDensity(prior.family, prior.squared, (low > -math.inf, high < math.inf), *arrays[:-1])
        return Block(self.name, self.shape, density, arrays[-1])


def check_names(role: str, given: Any, valid: Sequence[str]) -> None:
    if not hasattr(given, "keys"):
        raise InputError(f"{role} must be a dict by parameter name, not {given!r}")
    if unknown := [name for name in given.keys() if name not in valid]:  # noqa: SIM118 (a Series iterates values)
        raise InputError(f"{role} names {listed(unknown)}, but the model's parameters are {listed(valid)}")


def build_space(parameters: Sequence[Parameter], fixed: Mapping[str, Any]) -> Space:
    values: dict[str, Any] = {p.name: p.check_value(fixed[p.name]) for p in parameters if p.name in fixed}
    return Space(tuple(p.block() for p in parameters if p.name not in fixed), values)
