"""Carrying the default portfolio model's log variances from day to day, for one draw of the parameters.

Particles collapse on a wide panel, so each path's belief is kept as a normal, which is an approximation. Given the
factors and the day's mixing variable the series are independent. Those few are drawn by importance sampling, and each
log variance is summed out by quadrature.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from svjax.families.factor.market import (
    DAY_NU,
    OWN_NU,
    Known,
    day_weights,
    market_log_density,
    market_mean,
    opening_parts,
    path_motion,
)
from svjax.families.factor.process import Panel
from svjax_kernels import random
from svjax_kernels.densities.errors import StudentTLaw, t_mixing_variance
from svjax_kernels.elementary import log
from svjax_kernels.linalg.small import ldl, product, solve_each, times
from svjax_kernels.pytrees import Params

_EM_STEPS = 6
_PROPOSALS = 32
_PROPOSAL_NU = 6
_FLATTENING = 0.7  # of the precision at the mode, since the errors' tails are heavy
_NODES = 5


class MarketBelief(NamedTuple):
    """Of the log variances without d."""

    mean: Array
    variance: Array
    known: Known

    def opening(self, key: Array) -> Array:
        h = self.mean + jnp.sqrt(self.variance) * random.normal(key, self.mean.shape)
        return jnp.append(h, jnp.stack(self.known))


class _Components(NamedTuple):
    """Each series' error, and each factor after the market, is `values` less `loads` times the factors."""

    values: Array
    loads: Array
    live: Array

    def precision(self, weights: Array) -> Array:
        empty = 1 - jnp.max(self.live)
        return product(self.loads.T * weights, self.loads) + empty * jnp.eye(self.loads.shape[1])


def _proposals(key: Array, components: _Components, h: Array) -> tuple[Array, Array, Array]:
    """Factors and log mixing variables from a t about their mode, which EM finds; and the log density of each."""
    values, loads, live = components
    count = jnp.sum(live)

    def improved(_: Array, point: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, weights, mixing = point
        information = times(loads.T, weights * values)
        factors = solve_each(components.precision(weights)[..., None], information[:, None, None]).ravel()
        squares = (values - times(loads, factors)) ** 2
        weights = live * (OWN_NU + 1) / ((OWN_NU - 2) * mixing * jnp.exp(h) + squares)
        gamma = (DAY_NU + jnp.maximum(count - len(factors), 0)) / 2
        return factors, weights, t_mixing_variance(DAY_NU, gamma, mixing * weights @ squares)

    first = jnp.zeros(loads.shape[1]), live * jnp.exp(-h), jnp.ones(())
    factors, weights, mixing = lax.fori_loop(0, _EM_STEPS, improved, first)
    precision = _FLATTENING * components.precision(weights)
    mixing_sd = lax.rsqrt(_FLATTENING * (DAY_NU / 2 + 0.3 * count))
    size = len(factors) + 1
    key, spread_key = jax.random.split(key)
    white = random.normal(key, (size, _PROPOSALS))
    white *= jnp.sqrt(_PROPOSAL_NU / random.chi_square(spread_key, _PROPOSAL_NU, (_PROPOSALS,)))
    noise = white[1:, :, None]
    drawn = factors[:, None] + solve_each(precision[..., None], 0 * noise, noise)[..., 0]
    constant = (
        gammaln((_PROPOSAL_NU + size) / 2)
        - gammaln(_PROPOSAL_NU / 2)
        - size / 2 * np.log(np.pi * _PROPOSAL_NU)
    )
    log_volume = jnp.log(mixing_sd) - jnp.sum(jnp.log(ldl(precision)[1])) / 2
    log_densities = -(_PROPOSAL_NU + size) / 2 * log(1 + jnp.sum(white**2, axis=0) / _PROPOSAL_NU)
    return drawn, jnp.log(mixing) + mixing_sd * white[0], constant - log_volume + log_densities


def learnt(key: Array, params: Params, belief: MarketBelief, day: Panel) -> tuple[MarketBelief, Array]:
    """The belief once a day is seen, and an unbiased estimate of that day's density under it, as a log."""
    weights = day_weights(params, day.observed)
    market = weights @ day.y
    log_scale = belief.known.log_scale(market**2)
    is_seen = jnp.max(day.observed)
    size = params["loadings"].shape[1]
    components = _Components(
        jnp.pad((day.y - params.get("const", 0)) * jnp.exp(-log_scale / 2), (0, size - 1)),
        jnp.vstack([params["loadings"], jnp.eye(size)[1:]]),
        jnp.append(day.observed, jnp.full(size - 1, is_seen)),
    )
    factors, log_mixing, log_proposals = _proposals(key, components, belief.mean)
    # From here on the axes are (node, path, proposal).
    squares = (components.values[:, None] - product(components.loads, factors)) ** 2 * jnp.exp(-log_mixing)
    nodes, node_weights = np.polynomial.hermite_e.hermegauss(_NODES)
    shifts = (nodes[:, None] * jnp.sqrt(belief.variance))[..., None]
    inverse_sds = jnp.exp(-(belief.mean[:, None] + shifts) / 2)
    masses = (node_weights / node_weights.sum())[:, None, None] * inverse_sds
    masses /= (1 + squares * inverse_sds**2 / (OWN_NU - 2)) ** ((OWN_NU + 1) // 2)
    totals = sum(masses)
    peak = StudentTLaw().log_density({"nu": jnp.asarray(OWN_NU, float)}, jnp.zeros(()))
    log_gamma = np.log(DAY_NU / 2 - 1) - log_mixing
    log_prior = DAY_NU / 2 * log_gamma - jnp.exp(log_gamma) - gammaln(DAY_NU / 2)
    log_weights = components.live @ (log(totals) + peak - log_mixing / 2) + log_prior - log_proposals
    shares = jax.nn.softmax(log_weights)
    shift, square = ((sum(masses * shifts**power) / totals) @ shares for power in (1, 2))
    rest = jax.nn.logsumexp(log_weights) - np.log(_PROPOSALS) - (jnp.sum(day.observed) - 1) * log_scale / 2
    jacobian = jnp.log(jnp.abs(weights @ params["loadings"][:, 0]) + 1 - is_seen)
    score = market_log_density(params, market - market_mean(params), belief.known.variance) + jacobian + rest
    after = MarketBelief(
        belief.mean + components.live * shift,
        jnp.where(components.live > 0, jnp.maximum(square - shift**2, belief.variance / 2), belief.variance),
        belief.known.after(params, day.y, day.observed),
    )
    return after, is_seen * score


@dataclass(frozen=True)
class MarketFilter:
    def _one_draw(self, key: Array, params: Params, end: Array, panel: Panel) -> tuple[MarketBelief, Array]:
        motion = path_motion(params)

        def step(
            belief: MarketBelief, row: tuple[Array, Panel]
        ) -> tuple[MarketBelief, tuple[MarketBelief, Array]]:
            key, day = row
            variance = motion.phi**2 * belief.variance + motion.sigma**2
            before = MarketBelief(motion.step(belief.mean, 0.0), variance, belief.known)
            after, score = learnt(key, params, before, day)
            return after, (before, score)

        h, known = opening_parts(end[-len(motion.mu) - 3 :])
        days = jax.random.split(key, len(panel.live)), jax.tree.map(jnp.transpose, panel)
        return lax.scan(step, MarketBelief(h, 0 * h, known), days)[1]

    def __call__(self, key: Array, params: Params, ends: Array, panel: Panel) -> tuple[MarketBelief, Array]:
        """As `FactorFilter`."""
        return jax.vmap(self._one_draw, (0, 0, 0, None))(
            jax.random.split(key, len(ends)), params, ends, panel
        )
