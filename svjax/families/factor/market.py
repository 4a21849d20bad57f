"""The default portfolio model: the market first, and the rest given the market.

    y_t = const + β (m_t - w'const) + d_t (I - β w')(L f_t + e_t),   w'β = 1,   w'L = 0

The market m = w'y is observed, and follows GJR with skew-t errors, so the panel cannot dilute it. Each factor f and
each series' error e is SV with t errors, and a day's share a mixing variable. The scale d is a known function of the
earlier days and of the day's market. Given m, this is factor SV on y/d whose first factor has a flat prior.

The loadings are [β, L]. A day's shocks are the series' own, the market's, and then the other factors'.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax.families.factor.process import Panel
from svjax_kernels.densities.errors import SkewT
from svjax_kernels.densities.motion import AR1Params, stationary
from svjax_kernels.elementary import log
from svjax_kernels.linalg.recurrences import carried_recurrence, lag
from svjax_kernels.pytrees import Params

OWN_NU = 5  # the degrees of freedom of each error and factor
DAY_NU = 20  # and of the mixing variable that a day's share
PATH_NAMES = (("mu", "phi", "sigma"), ("factor_mu", "factor_phi", "factor_sigma"))
GJR_NAMES = tuple(f"market_{name}" for name in ("omega", "alpha", "gamma", "beta", "nu", "skew"))

# The constants of d, which were chosen by quasi-likelihood on panels of stocks and currencies.
_PERSISTENCE = 0.97
_LEARNING = 0.25  # from the residuals of a wide panel
_HALF_LEARNING_WIDTH = 10  # series
_FROM_MARKET = 0.3  # the share of a rise in the market's recent log variance that passes to the rest
_RECENT_RATE = 0.1
_RECENT_ASYMMETRY = 0.6
SAME_DAY = 0.06  # the weight of the day's own squared market, in units of its recent variance


def path_names(params: Params) -> tuple[tuple[str, str, str], ...]:
    return PATH_NAMES[: 1 + ("factor_mu" in params)]


def path_motion(params: Params) -> AR1Params:
    by_role = zip(*path_names(params), strict=True)
    return stationary(*(jnp.concatenate([params[name] for name in names]) for names in by_role))


def market_mean(params: Params) -> Array | float:
    return params["market_weights"] @ params["const"] if "const" in params else 0.0


def day_weights(params: Params, observed: Array) -> Array:
    """The market's weights in the series that were observed, scaled so that it keeps its usual size."""
    weights = observed * params["market_weights"]
    total = weights @ params["usual_betas"]
    return weights / jnp.where(total > 0, total, 1)


def constrained(params: Params) -> Array:
    """The nearest loadings that have w'β = 1 and w'L = 0."""
    loadings = params["loadings"]
    gaps = jnp.eye(loadings.shape[1])[0] - params["market_weights"] @ loadings
    return loadings + params["usual_betas"][:, None] * gaps


# The market, by Glosten, Jagannathan and Runkle (1993). On a missing day its shock's terms take their expected values.


def _link_and_drive(params: Params, error: Array, is_seen: Array) -> tuple[Array, Array]:
    omega, alpha, gamma, beta = (params[name] for name in GJR_NAMES[:4])
    return beta + (1 - is_seen) * (alpha + gamma / 2), omega + is_seen * (
        alpha + gamma * (error < 0)
    ) * error**2


def market_variances(params: Params, errors: Array, is_seen: Array) -> Array:
    link, drive = _link_and_drive(params, errors, is_seen)
    return carried_recurrence(link, lag(drive, params["market_variance"]))


def market_shape(params: Params) -> Params:
    return {"nu": params["market_nu"], "skew": params["market_skew"]}


def market_log_density(params: Params, error: Array, variance: Array) -> Array:
    return SkewT().log_density(market_shape(params), error * lax.rsqrt(variance)) - log(variance) / 2


class Known(NamedTuple):
    """What the earlier days fix of a day."""

    variance: Array  # the market's
    level: Array  # log d², before the day's market
    recent: Array  # a quick average of the market's squares

    @classmethod
    def at_first(cls, params: Params) -> Known:
        return cls(params["market_variance"], 0 * params["market_variance"], params["market_variance"])

    def log_scale(self, market_square: Array) -> Array:
        """log d²."""
        return self.level + log((1 + SAME_DAY * market_square / self.recent) / (1 + SAME_DAY))

    def after(self, params: Params, y: Array, observed: Array) -> Known:
        """The level follows the residuals' score under a t, which is bounded, so one collapse cannot raise it far."""
        market = day_weights(params, observed) @ y
        count = jnp.sum(observed)
        is_seen = jnp.minimum(count, 1)
        link, drive = _link_and_drive(params, market - market_mean(params), is_seen)
        residuals = (y - params["usual_betas"] * market) / params["residual_sizes"]
        squares = residuals**2 * jnp.exp(-self.log_scale(market**2))
        score = (count > 1) * observed @ ((OWN_NU + 1) * squares / (OWN_NU - 2 + squares) - 1)
        news = market**2 * (1 - _RECENT_ASYMMETRY * jnp.sign(market)) + 0.01 * params["market_variance"]
        recent = self.recent + is_seen * _RECENT_RATE * (news - self.recent)
        level = _PERSISTENCE * self.level + _LEARNING * score / (count + _HALF_LEARNING_WIDTH)
        return Known(link * self.variance + drive, level + _FROM_MARKET * log(recent / self.recent), recent)


class Observed(NamedTuple):
    """What a panel's returns fix, whatever the parameters."""

    market: Array
    log_scale: Array
    known: Known  # of each day, but for its variance
    following: Known  # after the last live day, but for its variance

    @classmethod
    def of(cls, params: Params, panel: Panel) -> Observed:
        def step(known: Known, day: Panel) -> tuple[Known, tuple[Array, Array, Known]]:
            market = day_weights(params, day.observed) @ day.y
            later = known.after(params, day.y, day.observed)
            kept = jax.tree.map(lambda new, old: jnp.where(day.live > 0, new, old), later, known)
            return kept, (market, known.log_scale(market**2), known)

        following, days = lax.scan(step, Known.at_first(params), jax.tree.map(jnp.transpose, panel))
        return cls(*days, following)

    def end(self, params: Params, error: Array, is_seen: Array, variance: Array, h: Array) -> Array:
        """The state after the last day, on which the market had this error and variance."""
        link, drive = _link_and_drive(params, error, is_seen)
        return jnp.append(h, jnp.stack(self.following._replace(variance=link * variance + drive)))


def opening_parts(opening: Array) -> tuple[Array, Known]:
    """An opening is the log variances without d, and then the `Known`."""
    return opening[:-3], Known(*opening[-3:])
