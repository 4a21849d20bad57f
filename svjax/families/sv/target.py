"""The SV posterior with its path whitened by a Gaussian surrogate. docs/method.md derives it."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from svjax.families.sv.dynamics import AR1, Factors, LevelSummary, Sites
from svjax.families.sv.process import Mixing, SVProcess
from svjax_kernels.densities.errors import gamma_from_white
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Block, Space, mean_level
from svjax_kernels.elementary import LOG_2PI, log, log_add
from svjax_kernels.filters import hamilton, two_regimes
from svjax_kernels.linalg.recurrences import lag, lead
from svjax_kernels.mcmc.chain import Kernel
from svjax_kernels.mcmc.targets import USUAL_TURNS, Expansion, Latent, MapSample, State, Target
from svjax_kernels.platforms import stored
from svjax_kernels.pytrees import Params, pytree, static

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_DAYS_FOR_TWO_SHAPES = 4000
_POSITIVE = ("sigma", "mu_v", "m0", "m1")  # the beginnings of the names of scale parameters


class ReturnSites(NamedTuple):
    """The returns' sites in h itself, with how their information moves with the error law's parameters."""

    precision: Array
    information: Array
    shock_intercept: Array
    shock_slope: Array
    information_slopes: Array  # (feature, day)
    features: Array
    reference: Array  # the smoothed h
    regime_share: Array | None
    level: LevelSummary
    expansion: Expansion | None = None  # of the map in the parameters, to use in place of the sites
    volatility_jumps: Array | None = None


class Path(NamedTuple):
    factors: Factors
    mixing: Mixing
    log_density: Array  # by day: the map's log Jacobian, with the mixing variables' own density


def _average(at_nodes: Array) -> Array:
    return jnp.sum(_WEIGHTS[:, None] * at_nodes, axis=0)


def initial_path(series: Series) -> Array:
    """A first guess at h from the data alone."""
    return log(series.y**2 + 0.5 * jnp.sum(series.y**2) / jnp.sum(series.observed))


@pytree
class SVTarget(Target[ReturnSites]):
    process: SVProcess = static()
    space: Space
    series: Series
    regimes: Array | None = None  # held fixed between Gibbs steps; otherwise they are summed out
    parameterisation: str = static(default="transport")

    @property
    def latent_shapes(self) -> tuple[tuple[int, ...], ...]:
        return (self.series.y.shape,) * (self.process.dynamics.factors + len(self.process.mixing_names))

    @property
    def autoregression(self) -> AR1:
        return self.process.autoregression

    @property
    def usual_steps(self) -> int:
        if self.process.switching or self.process.jumps or not self.process.dynamics.has_close_map:
            return 8
        return 6 if len(self.process.errors.parameters) > 1 or self.process.measurement else 4

    def quarter_turns(self, sites: ReturnSites) -> Array | float:
        if (share := sites.regime_share) is not None:
            # The map takes the regimes as known. The less they are, the further the posterior reaches beyond it.
            return jnp.clip(
                45 * jnp.sum(self.series.live * share * (1 - share)) / jnp.sum(self.series.live), 1.3, 4.5
            )
        return (
            1.3
            if "shock" in self.process.mixing_names or not self.process.dynamics.has_close_map
            else USUAL_TURNS
        )

    @property
    def _maps_level(self) -> bool:
        # Volume pins μ to its own parameters along a straight line, which the map would bend.
        pinned = self.process.measurement is not None and self.process.measurement.relative
        is_free = "mu" in self.space.names and not any(self.space.prior("mu").bounded)
        return is_free and not pinned and self.parameterisation == "transport"

    def _features(self, params: Params) -> Params:
        straight = self.process.errors.straighten(params)
        names = self.process.errors.parameters + ("kappa", "sigma_jump") * self.process.jumps
        return {name: straight[name] for name in names if name in self.space.names}

    def parameters(self, sites: ReturnSites, theta: Array) -> tuple[Params, Array]:
        params, log_prior = self.space.constrain(theta)
        if not self._maps_level:
            return params, log_prior
        # μ's spread grows as φ nears 1, so its coordinate counts conditional standard deviations.
        prior = self.space.prior("mu")
        estimate, variance = self.process.dynamics.level(params, self.series, sites.level)
        white = self.space.anchored(params, -1)["mu"]
        if "w_means" in params:
            estimate -= mean_level(params) - white  # to the terms of the prior
        precision = 1 / variance + 1 / prior.spread**2
        mean = (estimate / variance + prior.median / prior.spread**2) / precision
        mu = mean + white / jnp.sqrt(precision)
        log_prior += prior.log_density(mu) - prior.log_density(white) - 0.5 * jnp.log(precision)
        return self.space.anchored({**self.space.anchored(params, -1), "mu": mu}, 1), log_prior

    def _information(self, sites: ReturnSites, params: Params) -> Array:
        information = sites.information
        for row, change in enumerate(ravel_pytree(self._features(params))[0] - sites.features):
            information += change * sites.information_slopes[row]
        return information

    def _centred_sites(self, sites: ReturnSites, params: Params, mixing: Mixing) -> Sites:
        series = self.series
        level = self.process.log_variance(params, (), sites.regime_share)
        precision = sites.precision
        information = self._information(sites, params)
        if (
            self.process.measurement is not None
            and series.measured is not None
            and series.has_measured is not None
        ):
            # A second measurement is too sharp for frozen sites, so these follow the parameters.
            slope, curvature = self.process.measurement.slope_and_curvature(
                params, series.measured, sites.reference
            )
            precision += series.has_measured * curvature
            information += series.has_measured * (slope + curvature * sites.reference)
        intercept = sites.shock_intercept + sites.shock_slope * level
        slope = sites.shock_slope
        if "shock" in mixing:
            stretch = jnp.sqrt(mixing["shock"] * (1 / self._typical_mixing(params)["shock"]))
            intercept = stretch * intercept
            slope = stretch * slope
        return Sites(
            precision,
            information - precision * level,
            intercept,
            slope,
            sites.reference - level,
            sites.volatility_jumps,
        )

    def _typical_mixing(self, params: Params) -> Mixing:
        return {name: shape - 0.25 for name, shape in self.process.mixing_shapes(params).items()}

    def path(self, sites: ReturnSites, params: Params, latent: tuple[Array, ...]) -> Path:
        """What the latent coordinates stand for."""
        count = self.process.dynamics.factors
        mixing = {}
        log_mixing = jnp.zeros(())
        for (name, shape), white in zip(
            self.process.mixing_shapes(params).items(), latent[count:], strict=True
        ):
            mixing[name], log_white = gamma_from_white(shape, white)
            log_mixing += log_white
        if self.parameterisation == "centred":
            factors = (latent[0] - mean_level(params), *latent[1:count])
            log_jacobian = jnp.zeros(())
        elif self.parameterisation == "non-centred":
            dynamics = self.process.dynamics
            white = jnp.stack(latent[:count])
            factors = dynamics.build(params, self.series, white[:, 0], tuple(map(lead, white)))
            # The path's own density gives way to its shocks'.
            log_jacobian = (
                -0.5 * jnp.sum(white**2 + LOG_2PI, 0) - dynamics.innovations(params, self.series, factors)[0]
            )
        elif sites.expansion is None:
            centred = self._centred_sites(sites, params, mixing)
            factors, log_jacobian = self.process.dynamics.transport(
                params, self.series, centred, latent[:count]
            )
        else:
            h, log_jacobian = sites.expansion.transport(self._map_inputs(params), latent[0])
            factors = (h - mean_level(params),)
        return Path(factors, mixing, log_jacobian + log_mixing)

    def in_coordinates(self, coordinates: str) -> Self:
        return replace(self, parameterisation=coordinates)

    def converted(
        self, coordinates: str, sites: ReturnSites, theta: Array, latent: Latent
    ) -> tuple[Array, Latent]:
        params = self.parameters(sites, theta)[0]
        dynamics = self.process.dynamics
        factors = self.path(sites, params, latent).factors
        mixing = latent[dynamics.factors :]
        if coordinates == "centred":
            return self.space.unconstrain(params), (factors[0] + mean_level(params), *factors[1:], *mixing)
        shocks = dynamics.innovations(params, self.series, factors)[1]
        units = dynamics.build(params, self.series, jnp.ones(len(shocks)), shocks)
        white = (lag(shock, x[0] / unit[0]) for shock, x, unit in zip(shocks, factors, units, strict=True))
        return self.space.unconstrain(params), (*white, *mixing)

    def coordinates(self, sites: ReturnSites, params: Params, h: Array) -> tuple[Array, Array]:
        """The inverse of `parameters` and `path`, for an autoregression with no mixing variables."""
        theta = self.space.unconstrain(params)
        if self._maps_level:
            place = self.space.where("mu")
            zero, one = (self.parameters(sites, theta.at[place].set(value))[0]["mu"] for value in (0.0, 1.0))
            theta = theta.at[place].set((params["mu"] - zero) / (one - zero))
        return theta, self.whitened(sites, params, h - mean_level(params), {})

    def whitened(self, sites: ReturnSites, params: Params, x: Array, mixing: Mixing) -> Array:
        """The coordinates of an autoregression's path, less mu."""
        return self.autoregression.surrogate(
            params, self.series, self._centred_sites(sites, params, mixing)
        ).whiten(x)

    @property
    def _mapping_blocks(self) -> list[Block]:
        unread = (*self.process.mean.parameters(True), "p00", "p11", "mu_jump")
        return [block for block in self.space.blocks if block.name not in unread]

    @property
    def map_input_size(self) -> int:
        """The map must depend on the parameters alone. With regimes or other dynamics the posterior is too wide."""
        one_factor = self.process.dynamics.is_first_order and not self.process.switching
        # Two shapes of the errors bend the map too far, unless many days pin them.
        one_factor &= len(self.process.errors.parameters) < 2 or len(self.series.y) > _DAYS_FOR_TWO_SHAPES
        return (one_factor and "shock" not in self.process.mixing_names) * sum(
            b.size for b in self._mapping_blocks
        )

    def _map_inputs(self, params: Params) -> Array:
        """The parameters that the map reads, on scales on which it is nearly quadratic."""

        def scaled(block: Block) -> Array:
            value = jnp.ravel({**params, "mu": mean_level(params), **self._features(params)}[block.name])
            return jnp.log(value) if block.name.startswith(_POSITIVE) else value

        return jnp.concatenate([scaled(block) for block in self._mapping_blocks])

    def sample_map(self, sites: ReturnSites, theta: Array) -> MapSample:
        params, _ = self.parameters(sites, theta)
        path = self.autoregression.surrogate(params, self.series, self._centred_sites(sites, params, {}))
        # The data hold h in place as μ moves, so h is smoother in the parameters than h - μ.
        return MapSample(
            self._map_inputs(params),
            (path.mean() + mean_level(params),),
            (path.link, path.log_determinants()),
        )

    def log_terms(self, sites: ReturnSites, theta: Array, latent: tuple[Array, ...]) -> tuple[Array, Array]:
        params, log_prior = self.parameters(sites, theta)
        params = stored(params)  # or every daily loop would work them out again
        factors, mixing, log_map = self.path(sites, params, latent)
        return log_prior, self.process.log_joint_terms(
            params, self.series, factors, mixing, self.regimes
        ) + log_map

    def _filtered_regimes(self, params: Params, factors: Factors, mixing: Mixing) -> Array:
        _, shocks = self.process.dynamics.innovations(params, self.series, factors)
        return self.process.filter_regimes(params, self.series, factors, mixing, shocks).filtered

    def draw_regimes(self, key: Array, sites: ReturnSites, theta: Array, latent: tuple[Array, ...]) -> Array:
        params, _ = self.parameters(sites, theta)
        return two_regimes.draw(
            key, params, self._filtered_regimes(params, *self.path(sites, params, latent)[:2])
        )

    def observe(
        self, key: Array, sites: ReturnSites, theta: Array, latent: tuple[Array, ...]
    ) -> dict[str, Array]:
        params, _ = self.parameters(sites, theta)
        return self.describe(key, params, *self.path(sites, params, latent)[:2])

    def describe(
        self, key: Array, params: Params, factors: Factors, mixing: Mixing | None = None
    ) -> dict[str, Array]:
        """The daily quantities of one draw, and under "end" the state that a forecast sets out from."""
        process = self.process
        series = self.series
        daily = {}
        regimes = None
        if mixing is None:
            mixing = process.draw_mixing(key, params, series.y.shape)
        if process.switching:
            filtered = self._filtered_regimes(params, factors, mixing)
            daily["regime 1"] = two_regimes.smooth(params, filtered)
            regimes = two_regimes.draw(key, params, filtered)
        h = process.log_variance(params, factors, regimes)
        if process.jumps:
            shocks = process.dynamics.innovations(params, series, factors)[1]
            daily["jump"] = process.jump_probabilities(params, series, h, mixing, shocks)
        return {
            "h": h,
            **daily,
            "end": ravel_pytree(process.last_day(params, series, factors, mixing, regimes))[0],
        }

    def _regimes_given(self, key: Array, params: Params, h: Array) -> Array:
        """Given the whole log variance they are a Markov chain, weighted by the shock that each pair implies."""
        process = self.process
        series = self.series
        dynamics = process.autoregression
        x = h - process.log_variance(params, (), jnp.arange(2.0)[:, None])
        high = jnp.stack([1 - params["p00"], params["p11"]])

        def log_weights(today: Array, tomorrow: Array) -> Array:
            step = lead(tomorrow) - dynamics.persistence(params) * today - dynamics.drift(params, series)
            shocks = step / params["sigma"]
            return (
                process.beside_shocks(process.day_densities(params, series, h, {}, (shocks,))) - shocks**2 / 2
            )

        pairs = jnp.moveaxis(jax.vmap(jax.vmap(log_weights, (None, 0)), (0, None))(x, x), 2, 0)
        weights = jnp.stack([1 - high, high], axis=1) * jax.nn.softmax(
            jnp.roll(pairs, 1, axis=0), axis=(1, 2)
        )
        share = two_regimes.stationary_share(params)
        first = jax.nn.softmax(
            jnp.log(jnp.stack([1 - share, share])) - x[:, 0] ** 2 / 2 / dynamics.first_variance(params)
        )
        filtered = hamilton.run_filter(jnp.zeros((len(h), 2)), weights, first)
        return hamilton.draw_regimes(key, filtered.log_filtered, weights)

    def describe_draw(self, key: Array, params: Params, h: Array) -> dict[str, Array]:
        """Only h, where that leaves the factors or the mixing variables of the last day open."""
        process = self.process
        h = h[:, 0]
        if process.dynamics.factors > 1 or (process.mixing_names and (process.switching or process.jumps)):
            return {"h": h}
        regime_key, key = jax.random.split(key)
        regimes = self._regimes_given(regime_key, params, h) if process.switching else None
        return {**self.describe(key, params, (h - process.log_variance(params, (), regimes),)), "h": h}

    def _summarise(self, h: Array, shock: Array) -> LevelSummary:
        observed = self.series.observed
        days = jnp.maximum(jnp.sum(observed), 1)
        first = jnp.argmax(observed)
        last = len(h) - 1 - jnp.argmax(observed[::-1])
        mean, mean_shock, *mean_w = (jnp.sum(observed * part) / days for part in (h, shock, *self.series.w))
        return LevelSummary(days, mean, h[first], h[last], mean_shock, tuple(mean_w))

    def first_sites(self, params: Params) -> tuple[ReturnSites, Array]:
        observed = self.series.observed
        h = initial_path(self.series._replace(y=self.process.mean.errors(params, self.series)))
        zeros = jnp.zeros_like(h)
        level = self._summarise(h, jnp.zeros_like(h))
        features = ravel_pytree(self._features(params))[0].astype(h.dtype)
        slopes = jnp.zeros((len(features), len(h)))
        share = zeros + 0.5 if self.process.switching else None
        sites = ReturnSites(
            observed / 2, observed * h / 2, zeros, zeros, slopes, features, zeros + level.mean, share, level
        )
        theta = self.space.unconstrain(params)
        return sites, theta.at[self.space.where("mu")].set(0) if self._maps_level else theta

    def refine_sites(self, sites: ReturnSites, theta: Array) -> ReturnSites:
        """Move the sites halfway to those that match the observations under the current surrogate."""
        params, _ = self.parameters(sites, theta)
        process = self.process
        series = self.series
        x, variance = process.dynamics.moments(params, series, self._centred_sites(sites, params, {}))
        mixing = self._typical_mixing(params)
        share = sites.regime_share
        mean = process.log_variance(params, (x,), share)
        # Wider quadrature would let one day of vague volatility swamp its own site.
        spread = jnp.sqrt(jnp.clip(variance, 1e-8, 2.0))
        nodes = mean + spread * _NODES[:, None]
        error = process.mean.errors(params, series, mean)
        features, unravel = ravel_pytree(self._features(params))
        features = features.astype(mean.dtype)

        def log_density(params: Params, h: Array) -> Array:
            return reduce(
                log_add, [branch.log_density for branch in process.branches(params, error, h, mixing)]
            )

        def scores(features: Array) -> Array:
            moved = process.errors.straighten({**process.errors.straighten(params), **unravel(features)})
            return series.observed * jax.grad(lambda h: jnp.sum(log_density(moved, h)))(nodes)

        score = scores(features)
        # Stein's identity gives the mean curvature from first derivatives.
        precision = jnp.maximum(-_average(score * _NODES[:, None]) / spread, 0)
        slopes = (
            jax.jacfwd(lambda f: _average(scores(f)))(features).T
            if len(features)
            else sites.information_slopes
        )
        branches = process.branches(params, error, nodes, mixing)
        total = log_density(params, nodes)
        shocks = process.leveraged_days(series) * sum(
            jnp.exp(branch.log_density - total) * branch.shock for branch in branches
        )
        shock = _average(shocks)
        shock_slope = _average(shocks * _NODES[:, None]) / spread
        level = self._summarise(mean_level(params) + x, shock)
        if share is not None:
            share = (share + two_regimes.smooth(params, self._filtered_regimes(params, (x,), mixing))) / 2
        return ReturnSites(
            (sites.precision + precision) / 2,
            (self._information(sites, params) + _average(score) + precision * mean) / 2,
            (sites.shock_intercept + shock - shock_slope * mean) / 2,
            (sites.shock_slope + shock_slope) / 2,
            slopes,
            features,
            sites.reference + jnp.clip(mean - sites.reference, -1, 1),
            share,
            level,
        )

    def with_regime_draws(self, kernel: Kernel) -> Kernel:
        return RegimeGibbs(kernel)


# Gibbs steps for the regimes of switching SV, between moves of a gradient sampler.


@pytree
class RegimeGibbs:
    inner: Any  # transport HMC or NUTS, on an `SVTarget`

    def step(self, key: Array, state: State) -> tuple[State, Params, dict[str, Array]]:
        regime_key, move_key = jax.random.split(key)
        mapped = self.inner.mapped
        position = state.position
        regimes = mapped.target.draw_regimes(
            regime_key, mapped.sites, mapped.theta(position), position.latent
        )
        mapped = replace(mapped, target=replace(mapped.target, regimes=regimes))
        # The target has changed, so the state's gradient is stale.
        return replace(self.inner, mapped=mapped).step(move_key, mapped.evaluate(position))

    def observe(self, key: Array, state: State) -> dict[str, Array]:
        return self.inner.observe(key, state)
