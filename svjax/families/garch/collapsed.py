"""Path-dependent MS-GARCH with its regimes summed out by importance sampling.

A day's variance is a known part plus omega_shift (c + S), where S is its regime and c is what the earlier regimes have
left. The log density of the later days is smooth in c, so a backward pass finds it as a polynomial. The regimes are
then drawn forwards from nearly their posterior. Their exact density over that of the draw is an unbiased estimate of
the likelihood, however rough the polynomial is.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax.families.garch.regimes import PathTarget
from svjax_kernels import random
from svjax_kernels.adaptation.collapsed import Latent
from svjax_kernels.densities.space import Space
from svjax_kernels.elementary import log
from svjax_kernels.filters import two_regimes
from svjax_kernels.platforms import apart, stored
from svjax_kernels.pytrees import Params, in_float32, pytree

_NODES = 16
_ROOT_UNIT = 0.15


def _angles() -> np.ndarray:
    return np.pi * (np.arange(_NODES) + 0.5) / _NODES


def _is_alpha(space: Space) -> np.ndarray:
    is_alpha = np.zeros(space.size, bool)
    if "alpha" in space.names:
        is_alpha[space.where("alpha")] = True
    return is_alpha


@pytree
class _Chebyshev:
    """Polynomials in log(1 + c / unit), for c from 0 to where that is `span`."""

    unit: Array
    span: Array

    def nodes(self) -> Array:
        return self.unit * jnp.expm1(self.span * (1 + np.cos(_angles())) / 2)

    def weights(self, c: Array) -> Array:
        """Of the nodes' values, up to a factor, by the barycentric formula."""
        place = jnp.minimum(2 * jnp.log(1 + c / self.unit) / self.span - 1, 1)
        gaps = place[..., None] - np.cos(_angles()).astype(c.dtype)
        signed = (-1) ** np.arange(_NODES) * np.sin(_angles())
        return signed.astype(c.dtype) / jnp.where(gaps == 0, 1e-12, gaps)


@pytree
class SummedRegimes:
    target: PathTarget

    @classmethod
    def about(cls, target: Any, starts: Params) -> tuple[Self, Array]:
        path_target = PathTarget(target.process, target.space, target.series)
        thetas = jax.vmap(target.space.unconstrain)(starts)[::-1]
        return cls(path_target), jnp.where(_is_alpha(target.space), jnp.exp(thetas / 2) / _ROOT_UNIT, thetas)

    def parameters(self, theta: Array) -> tuple[Params, Array]:
        """alpha's coordinate is the root of its odds. Their log has a long, bent tail, where a chain would stick."""
        is_alpha = _is_alpha(self.target.space)
        logs = jnp.log(jnp.where(is_alpha, theta * _ROOT_UNIT, 1))
        params, log_prior = self.target.space.constrain(jnp.where(is_alpha, 2 * logs, theta))
        return params, log_prior - jnp.sum(logs)

    def _evidence(self, params: Params) -> tuple[_Chebyshev, Array]:
        """What each day and those after it add to the log odds of regime 1 on that day, as (day, node)."""
        process = self.target.process
        series = self.target.series
        known = process.variances(params, series, 0 * series.y)
        unit = jnp.sum(series.live) / (series.live @ (1 / known)) / (2 * params["omega_shift"])
        most = (params["alpha"] + params["beta"]) / (1 - params["beta"])
        polynomial = stored(_Chebyshev(unit, jnp.log1p(most / unit)))
        sums = stored(polynomial.nodes() + jnp.arange(2.0)[:, None])
        # From tomorrow's nodes to today's, as (whether today is observed, regime, tomorrow's node, today's).
        weights = polynomial.weights(process.links(params, jnp.arange(2.0))[:, None, None] * sums)
        moves = jnp.swapaxes(weights / jnp.sum(weights, axis=-1, keepdims=True), 2, 3)
        shares = two_regimes.following_share(params, jnp.arange(2.0))
        # Single precision serves a proposal.
        narrow, errors, known, observed, sums, moves, shares = apart(
            in_float32(
                (params, process.mean.errors(params, series), known, series.observed, sums, moves, shares)
            )
        )
        variances = known[:, None] + narrow["omega_shift"] * sums.ravel()
        logs = observed[:, None] * process.variance_log_density(narrow, errors[:, None], variances)

        def step(later: list[Array], day: tuple[Array, Array]) -> tuple[list[Array], Array]:
            logs, kind = day
            low, high = stored([logs[regime] + later[regime] @ moves[kind, regime] for regime in range(2)])
            level = jnp.maximum(low[0], high[0])
            summed = [two_regimes.update(share, low, high).log_likelihood_terms - level for share in shares]
            return summed, high - low

        days = apart(logs.astype(jnp.float32)).reshape(-1, 2, _NODES), observed.astype(int)
        evidence = lax.scan(step, [jnp.zeros(_NODES, jnp.float32)] * 2, days, reverse=True)[1]
        return in_float32(polynomial), jnp.clip(jnp.nan_to_num(evidence), -1e4, 1e4)

    def proposed(self, params: Params, hurdles: Array) -> tuple[Array, Array]:
        """Regime 1 wherever its log odds pass the logistic `hurdles`; and the log of the estimate of the likelihood."""
        process = self.target.process
        series = self.target.series
        polynomial, evidence = apart(self._evidence(params))
        first, after_low, after_high = stored(
            [
                jnp.log(share / (1 - share))
                for share in (two_regimes.stationary_share(params), 1 - params["p00"], params["p11"])
            ]
        )

        def step(carry: tuple[Array, Array], day: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
            left, prior_odds = carry
            evidence, hurdle, link = day
            weights = stored(polynomial.weights(left.astype(jnp.float32)))
            odds = prior_odds + weights @ evidence / (weights @ jnp.ones_like(weights))
            is_high = odds > hurdle
            return (link * (left + is_high), jnp.where(is_high, after_high, after_low)), odds

        days = apart((evidence, hurdles, process.links(params, series.observed)))
        odds = lax.scan(step, (0 * first, first), days)[1]
        regimes = apart((odds > hurdles).astype(float))
        against = (1 - 2 * regimes) * odds
        log_proposal = -series.live @ (jnp.maximum(against, 0) + log(1 + jnp.exp(-jnp.abs(odds))))
        return regimes, process.log_joint(params, series, regimes) - log_proposal

    def weigh(self, key: Array, theta: Array) -> tuple[Array, Callable[[], Latent]]:
        params, log_prior = stored(self.parameters(theta))
        uniforms = random.uniform(key, self.target.series.y.shape)
        regimes, log_likelihood = self.proposed(params, log(uniforms / (1 - uniforms)))
        return log_prior + log_likelihood, lambda: (regimes, jnp.array(False))

    def describe(self, key: Array, params: Params, path: Array) -> dict[str, Array]:
        return self.target.process.describe_path(params, self.target.series, path)
