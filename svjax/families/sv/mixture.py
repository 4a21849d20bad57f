"""The mixture sampler of Kim, Shephard and Chib (1998), with leverage and t errors."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax.families.sv.gibbs import GibbsState, has_free_tails, tail_proposal
from svjax.families.sv.process import leverage_coupling
from svjax.families.sv.target import SVTarget
from svjax_kernels import random
from svjax_kernels.densities.errors import gamma_from_white, white_from_gamma
from svjax_kernels.densities.space import Space
from svjax_kernels.elementary import log
from svjax_kernels.filters import scalar_kalman
from svjax_kernels.linalg.recurrences import lag, lead
from svjax_kernels.mcmc.metropolis import LogDensity, TailoredProposal, chord, metropolis, newton
from svjax_kernels.platforms import select
from svjax_kernels.pytrees import Params, pytree, static

# Normal mixtures for log z², z standard normal (Omori and Watanabe 2007, tables 2 and 3).


class Component(NamedTuple):
    probability: float
    mean: float
    variance: float

    @property
    def size(self) -> float:
        """E|z| in this component. With e = log z² - mean, |z| is about size (1 + e/2): table 3's a and b."""
        return math.exp(self.mean / 2 + self.variance / 8)


MIXTURES = {
    # Kim, Shephard and Chib (1998)
    7: (
        Component(0.04395, 1.50746, 0.16735),
        Component(0.24566, 0.52478, 0.34023),
        Component(0.34001, -0.65098, 0.64009),
        Component(0.25750, -2.35859, 1.26261),
        Component(0.10556, -5.24321, 2.61369),
        Component(0.00002, -9.83726, 5.17950),
        Component(0.00730, -11.40039, 5.79596),
    ),
    # Omori, Chib, Shephard and Nakajima
    10: (
        Component(0.00609, 1.92677, 0.11265),
        Component(0.04775, 1.34744, 0.17788),
        Component(0.13057, 0.73504, 0.26768),
        Component(0.20674, 0.02266, 0.40611),
        Component(0.22715, -0.85173, 0.62699),
        Component(0.18842, -1.97278, 0.98583),
        Component(0.12047, -3.46788, 1.57469),
        Component(0.05591, -5.55246, 2.54498),
        Component(0.01575, -8.68384, 4.16591),
        Component(0.00115, -14.65000, 7.33342),
    ),
}

# The c of log(y² + c) that goes with each, as a share of the mean squared return.
OFFSETS = {7: 1e-3, 10: 1e-4}


# The mixture approximation to SV: linear and Gaussian once each day's component is known.


class Indicated(NamedTuple):
    """The data given the components: `measured` is h plus normal noise."""

    measured: Array
    precision: Array
    signed_size: Array  # the return's shock is about signed_size (1 + noise/2)


class AugmentedFilter(NamedTuple):
    """De Jong's (1991) augmented filter, whose predictions are `predicted` + μ `per_level`."""

    gains: scalar_kalman.Gains
    drift: Array
    predicted: Array
    per_level: Array
    log_likelihood: Array  # with h integrated out, and μ too if it is free
    level_mean: Array
    level_sd: Array


@pytree
class MixtureModel:
    target: SVTarget
    offset: Array
    components: int = static()

    def _log_squares(self, y: Array) -> Array:
        return log(y * y + self.offset)

    def weigh(self, params: Params, y: Array, h: Array) -> tuple[list[Array], Array]:
        """Each component's unnormalised probability, and each day's log of the exact density over the mixture's.

        `y` has normal errors: under t errors, it is the return over its mixing scale.
        """
        shock = y * jnp.exp(-0.5 * h)
        log_squared = self._log_squares(y) - h
        if leverage := self.target.process.dynamics.leverage:
            rho = params["rho"]
            x = h - params["mu"]
            step = (lead(x) - params["phi"] * x) * (1 / params["sigma"])
            stiffness = self.target.series.moves * (0.5 / (1 - rho**2))
        densities = []
        for component in MIXTURES[self.components]:
            noise = log_squared - component.mean
            exponent = math.log(component.probability / math.sqrt(component.variance)) - noise**2 * (
                0.5 / component.variance
            )
            if leverage:
                # Relative to the exact step's density, which keeps the exponent small.
                linear = jnp.copysign(component.size, y) * (1 + noise / 2)
                exponent += stiffness * ((step - rho * shock) ** 2 - (step - rho * linear) ** 2)
            densities.append(jnp.exp(exponent))
        exact = 0.5 * (log_squared - shock * shock)
        return densities, jnp.where(
            self.target.series.observed > 0, exact - log(sum(densities[1:], densities[0])), 0
        )

    def indicate(self, key: Array, params: Params, y: Array, h: Array) -> tuple[Array, Array]:
        """A draw of each day's component, and the log importance weight of (params, h)."""
        densities, log_weights = self.weigh(params, y, h)
        remaining = random.uniform(key, h.shape) * sum(densities[1:], densities[0])
        indicators = jnp.zeros(h.shape, jnp.int32)
        for density in densities[:-1]:
            remaining -= density
            indicators += remaining > 0
        return indicators, jnp.sum(log_weights)

    def given(self, y: Array, indicators: Array) -> Indicated:
        table = np.array([(c.mean, 1 / c.variance, c.size) for c in MIXTURES[self.components]]).T
        mean, precision, size = (
            jnp.asarray(column).at[indicators].get(mode="promise_in_bounds") for column in table
        )
        observed = self.target.series.observed
        return Indicated(self._log_squares(y) - mean, observed * precision, observed * jnp.copysign(size, y))

    def filter(self, params: Params, data: Indicated) -> AugmentedFilter:
        space = self.target.space
        phi = params["phi"]
        sigma = params["sigma"]
        slope = phi
        drift = jnp.zeros(())
        step_variance = sigma**2
        if self.target.process.dynamics.leverage:
            # Writing the noise as measured - h leaves the two equations with independent shocks.
            push = params["rho"] * sigma * data.signed_size
            slope = phi - push / 2
            drift = push * (1 + data.measured / 2)
            step_variance *= 1 - self.target.series.observed * params["rho"] ** 2
        gains = scalar_kalman.gains(
            self.target.autoregression.first_variance(params), slope, step_variance, data.precision
        )
        predicted = scalar_kalman.predict(gains, 0.0, drift, data.precision * data.measured)
        per_level = scalar_kalman.predict(gains, 1.0, 1 - phi, 0.0)
        free = "mu" in space.names
        centre = space.prior("mu").median if free else params["mu"]
        weight = data.precision * gains.shrink
        surprise = data.measured - predicted - centre * per_level
        log_likelihood = 0.5 * jnp.sum(log(gains.shrink) - weight * surprise * surprise)
        if not free:
            return AugmentedFilter(gains, drift, predicted, per_level, log_likelihood, centre, jnp.zeros(()))
        precision = 1 / space.prior("mu").width ** 2 + jnp.sum(weight * per_level * per_level)
        information = jnp.sum(weight * per_level * surprise)
        log_likelihood += 0.5 * (information**2 / precision - jnp.log(precision))
        return AugmentedFilter(
            gains,
            drift,
            predicted,
            per_level,
            log_likelihood,
            centre + information / precision,
            precision**-0.5,
        )

    def draw_level_and_path(
        self, key: Array, params: Params, data: Indicated, filtered: AugmentedFilter
    ) -> tuple[Params, Array]:
        level_key, path_key = jax.random.split(key)
        mu = filtered.level_mean + filtered.level_sd * random.normal(level_key, ())
        drift = filtered.drift + mu * (1 - params["phi"])
        predicted = filtered.predicted + mu * filtered.per_level
        smoother = scalar_kalman.simulation_smoother(
            filtered.gains, mu, drift, predicted, data.precision * data.measured
        )
        return {**params, "mu": mu}, smoother.draw(path_key)


# Random-walk Metropolis moves of each day's log variance, under the exact density of SV with leverage.

_PASSES = 4
_REACH = 3.0  # the widest step, in standard deviations of tomorrow's log variance given today's return


def log_terms(target: SVTarget, params: Params, y: Array, h: Array) -> Array:
    """Up to a constant. A day's term reads its own h and the next day's."""
    series = target.series
    dynamics = target.autoregression
    rho = params["rho"]
    x = h - params["mu"]
    shock = y * jnp.exp(-0.5 * h)
    (step,) = dynamics.innovations(params, series, (x,))[1]
    first = (jnp.arange(len(h)) == 0) * x * x / dynamics.first_variance(params)
    squares = series.observed * (h + shock * shock) + step * step + first
    return series.moves * leverage_coupling(shock, rho * step, rho**2) - 0.5 * squares


def walk_days(key: Array, target: SVTarget, params: Params, y: Array, h: Array) -> Array:
    """`y` has normal errors. Every second day moves at once, since those are independent given the rest."""
    reach = _REACH * params["sigma"] * jnp.sqrt(1 - params["rho"] ** 2)

    def one_pass(number: Array, path: tuple[Array, Array]) -> tuple[Array, Array]:
        h, terms = path
        step_key, accept_key = jax.random.split(jax.random.fold_in(key, number))
        moving = (jnp.arange(len(h)) + number) % 2 == 0
        proposed = jnp.where(moving, h + reach * (2 * random.uniform(step_key, h.shape) - 1), h)
        new_terms = log_terms(target, params, y, proposed)
        moved = moving & random.accept(accept_key, new_terms - terms + lag(new_terms - terms))
        return jnp.where(moved, proposed, h), jnp.where(moved | lead(moved, False), new_terms, terms)

    return lax.fori_loop(0, _PASSES, one_pass, (h, log_terms(target, params, y, h)))[0]


# The mixture sampler of Kim, Shephard and Chib, with leverage (Omori and Watanabe 2007, 4.2.2 and 5.1).
# A sweep is reversible for the approximate posterior. So accepting it with the ratio of the paper's importance
# weights makes it exact.

MOTION = ("phi", "sigma", "rho")
_NUTS_STEP_SIZE = 0.7  # in conditional standard deviations
_NUTS_MAX_DEPTH = 6
# Far out in a tail every tailored proposal can fail for hundreds of sweeps. A random walk finds the way back.
_WALK_SHARE = 0.05


class MixtureState(NamedTuple):
    params: Params
    h: Array
    scale: Array  # ε/z: one under normal errors
    indicators: Array
    log_weight: Array


@pytree
class MixtureKernel:
    model: MixtureModel
    anchor: Params
    typical: TailoredProposal  # the usual mode and curvature of (φ, σ, ρ) given the indicators
    newton_steps: Array
    correcting: Array  # off only early in the warm-up, where a poor start could hold the chain
    parameter_step: str = static()
    exact: bool = static()

    def init(self, key: Array, start: GibbsState, scale: Array | None = None) -> MixtureState:
        scale = jnp.ones_like(start.h) if scale is None else scale
        indicated = self.model.indicate(key, start.params, self.model.target.series.y / scale, start.h)
        return MixtureState(start.params, start.h, scale, *indicated)

    def _conditional(self, state: MixtureState) -> tuple[Space, Indicated, LogDensity]:
        space = self.model.target.space.only(MOTION, state.params)
        data = self.model.given(self.model.target.series.y / state.scale, state.indicators)

        def log_density(theta: Array) -> Array:
            params, log_prior = space.constrain(theta)
            return log_prior + self.model.filter(params, data).log_likelihood

        return space, data, log_density

    def gradient(self, state: MixtureState, theta: Array) -> Array:
        """Of the log density of (φ, σ, ρ) given the state's indicators, for the warm-up."""
        return jax.grad(self._conditional(state)[2])(theta)

    def _update_motion(
        self, key: Array, state: MixtureState
    ) -> tuple[Params, Indicated, AugmentedFilter, dict[str, Array]]:
        space, data, log_density = self._conditional(state)
        theta = space.unconstrain(state.params)
        stats = {}
        if space.size and self.parameter_step == "nuts":
            import blackjax

            # The indicators have changed the target, so BlackJAX's state is built afresh.
            covariance = self.typical.root @ self.typical.root.T
            nuts = blackjax.nuts(log_density, _NUTS_STEP_SIZE, covariance, max_num_doublings=_NUTS_MAX_DEPTH)
            moved, info = nuts.step(key, nuts.init(theta))
            theta = moved.position
            stats = {"parameter_acceptance_rate": info.acceptance_rate, "diverging": info.is_divergent}
        elif space.size:
            draw_key, accept_key, walk_key = jax.random.split(key, 3)
            walking = jnp.array(False)
            if self.parameter_step == "tailored":
                walking = random.uniform(walk_key, ()) < _WALK_SHARE
                proposal = chord(log_density, self.typical, jnp.where(walking, 0, self.newton_steps))
                proposal = proposal._replace(mode=jnp.where(walking, theta, proposal.mode))
            else:
                proposal = newton(log_density, self.typical.mode, self.newton_steps)

            # Not `tailored.metropolis`: keeping both filters spares the smoother a third.
            def assess(theta: Array) -> tuple[Array, tuple[Params, AugmentedFilter]]:
                params, log_prior = space.constrain(theta)
                filtered = self.model.filter(params, data)
                log_proposal = jnp.where(walking, 0, proposal.log_density(theta))  # a walk is symmetric
                return log_prior + filtered.log_likelihood - log_proposal, (params, filtered)

            old_excess, old = assess(theta)
            new_excess, new = assess(proposal.draw(draw_key))
            accepted = random.accept(accept_key, new_excess - old_excess)
            params, filtered = select(accepted, new, old)
            return params, data, filtered, {"parameter_acceptance_rate": accepted.astype(float)}
        params, _ = space.constrain(theta)
        return params, data, self.model.filter(params, data), stats

    def _update_tails(self, key: Array, state: MixtureState) -> tuple[Params, Array]:
        """New mixing scales, then ν. The scales follow ν in their normal coordinates, or they would pin it."""
        target = self.model.target
        params = state.params
        h = state.h
        error = target.series.y * jnp.exp(-0.5 * h)
        keys = jax.random.split(key, 3)

        def scale_of(params: Params, mixing: Array) -> Array:
            return jnp.sqrt((params["nu"] - 2 + error * error) / (2 * mixing))

        def remainder(params: Params, mixing: Array) -> Array:
            """Each day's log density, less the t law of ε and the gamma law of the mixing variable."""
            scale = scale_of(params, mixing)
            days = jnp.zeros_like(h)
            if target.process.dynamics.leverage:
                (step,) = target.process.dynamics.innovations(params, target.series, (h - params["mu"],))[1]
                rho = params["rho"]
                days += target.series.moves * leverage_coupling(error / scale, rho * step, rho**2)
            if not self.exact:
                # The chain then keeps the approximate posterior, for which the reported weights are right.
                days -= self.model.weigh(params, target.series.y / scale, h)[1]
            return days

        mixing = (params["nu"] - 2 + error * error) / (2 * state.scale**2)
        candidate = random.gamma(keys[0], (params["nu"] + 1) / 2, h.shape)
        mixing = jnp.where(
            random.accept(keys[1], remainder(params, candidate) - remainder(params, mixing)),
            candidate,
            mixing,
        )
        if has_free_tails(target):
            white = white_from_gamma((params["nu"] + 1) / 2, mixing)
            space, marginal, proposal = tail_proposal(target, params, error * error, self.anchor)

            def log_density(theta: Array) -> Array:
                params, _ = space.constrain(theta)
                mixing, log_white = gamma_from_white((params["nu"] + 1) / 2, white)
                return marginal(theta) + jnp.sum(log_white + remainder(params, mixing))

            params, _ = space.constrain(
                metropolis(keys[2], log_density, proposal, space.unconstrain(params))[0]
            )
            mixing, _ = gamma_from_white((params["nu"] + 1) / 2, white)
        return params, scale_of(params, mixing)

    def _exact_moves(self, key: Array, state: MixtureState) -> MixtureState | None:
        """Those that follow a sweep, if the model needs any. They leave the indicators stale."""
        walk_key, tails_key = jax.random.split(key)
        target = self.model.target
        moved = None
        # Under leverage the weights have a long tail, and a path that has a large one would hold the chain.
        if self.exact and target.process.dynamics.leverage:
            y = target.series.y / state.scale
            moved = state = state._replace(h=walk_days(walk_key, target, state.params, y, state.h))
        if target.process.errors.has_mixing:
            params, scale = self._update_tails(tails_key, state)
            moved = state._replace(params=params, scale=scale)
        return moved

    def step(self, key: Array, state: MixtureState) -> tuple[MixtureState, Params, dict[str, Array]]:
        target = self.model.target
        keys = jax.random.split(key, 5)
        params, data, filtered, stats = self._update_motion(keys[0], state)
        proposed = GibbsState(*self.model.draw_level_and_path(keys[1], params, data, filtered))
        moved = self.init(keys[2], proposed, state.scale)
        accepted = jnp.array(True)
        if self.exact:
            accepted = random.accept(
                keys[3], jnp.where(self.correcting, moved.log_weight - state.log_weight, 0)
            )
        old = GibbsState(state.params, state.h)
        if (later := self._exact_moves(keys[4], select(accepted, moved, state))) is not None:
            state = self.init(keys[2], GibbsState(later.params, later.h), later.scale)
        else:
            # The indicators are drawn afresh either way. After an acceptance, weighing has already done it.
            state = lax.cond(accepted, lambda: moved, lambda: self.init(keys[2], old))
        stats["acceptance_rate"] = accepted.astype(float)
        if not self.exact:
            stats["log_weight"] = state.log_weight
        return state, target.space.free(state.params), stats

    def observe(self, key: Array, state: MixtureState) -> dict[str, Array]:
        return self.model.target.describe(key, state.params, (state.h - state.params["mu"],))
