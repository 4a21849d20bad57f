"""A cheap, rough climb, to tell which of many starting points lead anywhere."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.platforms import select

_STEPS = 80
_FIRST_RATE = 0.25


def ascend(log_density: Callable[[Array], Array], theta: Array) -> tuple[Array, Array]:
    """The highest point on Adam's way up from `theta`, and its value. The number of steps is fixed."""
    import optax

    optimiser = optax.adam(optax.cosine_decay_schedule(_FIRST_RATE, _STEPS, 0.1), b1=0.8, b2=0.95)

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        theta, state, best = carry
        value, gradient = jax.value_and_grad(log_density)(theta)
        is_valid = jnp.isfinite(value + jnp.sum(gradient))
        best = select(is_valid & (value > best[1]), (theta, value), best)
        move, state = optimiser.update(jnp.where(is_valid, -gradient, 0), state)
        return (jnp.where(is_valid, theta + move, (theta + best[0]) / 2), state, best), None

    first = theta, optimiser.init(theta), (theta, jnp.array(-jnp.inf, theta.dtype))
    return lax.scan(step, first, length=_STEPS)[0][2]
