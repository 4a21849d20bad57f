"""A nonlinear, non-Gaussian state-space model, as the particle filters see it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels.pytrees import pytree, static

Particles = Any  # an array, or a pytree of them, whose first axis runs over the particles


@pytree
class Nonlinear:
    """A model given by functions that act on all the particles at once. `t` counts days from 0.

    Attributes:
        initial: `(key, params, n) -> particles`, the state before the first day.
        transition: `(key, params, particles, t) -> particles`, which moves them into day t.
        log_observation: `(params, y_t, particles, t)`, the log density of that day's observation.
        log_transition: `(params, new, old, t)`. Proposals and smoothers need it.
        look_ahead: `(params, particles, t) -> particles`, a typical move into day t, for the auxiliary filter.
        cdf: `(params, y_t, particles, t)`, for the predictive distribution values.
        params: any pytree of arrays. New values compile nothing.
    """

    initial: Callable[..., Particles] = static()
    transition: Callable[..., Particles] = static()
    log_observation: Callable[..., Array] = static()
    log_transition: Callable[..., Array] | None = static(default=None)
    look_ahead: Callable[..., Particles] | None = static(default=None)
    cdf: Callable[..., Array] | None = static(default=None)
    params: Any = None

    def weigh(self, y: Any, particles: Particles, day: Array) -> Array:
        """Zero on a day that is wholly missing. A density that is NaN counts as zero density."""
        missing = jnp.all(jnp.stack([jnp.all(jnp.isnan(part)) for part in jax.tree.leaves(y)]))
        filled = jax.tree.map(lambda part: jnp.where(missing, 1, part), y)
        values = self.log_observation(self.params, filled, particles, day)
        return jnp.where(missing, 0, jnp.where(jnp.isnan(values), -jnp.inf, values))

    def step_density(self, new: Particles, old: Particles, day: Array) -> Array:
        assert self.log_transition is not None
        return self.log_transition(self.params, new, old, day)


@pytree
class Proposal:
    """A law to draw day t's state from, in place of the transition.

    Attributes:
        sample: `(key, params, old, given, t) -> particles`.
        log_density: `(params, new, old, given, t)`.

    `given` is the day's observation in a filter, and the next day's particles in a smoother.
    """

    sample: Callable[..., Particles] = static()
    log_density: Callable[..., Array] = static()


def take(particles: Particles, indices: Array) -> Particles:
    return jax.tree.map(lambda part: part.at[indices].get(mode="promise_in_bounds"), particles)


def count(particles: Particles) -> int:
    return len(jax.tree.leaves(particles)[0])


def move(
    key: Array, model: Nonlinear, proposal: Proposal | None, old: Particles, given: Any, day: Array
) -> tuple[Particles, Array]:
    """New particles, and the log of the transition's density over the proposal's."""
    if proposal is None:
        return model.transition(key, model.params, old, day), jnp.zeros(count(old))
    new = proposal.sample(key, model.params, old, given, day)
    return new, model.step_density(new, old, day) - proposal.log_density(model.params, new, old, given, day)


def moments(particles: Particles, weights: Array) -> dict[str, Particles]:
    def average(part: Array) -> Array:
        return jnp.sum(part * jnp.expand_dims(weights, tuple(range(1, part.ndim))), axis=0)

    mean = jax.tree.map(average, particles)
    return {"mean": mean, "variance": jax.tree.map(lambda part, m: average((part - m) ** 2), particles, mean)}
