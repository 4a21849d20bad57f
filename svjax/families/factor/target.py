"""The factor SV posterior, in coordinates that part the loadings into a subspace, directions within it, and lengths.

The data fix the subspace closely, above all where one series is pegged to another, and the directions only loosely. In
the loadings themselves that makes a thin, curved ridge. Here it is straight.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax.families.factor.process import FactorProcess, Pair, directions
from svjax_kernels import random
from svjax_kernels.densities.errors import gamma_from_white
from svjax_kernels.densities.motion import AR1Params, ar1_terms, sum_over_paths
from svjax_kernels.elementary import normal_log_density
from svjax_kernels.linalg.recurrences import carried_recurrence, lag, lead
from svjax_kernels.linalg.small import log_volume, product, solve_lower, square_root
from svjax_kernels.mcmc.chain import Kernel
from svjax_kernels.mcmc.paths import PathSites, PathsTarget, level_given, surrogate
from svjax_kernels.mcmc.targets import Latent, MappedTarget, Position, State, Target, standard_normal
from svjax_kernels.mcmc.transport import TransportHMC, kinetic_energy, trajectory
from svjax_kernels.platforms import natively, prefers_associative, select, split_rows, stored
from svjax_kernels.pytrees import Params, in_float32, pytree, static

_FEW_TO_A_FACTOR = 4
_LONG_TURNS = 3.0
_NEEDLESS = 0.05  # a loading this small, against its column's usual one


class LoadingsFrame(NamedTuple):
    """As many series as there are factors are anchors. Each other series' row is a combination of theirs."""

    anchors: Array  # (factor, series), with a single 1 in each row
    pivots: Array  # (series, factor): each column's largest loading among the anchors, which stays positive

    @property
    def is_anchor(self) -> Array:
        return jnp.sum(self.anchors, axis=0)[:, None] > 0

    def relative(self, coordinates: Array) -> tuple[Array, Array]:
        """Standardised loadings over their pivots', and the log Jacobian of that."""
        with_pivots = jnp.where(self.pivots, 1, coordinates)
        block = self.anchors @ with_pivots
        log_jacobian = (len(with_pivots) - len(block)) * log_volume(block)
        return jnp.where(self.is_anchor, with_pivots, with_pivots @ block), log_jacobian

    def coordinates(self, standard: Array) -> Array:
        """The inverse of `relative`, with zero at the pivots."""
        relative = standard / jnp.sum(self.pivots * standard, axis=0)
        combinations = jnp.linalg.solve((self.anchors @ relative).T, relative.T).T
        return jnp.where(self.pivots, 0, jnp.where(self.is_anchor, relative, combinations))


def frame_of(standard: Array) -> LoadingsFrame:
    """Each anchor is the series that those before it explain least, so that together they are far from collinear."""
    rest = standard / jnp.linalg.norm(standard, axis=0)
    chosen = []
    for _ in range(standard.shape[1]):
        chosen.append(jnp.argmax(jnp.sum(rest**2, axis=1)))
        along = rest[chosen[-1]] / jnp.linalg.norm(rest[chosen[-1]])
        rest -= jnp.outer(rest @ along, along)
    anchors = jax.nn.one_hot(jnp.stack(chosen), len(standard), dtype=standard.dtype)
    largest = jnp.argmax(jnp.sum(anchors, axis=0)[:, None] * jnp.abs(standard), axis=0)
    return LoadingsFrame(anchors, jnp.arange(len(standard))[:, None] == largest)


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


# Factor SV with a common level, in coordinates that part that level from the series' own.
# The model starts the level at zero, so the data fix each mu only together with the level's mean. Here the likelihood
# sees the level less its mean, and mu and the loadings are those of a usual day. The mean is then free, and gets a
# normal density that suits the map. Under leverage the map also follows the drift that the returns give the level.

_VAGUE = 25.0  # the first day's variance, in the map


@pytree
class CommonLevelTarget(FactorTarget):
    @property
    def _factor(self) -> FactorProcess:
        return self.process  # type: ignore[return-value]

    @property
    def _is_centred(self) -> bool:
        return {"mu", "loadings"} <= set(self.space.names)

    @property
    def latent_shapes(self) -> tuple[tuple[int, ...], ...]:
        """Leverage under t errors needs each day's mixing variable."""
        mixing = (self.series.live.shape,) * (self._factor.leverage and self._factor.has_t_errors)
        return ((self._shape[0] * self._shape[1],), *mixing)

    def motion(self, sites: PathSites, params: Params) -> tuple[AR1Params, Array]:
        motion = self.process.motion(params)
        if self._is_centred:
            motion = motion._replace(first_variance=motion.first_variance.at[-1].set(_VAGUE))
        if sites.shocks is None:
            return motion, motion.mu[:, None]
        drift = params["sigma_common"] * params["rho"] * sites.shocks
        is_common = (jnp.arange(len(motion.mu)) == len(motion.mu) - 1)[:, None]
        motion = motion._replace(sigma=motion.sigma * jnp.sqrt(1 - is_common[:, 0] * params["rho"] ** 2))
        return motion, jnp.where(is_common, drift, motion.mu[:, None])

    def _mean(self, values: Array) -> Array:
        return jnp.sum(self.series.live * values) / jnp.sum(self.series.live)

    def _mean_precision(self, params: Params) -> Array:
        """About what the sites give the level's mean."""
        seen = jnp.sum(self.series.observed, axis=0)
        return jnp.sum(seen / 2 * (params["nu"] / (params["nu"] + seen + 2) if "nu" in params else 1))

    def as_seen(self, h: Array) -> Array:
        return h.at[-1].add(-self._mean(h[-1])) if self._is_centred else h

    def derivatives(self, params: Params, h: Array) -> tuple[Array, Array]:
        slope, curvature = self.process.slope_and_curvature(params, self.series, self.as_seen(h))
        if not self._is_centred:
            return slope, curvature
        excess = self._mean(slope[-1]) + self._mean(h[-1]) * self._mean_precision(params) / jnp.sum(
            self.series.live
        )
        return slope.at[-1].add(-self.series.live * excess), curvature

    def first_sites(self, params: Params) -> tuple[PathSites, Array]:
        sites, theta = FactorTarget.first_sites(self, params)
        return sites._replace(
            shocks=jnp.zeros_like(self.series.live) if self._factor.leverage else None
        ), theta

    def refine_sites(self, sites: PathSites, theta: Array) -> PathSites:
        """Its `shocks` are summed over the earlier days."""
        sites = FactorTarget.refine_sites(self, sites, theta)
        if sites.shocks is None:
            return sites
        params = self.parameters(sites, theta)[0]
        h = self.as_seen(self.moments(sites, params)[0])
        shocks = self._factor.market_shocks(
            params, self.series, h, self._factor.terms_and_form(params, self.series, h)[1]
        )
        return sites._replace(shocks=(sites.shocks + carried_recurrence(jnp.ones(()), lag(shocks))) / 2)

    def _as_stated(self, params: Params, h: Array) -> tuple[Params, Array]:
        """From the parameters and the paths that the likelihood sees, to those with the level starting at zero."""
        if not self._is_centred:
            return params, h
        first = h[-1, 0]
        moved = {**params, "mu": params["mu"] + first, "loadings": params["loadings"] * jnp.exp(first / 2)}
        return moved, (h + first).at[-1].add(-2 * first)

    def _shocks(self, params: Params, h: Array, form: Array, latent: Latent) -> tuple[Array, Array]:
        """The market's, and the log density of the mixing variables behind them."""
        mixing = None
        log_mixing = jnp.zeros(())
        if latent[1:]:
            mixing, log_mixing = gamma_from_white(self._factor.mixing_shape(params, self.series), latent[1])
        return self._factor.market_shocks(params, self.series, h, form, mixing), log_mixing

    def log_terms(self, sites: PathSites, theta: Array, latent: Latent) -> tuple[Array, Array]:
        params, log_prior = self.parameters(sites, theta)
        raw, terms = self.paths(sites, params := stored(params), latent[0])
        others, (level,) = split_rows(raw, [len(raw) - 1])
        h = jnp.vstack([others, seen := level - self._is_centred * self._mean(level)])
        likelihood, form = self._factor.terms_and_form(params, self.series, h)
        if self._is_centred:
            stated = self._as_stated(params, seen[None])[0]
            precision = self._mean_precision(params)
            for name in ("mu", "loadings"):
                log_prior += self.space.prior(name).log_density(stated[name]) - self.space.prior(
                    name
                ).log_density(params[name])
            log_prior += params["loadings"].size * seen[0] / 2 - normal_log_density(level[0], 0.0, _VAGUE)
            log_prior += normal_log_density(self._mean(level), 0.0, 1 / precision)
        if sites.shocks is not None:
            shocks, log_mixing = self._shocks(params, h, form, latent)
            sigma = params["sigma_common"]
            rho = params["rho"]
            steps = lead(level) - level
            has_any = self.series.observed.max(axis=0)
            true = normal_log_density(steps, sigma * rho * shocks, sigma**2 * (1 - has_any * rho**2))
            in_the_map = normal_log_density(
                steps, sigma * rho * (lead(sites.shocks) - sites.shocks), sigma**2 * (1 - rho**2)
            )
            # Over the padding the map's own steps stand, since nothing reads them.
            terms += log_mixing + lead(self.series.live) * (true - in_the_map)
        return log_prior, terms + likelihood

    def free_parameters(self, sites: PathSites, theta: Array, latent: Latent) -> Params:
        params = self.parameters(sites, theta)[0]
        return self.space.free(
            self._as_stated(params, self.as_seen(self.paths(sites, params, latent[0])[0]))[0]
        )

    def observe(self, key: Array, sites: PathSites, theta: Array, latent: Latent) -> dict[str, Array]:
        """Under leverage the state at the end also has the last day's shock."""
        params = self.parameters(sites, theta)[0]
        params, h = self._as_stated(params, self.as_seen(self.paths(sites, params, latent[0])[0]))
        daily = self.process.describe(key, params, self.series, h)
        if sites.shocks is None:
            return daily
        shocks = self._shocks(params, h, self._factor.terms_and_form(params, self.series, h)[1], latent)[0]
        return {**daily, "end": jnp.append(daily["end"], shocks[jnp.sum(self.series.live > 0) - 1])}


# Long trajectories for two series that are pegged together, between moves of transport HMC.
# The data show only the sum of their own variances, and HMC shifts it from one to the other very slowly. Given all
# the other paths, a gradient for just these two is cheap, so they can take many more steps than the whole panel does.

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
    information: Array

    def log_terms(self, sites: PathSites, theta: Array, latent: Latent) -> tuple[Array, Array]:
        params, log_prior = PathsTarget.parameters(self.whole, sites, self.theta.at[self.places].set(theta))
        motion = stored(jax.tree.map(lambda part: part[self.rows], self.whole.process.motion(params)))
        path = surrogate(motion, self.precision, self.information)
        shape = self.information.shape
        x = stored(path.transport(latent[0]).reshape(shape))
        process: Any = self.whole.process
        likelihood = process.pair_terms(params, self.pair, self.level + motion.mu[:, None] + x)
        log_map = sum_over_paths(path.log_determinants().reshape(shape))
        return log_prior, likelihood + ar1_terms(motion, x) + log_map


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
            sites.information[rows],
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
        white = position.latent[0].reshape(mapped.sites.information.shape)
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
