"""A log variance whose next step the user wrote, and the transport map that follows it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from svjax.exceptions import InputError
from svjax.runtime.tracing import explaining
from svjax_kernels.capabilities import HasPaths
from svjax_kernels.densities.motion import has_next_day, mean_derivatives
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Space
from svjax_kernels.elementary import normal_log_density
from svjax_kernels.linalg.recurrences import lag
from svjax_kernels.linalg.tridiagonal import GaussianPath, condition_autoregression
from svjax_kernels.mcmc.targets import Latent, Target
from svjax_kernels.platforms import stored
from svjax_kernels.pytrees import Params, pytree, static


def _as_moments(role: str, moments: object) -> tuple[Array, Array]:
    if not isinstance(moments, tuple | list) or [jnp.size(part) for part in moments] != [1, 1]:
        raise InputError(f"a Dynamics' {role} must return (mean, sd), each one number")
    mean, sd = (jnp.asarray(part, float).reshape(()) for part in moments)
    return mean, sd


@dataclass(frozen=True)
class Dynamics:
    """The law of a `Custom` model's log variance, whose next step is normal. See docs/custom.md.

    Args:
        initial: `(params)`, which gives the mean and sd of the first day's log variance.
        transition: `(params, h, y)`, which gives those of tomorrow's from today's h and y. A missing y is passed as 0.
    """

    initial: Callable[[Params], tuple[ArrayLike, ArrayLike]]
    transition: Callable[[Params, Array, Array], tuple[ArrayLike, ArrayLike]]

    def __post_init__(self) -> None:
        if not (callable(self.initial) and callable(self.transition)):
            raise InputError("Dynamics takes two functions: initial(params) and transition(params, h, y)")

    def first(self, params: Params) -> tuple[Array, Array]:
        with explaining("the Dynamics' initial", f", and gets the parameters {', '.join(params)}"):
            return _as_moments("initial", self.initial(params))

    def following(self, params: Params, h: Array, y: Array) -> tuple[Array, Array]:
        """For each row of h and y."""
        with explaining("the Dynamics' transition", f", and gets the parameters {', '.join(params)}"):
            return jax.vmap(lambda h, y: _as_moments("transition", self.transition(params, h, y)))(h, y)

    def moments(self, params: Params, series: Series, h: Array) -> tuple[Array, Array]:
        """Each day's mean and sd, given the day before."""
        first_mean, first_sd = self.first(params)
        means, sds = self.following(params, h, series.observed * series.y)
        return lag(means, first_mean), lag(sds, first_sd)

    def log_terms(self, params: Params, series: Series, h: Array) -> Array:
        """The path's log density, by day. It is NaN where an sd is not positive."""
        means, sds = self.moments(params, series, h)
        return normal_log_density((h - means) / sds, 0.0, 1.0) - jnp.log(sds)

    def path_from(self, params: Params, series: Series, shocks: Array) -> Array:
        def step(moments: tuple[Array, Array], day: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            h = moments[0] + moments[1] * day[0]
            mean, sd = self.following(params, h[None], day[1][None])
            return (mean[0], sd[0]), h

        return lax.scan(step, self.first(params), (shocks, series.observed * series.y))[1]


def dynamics_of(series: Series) -> Dynamics:
    assert series.code is not None
    return series.code.dynamics


class DynamicsSites(NamedTuple):
    precision: Array  # a day's log density is about information h - precision h²/2
    information: Array
    mean: Array  # with the sd, the range of each h over which the transition is made linear
    sd: Array


@pytree
class DynamicsTarget(Target[DynamicsSites]):
    """The surrogate takes the transition as a straight line through two points of each day's h.

    That is exact for a threshold on y. For any other transition it only shapes the coordinates, and HMC corrects for
    it.
    """

    process: HasPaths = static()
    space: Space
    series: Series
    parameterisation: str = static(default="transport")

    @property
    def usual_steps(self) -> int:
        return 8

    @property
    def latent_shapes(self) -> tuple[tuple[int, ...], ...]:
        return (self.series.live.shape,)

    def _surrogate(self, sites: DynamicsSites, params: Params) -> tuple[Array, GaussianPath]:
        """The first day's mean, and the law of h less that."""
        dynamics = dynamics_of(self.series)
        y = self.series.observed * self.series.y
        level, first_sd = dynamics.first(params)
        below, sd_below = dynamics.following(params, sites.mean - sites.sd, y)
        above, sd_above = dynamics.following(params, sites.mean + sites.sd, y)
        slope = (above - below) / (2 * sites.sd)
        drift = (above + below) / 2 - level - slope * (sites.mean - level)
        step_precision = jnp.where(has_next_day(len(y)), 1 / (sd_below * sd_above), 0)
        information = sites.information - sites.precision * level
        return level, condition_autoregression(
            first_sd**-2, slope, drift, step_precision, sites.precision, information
        )

    def _path(self, sites: DynamicsSites, params: Params, white: Array) -> tuple[Array, Array]:
        """The log variances, and by day their log density with the map's log Jacobian."""
        dynamics = dynamics_of(self.series)
        if self.parameterisation == "centred":
            return white, dynamics.log_terms(params, self.series, white)
        if self.parameterisation == "non-centred":
            return dynamics.path_from(params, self.series, white), normal_log_density(white, 0.0, 1.0)
        level, path = self._surrogate(sites, params)
        h = level + path.transport(white)
        return h, dynamics.log_terms(params, self.series, h) + path.log_determinants()

    def log_terms(self, sites: DynamicsSites, theta: Array, latent: Latent) -> tuple[Array, Array]:
        params, log_prior = self.space.constrain(theta)
        params = stored(params)  # or every daily loop would work them out again
        h, terms = self._path(sites, params, latent[0])
        return log_prior, terms + self.process.terms_given(params, self.series, h[None])

    def describe_draw(self, key: Array, params: Params, h: Array) -> dict[str, Array]:
        return self.process.describe(key, params, self.series, h.T)

    def observe(self, key: Array, sites: DynamicsSites, theta: Array, latent: Latent) -> dict[str, Array]:
        params, _ = self.space.constrain(theta)
        return self.describe_draw(key, params, self._path(sites, params, latent[0])[0][:, None])

    def in_coordinates(self, coordinates: str) -> Self:
        return replace(self, parameterisation=coordinates)

    def converted(
        self, coordinates: str, sites: DynamicsSites, theta: Array, latent: Latent
    ) -> tuple[Array, Latent]:
        params, _ = self.space.constrain(theta)
        h, _ = self._path(sites, params, latent[0])
        means, sds = dynamics_of(self.series).moments(params, self.series, h)
        return theta, (h if coordinates == "centred" else (h - means) / sds,)

    def _derivatives(self, params: Params, h: Array) -> tuple[Array, Array]:
        (slope,), (curvature,) = self.process.slope_and_curvature(params, self.series, h[None])
        return slope, curvature

    def first_sites(self, params: Params) -> tuple[DynamicsSites, Array]:
        """From one cautious Newton step away from a level path."""
        level = jnp.full(self.series.live.shape, dynamics_of(self.series).first(params)[0])
        slope, curvature = self._derivatives(params, level)
        precision = jnp.where((slope != 0) | (curvature != 0), 0.25, 0)
        information = precision * (level + jnp.clip(2 * slope, -1, 3))
        return DynamicsSites(precision, information, level, 0.3 + 0 * level), self.space.unconstrain(params)

    def refine_sites(self, sites: DynamicsSites, theta: Array) -> DynamicsSites:
        """Move halfway to the sites that match the likelihood on average under the present surrogate."""
        params, _ = self.space.constrain(theta)
        level, path = self._surrogate(sites, params)
        mean = level + path.mean()
        sd = jnp.sqrt(jnp.clip(path.marginal_variance(), 1e-4, 2.0))
        slope, curvature = mean_derivatives(lambda h: self._derivatives(params, h), mean, sd)
        precision = jnp.maximum(curvature, jnp.abs(slope) / 20)
        wanted = DynamicsSites(precision, slope + precision * mean, mean, sd)
        return jax.tree.map(lambda old, new: (old + new) / 2, sites, wanted)
