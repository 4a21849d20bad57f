"""The mixture sampler of Kim, Shephard and Chib, with leverage (Omori and Watanabe 2007, 4.2.2 and 5.1).

A sweep is reversible for the approximate posterior. So accepting it with the ratio of the paper's
importance weights makes it exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.densities.errors.student_t import gamma_from_white, white_from_gamma
from svjax_kernels.densities.space import Space
from svjax_kernels.platforms import select
from svjax_kernels.processes.sv import leverage_coupling
from svjax_kernels.pytrees import Params, pytree, static
from svjax_kernels.samplers import tailored
from svjax_kernels.samplers.sv_gibbs.day_walk import walk_days
from svjax_kernels.samplers.sv_gibbs.mixture_model import Filtered, Indicated, MixtureModel
from svjax_kernels.samplers.sv_gibbs.steps import GibbsState, has_free_tails, tail_proposal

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
    typical: tailored.Proposal  # the usual mode and curvature of (φ, σ, ρ) given the indicators
    newton_steps: Array
    correcting: Array  # off only early in the warm-up, where a poor start could hold the chain
    parameter_step: str = static()
    exact: bool = static()

    def init(self, key: Array, start: GibbsState, scale: Array | None = None) -> MixtureState:
        scale = jnp.ones_like(start.h) if scale is None else scale
        indicated = self.model.indicate(key, start.params, self.model.target.series.y / scale, start.h)
        return MixtureState(start.params, start.h, scale, *indicated)

    def _conditional(self, state: MixtureState) -> tuple[Space, Indicated, tailored.LogDensity]:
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
    ) -> tuple[Params, Indicated, Filtered, dict[str, Array]]:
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
                proposal = tailored.chord(log_density, self.typical, jnp.where(walking, 0, self.newton_steps))
                proposal = proposal._replace(mode=jnp.where(walking, theta, proposal.mode))
            else:
                proposal = tailored.newton(log_density, self.typical.mode, self.newton_steps)

            # Not `tailored.metropolis`: keeping both filters spares the smoother a third.
            def assess(theta: Array) -> tuple[Array, tuple[Params, Filtered]]:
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
                tailored.metropolis(keys[2], log_density, proposal, space.unconstrain(params))[0]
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
