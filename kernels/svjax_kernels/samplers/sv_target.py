"""The SV posterior with its path whitened by a Gaussian surrogate. docs/method.md derives it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from svjax_kernels.densities.dynamics import AR1, Factors, LevelSummary, Sites
from svjax_kernels.densities.priors import Space
from svjax_kernels.densities.sv import Series, SVLaw
from svjax_kernels.elementary import log
from svjax_kernels.pytrees import Params, pytree, static

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class Guide(NamedTuple):
    """Sites in h itself, with how their pull moves with the error law's parameters."""

    precision: Array
    pull: Array
    shock_intercept: Array
    shock_slope: Array
    pull_slopes: Array  # (feature, day)
    features: Array
    level: LevelSummary


@pytree
class SVTarget:
    law: SVLaw = static()
    space: Space
    series: Series

    @property
    def latent_shapes(self) -> tuple[tuple[int, ...], ...]:
        return (self.series.y.shape,) * self.law.dynamics.factors

    @property
    def autoregression(self) -> AR1:
        """The dynamics, for the samplers that take no others."""
        assert isinstance(self.law.dynamics, AR1)
        return self.law.dynamics

    @property
    def _maps_level(self) -> bool:
        return "mu" in self.space.names and not any(self.space.prior("mu").bounded)

    def _features(self, params: Params) -> Params:
        straight = self.law.errors.straighten(params)
        return {name: straight[name] for name in self.law.errors.parameters if name in self.space.names}

    def parameters(self, guide: Guide, theta: Array) -> tuple[Params, Array]:
        params, log_prior = self.space.constrain(theta)
        if not self._maps_level:
            return params, log_prior
        # μ's spread grows as φ nears 1, so its coordinate counts conditional standard deviations.
        prior = self.space.prior("mu")
        estimate, variance = self.law.dynamics.level(params, guide.level)
        precision = 1 / variance + 1 / prior.spread**2
        mean = (estimate / variance + prior.median / prior.spread**2) / precision
        mu = mean + params["mu"] / jnp.sqrt(precision)
        log_prior += prior.log_density(mu) - prior.log_density(params["mu"]) - 0.5 * jnp.log(precision)
        return {**params, "mu": mu}, log_prior

    def _sites(self, guide: Guide, params: Params) -> Sites:
        mu = params["mu"]
        pull = guide.pull - guide.precision * mu
        for row, change in enumerate(ravel_pytree(self._features(params))[0] - guide.features):
            pull += change * guide.pull_slopes[row]
        intercept = guide.shock_intercept + guide.shock_slope * mu
        return Sites(guide.precision, pull, intercept, guide.shock_slope, self.law.moves(self.series))

    def path(self, guide: Guide, params: Params, latent: tuple[Array, ...]) -> tuple[Factors, Array]:
        """The factors that the latent coordinates stand for, and the log Jacobian."""
        return self.law.dynamics.transport(params, self._sites(guide, params), latent)

    def log_density(self, guide: Guide, theta: Array, latent: tuple[Array, ...]) -> Array:
        params, log_prior = self.parameters(guide, theta)
        factors, log_jacobian = self.path(guide, params, latent)
        return log_prior + self.law.log_joint(params, self.series, factors) + log_jacobian

    def observe(self, key: Array, guide: Guide, theta: Array, latent: tuple[Array, ...]) -> dict[str, Array]:
        params, _ = self.parameters(guide, theta)
        return {"h": self.law.log_variance(params, self.path(guide, params, latent)[0])}

    def _summarise(self, h: Array, shock: Array) -> LevelSummary:
        observed = self.series.observed
        days = jnp.maximum(jnp.sum(observed), 1)
        first, last = jnp.argmax(observed), len(h) - 1 - jnp.argmax(observed[::-1])
        return LevelSummary(days, jnp.sum(observed * h) / days, h[first], h[last], jnp.sum(shock) / days)

    def first_guide(self, params: Params) -> tuple[Guide, Array]:
        y, observed = self.series.y, self.series.observed
        h = log(y * y + 0.5 * jnp.sum(y * y) / jnp.sum(observed))
        zeros = jnp.zeros_like(y)
        features = ravel_pytree(self._features(params))[0].astype(y.dtype)
        slopes = jnp.zeros((len(features), len(y)))
        guide = Guide(
            observed / 2, observed * h / 2, zeros, zeros, slopes, features, self._summarise(h, zeros)
        )
        return guide, self.space.unconstrain({**params, "mu": jnp.zeros(())} if self._maps_level else params)

    def refine_guide(self, guide: Guide, theta: Array) -> Guide:
        """Move the sites halfway to those that match the observations under the current surrogate."""
        params, _ = self.parameters(guide, theta)
        y, observed, mu = self.series.y, self.series.observed, params["mu"]
        sites = self._sites(guide, params)
        mean, variance = self.law.dynamics.moments(params, sites)
        # Wider quadrature would let one day of vague volatility swamp its own site.
        mean, spread = mean + mu, jnp.sqrt(jnp.clip(variance, 1e-8, 2.0))
        nodes = mean + spread * _NODES[:, None]
        features, unravel = ravel_pytree(self._features(params))
        features = features.astype(y.dtype)

        def scores(features: Array) -> Array:
            errors = self.law.errors
            moved = errors.straighten({**errors.straighten(params), **unravel(features)})
            return observed * jax.grad(lambda h: jnp.sum(self.law.return_log_density(moved, y, h)))(nodes)

        def average(values: Array) -> Array:
            return jnp.sum(_WEIGHTS[:, None] * values, axis=0)

        score = scores(features)
        # Stein's identity gives the mean curvature from first derivatives.
        precision = jnp.maximum(-average(score * _NODES[:, None]) / spread, 0)
        slopes = jax.jacfwd(lambda f: average(scores(f)))(features).T if len(features) else guide.pull_slopes
        shock = y * jnp.exp(-0.5 * mean + spread**2 / 8)
        return Guide(
            (guide.precision + precision) / 2,
            (sites.pull + guide.precision * mu + average(score) + precision * mean) / 2,
            (guide.shock_intercept + shock * (1 + mean / 2)) / 2,
            (guide.shock_slope - shock / 2) / 2,
            slopes,
            features,
            self._summarise(mean, shock),
        )
