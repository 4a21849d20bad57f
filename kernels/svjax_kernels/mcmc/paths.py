"""A posterior with several log variances: independent AR(1) or random-walk paths, and a likelihood of them all.

Each path gets sites of its own, from the likelihood's mean slope and curvature in it. The sites ignore the coupling
between paths, and HMC corrects for that. Arrays are (path, day).
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels.capabilities import HasPaths
from svjax_kernels.densities.motion import AR1Params, ar1_terms, mean_derivatives, paths_from, sum_over_paths
from svjax_kernels.densities.space import Space
from svjax_kernels.elementary import LOG_2PI
from svjax_kernels.linalg.tridiagonal import GaussianPath, PathPrior, factorise, transport
from svjax_kernels.mcmc.targets import USUAL_TURNS, Expansion, Latent, MapSample, Target
from svjax_kernels.platforms import apart, natively, stored
from svjax_kernels.pytrees import Params, pytree, static

_COUPLED_STEPS = 9


class PathSites(NamedTuple):
    precision: Array  # a day's log density is about information h - precision h²/2
    information: Array
    smoothed: (
        Array  # for each path, its mean, first and last values where the data see it, and how many those are
    )
    frame: Any = None  # whatever else a target's coordinates depend on
    expansion: Expansion | None = None  # of the map in the parameters, to use in place of the sites
    shocks: Array | None = None  # under leverage, about each day's


def surrogate(
    motion: AR1Params, precision: Array, information: Array, levels: Array | None = None
) -> GaussianPath:
    """Of h less its `levels`, by default mu.

    The paths stand end to end with nothing to link them, so that the scalar recurrences serve.
    """
    day = np.arange(information.shape[1])
    mu, phi, sigma, first_variance = (part[:, None] for part in motion)
    onwards = jnp.where(day < day[-1], 1 / sigma**2, 0)
    diagonal = precision + jnp.where(day > 0, 1 / sigma**2, 1 / first_variance) + onwards * phi**2
    information = information - precision * (mu if levels is None else levels)
    return factorise(diagonal.ravel(), (onwards * phi).ravel(), information.ravel())


def _in_lanes(motion: AR1Params, levels: Array, sites: PathSites, white: Array) -> tuple[Array, Array]:
    """The paths that `surrogate` maps `white` to, and by day their log density with the map's log Jacobian."""
    days = white.shape[1]
    drift = levels - levels[:, :1] if levels.shape[1] > 1 else 0
    prior = PathPrior.of(levels[:, 0], *motion[1:])
    h, terms = transport(prior, sites.precision, sites.information - sites.precision * drift, white)
    constants = jnp.log(motion.first_variance) + (days - 1) * jnp.log(motion.sigma**2) + days * LOG_2PI
    return h + drift, terms - jnp.sum(constants) / (2 * days)


def level_given(
    motion: AR1Params, smoothed: Array, prior_mean: Array, prior_variance: Array
) -> tuple[Array, Array]:
    """About the mean and sd of each mu given the rest. That sd grows as phi nears 1, so coordinates count it."""
    mean, first, last, days = smoothed
    phi = motion.phi
    step_weight = (1 - phi) / motion.sigma**2
    first_weight = 1 / motion.first_variance
    precision = days * (1 - phi) * step_weight + first_weight
    estimate = (step_weight * (days * (1 - phi) * mean + last - first) + first_weight * first) / precision
    variance = 1 / precision + 2 / days
    both = 1 / variance + 1 / prior_variance
    return (estimate / variance + prior_mean / prior_variance) / both, jax.lax.rsqrt(both)


def summary(h: Array, precision: Array) -> Array:
    seen = precision > 0
    days = jnp.maximum(jnp.sum(seen, axis=1), 1)
    rows = jnp.arange(len(h))
    first = jnp.argmax(seen, axis=1)
    last = h.shape[1] - 1 - jnp.argmax(seen[:, ::-1], axis=1)
    mean = jnp.where(jnp.any(seen, axis=1), jnp.sum(seen * h, axis=1) / days, h[:, 0])
    return jnp.stack([mean, h[rows, first], h[rows, last], days])


@pytree
class PathsTarget(Target[PathSites]):
    process: HasPaths = static()
    space: Space
    series: Any
    parameterisation: str = static(default="transport")

    @property
    def first_steps(self) -> int:  # type: ignore[override]
        return _COUPLED_STEPS * (self._shape[0] > 1)

    @property
    def usual_steps(self) -> int:
        return 8 if self._shape[0] > 1 else 6

    def quarter_turns(self, sites: PathSites) -> float:
        return self.process.quarter_turns if self._shape[0] > 1 else USUAL_TURNS

    @property
    def _shape(self) -> tuple[int, int]:
        return self.process.paths(self.series), len(self.series.live)

    @property
    def latent_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((self._shape[0] * self._shape[1],),)

    @property
    def _maps_level(self) -> bool:
        is_free = "mu" in self.space.names and not any(self.space.prior("mu").bounded)
        return is_free and self.parameterisation == "transport"

    def parameters(self, sites: PathSites, theta: Array) -> tuple[Params, Array]:
        """The paths that `mu` belongs to come first."""
        params, log_prior = self.space.constrain(theta)
        if not self._maps_level:
            return params, log_prior
        prior = self.space.prior("mu")
        count = params["mu"].size
        motion = jax.tree.map(lambda part: part[:count], self.process.motion(params))
        mean, sd = level_given(motion, sites.smoothed[:, :count], prior.median, prior.spread**2)
        mu = (mean + sd * params["mu"]).reshape(params["mu"].shape)
        log_prior += prior.log_density(mu) - prior.log_density(params["mu"]) + jnp.sum(jnp.log(sd))
        return {**params, "mu": mu}, log_prior

    def motion(self, sites: PathSites, params: Params) -> tuple[AR1Params, Array]:
        """How the paths move, and about what levels, as (path, 1) or (path, day)."""
        motion = self.process.motion(params)
        return motion, motion.mu[:, None]

    def derivatives(self, params: Params, h: Array) -> tuple[Array, Array]:
        return self.process.slope_and_curvature(params, self.series, h)

    def path(self, sites: PathSites, params: Params, white: Array) -> tuple[AR1Params, Array, Array]:
        """With the paths less their levels, and each day's term in the map's log Jacobian."""
        motion, levels = self.motion(sites, params)
        if self.parameterisation == "centred":
            return motion, white.reshape(self._shape) - levels, jnp.zeros(())
        if self.parameterisation == "non-centred":
            x = paths_from(motion, shocks := white.reshape(self._shape))
            return motion, x, -0.5 * sum_over_paths(shocks**2 + LOG_2PI) - ar1_terms(motion, x)
        if sites.expansion is None:
            path = surrogate(motion, sites.precision, sites.information, levels)
            x = path.transport(white).reshape(self._shape)
            log_sds = path.log_determinants()
        else:
            h, log_sds = sites.expansion.transport(self._map_inputs(params), white)
            x = h.reshape(self._shape) - levels
        return motion, x, sum_over_paths(log_sds.reshape(self._shape))

    def paths(self, sites: PathSites, params: Params, white: Array) -> tuple[Array, Array]:
        """The log variances, and by day their log density with the map's log Jacobian."""
        motion, levels = self.motion(sites, params)
        if natively.value and self.suits_lanes and self.parameterisation == "transport":
            return _in_lanes(motion, levels, sites, apart(white).reshape(self._shape))
        motion, x, log_map = self.path(sites, params, white)
        return stored(levels + x), ar1_terms(motion, x) + log_map

    def coordinates(self, sites: PathSites, params: Params, h: Array) -> tuple[Array, Array]:
        """The inverse of `parameters` and `path`."""
        theta = self.space.unconstrain(params)
        motion, levels = self.motion(sites, params)
        if self._maps_level:
            place = self.space.where("mu")
            zero, one = (self.parameters(sites, theta.at[place].set(value))[0]["mu"] for value in (0.0, 1.0))
            theta = theta.at[place].set(jnp.ravel((params["mu"] - zero) / (one - zero)))
        return theta, surrogate(motion, sites.precision, sites.information, levels).whiten(
            (h - levels).ravel()
        )

    def in_coordinates(self, coordinates: str) -> Self:
        return replace(self, parameterisation=coordinates)

    def converted(
        self, coordinates: str, sites: PathSites, theta: Array, latent: Latent
    ) -> tuple[Array, Latent]:
        params = self.parameters(sites, theta)[0]
        motion, x, _ = self.path(sites, params, latent[0])
        if self._maps_level:
            theta = theta.at[self.space.where("mu")].set(
                jnp.ravel(params["mu"] / self.space.block("mu").unit)
            )
        if coordinates == "centred":
            return theta, ((self.motion(sites, params)[1] + x).ravel(), *latent[1:])
        shocks = (x[:, 1:] - motion.phi[:, None] * x[:, :-1]) / motion.sigma[:, None]
        return theta, (
            jnp.column_stack([x[:, 0] / jnp.sqrt(motion.first_variance), shocks]).ravel(),
            *latent[1:],
        )

    @property
    def mapping_names(self) -> list[str]:
        return [name for name in ("mu", "phi", "sigma") if name in self.space.names]

    @property
    def map_input_size(self) -> int:
        """With several paths the sites fit too loosely for a cheaper map to gain."""
        return len(self.mapping_names) * (self._shape[0] == 1)

    def _map_inputs(self, params: Params) -> Array:
        return jnp.stack(
            [jnp.log(params[name]) if name == "sigma" else params[name] for name in self.mapping_names]
        )

    def sample_map(self, sites: PathSites, theta: Array) -> MapSample:
        params, _ = self.parameters(sites, theta)
        motion = self.process.motion(params)
        path = surrogate(motion, sites.precision, sites.information)
        return MapSample(
            self._map_inputs(params), (path.mean() + motion.mu,), (path.link, path.log_determinants())
        )

    def log_terms(self, sites: PathSites, theta: Array, latent: tuple[Array, ...]) -> tuple[Array, Array]:
        params, log_prior = self.parameters(sites, theta)
        params = stored(params)  # or every daily loop would work them out again
        h, terms = self.paths(sites, params, latent[0])
        return log_prior, terms + self.process.terms_given(params, self.series, h)

    def observe(
        self, key: Array, sites: PathSites, theta: Array, latent: tuple[Array, ...]
    ) -> dict[str, Array]:
        params, _ = self.parameters(sites, theta)
        return self.process.describe(key, params, self.series, self.paths(sites, params, latent[0])[0])

    def describe_draw(self, key: Array, params: Params, h: Array) -> dict[str, Array]:
        return self.process.describe(key, params, self.series, self.process.as_paths(params, h.T))

    def first_sites(self, params: Params) -> tuple[PathSites, Array]:
        """From one cautious Newton step away from level paths."""
        level = jnp.broadcast_to(self.process.motion(params).mu[:, None], self._shape)
        slope, curvature = self.derivatives(params, level)
        precision = jnp.where((slope != 0) | (curvature != 0), 0.25, 0)
        sites = PathSites(
            precision, precision * (level + jnp.clip(2 * slope, -1, 3)), summary(level, precision)
        )
        at_the_centre = {**params, "mu": jnp.zeros_like(params["mu"])} if self._maps_level else params
        return sites, self.space.unconstrain(at_the_centre)

    def moments(self, sites: PathSites, params: Params) -> tuple[Array, Array]:
        """The surrogate's mean and variance of each h. A wider one would let a vague day swamp its own site."""
        motion, levels = self.motion(sites, params)
        path = surrogate(motion, sites.precision, sites.information, levels)
        return levels + path.mean().reshape(self._shape), jnp.clip(
            path.marginal_variance(), 1e-8, 2.0
        ).reshape(self._shape)

    def refine_sites(self, sites: PathSites, theta: Array) -> PathSites:
        """Move halfway to the sites that match the likelihood on average under the present surrogate."""
        params, _ = self.parameters(sites, theta)
        mean, variance = self.moments(sites, params)
        slope, curvature = mean_derivatives(lambda h: self.derivatives(params, h), mean, jnp.sqrt(variance))
        # A site may not point further off than one Newton step can be trusted.
        precision = jnp.maximum(curvature, jnp.abs(slope) / 20)
        information = (sites.information + slope + precision * mean) / 2
        precision = (sites.precision + precision) / 2
        return PathSites(precision, information, summary(mean, precision), sites.frame, None, sites.shocks)
