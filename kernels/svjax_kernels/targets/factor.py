"""The factor SV posterior, in coordinates that part the loadings into a subspace, directions within it, and lengths.

The data fix the subspace closely, above all where one series is pegged to another, and the directions only loosely. In
the loadings themselves that makes a thin, curved ridge. Here it is straight.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels.linalg.small import log_volume
from svjax_kernels.processes.factor import directions
from svjax_kernels.pytrees import Params, pytree, static
from svjax_kernels.samplers.chain import Kernel
from svjax_kernels.samplers.peg_moves import PegMoves
from svjax_kernels.targets.paths import PathSites, PathsTarget, level_given

_FEW_TO_A_FACTOR = 4
_LONG_TURNS = 3.0
_NEEDLESS = 0.05  # a loading this small, against its column's usual one


class Frame(NamedTuple):
    """As many series as there are factors are anchors. Each other series' row is a combination of theirs."""

    anchors: Array  # (factor, series), with a single 1 in each row
    pivots: Array  # (series, factor): each column's largest loading among the anchors, which stays positive

    @property
    def is_anchor(self) -> Array:
        return jnp.sum(self.anchors, axis=0)[:, None] > 0

    def relative(self, coordinates: Array) -> tuple[Array, Array]:
        """Standardised loadings over their pivots', and the log Jacobian of that."""
        own = jnp.where(self.pivots, 1, coordinates)
        block = self.anchors @ own
        log_jacobian = (len(own) - len(block)) * log_volume(block)
        return jnp.where(self.is_anchor, own, own @ block), log_jacobian

    def coordinates(self, standard: Array) -> Array:
        """The inverse of `relative`, with zero at the pivots."""
        relative = standard / jnp.sum(self.pivots * standard, axis=0)
        combinations = jnp.linalg.solve((self.anchors @ relative).T, relative.T).T
        return jnp.where(self.pivots, 0, jnp.where(self.is_anchor, relative, combinations))


def frame_of(standard: Array) -> Frame:
    """Each anchor is the series that those before it explain least, so that together they are far from collinear."""
    rest = standard / jnp.linalg.norm(standard, axis=0)
    chosen = []
    for _ in range(standard.shape[1]):
        chosen.append(jnp.argmax(jnp.sum(rest**2, axis=1)))
        along = rest[chosen[-1]] / jnp.linalg.norm(rest[chosen[-1]])
        rest -= jnp.outer(rest @ along, along)
    anchors = jax.nn.one_hot(jnp.stack(chosen), len(standard), dtype=standard.dtype)
    largest = jnp.argmax(jnp.sum(anchors, axis=0)[:, None] * jnp.abs(standard), axis=0)
    return Frame(anchors, jnp.arange(len(standard))[:, None] == largest)


@pytree
class FactorTarget(PathsTarget):
    """A pivot's own coordinate gives its column's length."""

    shrinks: bool = static(default=False)
    pegs: tuple[tuple[int, int], ...] = static(default=())

    suits_lanes = has_ridges = True

    def parameters(self, sites: PathSites, theta: Array) -> tuple[Params, Array]:
        params, log_prior = PathsTarget.parameters(self, sites, theta)
        if "loadings" not in self.space.names:
            return params, log_prior
        prior = self.space.prior("loadings")
        raw = params["loadings"]
        scales = params["scales"][:, None]
        standard, log_jacobian = sites.frame.relative(raw / scales)
        count = len(raw)
        relative = {**params, "loadings": standard * scales}
        direction, log_square = directions(relative)
        rows = slice(count, count + raw.shape[1])
        motion = jax.tree.map(lambda part: part[rows], self.process.motion(relative))
        # Under normal priors the squared length, in their units, is about a chi-square.
        expected = -jnp.log(jnp.mean((direction / prior.spread) ** 2, axis=0))
        mean, sd = level_given(motion, sites.smoothed[:, rows], expected, jnp.asarray(2 / count))
        log_stretch = (mean + sd * jnp.sum(sites.frame.pivots * raw / scales, axis=0) - log_square) / 2
        loadings = relative["loadings"] * jnp.exp(log_stretch)
        log_jacobian += jnp.sum(count * log_stretch + jnp.log(sd / 2))
        log_prior += prior.log_density(loadings) - prior.log_density(raw) + log_jacobian
        if self.shrinks:
            log_prior -= jnp.sum(jnp.log1p((direction / (_NEEDLESS * scales)) ** 2))
        return {**params, "loadings": loadings}, log_prior

    def quarter_turns(self, sites: PathSites) -> float:
        """With few series to a factor, variance passes only slowly between their own paths and the factor's."""
        process: Any = self.process
        is_narrow = len(self.series.y) <= _FEW_TO_A_FACTOR * process.factors
        return max(process.quarter_turns, _LONG_TURNS * is_narrow)

    def as_seen(self, h: Array) -> Array:
        """The paths, as the likelihood sees them."""
        return h

    def first_sites(self, params: Params) -> tuple[PathSites, Array]:
        sites, theta = PathsTarget.first_sites(self, params)
        if "loadings" not in self.space.names:
            return sites, theta
        frame = frame_of(standard := params["loadings"] / params["scales"][:, None])
        return sites._replace(frame=frame), theta.at[self.space.where("loadings")].set(
            frame.coordinates(standard).ravel()
        )

    def reframed(self, sites: PathSites, thetas: Array) -> tuple[PathSites, Array]:
        """The same points, in the frame that suits the first. A search can turn the factors a long way."""
        if "loadings" not in self.space.names:
            return sites, thetas
        place = self.space.where("loadings")
        old = sites.frame
        raws = thetas[:, place].reshape(len(thetas), *old.pivots.shape)
        standards = jax.vmap(old.relative)(raws)[0]
        frame = frame_of(standards[0])
        lengths = jnp.sum(old.pivots * raws, axis=1, keepdims=True)
        moved = jax.vmap(frame.coordinates)(standards) + frame.pivots * lengths
        return sites._replace(frame=frame), thetas.at[:, place].set(moved.reshape(len(thetas), -1))

    def with_moves(self, kernel: Kernel) -> Kernel:
        return PegMoves(kernel) if self.pegs else kernel  # type: ignore[arg-type]
