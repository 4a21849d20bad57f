"""Long trajectories for two series that are pegged together, between moves of transport HMC.

The data show only the sum of their own variances, and HMC shifts it from one to the other very slowly. Given all the
other paths, a gradient for just these two is cheap, so they can take many more steps than the whole panel does.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels import random
from svjax_kernels.densities.motion import motion_terms, sum_over_paths
from svjax_kernels.linalg.small import product, solve_lower, square_root
from svjax_kernels.platforms import natively, prefers_associative, select, stored
from svjax_kernels.processes.factor import Pair
from svjax_kernels.pytrees import Params, in_float32, pytree
from svjax_kernels.samplers.transport import TransportHMC, kinetic_energy, trajectory
from svjax_kernels.targets.mapped import Latent, MappedTarget, Position, State, Target, standard_normal
from svjax_kernels.targets.paths import PathSites, PathsTarget, surrogate

if TYPE_CHECKING:
    from svjax_kernels.targets.factor import FactorTarget


_STEPS = 64  # each as long as one of the whole panel's


@pytree
class _PairTarget(Target[PathSites]):
    """The posterior of two series' own paths and parameters, with the rest held. It leaves out any leverage."""

    whole: FactorTarget
    theta: Array
    rows: Array  # among the paths
    places: Array  # in theta
    pair: Pair
    level: Array  # the common one
    precision: Array
    pull: Array

    def log_terms(self, sites: PathSites, theta: Array, latent: Latent) -> tuple[Array, Array]:
        params, log_prior = PathsTarget.parameters(self.whole, sites, self.theta.at[self.places].set(theta))
        motion = stored(jax.tree.map(lambda part: part[self.rows], self.whole.process.motion(params)))
        path = surrogate(motion, self.precision, self.pull)
        shape = self.pull.shape
        x = stored(path.transport(latent[0]).reshape(shape))
        process: Any = self.whole.process
        likelihood = process.pair_terms(params, self.pair, self.level + motion.mu[:, None] + x)
        log_map = sum_over_paths(path.log_determinants().reshape(shape))
        return log_prior, likelihood + motion_terms(motion, x) + log_map


@pytree
class PegMoves:
    inner: TransportHMC  # on a `FactorTarget`

    def _alone(self, rows: Array, position: Position) -> MappedTarget:
        mapped = self.inner.mapped
        sites = self.inner.mapped.sites
        whole: Any = mapped.target
        params = whole.parameters(sites, theta := mapped.theta(position))[0]
        h = whole.as_seen(whole.paths(sites, params, position.latent[0])[0])
        starts = np.array([whole.space.where(name).start for name in whole.mapping_names], int)
        places = (starts[:, None] + rows).ravel()
        pair = whole.process.pair(params, whole.series, h, rows)
        target = _PairTarget(
            whole,
            theta,
            rows,
            places,
            pair,
            whole.process.common * h[-1],
            sites.precision[rows],
            sites.pull[rows],
        )
        scale = square_root(product(mapped.scale[places], mapped.scale[places].T))
        return MappedTarget(target, sites, mapped.centre[places], scale)

    def moved(self, key: Array, state: State) -> State:
        """One move of HMC, whose kicks follow the pair's density. The whole posterior decides."""
        keys = jax.random.split(key, 4)
        mapped = self.inner.mapped
        position = state.position
        pegs = jnp.array(mapped.target.pegs)
        alone = self._alone(rows := pegs[(random.uniform(keys[0], ()) * len(pegs)).astype(int)], position)
        target: Any = alone.target
        white = position.latent[0].reshape(mapped.sites.pull.shape)
        start = Position(
            solve_lower(alone.scale, target.theta[target.places] - alone.centre), (white[rows].ravel(),)
        )
        momentum = standard_normal(keys[1], start)
        step = self.inner.length / self.inner.steps
        length = _STEPS * step * jax.random.uniform(keys[2], minval=0.8)
        end, last = trajectory(in_float32(alone), start, momentum, _STEPS, length)
        theta = target.theta.at[target.places].set(alone.theta(end))
        white = white.at[rows].set(end.latent[0].reshape(2, -1)).ravel()
        proposed = self.inner.state_at(
            Position(solve_lower(mapped.scale, theta - mapped.centre), (white, *position.latent[1:]))
        )
        log_ratio = proposed.logdensity - state.logdensity - kinetic_energy(last) + kinetic_energy(momentum)
        return select(jnp.isfinite(state.logdensity) & random.accept(keys[3], log_ratio), proposed, state)

    def step(self, key: Array, state: State) -> tuple[State, Params, dict[str, Array]]:
        peg_key, key = jax.random.split(key)
        with natively(not prefers_associative()):
            state = self.moved(peg_key, state)
        return self.inner.step(key, state)

    def observe(self, key: Array, state: State) -> dict[str, Array]:
        return self.inner.observe(key, state)
