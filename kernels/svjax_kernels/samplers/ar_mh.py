"""Tierney's accept-reject Metropolis-Hastings step, about a density's mode."""

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels import random
from svjax_kernels.pytrees import Params, pytree
from svjax_kernels.samplers.sv_gibbs.steps import until_accepted
from svjax_kernels.samplers.tailored import LogDensity, Proposal
from svjax_kernels.targets.likelihood import LikelihoodTarget

_TRIES = 20


def ar_mh(key: Array, log_density: LogDensity, proposal: Proposal, theta: Array) -> tuple[Array, Array]:
    """The next value, and whether it is new. The proposal is scaled to touch the density at its mode."""
    draw_key, accept_key = jax.random.split(key)

    def excess(point: Array) -> Array:
        return log_density(point) - proposal.log_density(point)

    at_mode, at_current = jax.lax.map(excess, jnp.stack([proposal.mode, theta]))

    def attempt(key: Array) -> tuple[Array, Array]:
        draw_key, accept_key = jax.random.split(key)
        candidate = proposal.draw(draw_key)
        above = excess(candidate) - at_mode
        return jnp.append(candidate, above), random.accept(accept_key, above)

    drawn, stuck = until_accepted(draw_key, attempt, jnp.append(theta, 0.0), jnp.array(True), _TRIES)
    # Tierney's three cases in one: only the excess above the bound is left to correct.
    moved = ~stuck & random.accept(
        accept_key, jnp.maximum(drawn[-1], 0) - jnp.maximum(at_current - at_mode, 0)
    )
    return jnp.where(moved, drawn[:-1], theta), moved


def _walk(key: Array, log_density: LogDensity, proposal: Proposal, theta: Array) -> Array:
    """Far out in a tail every tailored proposal can fail for thousands of draws. A random walk finds the way back."""
    draw_key, accept_key = jax.random.split(key)
    candidate = theta + (proposal.draw(draw_key) - proposal.mode) * (2 / len(theta) ** 0.5)
    here, there = jax.lax.map(log_density, jnp.stack([theta, candidate]))
    return jnp.where(random.accept(accept_key, there - here), candidate, theta)


@pytree
class ARMHKernel:
    """For a posterior with no latent variables, whose mode is therefore found once."""

    target: LikelihoodTarget
    proposal: Proposal

    def step(self, key: Array, theta: Array) -> tuple[Array, Params, dict[str, Array]]:
        move_key, walk_key = jax.random.split(key)
        theta, moved = ar_mh(move_key, self.target.log_density, self.proposal, theta)
        theta = _walk(walk_key, self.target.log_density, self.proposal, theta)
        space = self.target.space
        return theta, space.free(space.constrain(theta)[0]), {"acceptance_rate": moved.astype(float)}

    def observe(self, key: Array, theta: Array) -> dict[str, Array]:
        return self.target.observe(key, None, theta, ())
