"""The default portfolio model a day at a time, as forecasts and simulations take it."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from svjax.families.factor.days import Conditions, ShockLaw, drawn_days, series_returns
from svjax.families.factor.market import (
    DAY_NU,
    OWN_NU,
    SAME_DAY,
    Known,
    Observed,
    constrained,
    market_mean,
    market_shape,
    opening_parts,
    path_motion,
)
from svjax.families.factor.market_filter import MarketBelief, learnt
from svjax.families.factor.process import Panel
from svjax_kernels import random
from svjax_kernels.capabilities import Drawn
from svjax_kernels.densities.errors import SkewT, t_mixing_variance
from svjax_kernels.elementary import log, log_add
from svjax_kernels.pytrees import Params

_POINT_MASS = 1e-8  # the market's variance once it is drawn, as a share of what it was


@dataclass(frozen=True)
class MarketProcess:
    """A `DayProcess`, whose common variable is the market's standardised shock."""

    usual_common = 0.0

    def first_end(self, params: Params, h: Array) -> Array:
        return jnp.append(path_motion(params).mu, jnp.stack(Known.at_first(params)))

    def opened(self, key: Array, params: Params, end: Array) -> Array:
        motion = path_motion(params)
        h, known = opening_parts(end[-len(motion.mu) - 3 :])
        return jnp.append(motion.step(h, random.normal(key, h.shape)), jnp.stack(known))

    def closed(self, params: Params, opening: Array, law: ShockLaw, shocks: Array, y: Array) -> Array:
        h, known = opening_parts(opening)
        return jnp.append(h, jnp.stack(known.after(params, y, jnp.ones_like(y))))

    def _with_market(self, params: Params, rest: Array, market: Array) -> Array:
        count = len(params["loadings"])
        return jnp.concatenate([rest[:count], market[None], rest[count:]])

    def expected_variances(self, params: Params, opening: Array) -> Array:
        h, known = opening_parts(opening)
        log_scale = known.log_scale(known.variance + market_mean(params) ** 2)
        return self._with_market(params, jnp.exp(h + log_scale), known.variance)

    def draw_common(self, key: Array, params: Params, shape: tuple[int, ...]) -> Array:
        return SkewT().sample(key, market_shape(params), shape)[0]

    def law(self, key: Array, params: Params, opening: Array, common: Array) -> ShockLaw:
        own_key, day_key = jax.random.split(key)
        h, known = opening_parts(opening)
        own = t_mixing_variance(OWN_NU, random.chi_square(own_key, OWN_NU, h.shape) / 2)
        day = t_mixing_variance(DAY_NU, random.chi_square(day_key, DAY_NU, ()) / 2)
        error = common * jnp.sqrt(known.variance)
        scale = jnp.exp(known.log_scale((error + market_mean(params)) ** 2))
        variances = self._with_market(params, jnp.exp(h) * own * day, _POINT_MASS * known.variance)
        return ShockLaw(self._with_market(params, 0 * h, error), scale * variances)

    def propose_common(
        self, key: Array, params: Params, opening: Array, law: ShockLaw, conditions: Conditions
    ) -> tuple[Array, Array]:
        """Half come from the market's own law, and half from a Cauchy about the shock that the conditions point to."""
        keys = jax.random.split(key, 3)
        loads = conditions.loads[:, len(params["loadings"])] * jnp.sqrt(opening_parts(opening)[1].variance)
        weighted = law.solved(conditions, loads)
        precision = weighted @ loads + 0.25
        centre = weighted @ conditions.values / precision
        width = jnp.sqrt((1 + SAME_DAY * centre**2) / precision)
        near = centre + width * jnp.tan(jnp.pi * (random.uniform(keys[0], ()) - 0.5))
        common = jnp.where(random.uniform(keys[1], ()) < 0.5, near, self.draw_common(keys[2], params, ()))
        log_prior = SkewT().log_density(market_shape(params), common)
        log_near = -log(jnp.pi * width * (1 + ((common - centre) / width) ** 2))
        return common, log_prior - log_add(log_prior, log_near) + jnp.log(2)

    def draw_series(self, key: Array, params: Params, panel: Panel) -> Drawn:
        """The market weighs the series equally, and the constants that a fit takes from its panel follow `params`."""
        path_key, key = jax.random.split(key)
        betas = params["loadings"][:, 0]
        params = {
            **params,
            "market_weights": jnp.sign(betas) / jnp.sum(jnp.abs(betas)),
            "usual_betas": betas,
            "residual_sizes": jnp.sqrt(
                jnp.exp(params["mu"]) + jnp.sum(params["loadings"][:, 1:] ** 2, axis=1)
            ),
            "market_variance": params["market_omega"]
            / (1 - params["market_alpha"] - params["market_gamma"] / 2 - params["market_beta"]),
        }
        params["loadings"] = constrained(params)
        motion = path_motion(params)
        first = motion.mu + jnp.sqrt(motion.first_variance) * random.normal(path_key, motion.mu.shape)
        opening = jnp.append(first, jnp.stack(Known.at_first(params)))
        steps = drawn_days(self, key, params, opening, 0 * betas, len(panel.live))[1]
        return Drawn(steps.returns, jnp.log(steps.variances))

    # For ArviZ, given a fit's whole log variances.

    def as_paths(self, params: Params, h: Array) -> Array:
        return h

    def _openings(self, params: Params, panel: Panel, h: Array) -> Array:
        count = len(panel.y)
        observed = Observed.of(params, panel)
        known = observed.known._replace(variance=jnp.exp(h[count]))
        return jnp.vstack([jnp.delete(h, count, axis=0) - observed.log_scale, *known]).T

    def terms_given(self, params: Params, panel: Panel, h: Array) -> Array:
        """The factors are summed out by importance sampling."""

        def of_day(key: Array, opening: Array, day: Panel) -> Array:
            paths, known = opening_parts(opening)
            return learnt(key, params, MarketBelief(paths, 0 * paths, known), day)[1]

        keys = jax.random.split(jax.random.key(0), h.shape[1])
        return jax.vmap(of_day)(keys, self._openings(params, panel, h), jax.tree.map(jnp.transpose, panel))

    def replicate_given(self, key: Array, params: Params, panel: Panel, h: Array) -> Array:
        def of_day(key: Array, opening: Array) -> Array:
            keys = jax.random.split(key, 3)
            law = self.law(keys[0], params, opening, self.draw_common(keys[1], params, ()))
            return series_returns(params, law.draw(keys[2]))

        return jax.vmap(of_day)(jax.random.split(key, h.shape[1]), self._openings(params, panel, h))
