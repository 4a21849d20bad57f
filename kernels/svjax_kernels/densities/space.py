"""The unconstrained coordinates that samplers and optimisers work in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels.densities.anchors import Anchor
from svjax_kernels.densities.priors import PriorDensity
from svjax_kernels.pytrees import Params, pytree, static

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
            own = theta[self.where(block.name)].reshape(block.shape)
            params[block.name], log_own = block.constrain(own, self.limits(block, params))
            log_density += log_own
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

    def only(self, names: Sequence[str], params: Params) -> "Space":
        """The space of those of `names` that are free, with everything else held at `params`."""
        blocks = tuple(block for block in self.blocks if block.name in names)
        varying = [block.name for block in blocks]
        return replace(
            self, blocks=blocks, fixed={name: v for name, v in params.items() if name not in varying}
        )
