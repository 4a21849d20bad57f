"""The factor SV posterior, in coordinates that part each column of loadings into a direction and a length."""

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels.densities.factor import directions
from svjax_kernels.pytrees import Params, pytree, static
from svjax_kernels.samplers.paths_target import PathSites, PathsTarget, level_given

_NEEDLESS = 0.05  # a loading this small, against its column's usual one


@pytree
class FactorTarget(PathsTarget):
    """A column's largest loading at the start is its pivot, and stays positive.

    The other coordinates are loadings relative to the pivot's. The pivot's own coordinate gives the column's length.
    """

    shrinks: bool = static(default=False)

    def parameters(self, sites: PathSites, theta: Array) -> tuple[Params, Array]:
        params, log_prior = PathsTarget.parameters(self, sites, theta)
        if "loadings" not in self.space.names:
            return params, log_prior
        prior, raw, scales, pivots = (
            self.space.prior("loadings"),
            params["loadings"],
            params["scales"][:, None],
            sites.frame,
        )
        relative, count = jnp.where(pivots, scales, raw), len(raw)
        direction, log_square = directions({**params, "loadings": relative})
        motion = jax.tree.map(lambda part: part[count:], self.law.motion({**params, "loadings": relative}))
        # Under normal priors the squared length, in their units, is about a chi-square.
        expected = -jnp.log(jnp.mean((direction / prior.spread) ** 2, axis=0))
        mean, sd = level_given(motion, sites.smoothed[:, count:], expected, jnp.asarray(2 / count))
        log_stretch = (mean + sd * jnp.sum(pivots * raw / scales, axis=0) - log_square) / 2
        loadings = relative * jnp.exp(log_stretch)
        log_prior += (
            prior.log_density(loadings)
            - prior.log_density(raw)
            + jnp.sum(count * log_stretch + jnp.log(sd / 2))
        )
        if self.shrinks:
            log_prior -= jnp.sum(jnp.log1p((direction / (_NEEDLESS * scales)) ** 2))
        return {**params, "loadings": loadings}, log_prior

    def first_sites(self, params: Params) -> tuple[PathSites, Array]:
        sites, theta = PathsTarget.first_sites(self, params)
        if "loadings" not in self.space.names:
            return sites, theta
        standard = params["loadings"] / params["scales"][:, None]
        pivots = jnp.arange(len(standard))[:, None] == jnp.argmax(jnp.abs(standard), axis=0)
        relative = jnp.where(pivots, 0, standard / jnp.sum(pivots * standard, axis=0))
        return sites._replace(frame=pivots), theta.at[self.space.where("loadings")].set(relative.ravel())
