"""A series with its regressors, one row a day, and its conditional mean."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels.linalg.recursion import State, Step, linear_associative, recursion
from svjax_kernels.pytrees import Params

# A series and what comes with it, one row a day.


@jax.tree_util.register_static
@dataclass(frozen=True)
class UserCode:
    """It is known by what it computes, since the arrays that a function reads may change between two fits."""

    function: Callable[..., Array] = field(compare=False)
    fingerprint: str
    sees_gaps: bool = True  # if not, it gets stand-in values on the missing days, whose terms are dropped
    simulate: Callable[..., Array] | None = field(default=None, compare=False)
    dynamics: Any = field(
        default=None, compare=False
    )  # the law of the log variance, if that is the user's too


class Series(NamedTuple):
    y: Array  # zero on a missing day. A user's model may have a second axis, for several series
    observed: Array  # 1 or 0
    live: Array  # 0 on the days that only pad the series to a common length
    moves: Array  # 1 where a return is observed and a live day follows
    x: tuple[Array, ...] = ()  # columns of regressors
    w: tuple[Array, ...] = ()
    measured: Array | None = None  # a second measurement, 1 where missing
    has_measured: Array | None = None
    code: UserCode | None = None

    def on(self, day: Array) -> Series:
        return jax.tree.map(lambda column: column[day], self)

    @property
    def last_day(self) -> Array:
        return jnp.sum(self.live > 0) - 1

    def with_gaps(self) -> Array:
        return jnp.where(self.observed > 0, self.y, jnp.nan)


def regress(params: Params, name: str, columns: Sequence[Array]) -> Array:
    return sum((params[name][place] * column for place, column in enumerate(columns)), jnp.zeros(()))


# The conditional mean of a return: a regression, a premium for variance, and ARMA errors.


def _shift(memory: State, error: Array, coefficients: tuple[State, State]) -> State:
    later = (*memory[1:], 0 * error)
    return tuple(
        s + ar * (memory[0] + error) + ma * error for s, ar, ma in zip(later, *coefficients, strict=True)
    )


def _recover(memory: State, day: tuple[Array, Array], coefficients: tuple[State, State]) -> State:
    return _shift(memory, day[1] * (day[0] - memory[0]), coefficients)


@dataclass(frozen=True)
class Mean:
    """ARMA errors keep a memory whose first element predicts today's. It starts at zero, and a missing
    day's innovation is zero."""

    constant: bool = False
    ar: int = 0
    ma: int = 0
    in_mean: bool = False

    @property
    def order(self) -> int:
        return max(self.ar, self.ma)

    def parameters(self, regressors: bool) -> tuple[str, ...]:
        present = {
            "const": self.constant,
            "delta": regressors,
            "b": self.in_mean,
            "ar": self.ar,
            "ma": self.ma,
        }
        return tuple(name for name, is_present in present.items() if is_present)

    def _coefficients(self, params: Params) -> tuple[State, State]:
        ar, ma = (
            tuple(params[name][lag] if lag < size else jnp.zeros(()) for lag in range(self.order))
            for name, size in (("ar", self.ar), ("ma", self.ma))
        )
        return ar, ma

    def regression(self, params: Params, series: Series, h: Array | None) -> Array:
        value = regress(params, "delta", series.x) + (params["const"] if self.constant else 0)
        return value + params["b"] * jnp.exp(h) if self.in_mean and h is not None else value

    def prediction(self, params: Params, day: Series, h: Array | None, memory: State) -> Array:
        return self.regression(params, day, h) + (memory[0] if memory else 0)

    def remember(self, params: Params, memory: State, error: Array) -> State:
        return _shift(memory, error, self._coefficients(params)) if memory else ()

    def memories(self, params: Params, series: Series, h: Array | None) -> State:
        if not self.order:
            return ()
        days = series.y - self.regression(params, series, h), series.observed
        return self._through(_recover, params, days)

    def _through(self, step: Step, params: Params, days: Array | tuple[Array, Array]) -> State:
        first = (jnp.zeros(()),) * self.order
        return recursion(step, first, days, self._coefficients(params), partial(linear_associative, step))

    def errors(self, params: Params, series: Series, h: Array | None = None) -> Array:
        """The innovations e_t."""
        if not self.parameters(bool(series.x)):
            return series.y
        return series.observed * (
            series.y - self.prediction(params, series, h, self.memories(params, series, h))
        )

    def returns(self, params: Params, series: Series, h: Array, errors: Array) -> Array:
        """The inverse of `errors`."""
        errors = series.observed * errors
        memories: State = ()
        if self.order:
            memories = self._through(_shift, params, errors)
        return series.observed * (self.prediction(params, series, h, memories) + errors)
