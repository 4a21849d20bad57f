"""What the Gibbs samplers of SV share: their state, their start, and the steps for the parameters.

The steps are those of Omori and Watanabe (2007, section 4.1). Each proposes from the conditional law under
a conjugate prior and corrects for the actual one, so under a conjugate prior it is a plain Gibbs step.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax.families.sv.target import SVTarget, initial_path
from svjax_kernels import random
from svjax_kernels.densities.motion import has_next_day
from svjax_kernels.densities.series import regress
from svjax_kernels.densities.space import Space, mean_level
from svjax_kernels.elementary import normal_log_density
from svjax_kernels.filters import scalar_kalman
from svjax_kernels.linalg.recurrences import lag, lead
from svjax_kernels.mcmc.metropolis import (
    LogDensity,
    TailoredProposal,
    metropolis,
    newton,
    scoring,
    until_accepted,
)
from svjax_kernels.pytrees import Params, pytree, static

_SHAPE_NEWTON_STEPS = 4
_SCORING_STEPS = 3


class GibbsState(NamedTuple):
    params: Params
    h: Array


def expand(
    target: SVTarget, params: Params, y: Array, observed: Array, h: Array
) -> tuple[Array, Array, Array]:
    """Each day's log likelihood ℓ(h), with ℓ′ and -ℓ″. Every error law here makes it concave."""

    def value_and_slope(h: Array) -> tuple[Array, Array]:
        return jax.jvp(
            lambda h: observed * target.process.return_log_density(params, y, h), (h,), (jnp.ones_like(h),)
        )

    (value, slope), (_, bend) = jax.jvp(value_and_slope, (h,), (jnp.ones_like(h),))
    return value, slope, jnp.maximum(-bend, 0)


def dispersed_start(target: SVTarget, key: Array, start: Params) -> GibbsState:
    """Parameters scattered about `start`, and a path that is plausible under them."""
    scatter_key, path_key = jax.random.split(key)
    theta = target.space.unconstrain(start)
    params, _ = target.space.constrain(
        theta + jax.random.uniform(scatter_key, theta.shape, minval=-1, maxval=1)
    )
    dynamics = target.autoregression
    precision = target.series.observed / 2
    information = precision * (
        initial_path(target.series._replace(y=target.process.mean.errors(start, target.series)))
        - mean_level(params)
    )
    gains = scalar_kalman.gains(
        dynamics.first_variance(params), params["phi"], params["sigma"] ** 2, precision
    )
    zero = jnp.zeros(())
    smoother = scalar_kalman.simulation_smoother(
        gains, zero, zero, scalar_kalman.predict(gains, zero, zero, information), information
    )
    return GibbsState(params, mean_level(params) + smoother.draw(path_key))


def _arrivals(target: SVTarget, params: Params, h: Array) -> Array:
    """Every day but the first, less what its regressors added."""
    return (h - regress(params, "gamma", target.series.w))[1:]


def _log_prior_of_mu(target: SVTarget, params: Params) -> Array | float:
    """Its default prior is on the mean log variance, so with regressors it bears on φ and γ too."""
    if "w_means" not in params or "mu" not in target.space.names:
        return 0.0
    return target.space.prior("mu").log_density_anywhere(target.space.anchored(params, -1)["mu"])


def _update_sigma(key: Array, target: SVTarget, params: Params, h: Array) -> Array:
    prior = target.space.prior("sigma")
    phi = params["phi"]
    x = h - params["mu"]
    conjugate = prior.family == "inverse-gamma" and prior.squared
    shape, scale = (prior.a, prior.width) if conjugate else (jnp.array(-0.5), jnp.array(0.0))
    squares = jnp.sum((_arrivals(target, params, x) - phi * x[:-1]) ** 2)
    count = len(h) - 1
    if target.autoregression.starts_stationary:
        squares = squares + (1 - phi**2) * (h[0] - mean_level(params)) ** 2
        count = count + 1
    draw_key, accept_key = jax.random.split(key)
    candidate = jnp.sqrt((scale + squares / 2) / random.gamma(draw_key, shape + count / 2, ()))

    def excess(sigma: Array) -> Array:
        return prior.log_density_anywhere(sigma) + (2 * shape + 1) * jnp.log(sigma) + scale / sigma**2

    return jnp.where(
        random.accept(accept_key, excess(candidate) - excess(params["sigma"])), candidate, params["sigma"]
    )


def _update_phi(key: Array, target: SVTarget, params: Params, h: Array) -> Array:
    """Chib and Greenberg's step: the regression proposes, and the prior and the first day decide."""
    prior = target.space.prior("phi")
    sigma = params["sigma"]
    x = h - params["mu"]
    squares = jnp.sum(x[:-1] ** 2)
    draw_key, accept_key = jax.random.split(key)
    estimate = jnp.sum(_arrivals(target, params, x) * x[:-1]) / squares
    candidate = random.truncated_normal(draw_key, estimate, sigma / jnp.sqrt(squares), prior.low, prior.high)

    def excess(phi: Array) -> Array:
        moved = {**params, "phi": phi}
        first_day = normal_log_density(h[0], mean_level(moved), target.autoregression.first_variance(moved))
        return prior.log_density_anywhere(phi) + first_day + _log_prior_of_mu(target, moved)

    return jnp.where(
        random.accept(accept_key, excess(candidate) - excess(params["phi"])), candidate, params["phi"]
    )


def _update_mu(key: Array, target: SVTarget, params: Params, h: Array) -> Array:
    prior = target.space.prior("mu")
    phi = params["phi"]
    variance = params["sigma"] ** 2
    first_precision = 1 / target.autoregression.first_variance(params)
    precision = 1 / prior.spread**2 + (len(h) - 1) * (1 - phi) ** 2 / variance + first_precision
    steps = jnp.sum(_arrivals(target, params, h) - phi * h[:-1])
    shift = params["mu"] - target.space.anchored(params, -1)["mu"]
    first = h[0] - (mean_level(params) - params["mu"])
    information = (
        (prior.median + shift) / prior.spread**2 + first_precision * first + (1 - phi) * steps / variance
    )
    draw_key, accept_key = jax.random.split(key)
    candidate = information / precision + random.normal(draw_key, ()) / jnp.sqrt(precision)

    def excess(mu: Array) -> Array:
        return prior.log_density_anywhere(mu - shift) - normal_log_density(
            mu - shift, prior.median, prior.spread**2
        )

    return jnp.where(
        random.accept(accept_key, excess(candidate) - excess(params["mu"])), candidate, params["mu"]
    )


def tail_proposal(
    target: SVTarget, params: Params, squared: Array, anchor: Params
) -> tuple[Space, LogDensity, TailoredProposal]:
    """For the error law's parameters given ε²: their space, their log density, and Asai's tailored proposal."""
    errors = target.process.errors
    space = target.space.only(errors.parameters, params)

    def log_density(theta: Array) -> Array:
        params, log_prior = space.constrain(theta)
        return log_prior + jnp.sum(target.series.observed * errors.log_density(params, jnp.sqrt(squared)))

    return space, log_density, newton(log_density, space.unconstrain(anchor), _SHAPE_NEWTON_STEPS)


def _update_regressors(key: Array, target: SVTarget, state: GibbsState, anchor: Params) -> Params:
    space = target.space.only(["gamma"], state.params)

    def log_density(theta: Array) -> Array:
        params, log_prior = space.constrain(theta)
        terms, _ = target.process.dynamics.innovations(params, target.series, (state.h - mean_level(params),))
        return log_prior + jnp.sum(terms) + _log_prior_of_mu(target, params)

    proposal = newton(log_density, space.unconstrain(anchor), 2)
    return space.constrain(metropolis(key, log_density, proposal, space.unconstrain(state.params))[0])[0]


def _update_mean(key: Array, target: SVTarget, state: GibbsState, anchor: Params) -> Params:
    """Asai's tailored step for the regression and the ARMA coefficients, here as one block."""
    process = target.process
    series = target.series
    space = target.space.only(process.mean.parameters(bool(series.x)), state.params)

    def terms(theta: Array) -> tuple[Array, Array]:
        params, log_prior = space.constrain(theta)
        return series.observed * process.return_log_density(
            params, process.mean.errors(params, series), state.h
        ), log_prior

    def log_density(theta: Array) -> Array:
        days, log_prior = terms(theta)
        return jnp.sum(days) + log_prior

    proposal = scoring(terms, space.unconstrain(anchor), _SCORING_STEPS)
    return space.constrain(metropolis(key, log_density, proposal, space.unconstrain(state.params))[0])[0]


def has_free_tails(target: SVTarget) -> bool:
    return any(name in target.space.names for name in target.process.errors.parameters)


def update_parameters(key: Array, target: SVTarget, state: GibbsState, anchor: Params) -> Params:
    """One pass over the free parameters given h. Newton's method sets out from `anchor`."""
    params = state.params
    keys = jax.random.split(key, 6)
    for place, (name, update) in enumerate(
        [("sigma", _update_sigma), ("phi", _update_phi), ("mu", _update_mu)]
    ):
        if name in target.space.names:
            params = {**params, name: update(keys[place], target, params, state.h)}
    if "gamma" in target.space.names:
        params = _update_regressors(keys[4], target, GibbsState(params, state.h), anchor)
    if set(target.process.mean.parameters(bool(target.series.x))) & set(target.space.names):
        params = _update_mean(keys[5], target, GibbsState(params, state.h), anchor)
    if has_free_tails(target):
        space, log_density, proposal = tail_proposal(
            target, params, target.process.mean.errors(params, target.series) ** 2 * jnp.exp(-state.h), anchor
        )
        params, _ = space.constrain(metropolis(keys[3], log_density, proposal, space.unconstrain(params))[0])
    return params


# The single-move sampler: each h_t by accept-reject under a log-normal bound (Asai 1998, section 2).

_NEWTON_STEPS = 3


@pytree
class SingleMoveKernel:
    target: SVTarget
    anchor: Params
    tries: int = static(default=20)

    def given_neighbours(self, params: Params, h: Array) -> tuple[Array, Array]:
        """The mean and variance of each h_t given the days on either side, before its return is seen."""
        phi = params["phi"]
        step_precision = 1 / params["sigma"] ** 2
        x = h - mean_level(params)
        first_precision = 1 / self.target.autoregression.first_variance(params)
        outgoing = jnp.where(has_next_day(len(h)), step_precision, 0)
        variance = 1 / (lag(outgoing, first_precision) + phi**2 * outgoing)
        drift = self.target.autoregression.drift(params, self.target.series)
        information = step_precision * lag(phi * x + drift) + phi * outgoing * (lead(x) - drift)
        return mean_level(params) + variance * information, variance

    def _update_days(self, key: Array, params: Params, h: Array, first: Array) -> tuple[Array, Array]:
        """Redraw every second day. Given the others they are independent, so they can move at once."""
        places = first + 2 * jnp.arange((len(h) + 1) // 2)
        series = self.target.series
        process = self.target.process
        columns = *self.given_neighbours(params, h), process.mean.errors(params, series), series.observed, h
        mean, variance, y, observed, current = (column.at[places].get(mode="clip") for column in columns)

        def climb(_: Array, point: Array) -> Array:
            _, slope, bend = expand(self.target, params, y, observed, point)
            return point + (variance * slope + mean - point) / (1 + variance * bend)

        # The tangent at any point bounds ℓ. Near the mode, as Watanabe suggests, it holds up on outliers too.
        point = lax.fori_loop(0, _NEWTON_STEPS, climb, mean)
        value, slope, _ = expand(self.target, params, y, observed, point)

        def attempt(key: Array) -> tuple[Array, Array]:
            draw_key, accept_key = jax.random.split(key)
            draws = mean + variance * slope + jnp.sqrt(variance) * random.normal(draw_key, mean.shape)
            gap = observed * process.return_log_density(params, y, draws) - value - slope * (draws - point)
            return draws, random.accept(accept_key, gap)

        draws, stuck = until_accepted(key, attempt, current, places < len(h), self.tries)
        return h.at[places].set(draws, mode="drop", unique_indices=True), jnp.sum(stuck)

    def step(self, key: Array, state: GibbsState) -> tuple[GibbsState, Params, dict[str, Array]]:
        keys = jax.random.split(key, 3)
        h, stuck = lax.scan(
            lambda h, half: self._update_days(half[0], state.params, h, half[1]),
            state.h,
            (keys[:2], jnp.arange(2)),
        )
        params = update_parameters(keys[2], self.target, GibbsState(state.params, h), self.anchor)
        return (
            GibbsState(params, h),
            self.target.space.free(params),
            {"acceptance_rate": 1 - jnp.sum(stuck) / len(h)},
        )

    def observe(self, key: Array, state: GibbsState) -> dict[str, Array]:
        return self.target.describe(key, state.params, (state.h - mean_level(state.params),))
