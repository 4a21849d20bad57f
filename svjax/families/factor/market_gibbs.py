"""The Gibbs sampler of the default portfolio model. Each step of a sweep is exact.

1. Every path moves with its μ, φ and σ by three steps of transport HMC, with its t summed out. The paths lie side by
   side in the processor's vectors, and each is accepted by itself.
2. The mixing variables are drawn, then each day's factors, and then each series' loadings given their constraint,
   with over-relaxation. Days with gaps add a Jacobian, which a Metropolis step corrects for.
3. Each factor is sheared against the others, and stretched against its loadings.
4. The market's parameters choose among several proposals, by Tjelmeland's (2004) rule.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax.families.factor.market import (
    DAY_NU,
    GJR_NAMES,
    OWN_NU,
    Observed,
    constrained,
    day_weights,
    market_log_density,
    market_mean,
    market_variances,
    path_motion,
    path_names,
)
from svjax.families.factor.process import Panel
from svjax_kernels import random
from svjax_kernels.adaptation.lanes import Lanes, Moments
from svjax_kernels.adaptation.sweeps import Shocks
from svjax_kernels.adaptation.warm_up import ADAPTATION_CHAINS, Window
from svjax_kernels.densities.errors import gamma_from_white, t_mixing_variance, white_from_gamma
from svjax_kernels.densities.motion import draw_paths, sum_over_paths
from svjax_kernels.densities.space import Space
from svjax_kernels.elementary import log
from svjax_kernels.linalg.small import solve_each, solve_lower, square_root, thin_product
from svjax_kernels.platforms import apart, as_part, batched, natively, prefers_associative, stored
from svjax_kernels.pytrees import Params, pytree

_FLOOR = 1e-12  # of a squared shock against its usual size, so that no log variance falls without bound
EARLIER_DRAWS = 400
_PROPOSALS = 11  # for the market's parameters
_PROPOSAL_NU = 4
_FIRST_MARKET_VARIANCE = 0.2
_SETTLING_ROUNDS = 8
# Adler's (1981) over-relaxation: a normal draw is centred so far beyond its mean, and has less noise.
_OVERSHOOT = 1.7
_NOISE = math.sqrt(1 - (_OVERSHOOT - 1) ** 2)


class MarketState(NamedTuple):
    params: Params
    h: Array  # (path, day), without d: the series' own, and then the factors' after the market
    factors: Array  # (factor, day), over d. The first has the flat prior
    day_mixing: Array


class Earlier(NamedTuple):
    """An earlier fit to go on from. A first fit has blanks of the same shapes, so that both share their programs."""

    is_given: Array
    draws: Params  # of the free parameters. The first rows are its chains' last
    paths: Array  # those chains' whole log variances, as (chain, path, day)


class _Regression(NamedTuple):
    """Each series on the factors, and on 1/d if `const` is free. The priors are (regressor, series)."""

    coefficients: Array
    regressors: Array  # (regressor, day)
    prior_mean: Array
    prior_precision: Array


def _grams(rows: Array, weights: Array) -> Array:
    """The sums over n of rows[i, n] rows[j, n] weights[n, s], as (i, j, s)."""
    first, second = np.triu_indices(len(rows))
    places = np.zeros((len(rows), len(rows)), int)
    places[first, second] = places[second, first] = np.arange(len(first))
    return thin_product(rows[first] * rows[second], weights)[places]


@pytree
class MarketSweep:
    space: Space
    series: Panel
    earlier: Earlier
    # `started` fills in these.
    observed: Any = None
    lanes: Any = None
    market_moments: Any = None
    betas: Any = None  # about the posterior's

    @property
    def latent_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((self.earlier.paths[0].size,),)

    @property
    def _is_seen(self) -> Array:
        return jnp.minimum(sum_over_paths(self.series.observed), 1)

    @property
    def _inverse_scale(self) -> Array:
        return stored(jnp.exp(-self.observed.log_scale / 2))

    def _all(self, params: Params) -> Params:
        return {**self.space.fixed, **params}

    # Starting and tuning.

    def started(self, params: Params) -> tuple[Self, tuple[Params, Array]]:
        """With a row of parameters and of paths for each chain to start from."""
        is_given, draws, paths = self.earlier
        draws = {name: jnp.where(is_given, values, params[name]) for name, values in draws.items()}
        every = jax.vmap(self._all)(draws)
        observed = Observed.of(params, self.series)
        thetas = jax.vmap(self._market_coordinates)(every)
        tuned = replace(
            self,
            observed=observed,
            lanes=Lanes.about(path_names(params), every, is_given),
            market_moments=Moments.of(thetas, jnp.where(is_given, 1e-4, _FIRST_MARKET_VARIANCE)),
            betas=every["loadings"][..., 0].mean(axis=0),
        )
        h = jnp.where(is_given, paths - observed.log_scale, path_motion(params).mu[:, None])
        return tuned, (jax.tree.map(lambda values: values[:ADAPTATION_CHAINS], draws), h)

    def dispersed(self, key: Array, starts: tuple[Params, Array], chain: Array) -> MarketState:
        keys = jax.random.split(key, 3)
        free, h = jax.tree.map(lambda rows: rows[chain % ADAPTATION_CHAINS], starts)
        params = self._all(free)
        spread = 1.0 - self.earlier.is_given
        motion = path_motion(params)
        h += spread * (draw_paths(keys[0], motion, h.shape[1]) - motion.mu[:, None])
        noise = 0.1 * jnp.exp(params["mu"] / 2)[:, None] * random.normal(keys[1], params["loadings"].shape)
        params["loadings"] = constrained({**params, "loadings": params["loadings"] + spread * noise})
        factors = jnp.zeros((params["loadings"].shape[1], h.shape[1]))
        state = MarketState(
            params, h, factors.at[0].set(self.observed.market * self._inverse_scale), 1 + 0 * h[0]
        )

        def settle(state: MarketState, key: Array) -> tuple[MarketState, None]:
            mixing_key, key = jax.random.split(key)
            weights = self._draw_precisions(mixing_key, h, self._shocks(state))
            return state._replace(factors=self._draw_factors(key, params, weights)), None

        state = lax.scan(settle, state, jax.random.split(keys[2], _SETTLING_ROUNDS))[0]
        return state._replace(params=self.space.free(params))

    def adapted(self, window: Window) -> Self:
        coordinates, chances, thetas = window.stats["coordinates"]
        return replace(
            self,
            lanes=self.lanes.adapted(window, coordinates, chances),
            market_moments=self.market_moments.blended(window, thetas),
            betas=window.mean(window.params["loadings"][..., 0]).mean(axis=0),
        )

    # The rest, given the market.

    def _scaled_returns(self, params: Params) -> Array:
        const = params["const"][:, None] if "const" in params else 0
        return (self.series.y - const) * self._inverse_scale

    def _shocks(self, state: MarketState) -> Shocks:
        """Each path's, without the day's mixing variable."""
        params = state.params
        fitted = sum(
            column[:, None] * factor
            for column, factor in zip(params["loadings"].T, state.factors, strict=True)
        )
        own = (self._scaled_returns(params) - fitted) ** 2 + _FLOOR * params["residual_sizes"][:, None] ** 2
        squares = jnp.vstack([apart(own), state.factors[1:] ** 2 + _FLOOR])
        live = jnp.vstack([self.series.observed, jnp.broadcast_to(self._is_seen, state.factors[1:].shape)])
        return Shocks(apart(squares) / state.day_mixing, apart(live), float(OWN_NU))

    def _draw_precisions(self, key: Array, h: Array, shocks: Shocks) -> Array:
        """Each shock's, given its t's mixing variable. It is zero where there is no shock."""
        draws = random.chi_square(key, OWN_NU + 1, h.shape)
        return shocks.live * draws / ((OWN_NU - 2) * jnp.exp(h) + shocks.squares)

    def _draw_day_mixing(self, key: Array, mixing: Array, shocks: Shocks, precisions: Array) -> Array:
        """Its gamma variable is proposed by Wilson and Hilferty's cube, which unlike an exact draw needs no loop."""
        key, accept_key = jax.random.split(key)
        squares = mixing * sum_over_paths(precisions * shocks.squares)
        shape = (DAY_NU + sum_over_paths(shocks.live)) / 2
        present = t_mixing_variance(DAY_NU, mixing, squares)  # the map is its own inverse
        whites = jnp.stack([white_from_gamma(shape, present), random.normal(key, mixing.shape)])
        gammas, log_densities = gamma_from_white(shape, apart(whites))
        excess = log_densities + whites**2 / 2
        is_taken = random.accept(accept_key, excess[1] - excess[0])
        return jnp.where(is_taken, t_mixing_variance(DAY_NU, gammas[1], squares), mixing)

    def _draw_factors(self, key: Array, params: Params, precisions: Array) -> Array:
        loadings = params["loadings"].T
        own, shared = jnp.split(precisions, [loadings.shape[1]])
        # On an empty day nothing reads the factors, and any proper law serves.
        prior = jnp.pad(shared, ((1, 0), (0, 0))) + 1 - self._is_seen
        grams = _grams(loadings, apart(own)) + jnp.eye(len(loadings))[..., None] * prior
        information = thin_product(loadings, apart(own * self._scaled_returns(params)))[:, None]
        return solve_each(grams, information, random.normal(key, information.shape))[:, 0]

    def _regression(self, params: Params, factors: Array) -> _Regression:
        names = ["loadings", *(["const"] if "const" in self.space.names else [])]
        regressors = jnp.vstack([factors, *[self._inverse_scale] * (len(names) - 1)])

        def as_rows(values: list[Array]) -> Array:
            return jnp.column_stack([v + 0 * params[name] for v, name in zip(values, names, strict=True)]).T

        priors = [self.space.prior(name) for name in names]
        return _Regression(
            as_rows([params[name] for name in names]),
            regressors,
            as_rows([prior.origin for prior in priors]),
            as_rows([prior.width**-2 for prior in priors]),
        )

    def _day_weights(self) -> Array:
        """As (series, day)."""
        return jax.vmap(day_weights, (None, 1), 1)(self.space.fixed, self.series.observed)

    def log_jacobian(self, market_betas: Array) -> Array:
        """On a day with gaps the market's own beta, w_t'β, is not 1, and it enters that day's density."""
        return self._is_seen * log(jnp.abs(market_betas) + 1 - self._is_seen)

    def _jacobian_slopes(self) -> Array:
        """In each day's w_t'β, about its usual value. The proposals take in that line, and `_keeps` the rest."""
        return self._is_seen / (self.betas @ self._day_weights() + 1 - self._is_seen)

    def _keeps(self, key: Array, present: Array, proposed: Array) -> Array:
        """Whether proposed values of each day's w_t'β are accepted."""
        line = self._jacobian_slopes() * (proposed - present)
        return random.accept(key, jnp.sum(self.log_jacobian(proposed) - self.log_jacobian(present) - line))

    def _draw_coefficients(
        self, key: Array, params: Params, regression: _Regression, precisions: Array
    ) -> Array:
        """The change in each series' regression, conditioned on leaving every w'B as it is."""
        key, accept_key = jax.random.split(key)
        coefficients, regressors, prior_mean, prior_precision = regression
        size, count = coefficients.shape
        unit = jnp.eye(size)[..., None]
        own = apart(precisions[:count])
        grams = _grams(regressors, own.T)
        explained = jnp.sum(grams[:, : params["loadings"].shape[1]] * params["loadings"].T, axis=1)
        information = thin_product(regressors, apart(own * self._scaled_returns(params)).T) - explained
        information += prior_precision * (prior_mean - coefficients)
        information = information.at[0].add(self._day_weights() @ self._jacobian_slopes())
        noise = jnp.pad(_NOISE * random.normal(key, (size, 1, count)), ((0, 0), (0, size), (0, 0)))
        sides = jnp.hstack([_OVERSHOOT * information[:, None], jnp.broadcast_to(unit, grams.shape)])
        solved = solve_each(grams + unit * prior_precision, sides, noise)
        change = solved[:, 0]
        covariances = solved[:, 1:]
        weights = params["market_weights"]
        pull = solve_each((covariances @ weights**2)[..., None], (change @ weights)[:, None, None])[:, 0]
        change -= weights * jnp.sum(covariances * pull, axis=1)
        present, step = thin_product(jnp.stack([coefficients[0], change[0]]), self._day_weights())
        return coefficients + self._keeps(accept_key, present, present + step) * change

    def _shear(self, key: Array, regression: _Regression, precisions: Array) -> _Regression:
        """Each factor gives up some of every other regressor, and their coefficients take it up. No fit changes."""
        size = len(regression.coefficients)
        tilt = self._day_weights() @ self._jacobian_slopes()

        def shear(now: _Regression, row: tuple[Array, ...]) -> tuple[_Regression, None]:
            key, place, precision = row
            key, accept_key = jax.random.split(key)
            coefficients, regressors, prior_mean, prior_precision = now
            is_other = jnp.arange(size) != place
            loads = coefficients[place]
            gram = _grams(regressors, precision[:, None])[..., 0]
            information = gram[place] + (prior_precision * (prior_mean - coefficients)) @ loads
            information = is_other * information.at[0].add(tilt @ loads)
            gram = gram * is_other * is_other[:, None] + jnp.diag(prior_precision @ loads**2 + ~is_other)
            noise = _NOISE * random.normal(key, (size, 1, 1))
            amounts = (
                is_other * solve_each(gram[..., None], _OVERSHOOT * information[:, None, None], noise).ravel()
            )
            present, step = thin_product(
                jnp.stack([coefficients[0], amounts[0] * loads]), self._day_weights()
            )
            amounts *= self._keeps(accept_key, present, present + step)
            moved = coefficients + amounts[:, None] * loads, regressors.at[place].add(-amounts @ regressors)
            return _Regression(*moved, prior_mean, prior_precision), None

        rows = jax.random.split(key, len(precisions)), 1 + jnp.arange(len(precisions)), precisions
        return lax.scan(shear, regression, rows)[0]

    def _stretch(self, key: Array, state: MarketState) -> MarketState:
        """Each factor shrinks, with its log variance and that path's mean, as its loadings grow."""
        key, accept_key = jax.random.split(key)
        params = state.params
        count = len(params["loadings"])
        squares = jnp.sum((params["loadings"] / self.space.prior("loadings").width) ** 2, axis=0)[1:]
        step = 2 * random.normal(key, squares.shape) / np.sqrt(2 * count + 8)
        prior = self.space.prior("factor_mu")
        lowered = params["factor_mu"] - 2 * step
        log_ratio = (count - 1) * step - squares * jnp.expm1(2 * step) / 2
        log_ratio += prior.log_densities(lowered) - prior.log_densities(params["factor_mu"])
        step *= random.accept(accept_key, log_ratio) & (lowered > prior.low) & (lowered < prior.high)
        growth = jnp.exp(jnp.pad(step, (1, 0)))
        moved = {"loadings": params["loadings"] * growth, "factor_mu": params["factor_mu"] - 2 * step}
        h = state.h - 2 * jnp.pad(step, (count, 0))[:, None]
        return state._replace(params=params | moved, h=h, factors=state.factors / growth[:, None])

    # The market.

    def _market_coordinates(self, params: Params) -> Array:
        """The last is the market's mean if that is free, in about five of its standard errors."""
        theta = self.space.only(GJR_NAMES, params).unconstrain(params)
        return (
            jnp.append(theta, market_mean(params) / self._mean_unit) if "const" in self.space.names else theta
        )

    @property
    def _mean_unit(self) -> Array:
        return jnp.sqrt(25 * self.space.fixed["market_variance"] / jnp.sum(self.series.live))

    def _market_at(self, params: Params, theta: Array) -> tuple[Params, Array]:
        """And the log posterior. A change in the market's mean goes to each `const` by its beta."""
        space = self.space.only(GJR_NAMES, params)
        moved, log_density = space.constrain(theta[: space.size])
        if "const" in self.space.names:
            moved["const"] += params["loadings"][:, 0] * (theta[-1] * self._mean_unit - market_mean(params))
            log_density += self.space.prior("const").log_density(moved["const"])
        moved = {**moved, **stored(space.free(moved))}
        errors = self.observed.market - market_mean(moved)
        terms = market_log_density(moved, errors, market_variances(moved, errors, self._is_seen))
        return moved, log_density + terms @ self._is_seen

    def _draw_market(self, key: Array, state: MarketState) -> MarketState:
        """One of several proposals, by Tjelmeland's (2004) rule. They keep a t about the posterior."""
        params = state.params
        theta = self._market_coordinates(params)
        if not (size := len(theta)):
            return state
        keys = jax.random.split(key, 4)
        memory = 0.2 + 0.75 * random.uniform(keys[3], ())
        centre, covariance = self.market_moments
        root = square_root(covariance)
        present = solve_lower(root, theta - centre)
        spread = jnp.sqrt(
            (_PROPOSAL_NU + present @ present) / random.chi_square(keys[0], _PROPOSAL_NU + size, ())
        )
        noise = spread * jnp.sqrt(1 - memory**2) * random.normal(keys[1], (_PROPOSALS + 1, size))
        between = memory * present + noise[0]
        points = jnp.vstack([present, memory * between + noise[1:]])
        thetas = centre + points @ root.T
        names = [name for name in (*GJR_NAMES, "const") if name in self.space.names]

        def weighed(theta: Array) -> tuple[Params, Array]:
            moved, log_density = self._market_at(params, theta)
            return {name: moved[name] for name in names}, log_density

        options, log_weights = batched(weighed, thetas)
        log_weights += (_PROPOSAL_NU + size) / 2 * jnp.log1p(jnp.sum(points**2, axis=1) / _PROPOSAL_NU)
        gumbels = -jnp.log(-jnp.log(random.uniform(keys[2], log_weights.shape)))
        choice = jnp.argmax(jnp.where(jnp.isfinite(log_weights), log_weights + gumbels, -jnp.inf))
        moved = params | {name: values[choice] for name, values in options.items()}
        shift = (market_mean(moved) - market_mean(params)) * self._inverse_scale
        return state._replace(params=moved, factors=state.factors.at[0].add(-shift))

    def _move_paths(self, key: Array, state: MarketState) -> tuple[MarketState, Array]:
        params, h, chances = self.lanes.move(key, self.space, state.params, state.h, self._shocks(state))
        return state._replace(params=params, h=h), chances

    def _shift_levels(
        self, key: Array, state: MarketState, shocks: Shocks, precisions: Array
    ) -> tuple[MarketState, Array]:
        """Each series' own log variance moves with its mean, given the mixing variables. Also the new precisions."""
        key, accept_key = jax.random.split(key)
        mu = state.params["mu"]
        days = jnp.maximum(jnp.sum(self.series.observed, axis=1), 1)
        squares = jnp.sum(precisions * shocks.squares, axis=1)[: len(mu)]
        best = jnp.log(squares / days)
        shifts = jnp.stack([0 * mu, best + jnp.sqrt(2 / days) * random.normal(key, mu.shape)])
        prior = self.space.prior("mu")
        excess = prior.log_densities(mu + shifts) - (days * shifts + squares * jnp.exp(-shifts)) / 2
        excess += days * (shifts - best) ** 2 / 4
        is_inside = (mu + shifts[1] > prior.low) & (mu + shifts[1] < prior.high)
        shift = jnp.where(random.accept(accept_key, excess[1] - excess[0]) & is_inside, shifts[1], 0)
        of_paths = stored(jnp.pad(shift, (0, len(state.h) - len(mu))))[:, None]
        moved = state._replace(params=state.params | {"mu": mu + shift}, h=state.h + of_paths)
        return moved, precisions * stored(jnp.exp(-of_paths))

    def _draw_regressions(self, key: Array, state: MarketState) -> MarketState:
        keys = jax.random.split(key, 7)
        shocks = self._shocks(state)
        precisions = apart(self._draw_precisions(keys[0], state.h, shocks))
        if "mu" in self.space.names:
            state, precisions = self._shift_levels(keys[1], state, shocks, precisions)
        day_mixing = self._draw_day_mixing(keys[2], state.day_mixing, shocks, precisions)
        precisions = apart(precisions / day_mixing)
        params = dict(state.params)
        count, size = params["loadings"].shape
        regression = self._regression(params, self._draw_factors(keys[3], params, precisions))
        regression = regression._replace(
            coefficients=self._draw_coefficients(keys[4], params, regression, precisions)
        )
        if size > 1:
            regression = self._shear(keys[5], regression, precisions[count:])
        params["loadings"] = regression.coefficients[:size].T
        if "const" in self.space.names:
            params["const"] = regression.coefficients[size]
        state = MarketState(params, state.h, regression.regressors[:size], day_mixing)
        return self._stretch(keys[6], state) if "factor_mu" in self.space.names else state

    def step(self, key: Array, state: MarketState) -> tuple[MarketState, Params, dict[str, Any]]:
        keys = jax.random.split(key, 3)
        state = state._replace(params=self._all(state.params))
        with natively(not prefers_associative()):
            state, chances = as_part(MarketSweep._move_paths)(self, keys[0], state)
            state = as_part(MarketSweep._draw_regressions)(self, keys[1], state)
            state = as_part(MarketSweep._draw_market)(self, keys[2], state)
        free = self.space.free(state.params)
        for_tuning = self.lanes.coordinates(state.params), chances, self._market_coordinates(state.params)
        stats = {"acceptance_rate": chances.mean(), "coordinates": for_tuning}
        return state._replace(params=free), free, stats

    def observe(self, key: Array, state: MarketState) -> dict[str, Array]:
        """The whole log variance of each of a day's shocks; and at the end those, and the state to forecast from."""
        params = self._all(state.params)
        errors = self.observed.market - market_mean(params)
        variances = market_variances(params, errors, self._is_seen)
        own, shared = jnp.split(state.h + self.observed.log_scale, [len(params["loadings"])])
        whole = jnp.vstack([own, log(variances), shared])
        last = jnp.sum(self.series.live > 0) - 1
        end = self.observed.end(params, errors[last], self._is_seen[last], variances[last], state.h[:, last])
        return {"h": whole, "end": jnp.append(whole[:, last], end)}
