"""A series and what comes with it, one row a day."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels.pytrees import Params


@jax.tree_util.register_static
@dataclass(frozen=True)
class UserCode:
    """It is known by what it computes, since the arrays that a function reads may change between two fits."""

    function: Callable[..., Array] = field(compare=False)
    fingerprint: str
    sees_gaps: bool = True  # if not, it gets stand-in values on the missing days, whose terms are dropped
    simulate: Callable[..., Array] | None = field(default=None, compare=False)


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

    def on(self, day: Array) -> "Series":
        return jax.tree.map(lambda column: column[day], self)

    @property
    def last_day(self) -> Array:
        return jnp.sum(self.live > 0) - 1

    def with_gaps(self) -> Array:
        return jnp.where(self.observed > 0, self.y, jnp.nan)


def regress(params: Params, name: str, columns: Sequence[Array]) -> Array:
    return sum((params[name][place] * column for place, column in enumerate(columns)), jnp.zeros(()))
