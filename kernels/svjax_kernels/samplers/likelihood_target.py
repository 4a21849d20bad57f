"""A posterior with no latent variables: a filter gives the likelihood."""

from typing import Protocol

from jax import Array

from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Space
from svjax_kernels.pytrees import Params, pytree, static


class Likelihood(Protocol):
    """Hashable, since it is part of a program's structure."""

    def log_likelihood_terms(self, params: Params, series: Series) -> Array: ...


class DescribedLikelihood(Likelihood, Protocol):
    def describe(self, key: Array, params: Params, series: Series) -> dict[str, Array]:
        """The daily quantities of one draw."""


@pytree
class LikelihoodTarget:
    law: DescribedLikelihood = static()
    space: Space
    series: Series

    @property
    def latent_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ()

    def first_sites(self, params: Params) -> tuple[None, Array]:
        return None, self.space.unconstrain(params)

    def refine_sites(self, sites: None, theta: Array) -> None:
        return None

    def parameters(self, sites: None, theta: Array) -> tuple[Params, Array]:
        return self.space.constrain(theta)

    def log_terms(self, sites: None, theta: Array, latent: tuple[Array, ...]) -> tuple[Array, Array]:
        params, log_prior = self.space.constrain(theta)
        return log_prior, self.law.log_likelihood_terms(params, self.series)

    def log_density(self, theta: Array) -> Array:
        log_prior, terms = self.log_terms(None, theta, ())
        return log_prior + terms.sum()

    def observe(self, key: Array, sites: None, theta: Array, latent: tuple[Array, ...]) -> dict[str, Array]:
        return self.law.describe(key, self.space.constrain(theta)[0], self.series)
