"""Coordinates in which a posterior is close to N(0, I), and the posterior as seen in them."""

from __future__ import annotations

import math
from dataclasses import field, replace
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.capabilities import HasFilter
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Space
from svjax_kernels.linalg.recurrences import linear_recurrence
from svjax_kernels.platforms import S, batched
from svjax_kernels.pytrees import Params, pytree, squared_norm, static, total

if TYPE_CHECKING:
    from svjax_kernels.mcmc.chain import Kernel

# The transport map as a quadratic in the parameters.
# On a long series the parameters move little, so a quadratic follows the map's coefficients closely. That spares a
# gradient the surrogate's factorisation: four of its six recurrences. The draws stay exact, as under any map.


class MapSample(NamedTuple):
    """The exact map at some parameters."""

    inputs: Array
    means: tuple[Array]  # of h
    root: tuple[Array, Array]  # each day's link to the next, and its log standard deviation given that


def monomials(white: Array) -> Array:
    """Those of degree 1 and 2, along the last axis."""
    first, second = np.triu_indices(white.shape[-1])
    return white.__array_namespace__().concat([white, white[..., first] * white[..., second]], axis=-1)


class LowRank(NamedTuple):
    """Arrays that are affine in a few combinations of the monomials."""

    combinations: Array  # (rank, monomial)
    intercepts: tuple[Array, ...]
    slopes: tuple[Array, ...]  # (rank, day)

    def at(self, terms: Array) -> tuple[Array, ...]:
        weights = jnp.sum(self.combinations * terms, axis=1)
        return tuple(first + weights @ rest for first, rest in zip(self.intercepts, self.slopes, strict=True))


class Expansion(NamedTuple):
    centre: Array
    inverse_spread: Array
    means: LowRank
    root: LowRank

    def transport(self, inputs: Array, white: Array) -> tuple[Array, Array]:
        """h, and each day's term in the log determinant."""
        terms = monomials((inputs - self.centre) * self.inverse_spread)
        (mean,) = self.means.at(terms)
        link, log_sd = self.root.at(terms)
        return mean + linear_recurrence(link, jnp.exp(log_sd) * white, reverse=True), log_sd


Latent = tuple[Array, ...]
COORDINATES = ("transport", "centred", "non-centred")
USUAL_TURNS = 1.15
_MOST_FALL = 5.0  # in log density, beyond twice a normal's
_MOST_FUSED = 24  # parameters. A product of its own is quicker for more, but takes a launch


class Position(NamedTuple):
    parameters: Array
    latent: tuple[Array, ...]


class State(NamedTuple):
    """BlackJAX's `HMCState`, declared here so that a stored program runs without importing BlackJAX."""

    position: Position
    logdensity: Array
    logdensity_grad: Position


def standard_normal(key: Array, like: Position) -> Position:
    leaves, structure = jax.tree.flatten(like)
    keys = jax.random.split(key, len(leaves))
    return jax.tree.unflatten(
        structure, [random.normal(k, leaf.shape) for k, leaf in zip(keys, leaves, strict=True)]
    )


def unevaluated(position: Position) -> State:
    """A state whose density the kernel's next step finds, which spares compiling the gradient for it alone."""
    return State(position, jnp.array(-jnp.inf, float), jax.tree.map(jnp.zeros_like, position))


def pulled_in(state: State) -> State:
    """Halfway to the centre, if the posterior has no density where it is."""
    lost = ~jnp.isfinite(state.logdensity)
    position = state.position._replace(parameters=jnp.where(lost, 0.5, 1) * state.position.parameters)
    return State(position, jnp.where(lost, -jnp.inf, state.logdensity), state.logdensity_grad)


class Target(Generic[S]):
    """A posterior whose latent variables, if it has any, are already whitened. A subclass is a pytree.

    Its sites, of type S, are whatever it needs for that: they may be poor, but they may not change while sampling.
    """

    process: Any
    space: Space
    series: Any
    first_steps = 0  # a warm-up's first guess at the gradients that a draw needs
    has_ridges = False  # whether some parameters are far less certain alone than given the paths
    pegs: tuple[
        tuple[int, int], ...
    ] = ()  # pairs of paths whose sum alone the data show, which need moves of their own
    suits_lanes = False  # whether it has many paths, and a gradient that can be one native function

    @property
    def usual_steps(self) -> int:
        """The gradients that a draw gets where their number is fixed in advance."""
        return 4 if self.space.size <= 4 else 6

    @property
    def latent_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ()

    def first_sites(self, params: Params) -> tuple[S, Array]:
        """Sites, and coordinates to start from that are at or near `params`."""
        raise NotImplementedError

    def refine_sites(self, sites: S, theta: Array) -> S:
        return sites

    def reframed(self, sites: S, thetas: Array) -> tuple[S, Array] | None:
        """The same points, in coordinates that suit the first better. None if there is no choice."""
        return None

    def parameters(self, sites: S, theta: Array) -> tuple[Params, Array]:
        """The parameters, and the log prior density of theta."""
        return self.space.constrain(theta)

    def free_parameters(self, sites: S, theta: Array, latent: Latent) -> Params:
        """As the model states them."""
        return self.space.free(self.parameters(sites, theta)[0])

    def log_terms(self, sites: S, theta: Array, latent: Latent) -> tuple[Array, Array]:
        """The log prior and a term for each day. Their sum's exponential integrates to the marginal likelihood."""
        raise NotImplementedError

    def observe(self, key: Array, sites: S, theta: Array, latent: Latent) -> dict[str, Array]:
        """The daily quantities of one draw."""
        raise NotImplementedError

    def describe_draw(self, key: Array, params: Params, h: Any) -> dict[str, Array]:
        """As `observe`, from the model's own terms. `h` is (day, volatility), or None if a filter sums it out."""
        raise NotImplementedError

    def quarter_turns(self, sites: S) -> Array | float:
        """The length of a trajectory. A little past one, successive draws correlate negatively, which sharpens every
        mean. Where the map fits loosely the parameters turn slowly, and a longer one gains more than it costs.
        """
        return USUAL_TURNS

    def with_moves(self, kernel: Kernel) -> Kernel:
        """A gradient sampler's kernel, with any moves of this target's own around it."""
        return kernel

    def in_coordinates(self, coordinates: str) -> Self:
        """With its latent variables as they stand, "centred", or as their own shocks, "non-centred"."""
        return self

    def converted(self, coordinates: str, sites: S, theta: Array, latent: Latent) -> tuple[Array, Latent]:
        """The same point, for the target `in_coordinates`."""
        return theta, latent


@runtime_checkable
class CanExpand(Protocol):
    """A target whose map a quadratic in the parameters may follow. Its sites have a place for that `expansion`."""

    @property
    def map_input_size(self) -> int:
        """The parameters that the map reads, or 0 if a quadratic would not do."""

    def sample_map(self, sites: Any, theta: Array) -> MapSample: ...


def probe(target: Target) -> Latent:
    """One fixed standard normal point in the latent coordinates."""
    generator = np.random.default_rng(0)
    return tuple(jnp.asarray(generator.standard_normal(shape)) for shape in target.latent_shapes)


@pytree
class MappedTarget:
    """A target with its parameters whitened too: theta = centre + scale u."""

    target: Target
    sites: Any
    centre: Array
    scale: Array  # lower triangular
    held: Any = field(default_factory=lambda: np.zeros(()))  # 1, with a zero scale, holds theta still
    temperature: Any = None  # the posterior's power in a geometric mean with N(0, I)
    # Each day's term at a typical point. Less these, the sum stays small enough for float32 to resolve.
    baseline: Any = None

    def theta(self, position: Position) -> Array:
        if len(self.centre) > _MOST_FUSED:
            return self.centre + self.scale @ position.parameters
        return self.centre + jnp.sum(self.scale * position.parameters, axis=1)

    def log_terms(self, position: Position) -> tuple[Array, Array]:
        return self.target.log_terms(self.sites, self.theta(position), position.latent)

    def with_baseline(self) -> MappedTarget:
        """If its precision needs one."""
        if self.centre.dtype == jnp.float64:
            return self
        return replace(self, baseline=self.log_terms(Position(0 * self.centre, probe(self.target)))[1])

    def log_density(self, position: Position) -> Array:
        """Without the constant log determinant of `scale`."""
        log_prior, terms = self.log_terms(position)
        value = log_prior + total(terms if self.baseline is None else terms - self.baseline)
        value -= 0.5 * self.held * squared_norm(position.parameters)
        if self.temperature is None:
            return value
        return self.temperature * value - 0.5 * (1 - self.temperature) * squared_norm(position)

    def evaluate(self, position: Position) -> State:
        return State(position, *jax.value_and_grad(self.log_density)(position))

    def within_reach(self, position: Position) -> Position:
        """With its parameters drawn in until the density is about a normal's. Further out, a chain may never move."""
        shares = jnp.array([1, 0.5, 0.25, 0.125, 0], self.centre.dtype)
        heights = lax.map(
            lambda share: self.log_density(position._replace(parameters=share * position.parameters)), shares
        )
        is_near = heights > heights[-1] - shares**2 * squared_norm(position.parameters) - _MOST_FALL
        return position._replace(parameters=shares[jnp.argmax(is_near)] * position.parameters)

    def free_parameters(self, position: Position) -> Params:
        return self.target.free_parameters(self.sites, self.theta(position), position.latent)

    def observe(self, key: Array, position: Position) -> dict[str, Array]:
        return self.target.observe(key, self.sites, self.theta(position), position.latent)


# A posterior with no latent variables: a filter gives the likelihood.


@pytree
class LikelihoodTarget(Target[None]):
    process: HasFilter = static()
    space: Space
    series: Series

    def first_sites(self, params: Params) -> tuple[None, Array]:
        return None, self.space.unconstrain(params)

    def log_terms(self, sites: None, theta: Array, latent: tuple[Array, ...]) -> tuple[Array, Array]:
        params, log_prior = self.space.constrain(theta)
        return log_prior, self.process.log_likelihood_terms(params, self.series)

    def log_density(self, theta: Array) -> Array:
        log_prior, terms = self.log_terms(None, theta, ())
        return log_prior + terms.sum()

    def observe(self, key: Array, sites: None, theta: Array, latent: tuple[Array, ...]) -> dict[str, Array]:
        return self.process.describe(key, self.space.constrain(theta)[0], self.series)

    def describe_draw(self, key: Array, params: Params, h: Array | None) -> dict[str, Array]:
        return self.process.describe(key, params, self.series)


# A posterior as a density of one flat array, which is what any other sampler takes.

_POINTS_FOR_SCALES = 64


@pytree
class FlatTarget:
    """The parameters come first, and then the latent variables."""

    mapped: MappedTarget
    coordinates: str = static()
    shift: Any = None  # with the scale, what turns a position into those coordinates
    scale: Array | None = None

    @property
    def _target(self) -> Target:
        return self.mapped.target.in_coordinates(self.coordinates)

    @property
    def _sizes(self) -> list[int]:
        return [self._target.space.size, *map(math.prod, self._target.latent_shapes)]

    @property
    def size(self) -> int:
        return sum(self._sizes)

    def _parts(self, flat: Array) -> Position:
        parameters, *latent = jnp.split(flat, np.cumsum(self._sizes)[:-1])
        return Position(parameters, tuple(latent))

    def _point(self, position: Array) -> tuple[Array, Latent]:
        parts = self._parts(position if self.scale is None else self.shift + self.scale * position)
        return self.mapped.theta(parts) if self.coordinates == "transport" else parts.parameters, parts.latent

    def _from_white(self, white: Position) -> Array:
        theta, latent = white
        if self.coordinates != "transport":
            mapped = self.mapped
            theta, latent = mapped.target.converted(
                self.coordinates, mapped.sites, mapped.theta(white), latent
            )
        flat = jnp.concatenate([theta, *latent])
        return flat if self.scale is None else (flat - self.shift) / self.scale

    def draw_position(self, key: Array) -> Array:
        """From the normal approximation that the transport map makes, as far as that holds."""
        return self._from_white(self.mapped.within_reach(self._parts(random.normal(key, (self.size,)))))

    def log_density(self, position: Array) -> Array:
        log_prior, terms = self._target.log_terms(self.mapped.sites, *self._point(position))
        return log_prior + total(terms if self.mapped.baseline is None else terms - self.mapped.baseline)

    def parameters(self, position: Array) -> Params:
        return self._target.free_parameters(self.mapped.sites, *self._point(position))

    def observe(self, key: Array, position: Array) -> dict[str, Array]:
        return self._target.observe(key, self.mapped.sites, *self._point(position))

    def standardised(self) -> FlatTarget:
        """With each coordinate's scale between its marginal and its conditional sd, as a diagonal mass matrix has."""
        if self.coordinates == "transport":
            return self
        key = random.key_from_words(
            jnp.zeros(2, jnp.uint32)
        )  # so that the coordinates depend on the data alone
        points = batched(self.draw_position, jax.random.split(key, _POINTS_FOR_SCALES))
        slopes = batched(jax.grad(self.log_density), points)
        scale = jnp.sqrt(
            jnp.nanmedian(jnp.abs(points - points.mean(0)), 0) / jnp.nanmedian(jnp.abs(slopes), 0)
        )
        return replace(self, shift=points.mean(axis=0), scale=scale)
