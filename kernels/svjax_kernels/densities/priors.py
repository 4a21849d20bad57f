"""Prior densities."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from svjax_kernels.pytrees import pytree, static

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

    def log_density(self, x: Array) -> Array:
        standard = ((x * x if self.squared else x) - self.origin) / self.width
        value = _FAMILIES[self.family](standard, self.a, self.b) + self.log_constant
        return jnp.sum(value + jnp.log(2 * x) if self.squared else value)

    def log_density_anywhere(self, x: Array) -> Array:
        """As `log_density`, but -inf outside the support."""
        inside = jnp.all((x > self.low) & (x < self.high))
        return jnp.where(inside, self.log_density(jnp.where(inside, x, self.median)), -jnp.inf)
