"""A posterior with no latent variables: a filter gives the likelihood."""

from jax import Array

from svjax_kernels.capabilities import HasFilter
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Space
from svjax_kernels.pytrees import Params, pytree, static
from svjax_kernels.targets.mapped import Target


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
