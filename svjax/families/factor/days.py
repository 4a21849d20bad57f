"""A factor model a day at a time, for one path. Given its mixing variables and any market, a day's shocks are normal.

The shocks are the series' own, and then the factors. So a scenario or a portfolio's return is a linear condition on
them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jax.scipy.special import ndtr

from svjax_kernels import random
from svjax_kernels.elementary import LOG_2PI, log
from svjax_kernels.linalg.small import times
from svjax_kernels.pytrees import AnyArray, Params, PyTree


def exposures(params: Mapping[str, Any], weights: AnyArray) -> AnyArray:
    """Of portfolios, to each shock. Either the weights or the parameters may have a first axis."""
    shared = (weights[..., None] * params["loadings"]).sum(axis=-2)
    own = weights - shared[..., :1] * params.get("market_weights", 0)
    return shared.__array_namespace__().concat([own, shared], axis=-1)


def series_returns(params: Params, shocks: Array) -> Array:
    own, shared = jnp.split(shocks, [len(params["loadings"])])
    shared = shared.at[0].add(-jnp.sum(params.get("market_weights", 0) * own))
    return params.get("const", 0) + own + times(params["loadings"], shared)


class Conditions(NamedTuple):
    """The shocks, times each row of `loads`, come to its value."""

    loads: Array
    values: Array

    @classmethod
    def of(cls, params: Params, stated: Conditions) -> Conditions:
        """From conditions on the series' returns, and then on the factors."""
        weights, on_factors = jnp.split(stated.loads, [len(params["loadings"])], axis=1)
        loads = exposures(params, weights) + jnp.pad(on_factors, ((0, 0), (weights.shape[1], 0)))
        return cls(loads, stated.values - jnp.sum(weights * params.get("const", 0), axis=1))


class ShockLaw(NamedTuple):
    """Independent normals."""

    means: Array
    variances: Array

    def _root(self, conditions: Conditions) -> Array:
        covariance = times((conditions.loads * self.variances)[:, None], conditions.loads)
        return jnp.sqrt(covariance) if len(covariance) == 1 else jnp.linalg.cholesky(covariance)

    def solved(self, conditions: Conditions, values: Array) -> Array:
        """`values`, times the inverse of the conditions' covariance."""
        root = self._root(conditions)
        return values / root[0] ** 2 if len(root) == 1 else cho_solve((root, True), values)

    def log_density(self, conditions: Conditions) -> Array:
        gaps = conditions.values - times(conditions.loads, self.means)
        squares = gaps * self.solved(conditions, gaps)
        return -jnp.sum((squares + LOG_2PI) / 2 + log(jnp.diag(self._root(conditions))))

    def moved(self, conditions: Conditions | None, shocks: Array) -> Array:
        """To meet the conditions. A draw then is one given them."""
        if conditions is None:
            return shocks
        gaps = conditions.values - times(conditions.loads, shocks)
        return shocks + self.variances * times(conditions.loads.T, self.solved(conditions, gaps))

    def draw(self, key: Array) -> Array:
        return self.means + jnp.sqrt(self.variances) * random.normal(key, self.means.shape)


class DayProcess(Protocol):
    """An *end* is the state after a day, and an *opening* that before one, with its log variances drawn.

    One *common* variable stands between an opening and the normal law of the day's shocks.
    """

    usual_common: float

    def first_end(self, params: Params, h: Array) -> Array:
        """Before a fit's first day, whose whole log variances are `h`."""

    def opened(self, key: Array, params: Params, end: Array) -> Array: ...

    def closed(self, params: Params, opening: Array, law: ShockLaw, shocks: Array, y: Array) -> Array: ...

    def expected_variances(self, params: Params, opening: Array) -> Array: ...

    def draw_common(self, key: Array, params: Params, shape: tuple[int, ...]) -> Array: ...

    def law(self, key: Array, params: Params, opening: Array, common: Array) -> ShockLaw: ...

    def propose_common(
        self, key: Array, params: Params, opening: Array, law: ShockLaw, conditions: Conditions
    ) -> tuple[Array, Array]:
        """One that suits the conditions, and its log importance weight. `law` is that at the usual one."""


class Step(NamedTuple):
    y: Array  # the portfolio's return
    variance: Array  # of that, given the opening
    returns: Array  # the series'
    explained: Array  # their means, given the shocks' law and the portfolio's return
    variances: Array  # of the shocks, given the opening


class _Book(NamedTuple):
    """A portfolio under a day's law, given any conditions."""

    exposures: Array
    means: Array  # of the shocks
    covariances: Array  # of each shock with it
    mean: Array
    variance: Array

    @classmethod
    def of(cls, params: Params, law: ShockLaw, weights: Array, conditions: Conditions | None) -> _Book:
        loads = exposures(params, weights)
        means = law.moved(conditions, law.means)
        at_zero = conditions and conditions._replace(values=0 * conditions.values)
        covariances = law.moved(at_zero, law.variances * loads)
        mean = times(loads, means) + jnp.sum(weights * params.get("const", 0))
        return cls(loads, means, covariances, mean, jnp.maximum(times(loads, covariances), 1e-100))

    def moved(self, shocks: Array, y: Array) -> Array:
        """To give the portfolio this return."""
        gap = y - self.mean - times(self.exposures, shocks - self.means)
        return shocks + self.covariances * (gap / self.variance)


def _day(
    process: DayProcess,
    key: Array,
    params: Params,
    opening: Array,
    law: ShockLaw,
    weights: Array,
    conditions: Conditions | None = None,
    y: Array | float = jnp.nan,
) -> tuple[Array, Step]:
    """And the next opening. Unless the portfolio's return `y` is given it is drawn first, as it alone may be needed."""
    keys = jax.random.split(key, 3)
    book = _Book.of(params, law, weights, conditions)
    y = jnp.where(jnp.isnan(y), book.mean + jnp.sqrt(book.variance) * random.normal(keys[0], ()), y)
    shocks = book.moved(law.moved(conditions, law.draw(keys[1])), y)
    returns = series_returns(params, shocks)
    variances = process.expected_variances(params, opening)
    variance = times(book.exposures**2, variances) if conditions is None else book.variance
    step = Step(y, variance, returns, series_returns(params, book.moved(book.means, y)), variances)
    return process.opened(keys[2], params, process.closed(params, opening, law, shocks, returns)), step


def _any_day(
    process: DayProcess, key: Array, params: Params, opening: Array, weights: Array
) -> tuple[Array, Step]:
    keys = jax.random.split(key, 3)
    law = process.law(keys[0], params, opening, process.draw_common(keys[1], params, ()))
    return _day(process, keys[2], params, opening, law, weights)


def drawn_days(
    process: DayProcess, key: Array, params: Params, opening: Array, weights: Array, days: int
) -> tuple[Array, Step]:
    """The opening after them, and a row for each."""
    keys = jax.random.split(key, days)
    return lax.scan(lambda opening, key: _any_day(process, key, params, opening, weights), opening, keys)


def _proposed(
    process: DayProcess, key: Array, law_key: Array, params: Params, opening: Array, conditions: Conditions
) -> tuple[Array, ShockLaw, Array]:
    """A common variable that suits the conditions, the law that it gives, and its log importance weight."""
    usual = process.law(law_key, params, opening, jnp.asarray(process.usual_common))
    common, log_weight = process.propose_common(key, params, opening, usual, conditions)
    return common, process.law(law_key, params, opening, common), log_weight


def _row(tree: PyTree, *place: Array) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[place], tree)


# The days after a fit. A path's first day is made again from its number whenever it is needed, so little is kept.


class Starts(NamedTuple):
    """A row for each path."""

    origin: Array  # its draw of the posterior
    number: Array
    common: Array  # NaN if it has yet to be drawn


class Outset(NamedTuple):
    key: Array
    params: Params  # with a row for each draw
    ends: Array
    scenario: Conditions | None  # as they were stated

    def opened(self, process: DayProcess, start: Starts) -> tuple[Array, Params, Array, Conditions | None]:
        """Keys for the first day's law and for its common variable; the parameters; its opening; its conditions."""
        keys = jax.random.split(jax.random.fold_in(self.key, 2 * start.number), 3)
        params, end = _row((self.params, self.ends), start.origin)
        conditions = self.scenario and Conditions.of(params, self.scenario)
        return keys[1:], params, process.opened(keys[0], params, end), conditions


@dataclass(frozen=True)
class Futures:
    process: DayProcess
    horizon: int = 1

    def weighed(self, starts: Starts, outset: Outset) -> tuple[Array, Array]:
        """A common variable for each path, and the log of the weight that the scenario then gives it."""

        def one(start: Starts) -> tuple[Array, Array]:
            (law_key, key), params, opening, conditions = outset.opened(self.process, start)
            assert conditions is not None
            common, law, log_weight = _proposed(self.process, key, law_key, params, opening, conditions)
            return common, log_weight + law.log_density(conditions)

        return jax.vmap(one)(starts)

    def candidates(
        self, paths: Array, starts: Starts, outset: Outset, weights: Array, copies: Array
    ) -> tuple[Array, Array]:
        """As many common variables and first returns of a portfolio, for each path, as `copies` is long."""

        def one(path: Array, start: Starts) -> tuple[Array, Array]:
            (law_key, key), params, opening, conditions = outset.opened(self.process, start)
            commons = (
                start.common[None] if conditions else self.process.draw_common(key, params, copies.shape)
            )

            def moments(common: Array) -> tuple[Array, Array]:
                book = _Book.of(
                    params, self.process.law(law_key, params, opening, common), weights, conditions
                )
                return book.mean, jnp.sqrt(book.variance)

            mean, sd = jax.vmap(moments)(commons)
            return commons + copies, mean + sd * random.normal(jax.random.fold_in(key, path), copies.shape)

        return jax.vmap(one)(paths, starts)

    def steps(self, paths: Array, starts: Starts, firsts: Array, outset: Outset, weights: Array) -> Step:
        """As (path, step, ...). `firsts` has the portfolio's first returns, or NaN."""

        def one(path: Array, start: Starts, first: Array) -> Step:
            (law_key, key), params, opening, conditions = outset.opened(self.process, start)
            common = jnp.where(
                jnp.isnan(start.common), self.process.draw_common(key, params, ()), start.common
            )
            law = self.process.law(law_key, params, opening, common)
            key, later_key = jax.random.split(jax.random.fold_in(outset.key, 2 * path + 1))
            opening, step = _day(self.process, key, params, opening, law, weights, conditions, first)
            later = drawn_days(self.process, later_key, params, opening, weights, self.horizon - 1)[1]
            return jax.tree.map(lambda head, rest: jnp.concatenate([head[None], rest]), step, later)

        return jax.vmap(one)(paths, starts, firsts)


# The days that a filter has been through.


class Particle(NamedTuple):
    """One future from a day of a backtest, over the horizon."""

    y: Array
    mean: Array
    variance: Array
    log_density: Array  # whose exponential has the mean that is the density of the returns' true sum
    chance_below: Array  # likewise, of the first day's true return
    returns: Array | None  # each series' sum


@dataclass(frozen=True)
class FilteredDays:
    """`beliefs` has a row for each draw, and a column for each day."""

    process: DayProcess
    horizon: int = 1
    by_series: bool = False

    def _at(
        self, key: Array, params: Params, opening: Array, weights: Array, y: Array
    ) -> tuple[Array, Array]:
        """Estimates of the log density of a portfolio's return, and of its distribution function."""
        on_series = jnp.pad(weights, (0, params["loadings"].shape[1]))
        conditions = Conditions.of(params, Conditions(on_series[None], y[None]))
        key, law_key = jax.random.split(key)
        _, law, log_weight = _proposed(self.process, key, law_key, params, opening, conditions)
        book = _Book.of(params, law, weights, None)
        side = jnp.where(conditions.values[0] < 0, 1, -1)
        tail = jnp.exp(log_weight) * ndtr(side * (y - book.mean) * lax.rsqrt(book.variance))
        return log_weight + law.log_density(conditions), jnp.where(side > 0, tail, 1 - tail)

    def chances_below(
        self, numbers: Array, key: Array, params: Params, beliefs: PyTree, weights: Array, returns: Array
    ) -> Array:
        """Of each day's return. `numbers` count through the days, then the draws, and then begin again."""

        def one(number: Array) -> Array:
            keys = jax.random.split(jax.random.fold_in(key, number))
            day = number % len(returns)
            origin = number // len(returns) % len(params["loadings"])
            opening = _row(beliefs, origin, day).opening(keys[0])
            return self._at(keys[1], _row(params, origin), opening, weights, returns[day])[1]

        return jax.vmap(one)(numbers)

    def particles(
        self,
        origins: Array,
        key: Array,
        params: Params,
        beliefs: PyTree,
        weights: Array,
        day: Array,
        seen: Array,
    ) -> Particle:
        """`seen` has the portfolio's return on that day, and its sum over the horizon."""

        def one(key: Array, origin: Array) -> Particle:
            keys = jax.random.split(key, 4)
            drawn = _row(params, origin)
            opening = _row(beliefs, origin, day).opening(keys[0])
            log_density, chance = self._at(keys[1], drawn, opening, weights, seen[0])
            opening, earlier = drawn_days(self.process, keys[2], drawn, opening, weights, self.horizon - 1)
            if self.horizon > 1:
                log_density = self._at(keys[1], drawn, opening, weights, seen[1] - jnp.sum(earlier.y))[0]
            last = _any_day(self.process, keys[3], drawn, opening, weights)[1]
            sums = jax.tree.map(lambda rows, row: jnp.sum(rows, axis=0) + row, earlier, last)
            mean = self.horizon * jnp.sum(weights * drawn.get("const", 0))
            return Particle(
                sums.y, mean, sums.variance, log_density, chance, sums.returns if self.by_series else None
            )

        return jax.vmap(one)(jax.random.split(jax.random.fold_in(key, day), len(origins)), origins)
