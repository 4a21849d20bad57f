"""Prior densities, and the unconstrained coordinates that samplers and optimisers work in."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels.pytrees import Params, pytree, static

# Each family's log density in its standard form, up to a constant, given its shapes a and b.
_FAMILIES: dict[str, Callable[[Array, Array, Array], Array]] = {
    "normal": lambda z, a, b: -0.5 * z * z,
    "uniform": lambda z, a, b: jnp.zeros_like(z),
    "beta": lambda z, a, b: (a - 1) * jnp.log(z) + (b - 1) * jnp.log1p(-z),
    "gamma": lambda z, a, b: (a - 1) * jnp.log(z) - z,
    "inverse-gamma": lambda z, a, b: -(a + 1) * jnp.log(z) - 1 / z,
    "log-normal": lambda z, a, b: -jnp.log(z) - 0.5 * (jnp.log(z) / a) ** 2,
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

    def log_density(self, x: Array) -> Array:
        standard = ((x * x if self.squared else x) - self.origin) / self.width
        value = _FAMILIES[self.family](standard, self.a, self.b) + self.log_constant
        return jnp.sum(value + jnp.log(2 * x) if self.squared else value)

    def log_density_anywhere(self, x: Array) -> Array:
        """As `log_density`, but -inf outside the support."""
        inside = jnp.all((x > self.low) & (x < self.high))
        return jnp.where(inside, self.log_density(jnp.where(inside, x, self.median)), -jnp.inf)


@pytree
class Block:
    """One free parameter, a scalar or a vector."""

    name: str = static()
    shape: tuple[int, ...] = static()
    prior: PriorDensity
    unit: Array  # of an unbounded parameter, so that its coordinate is free of the data's scale

    @property
    def size(self) -> int:
        return self.shape[0] if self.shape else 1

    def constrain(self, theta: Array) -> tuple[Array, Array]:
        """The value, and the log Jacobian."""
        low, high = self.prior.low, self.prior.high
        match self.prior.bounded:
            case (True, True):
                log_slope = jnp.log(high - low) + jax.nn.log_sigmoid(theta) + jax.nn.log_sigmoid(-theta)
                return low + (high - low) * jax.nn.sigmoid(theta), jnp.sum(log_slope)
            case (True, False):
                return low + jnp.exp(theta), jnp.sum(theta)
            case (False, True):
                return high - jnp.exp(theta), jnp.sum(theta)
        return self.unit * theta, jnp.sum(jnp.log(self.unit) + jnp.zeros_like(theta))

    def unconstrain(self, value: Array) -> Array:
        low, high = self.prior.low, self.prior.high
        match self.prior.bounded:
            case (True, True):
                return jnp.log((value - low) / (high - value))
            case (True, False):
                return jnp.log(value - low)
            case (False, True):
                return jnp.log(high - value)
        return value / self.unit


@pytree
class Space:
    """A model's parameters: the free ones laid out in a vector theta, and the fixed ones."""

    blocks: tuple[Block, ...]
    fixed: Params

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(block.name for block in self.blocks)

    def prior(self, name: str) -> PriorDensity:
        return self.blocks[self.names.index(name)].prior

    def where(self, name: str) -> slice:
        position = self.names.index(name)
        start = sum(block.size for block in self.blocks[:position])
        return slice(start, start + self.blocks[position].size)

    def constrain(self, theta: Array) -> tuple[Params, Array]:
        """Every parameter, fixed ones too, and the log prior density of theta."""
        params, log_density = dict(self.fixed), jnp.zeros(())
        for block in self.blocks:
            value, log_jacobian = block.constrain(theta[self.where(block.name)].reshape(block.shape))
            params[block.name] = value
            log_density += block.prior.log_density(value) + log_jacobian
        return params, log_density

    def unconstrain(self, params: Params) -> Array:
        parts = [jnp.ravel(block.unconstrain(params[block.name])) for block in self.blocks]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def free(self, params: Params) -> Params:
        return {name: params[name] for name in self.names}

    def only(self, names: Sequence[str], params: Params) -> "Space":
        """The space of those of `names` that are free, with everything else held at `params`."""
        blocks = tuple(block for block in self.blocks if block.name in names)
        varying = [block.name for block in blocks]
        return Space(blocks, {name: value for name, value in params.items() if name not in varying})
