"""The Metropolis-Hastings and conjugate steps that the Gibbs samplers share."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.densities.motion import AR1Params
from svjax_kernels.linalg.small import cholesky, product, solve_lower, solve_root
from svjax_kernels.mcmc.targets import LikelihoodTarget
from svjax_kernels.platforms import batched, stored
from svjax_kernels.pytrees import Params, pytree

# Metropolis-Hastings proposals tailored to a conditional density's mode and curvature.

LogDensity = Callable[[Array], Array]

# The papers propose from a normal. Its thin tails can hold a chain for hundreds of draws when φ nears 1.
_DEGREES = 8
_MAX_MOVE = 1.0
_MIN_CURVATURE = 0.1


class TailoredProposal(NamedTuple):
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

    def climbed(self, gradient: Array) -> TailoredProposal:
        """After one bounded Newton step, given the target's gradient at the mode."""
        move = jnp.nan_to_num(jnp.sum(self.root * jnp.sum(self.root.T * gradient, axis=1), axis=1))
        return self._replace(mode=self.mode + move / jnp.maximum(jnp.max(jnp.abs(move)) / _MAX_MOVE, 1))


def from_curvature(mode: Array, curvature: Array) -> TailoredProposal:
    """Away from the mode the curvature need not be positive, so its eigenvalues are made so."""
    curvature = jnp.nan_to_num(curvature, posinf=0, neginf=0)
    values, vectors = (curvature[0], jnp.ones((1, 1))) if len(mode) == 1 else jnp.linalg.eigh(curvature)
    roots = jnp.sqrt(jnp.maximum(jnp.abs(values), _MIN_CURVATURE))
    # Symmetric roots, since rounding can flip an eigenvector's sign, and with it a draw.
    return TailoredProposal(mode, product(vectors / roots, vectors.T), product(vectors * roots, vectors.T))


def newton(log_density: LogDensity, start: Array, steps: Array | int) -> TailoredProposal:
    """Newton's method, with the Hessian at every step.

    `start` must not depend on the current value of the variable, or the proposal would too.
    """

    def climb(_: Array, proposal: TailoredProposal) -> TailoredProposal:
        hessian, gradient = jax.jacfwd(lambda theta: (jax.grad(log_density)(theta),) * 2, has_aux=True)(
            proposal.mode
        )
        return from_curvature(proposal.mode, -hessian).climbed(gradient)

    return lax.fori_loop(0, steps, climb, TailoredProposal(start, jnp.eye(len(start)), jnp.eye(len(start))))


def scoring(
    terms: Callable[[Array], tuple[Array, Array]], start: Array, steps: Array | int
) -> TailoredProposal:
    """As `newton`, given each day's log density and the log prior. The curvature is the outer product of the
    days' scores, which unlike the Hessian is well behaved near the GED's cusp."""

    def climb(_: Array, proposal: TailoredProposal) -> TailoredProposal:
        scores, prior_slope = jax.jacfwd(terms)(proposal.mode)
        curvature = scores.T @ scores - jax.hessian(lambda theta: terms(theta)[1])(proposal.mode)
        return from_curvature(proposal.mode, curvature).climbed(jnp.sum(scores, axis=0) + prior_slope)

    return lax.fori_loop(0, steps, climb, TailoredProposal(start, jnp.eye(len(start)), jnp.eye(len(start))))


def chord(log_density: LogDensity, start: TailoredProposal, steps: Array | int) -> TailoredProposal:
    """Newton's method with the curvature of `start` throughout: one gradient a step, and no Hessian."""
    return lax.fori_loop(
        0, steps, lambda _, proposal: proposal.climbed(jax.grad(log_density)(proposal.mode)), start
    )


def metropolis(
    key: Array, log_density: LogDensity, proposal: TailoredProposal, theta: Array
) -> tuple[Array, Array]:
    """The next value, and whether it is the proposed one."""
    draw_key, accept_key = jax.random.split(key)
    candidate = proposal.draw(draw_key)
    # A loop over the two points compiles the density once.
    excess = lax.map(
        lambda point: log_density(point) - proposal.log_density(point), jnp.stack([theta, candidate])
    )
    accepted = random.accept(accept_key, excess[1] - excess[0])
    return jnp.where(accepted, candidate, theta), accepted


# Tierney's accept-reject Metropolis-Hastings step, about a density's mode.

_TRIES = 20


def ar_mh(
    key: Array, log_density: LogDensity, proposal: TailoredProposal, theta: Array
) -> tuple[Array, Array]:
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


def _walk(key: Array, log_density: LogDensity, proposal: TailoredProposal, theta: Array) -> Array:
    """Far out in a tail every tailored proposal can fail for thousands of draws. A random walk finds the way back."""
    draw_key, accept_key = jax.random.split(key)
    candidate = theta + (proposal.draw(draw_key) - proposal.mode) * (2 / len(theta) ** 0.5)
    here, there = jax.lax.map(log_density, jnp.stack([theta, candidate]))
    return jnp.where(random.accept(accept_key, there - here), candidate, theta)


@pytree
class ARMHKernel:
    """For a posterior with no latent variables, whose mode is therefore found once."""

    target: LikelihoodTarget
    proposal: TailoredProposal

    def step(self, key: Array, theta: Array) -> tuple[Array, Params, dict[str, Array]]:
        move_key, walk_key = jax.random.split(key)
        theta, moved = ar_mh(move_key, self.target.log_density, self.proposal, theta)
        theta = _walk(walk_key, self.target.log_density, self.proposal, theta)
        space = self.target.space
        return theta, space.free(space.constrain(theta)[0]), {"acceptance_rate": moved.astype(float)}

    def observe(self, key: Array, theta: Array) -> dict[str, Array]:
        return self.target.observe(key, None, theta, ())


# Steps that the Gibbs samplers of several series share.

_WALKS = 8


def cholesky_factors(grams: Array, diagonals: Array) -> Array:
    """The Cholesky factor of each sum. A CPU takes them in turn: jaxlib shares a large batch among its threads, and
    hangs if chains hold them all."""
    return batched(lambda gram, diagonal: cholesky(gram + jnp.diag(diagonal)), grams, diagonals)


def draw_normal(key: Array, root: Array, information: Array) -> Array:
    """With the precision root root', and the mean that this takes to `information`."""
    white = solve_root(root, information) + random.normal(key, information.shape)
    return solve_root(root, white, transposed=True)


def move_below(key: Array, x: Array, white: Array, root: Array, ceilings: Array) -> Array:
    """Two Gibbs passes over a normal that is cut at `ceilings`, which may be infinite.

    Its precision is root root'. The passes are in its `white` coordinates, since the elements themselves may be too
    closely tied to move one by one.
    """
    directions = solve_lower(root, jnp.eye(len(root)))

    def coordinate(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        x, white = state
        key, place = row
        direction = directions[place]
        reach = jnp.maximum(ceilings - x, 0) / direction
        low = white[place] + jnp.max(jnp.where(direction < 0, reach, -jnp.inf))
        high = white[place] + jnp.min(jnp.where(direction > 0, reach, jnp.inf))
        drawn = stored(random.truncated_normal(key, jnp.zeros(()), jnp.ones(()), low, high))
        drawn = jnp.where(jnp.isfinite(drawn), drawn, white[place])
        return (x + (drawn - white[place]) * direction, white.at[place].set(drawn)), None

    rows = jax.random.split(key, 2 * len(x)), jnp.arange(2 * len(x)) % len(x)
    return lax.scan(coordinate, (x, white), rows)[0][0]


def random_walk_metropolis(
    key: Array, log_density: Callable[[Array], Array], value: Array, step: Array | float, moves: int = _WALKS
) -> Array:
    """Random-walk Metropolis moves, for each element apart. For a density so cheap that a few come near a fresh
    draw."""

    def move(state: tuple[Array, Array], noise: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        position, log_p = state
        normal, log_uniform = noise
        proposal = position + step * normal
        proposal_log_p = log_density(proposal)
        accept = log_uniform < proposal_log_p - log_p
        return (jnp.where(accept, proposal, position), jnp.where(accept, proposal_log_p, log_p)), None

    step_key, accept_key = jax.random.split(key)
    shape = (moves, *value.shape)
    rows = random.normal(step_key, shape), jnp.log(random.uniform(accept_key, shape))
    return lax.scan(move, (value, log_density(value)), rows)[0][0]


def shift_levels(
    key: Array, motion: AR1Params, h: Array, log_prior: Callable[[Array], Array], stiffness: float
) -> Array:
    """For zero-mean paths whose levels the data fix only together with some coefficients' sizes.

    It draws what to take from each path, and to add to those log squared sizes. `log_prior` is of that shift, with its
    Jacobian, and `stiffness` about its curvature. This is the deep interweaving of Kastner, Frühwirth-Schnatter and
    Lopes (2017).
    """
    _, phi, sigma, first_variance = motion
    steps = jnp.sum(h[:, 1:] - phi[:, None] * h[:, :-1], axis=1)
    weight = (1 - phi) / sigma**2
    precision = (h.shape[1] - 1) * (1 - phi) * weight + 1 / first_variance
    information = weight * steps + h[:, 0] / first_variance
    # The step may not depend on where along this line the state is.
    return random_walk_metropolis(
        key,
        lambda x: x * (information - precision * x / 2) + log_prior(x),
        0 * information,
        2 * lax.rsqrt(precision + stiffness),
    )


def turn_pairs(key: Array, shocks: Array, weights: Array) -> Array:
    """A rotation Q to apply to (row, day) normal shocks of these precisions, where nothing else tells Q from I."""
    count = len(shocks)
    if count < 2:
        return jnp.eye(count)

    def turn(both: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        shocks, rotation = both
        key, pair = row
        first, second = shocks[pair]
        gap = weights[pair[0]] - weights[pair[1]]
        # The log density of twice the angle is a von Mises one.
        along = gap @ (second**2 - first**2) / 4
        across = -gap @ (first * second) / 2
        step = 2 * lax.rsqrt(jnp.hypot(along, across) + 10)
        angle = (
            random_walk_metropolis(
                key, lambda x: along * jnp.cos(x) + across * jnp.sin(x), jnp.zeros(()), step, 3
            )
            / 2
        )
        plane = jnp.array([[jnp.cos(angle), jnp.sin(angle)], [-jnp.sin(angle), jnp.cos(angle)]])
        return (
            shocks.at[pair].set(plane @ shocks[pair]),
            rotation.at[pair].set(plane @ rotation[pair]),
        ), None

    pairs = jnp.array(list(combinations(range(count), 2)))
    return lax.scan(turn, (shocks, jnp.eye(count)), (jax.random.split(key, len(pairs)), pairs))[0][1]


def until_accepted(
    key: Array, attempt: Callable[[Array], tuple[Array, Array]], fallback: Array, pending: Array, tries: int
) -> tuple[Array, Array]:
    """Repeat `attempt` at most `tries` times, keeping each pending element's first accepted value.

    An element that runs out of tries keeps its `fallback`, its current value. The chance of that does not
    depend on the value, so the bound leaves the target as it is. Also returns which elements ran out.
    """

    def again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, values, pending = carry
        candidates, accepted = attempt(jax.random.fold_in(key, count))
        return count + 1, jnp.where(pending & accepted, candidates, values), pending & ~accepted

    start = jnp.zeros((), int), fallback, pending
    return lax.while_loop(lambda carry: (carry[0] < tries) & jnp.any(carry[2]), again, start)[1:]
