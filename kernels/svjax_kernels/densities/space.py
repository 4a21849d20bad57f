"""The parameters' priors, and the unconstrained coordinates that samplers and optimisers work in."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels import random
from svjax_kernels.pytrees import Params, pytree, static

# Intercepts at the regressors' means, so that no result depends on where the zero of a series or a regressor lies.


@dataclass(frozen=True)
class Anchor:
    """An intercept's prior and coordinate are those of the intercept less `shift`.

    Each field names parameters or constants, whose values may have leading axes for draws.

    Attributes:
        slopes, means: the coefficients of some regressors, and those regressors' means.
        lags: coefficients that add up to the persistence of the equation.
        level: the series' mean, if the intercept is a constant in the equation's step. Without it the intercept is the
            mean that the equation returns to.
        ones: where the slopes hold the intercept themselves, the combination of the regressors that is constant.
    """

    slopes: str | None = None
    means: str = "x_means"
    lags: tuple[str, ...] = ()
    level: str | None = None
    ones: str | None = None

    def shift(self, params: Mapping[str, Any]) -> Any:
        reversion = 1 - sum(params[name] for name in self.lags)
        push: Any = (params[self.means] * params[self.slopes]).sum(axis=-1) if self.slopes else 0 * reversion
        if self.ones:
            return -push[..., None] * params[self.ones]
        return reversion * params[self.level] - push if self.level else -push / reversion


@dataclass(frozen=True)
class FirstRowAnchor(Anchor):
    """Of a matrix of coefficients with a column for each equation, whose first row holds the intercepts."""

    def shift(self, params: Mapping[str, Any]) -> Any:
        means = params[self.means]
        return (
            -(np.arange(len(means)) == 0).astype(int)[:, None]
            * (means @ params[str(self.slopes)])[..., None, :]
        )


VAR_CONSTANTS = FirstRowAnchor("coefficients", "design_means")
LOG_VARIANCE = Anchor("gamma", "w_means", ("phi",))


def mean_level(params: Params) -> Array:
    """The mean of an SV model's log variance: μ + w̄'γ/(1 - φ)."""
    return params["mu"] - LOG_VARIANCE.shift(params) if "w_means" in params else params["mu"]


def mean_push(params: Params) -> Array | float:
    """What the regressors add to an SV model's step on average, which `mean_level` already counts."""
    return params["w_means"] @ params["gamma"] if "w_means" in params else 0.0


# Prior densities.

TABLE_REACH = 30.0


def _tabulated(x: Array, table: Array, placing: Array) -> Array:
    """Between knots that are evenly spaced in the inverse sinh of x's unbounded coordinate."""
    low, high, centre, width = placing
    has_low = jnp.isfinite(low)
    has_high = jnp.isfinite(high)
    free = jnp.log(jnp.where(has_low, x - low, 1)) - jnp.log(jnp.where(has_high, high - x, 1))
    knot = jnp.arcsinh((jnp.where(has_low | has_high, free, x) - centre) / width)
    return jnp.interp(knot, jnp.linspace(-TABLE_REACH, TABLE_REACH, len(table)), table, -jnp.inf, -jnp.inf)


# Each family's log density in its standard form, up to a constant, given its shapes a and b.
_FAMILIES: dict[str, Callable[[Array, Array, Array], Array]] = {
    "normal": lambda z, a, b: -0.5 * z * z,
    "uniform": lambda z, a, b: jnp.zeros_like(z),
    "beta": lambda z, a, b: (a - 1) * jnp.log(z) + (b - 1) * jnp.log1p(-z),
    "gamma": lambda z, a, b: (a - 1) * jnp.log(z) - z,
    "inverse-gamma": lambda z, a, b: -(a + 1) * jnp.log(z) - 1 / z,
    "log-normal": lambda z, a, b: -jnp.log(z) - 0.5 * (jnp.log(z) / a) ** 2,
    "student-t": lambda z, a, b: -0.5 * (a + 1) * jnp.log1p(z * z / a),
    "table": _tabulated,
}


@pytree
class PriorDensity:
    """A standard family, moved to `origin`, stretched by `width` and cut to (low, high)."""

    family: str = static()
    squared: bool = static()  # the family describes the parameter's square
    bounded: tuple[bool, bool] = static()
    a: Array
    b: Array
    origin: Array
    width: Array
    low: Array
    high: Array
    log_constant: Array
    median: Array
    spread: Array

    def log_densities(self, x: Array) -> Array:
        """Of each element."""
        standard = ((x * x if self.squared else x) - self.origin) / self.width
        value = _FAMILIES[self.family](standard, self.a, self.b) + self.log_constant
        return value + jnp.log(2 * x) if self.squared else value

    def log_density(self, x: Array) -> Array:
        return jnp.sum(self.log_densities(x))

    def log_density_anywhere(self, x: Array) -> Array:
        """As `log_density`, but -inf outside the support."""
        inside = jnp.all((x > self.low) & (x < self.high))
        return jnp.where(inside, self.log_density(jnp.where(inside, x, self.median)), -jnp.inf)


Limits = tuple[Array | None, Array | None]


@dataclass(frozen=True)
class Constraint:
    """The sum of weight × parameter stays below `limit`; with `squared`, the sum of their squares does."""

    names: tuple[str, ...]
    weights: tuple[float, ...]
    limit: float
    text: str
    squared: bool = False
    reason: str = ""  # what happens at the limit

    def holds(self, values: Mapping[str, Any]) -> Any:
        terms = zip(self.names, self.weights, strict=True)
        return sum(weight * values[name] ** (1 + self.squared) for name, weight in terms) < self.limit


def coefficients_from_partials(partials: Array, sign: int) -> Array:
    """Durbin and Levinson's recursion. `sign` is 1 for an autoregression and -1 for a moving average."""
    coefficients = partials[:1]
    for order in range(1, len(partials)):
        coefficients = jnp.append(coefficients - sign * partials[order] * coefficients[::-1], partials[order])
    return coefficients


def partials_from_coefficients(coefficients: Array, sign: int) -> Array:
    partials = [coefficients[-1]]
    while len(coefficients) > 1:
        rest = coefficients[:-1]
        last = coefficients[-1]
        coefficients = (rest + sign * last * rest[::-1]) / (1 - last * last)
        partials.append(coefficients[-1])
    return jnp.stack(partials[::-1])


@pytree
class Block:
    """One free parameter, a scalar or an array."""

    name: str = static()
    shape: tuple[int, ...] = static()
    lag_sign: int = static()  # if not 0, the prior and the coordinates are of a lag polynomial's partials
    anchor: Anchor | None = static()
    prior: PriorDensity
    unit: Array  # of an unbounded parameter, so that its coordinate is free of the data's scale
    later_prior: PriorDensity | None = None  # of every element but the first; both are then bounded

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def limits(self) -> Limits:
        return self.prior.low if self.prior.bounded[0] else None, self.prior.high if self.prior.bounded[
            1
        ] else None

    def _each(self, limits: Limits) -> Limits:
        if (later := self.later_prior) is None:
            return limits
        is_first = jnp.arange(self.size) == 0
        return jnp.where(is_first, self.prior.low, later.low), jnp.where(
            is_first, self.prior.high, later.high
        )

    def constrain(self, theta: Array, limits: Limits) -> tuple[Array, Array]:
        """The value, and the log prior density of theta."""
        low, high = self._each(limits)
        if low is not None and high is not None:
            value = low + (high - low) * jax.nn.sigmoid(theta)
            log_slope = jnp.log(high - low) + jax.nn.log_sigmoid(theta) + jax.nn.log_sigmoid(-theta)
        elif low is not None:
            value = low + self.unit * jnp.exp(theta)
            log_slope = theta + jnp.log(self.unit)
        elif high is not None:
            value = high - self.unit * jnp.exp(theta)
            log_slope = theta + jnp.log(self.unit)
        else:
            value = self.unit * theta
            log_slope = jnp.log(self.unit) + jnp.zeros_like(theta)
        log_density = self.prior.log_density(value if self.later_prior is None else value[0]) + jnp.sum(
            log_slope
        )
        if self.later_prior is not None:
            log_density += self.later_prior.log_density(value[1:])
        return coefficients_from_partials(value, self.lag_sign) if self.lag_sign else value, log_density

    def unconstrain(self, value: Array, limits: Limits) -> Array:
        low, high = self._each(limits)
        value = partials_from_coefficients(value, self.lag_sign) if self.lag_sign else value
        if low is not None and high is not None:
            return jnp.log((value - low) / (high - value))
        if low is not None:
            return jnp.log((value - low) / self.unit)
        return value / self.unit if high is None else jnp.log((high - value) / self.unit)


@pytree
class Space:
    """A model's parameters: the free ones laid out in a vector theta, and the fixed ones and constants."""

    blocks: tuple[Block, ...]
    fixed: Params
    log_mass: Array  # that the priors give to the constraints
    constraints: tuple[Constraint, ...] = static(default=())

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(block.name for block in self.blocks)

    def block(self, name: str) -> Block:
        return self.blocks[self.names.index(name)]

    def prior(self, name: str) -> PriorDensity:
        return self.block(name).prior

    def where(self, name: str) -> slice:
        position = self.names.index(name)
        start = sum(block.size for block in self.blocks[:position])
        return slice(start, start + self.blocks[position].size)

    def _room(self, constraint: Constraint, name: str, known: Params) -> Array | None:
        """What a constraint leaves for `name`, if the parameters not yet known take as little as they can."""
        room = jnp.asarray(constraint.limit)
        for other, weight in zip(constraint.names, constraint.weights, strict=True):
            if other in known:
                room -= weight * known[other] ** (1 + constraint.squared)
            elif other != name and constraint.squared:
                room -= weight * jnp.clip(0, self.prior(other).low, self.prior(other).high) ** 2
            elif other != name:
                if (least := self.block(other).limits[weight < 0]) is None:
                    return None
                room -= weight * least
        return room

    def limits(self, block: Block, known: Params) -> Limits:
        """The interval of a parameter, given the fixed ones and those before it."""
        low, high = block.limits
        for constraint in (c for c in self.constraints if block.name in c.names):
            if (room := self._room(constraint, block.name, known)) is None:
                continue
            weight = constraint.weights[constraint.names.index(block.name)]
            edge = jnp.sqrt(room / weight) if constraint.squared else room / weight
            if weight > 0:
                high = edge if high is None else jnp.minimum(high, edge)
            if weight < 0 or constraint.squared:
                edge = -edge if constraint.squared else edge
                low = edge if low is None else jnp.maximum(low, edge)
        return low, high

    def anchored(self, params: Params, sign: int) -> Params:
        shifts = {b.name: b.anchor.shift(params) for b in self.blocks if b.anchor}
        return {**params, **{name: params[name] + sign * shift for name, shift in shifts.items()}}

    def constrain(self, theta: Array) -> tuple[Params, Array]:
        """Every parameter, fixed ones too, and the log prior density of theta."""
        params = dict(self.fixed)
        log_density = -self.log_mass
        for block in self.blocks:
            coordinates = theta[self.where(block.name)].reshape(block.shape)
            params[block.name], log_prior = block.constrain(coordinates, self.limits(block, params))
            log_density += log_prior
        return self.anchored(params, 1), log_density

    def unconstrain(self, params: Params) -> Array:
        known = dict(self.fixed)
        parts = [jnp.zeros(0)]
        params = self.anchored({**self.fixed, **params}, -1)
        for block in self.blocks:
            parts.append(jnp.ravel(block.unconstrain(params[block.name], self.limits(block, known))))
            known[block.name] = params[block.name]
        return jnp.concatenate(parts)

    def free(self, params: Params) -> Params:
        return {name: params[name] for name in self.names}

    def only(self, names: Sequence[str], params: Params) -> Space:
        """The space of those of `names` that are free, with everything else held at `params`."""
        blocks = tuple(block for block in self.blocks if block.name in names)
        varying = [block.name for block in blocks]
        return replace(
            self, blocks=blocks, fixed={name: v for name, v in params.items() if name not in varying}
        )


# The normal scores at which a prior's quantiles are tabulated.
SCORES = np.linspace(-7, 7, 4097)


@pytree
class JointPrior:
    """A model's prior, in the parameters' own terms. It works under `jit`, `grad` and `vmap`."""

    space: Space
    quantiles: dict[
        str, Array
    ]  # in the standard form: a row for a block's prior, and one for any later prior

    def _draw_block(self, key: Array, block: Block) -> Array:
        scores = random.normal(key, block.shape)
        values = []
        for prior, table in zip(
            (block.prior, block.later_prior or block.prior), self.quantiles[block.name], strict=False
        ):
            value = prior.origin + prior.width * jnp.interp(scores, jnp.asarray(SCORES), table)
            value = jnp.sqrt(value) if prior.squared else value
            values.append(
                jnp.clip(value, jnp.nextafter(prior.low, jnp.inf), jnp.nextafter(prior.high, -jnp.inf))
            )
        value = values[0] if block.later_prior is None else values[1].at[0].set(values[0][0])
        return coefficients_from_partials(value, block.lag_sign) if block.lag_sign else value

    def _is_feasible(self, params: Params) -> Array:
        return jnp.all(
            jnp.array([jnp.all(constraint.holds(params)) for constraint in self.space.constraints])
        )

    def sample(self, key: Array) -> Params:
        """One draw of the free parameters."""
        space = self.space

        def propose(carry: tuple[Array, Params]) -> tuple[Array, Params]:
            key, *keys = jax.random.split(carry[0], len(space.blocks) + 1)
            drawn = {b.name: self._draw_block(k, b) for k, b in zip(keys, space.blocks, strict=True)}
            return key, {**space.fixed, **drawn}

        proposal = propose((key, {}))
        if space.constraints:
            proposal = jax.lax.while_loop(lambda carry: ~self._is_feasible(carry[1]), propose, proposal)
        return space.free(space.anchored(proposal[1], 1))

    def log_density(self, params: Mapping[str, Array]) -> Array:
        """With every constant. It is -inf outside the support. Other entries than the free parameters are ignored."""
        space = self.space
        given = {
            block.name: jnp.asarray(params[block.name], float).reshape(block.shape) for block in space.blocks
        }
        values = space.anchored({**space.fixed, **given}, -1)
        total = -space.log_mass
        for block in space.blocks:
            value = values[block.name]
            if block.lag_sign:
                total += jnp.linalg.slogdet(jax.jacfwd(partials_from_coefficients)(value, block.lag_sign))[1]
                value = partials_from_coefficients(value, block.lag_sign)
            total += block.prior.log_density_anywhere(value if block.later_prior is None else value[0])
            if block.later_prior is not None:
                total += block.later_prior.log_density_anywhere(value[1:])
        return jnp.where(self._is_feasible(values), total, -jnp.inf)

    def constrain(self, theta: Array) -> tuple[Params, Array]:
        """The free parameters at any real vector, for a gradient sampler. Also the log prior density of that vector."""
        params, log_density = self.space.constrain(theta)
        return self.space.free(params), log_density

    def unconstrain(self, params: Params) -> Array:
        """The vector that `constrain` turns into these parameters."""
        return self.space.unconstrain(params)
