"""Metropolis-Hastings proposals tailored to a conditional density's mode and curvature."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.linalg.small import product

LogDensity = Callable[[Array], Array]

# The papers propose from a normal. Its thin tails can hold a chain for hundreds of draws when φ nears 1.
_DEGREES = 8
_MAX_MOVE = 1.0
_MIN_CURVATURE = 0.1


class Proposal(NamedTuple):
    """Student's t about `mode`, with scale matrix root @ root.T."""

    mode: Array
    root: Array
    inverse_root: Array

    def draw(self, key: Array) -> Array:
        normals = random.normal(key, (len(self.mode) + _DEGREES,))
        white = normals[_DEGREES:] / jnp.sqrt(jnp.mean(normals[:_DEGREES] ** 2))
        return self.mode + jnp.sum(self.root * white, axis=1)

    def log_density(self, theta: Array) -> Array:
        """Up to a constant."""
        white = jnp.sum(self.inverse_root * (theta - self.mode), axis=1)
        return -0.5 * (_DEGREES + len(theta)) * jnp.log1p(jnp.sum(white * white) / _DEGREES)

    def climbed(self, gradient: Array) -> "Proposal":
        """After one bounded Newton step, given the target's gradient at the mode."""
        move = jnp.nan_to_num(jnp.sum(self.root * jnp.sum(self.root.T * gradient, axis=1), axis=1))
        return self._replace(mode=self.mode + move / jnp.maximum(jnp.max(jnp.abs(move)) / _MAX_MOVE, 1))


def from_curvature(mode: Array, curvature: Array) -> Proposal:
    """Away from the mode the curvature need not be positive, so its eigenvalues are made so."""
    curvature = jnp.nan_to_num(curvature, posinf=0, neginf=0)
    values, vectors = (curvature[0], jnp.ones((1, 1))) if len(mode) == 1 else jnp.linalg.eigh(curvature)
    roots = jnp.sqrt(jnp.maximum(jnp.abs(values), _MIN_CURVATURE))
    # Symmetric roots, since rounding can flip an eigenvector's sign, and with it a draw.
    return Proposal(mode, product(vectors / roots, vectors.T), product(vectors * roots, vectors.T))


def newton(log_density: LogDensity, start: Array, steps: Array | int) -> Proposal:
    """Newton's method, with the Hessian at every step.

    `start` must not depend on the current value of the variable, or the proposal would too.
    """

    def climb(_: Array, proposal: Proposal) -> Proposal:
        hessian, gradient = jax.jacfwd(lambda theta: (jax.grad(log_density)(theta),) * 2, has_aux=True)(
            proposal.mode
        )
        return from_curvature(proposal.mode, -hessian).climbed(gradient)

    return lax.fori_loop(0, steps, climb, Proposal(start, jnp.eye(len(start)), jnp.eye(len(start))))


def scoring(terms: Callable[[Array], tuple[Array, Array]], start: Array, steps: Array | int) -> Proposal:
    """As `newton`, given each day's log density and the log prior. The curvature is the outer product of the
    days' scores, which unlike the Hessian is well behaved near the GED's cusp."""

    def climb(_: Array, proposal: Proposal) -> Proposal:
        scores, prior_slope = jax.jacfwd(terms)(proposal.mode)
        curvature = scores.T @ scores - jax.hessian(lambda theta: terms(theta)[1])(proposal.mode)
        return from_curvature(proposal.mode, curvature).climbed(jnp.sum(scores, axis=0) + prior_slope)

    return lax.fori_loop(0, steps, climb, Proposal(start, jnp.eye(len(start)), jnp.eye(len(start))))


def chord(log_density: LogDensity, start: Proposal, steps: Array | int) -> Proposal:
    """Newton's method with the curvature of `start` throughout: one gradient a step, and no Hessian."""
    return lax.fori_loop(
        0, steps, lambda _, proposal: proposal.climbed(jax.grad(log_density)(proposal.mode)), start
    )


def metropolis(key: Array, log_density: LogDensity, proposal: Proposal, theta: Array) -> tuple[Array, Array]:
    """The next value, and whether it is the proposed one."""
    draw_key, accept_key = jax.random.split(key)
    candidate = proposal.draw(draw_key)
    # A loop over the two points compiles the density once.
    excess = lax.map(
        lambda point: log_density(point) - proposal.log_density(point), jnp.stack([theta, candidate])
    )
    accepted = random.accept(accept_key, excess[1] - excess[0])
    return jnp.where(accepted, candidate, theta), accepted
