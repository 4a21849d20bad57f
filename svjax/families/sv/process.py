"""The joint law of returns and log variances, composed of a mean, an error law and a law of motion."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax.families.sv.dynamics import AR1, Dynamics, Factors
from svjax.families.sv.grid import Grid
from svjax.families.sv.measurements import Measurement
from svjax_kernels import random
from svjax_kernels.capabilities import Drawn
from svjax_kernels.densities.errors import normal_shock, t_mixing_variance
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import mean_level
from svjax_kernels.elementary import log, log_add, normal_log_density
from svjax_kernels.filters import scalar_kalman, two_regimes
from svjax_kernels.filters.daily import DailyProcess, Today
from svjax_kernels.linalg.recurrences import lead
from svjax_kernels.pytrees import Params

Mixing = dict[str, Array]


class Branch(NamedTuple):
    """One way in which a return can have come about: with a jump, or without."""

    log_density: Array
    shock: Array  # the mean of the leverage shock z, given the return
    shock_variance: Array | None  # and its variance, if it has any


class Simulated(NamedTuple):
    y: Array
    factors: Factors
    mixing: Mixing
    regimes: Array | None
    jumps: Array | None
    measured: Array | None


def leverage_coupling(
    shock: Array, expected: Array, explained: Array, shock_variance: Array | None = None
) -> Array:
    """log p(η | y) - log p(η), for the volatility shocks η of the day of a return whose shock is z.

    `expected` is ρ'η and `explained` is ρ'ρ. Any dynamics gain leverage by adding this term.
    """
    if shock_variance is None:
        misfit = (shock - expected) ** 2 * (1 / (1 - explained)) - shock * shock
        return -0.5 * (jnp.log1p(-explained) + misfit)
    rest = 1 - explained * (1 - shock_variance)
    return -0.5 * (
        log(rest) + (expected**2 * (1 - shock_variance) - 2 * expected * shock + explained * shock**2) / rest
    )


@dataclass(frozen=True)
class SVProcess(DailyProcess):
    dynamics: Dynamics
    switching: bool = False
    jumps: bool = False
    measurement: Measurement | None = None

    @property
    def autoregression(self) -> AR1:
        """The dynamics, for what takes only first-order ones."""
        return cast(AR1, self.dynamics)

    @property
    def mixing_names(self) -> tuple[str, ...]:
        """The gamma variables of t errors that cannot be integrated out: one for leverage, one for jumps."""
        needed = ("shock",) * self.dynamics.leverage + ("jump",) * self.jumps
        return needed if self.errors.has_mixing else ()

    def grid_refusal(self) -> str | None:
        if not self.dynamics.is_first_order:
            return "dynamics whose state is more than one number"
        return "arma together with in_mean" if self.mean.in_mean and self.mean.ar + self.mean.ma else None

    def grid(self, points: int, with_cdf: bool = False) -> Grid:
        return Grid(self, points, with_cdf)

    def quasi_likelihood(self) -> QuasiLikelihood:
        return QuasiLikelihood(self)

    def mixing_shapes(self, params: Params) -> Mixing:
        return {name: (params["nu"] + (name == "shock")) / 2 for name in self.mixing_names}

    def draw_mixing(self, key: Array, params: Params, shape: tuple[int, ...]) -> Mixing:
        shapes = self.mixing_shapes(params).items()
        return {
            name: random.gamma(jax.random.fold_in(key, i), a, shape) for i, (name, a) in enumerate(shapes)
        }

    def log_variance(self, params: Params, factors: Factors, regimes: Array | float | None = None) -> Array:
        h = sum(factors, mean_level(params))
        return h if regimes is None else h + params["mu_shift"] * regimes

    def _beside_jump(self, params: Params, h: Array, mixing: Mixing) -> Array:
        """The variance of the ordinary part of a return that has a jump."""
        return jnp.exp(h) * (t_mixing_variance(params["nu"], mixing["jump"]) if "jump" in mixing else 1)

    def branches(self, params: Params, error: Array, h: Array, mixing: Mixing) -> list[Branch]:
        standard = error * jnp.exp(-0.5 * h)
        log_density = self.errors.log_density(params, standard) - 0.5 * h
        shock = normal_shock(params, standard, mixing["shock"]) if "shock" in mixing else standard
        if not self.jumps:
            return [Branch(log_density, shock, None)]
        ordinary = self._beside_jump(params, h, mixing)
        kappa = params["kappa"]
        total = ordinary + params["sigma_jump"] ** 2
        jump = Branch(
            jnp.log(kappa) + normal_log_density(error, params["mu_jump"], total),
            jnp.sqrt(ordinary) * (error - params["mu_jump"]) / total,
            params["sigma_jump"] ** 2 / total,
        )
        return [Branch(jnp.log1p(-kappa) + log_density, shock, None), jump]

    def measured_log_density(self, params: Params, series: Series, h: Array) -> Array:
        if self.measurement is None or series.measured is None or series.has_measured is None:
            return jnp.zeros(())
        return series.has_measured * self.measurement.log_density(params, series.measured, h)

    def leveraged_days(self, series: Series) -> Array:
        """1 where a return is correlated with a shock to the volatility."""
        return series.moves

    def beside_returns(self, shocks: Array) -> Array:
        """The shocks out of each day, on the days of the returns that they are correlated with."""
        return shocks

    def beside_shocks(self, values: Array) -> Array:
        """The inverse of `beside_returns`."""
        return values

    def branch_densities(
        self, params: Params, series: Series, h: Array, mixing: Mixing, shocks: Factors
    ) -> list[Array]:
        branches = self.branches(params, self.mean.errors(params, series, h), h, mixing)
        if not self.dynamics.leverage:
            return [branch.log_density for branch in branches]
        rhos = self.dynamics.correlations(params)
        expected = reduce(
            jnp.add, [rho * self.beside_returns(shock) for rho, shock in zip(rhos, shocks, strict=True)]
        )
        explained = reduce(jnp.add, [rho * rho for rho in rhos])
        return [
            b.log_density
            + self.leveraged_days(series) * leverage_coupling(b.shock, expected, explained, b.shock_variance)
            for b in branches
        ]

    def day_densities(
        self, params: Params, series: Series, h: Array, mixing: Mixing, shocks: Factors
    ) -> Array:
        returns = reduce(log_add, self.branch_densities(params, series, h, mixing, shocks))
        return series.observed * returns + self.measured_log_density(params, series, h)

    def filter_regimes(
        self, params: Params, series: Series, factors: Factors, mixing: Mixing, shocks: Factors
    ) -> two_regimes.TwoRegimes:
        low, high = (
            self.day_densities(params, series, self.log_variance(params, factors, regime), mixing, shocks)
            for regime in (None, 1.0)
        )
        return two_regimes.run_filter(params, low, high)

    def log_joint_terms(
        self,
        params: Params,
        series: Series,
        factors: Factors,
        mixing: Mixing | None = None,
        regimes: Array | None = None,
    ) -> Array:
        """log p(y, factors | θ, mixing), by day. Jumps are summed out, and so are regimes unless given."""
        log_path, shocks = self.dynamics.innovations(params, series, factors)
        mixing = mixing or {}
        if self.switching and regimes is None:
            return (
                log_path + self.filter_regimes(params, series, factors, mixing, shocks).log_likelihood_terms
            )
        if regimes is not None:
            log_path += two_regimes.path_log_density(params, regimes, series.live) / len(regimes)
        h = self.log_variance(params, factors, regimes)
        return log_path + self.day_densities(params, series, h, mixing, shocks)

    def jump_probabilities(
        self, params: Params, series: Series, h: Array, mixing: Mixing, shocks: Factors
    ) -> Array:
        ordinary, jump = self.branch_densities(params, series, h, mixing, shocks)
        return jnp.where(series.observed > 0, jax.nn.sigmoid(jump - ordinary), params["kappa"])

    def draw_jumps(self, key: Array, params: Params, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
        """Which days have one, and what it adds to the return and to the volatility's shock."""
        key, size_key = jax.random.split(key)
        jumped = random.uniform(key, shape) < params["kappa"]
        return (
            jumped,
            jumped * (params["mu_jump"] + params["sigma_jump"] * random.normal(size_key, shape)),
            jnp.zeros(shape),
        )

    def _jump_moments(self, params: Params) -> tuple[Array, Array]:
        return params["mu_jump"], params["sigma_jump"] ** 2

    def _shocks_given(
        self, params: Params, shock: Array, shock_variance: Array | float, white: Array
    ) -> Factors:
        """η, given that z is N(shock, doubt). `white` has a row of standard normals for each factor."""
        if not self.dynamics.leverage:
            return tuple(white)
        rhos = self.dynamics.correlations(params)
        rest = 1 - (1 - shock_variance) * sum(rho * rho for rho in rhos)
        along = (
            sum(rho * row for rho, row in zip(rhos, white, strict=True))
            * (1 - shock_variance)
            / (1 + jnp.sqrt(rest))
        )
        return tuple(row + rho * (shock - along) for rho, row in zip(rhos, white, strict=True))

    def simulate(self, key: Array, params: Params, series: Series) -> Simulated:
        """On the days that `series` marks as observed, with its regressors."""
        keys = jax.random.split(key, 8)
        shape = series.y.shape
        count = self.dynamics.factors
        standard, shock = self.errors.sample(keys[0], params, shape)
        white = random.normal(keys[1], (count, *shape))
        is_paired = self.beside_shocks(self.leveraged_days(series))
        shocks = self._shocks_given(params, is_paired * self.beside_shocks(shock), 1 - is_paired, white)
        jumped = jnp.zeros(shape, bool)
        jumps = None
        if self.jumps:
            jumped, jumps, volatility_jumps = self.draw_jumps(keys[4], params, shape)
            shocks = (shocks[0] + volatility_jumps * lead(series.live), *shocks[1:])
        factors = self.dynamics.build(params, series, random.normal(keys[2], (count,)), shocks)
        regimes = two_regimes.simulate(keys[3], params, *shape) if self.switching else None
        h = self.log_variance(params, factors, regimes)
        error = jnp.exp(0.5 * h) * standard + (0 if jumps is None else jumps)
        mixing = self.draw_mixing(keys[6], params, shape)
        for name, unused in mixing.items():
            spread = params["nu"] - 2 + (name == "shock") * standard**2
            used = (series.observed > 0) & (jumped == (name == "jump"))
            mixing[name] = jnp.where(used, spread * (shock / standard) ** 2 / 2, unused)
        measured = self.measurement.sample(keys[7], params, h) if self.measurement else None
        return Simulated(
            self.mean.returns(params, series, h, error), factors, mixing, regimes, jumps, measured
        )

    def draw_series(self, key: Array, params: Params, series: Series) -> Drawn:
        run = self.simulate(key, params, series)
        return Drawn(run.y, self.log_variance(params, run.factors, run.regimes), run.measured)

    # One day at a time.

    def first_day(self, key: Array, params: Params, series: Series, size: int) -> Today:
        keys = jax.random.split(key, 3)
        regime = (
            random.uniform(keys[1], (size,)) < two_regimes.stationary_share(params)
            if self.switching
            else None
        )
        return {
            "memory": self.dynamics.first_memory(
                params, tuple(random.normal(keys[0], (self.dynamics.factors, size)))
            ),
            "regime": None if regime is None else regime.astype(float),
            "mixing": self.draw_mixing(keys[2], params, (size,)),
            "arma": (jnp.zeros(size),) * self.mean.order,
        }

    def last_day(
        self, params: Params, series: Series, factors: Factors, mixing: Mixing, regimes: Array | None
    ) -> Today:
        """The state of one particle on the series' last day, from a path."""
        memories = self.mean.memories(params, series, self.log_variance(params, factors, regimes))
        daily = jax.tree.map(
            lambda part: part[series.last_day], {"regime": regimes, "mixing": mixing, "arma": memories}
        )
        return {"memory": self.dynamics.last_memory(params, series, factors), **daily}

    def today_log_variance(self, params: Params, state: Today) -> Array:
        return self.log_variance(params, state["memory"][: self.dynamics.factors], state["regime"])

    def today_log_density(self, params: Params, state: Today, day: Series) -> Array:
        error, h = self.today_error(params, state, day)
        returns = reduce(
            log_add, [branch.log_density for branch in self.branches(params, error, h, state["mixing"])]
        )
        return jnp.where(day.observed > 0, returns, 0) + self.measured_log_density(params, day, h)

    def return_cdf(self, params: Params, error: Array, h: Array, mixing: Mixing) -> Array:
        ordinary = super().return_cdf(params, error, h, mixing)
        if not self.jumps:
            return ordinary
        sd = jnp.sqrt(self._beside_jump(params, h, mixing) + params["sigma_jump"] ** 2)
        return ordinary + params["kappa"] * (
            jax.scipy.special.ndtr((error - params["mu_jump"]) / sd) - ordinary
        )

    def today_moments(self, params: Params, state: Today, day: Series) -> tuple[Array, Array]:
        mean, variance = super().today_moments(params, state, day)
        if not self.jumps:
            return mean, variance
        kappa = params["kappa"]
        size, spread = self._jump_moments(params)
        return mean + kappa * size, variance + kappa * (spread + (1 - kappa) * size**2)

    def draw_error(self, key: Array, params: Params, state: Today, h: Array) -> Array:
        keys = jax.random.split(key, 3)
        ordinary = super().draw_error(keys[0], params, state, h)
        if not self.jumps:
            return ordinary
        sd = jnp.sqrt(self._beside_jump(params, h, state["mixing"]) + params["sigma_jump"] ** 2)
        jumped = random.uniform(keys[1], h.shape) < params["kappa"]
        return jnp.where(jumped, params["mu_jump"] + sd * random.normal(keys[2], h.shape), ordinary)

    def next_day(self, key: Array, params: Params, state: Today, day: Series, tomorrow: Series) -> Today:
        error, h = self.today_error(params, state, day)
        keys = jax.random.split(key, 4)
        first, *others = self.branches(params, error, h, state["mixing"])
        shock = first.shock
        shock_variance = jnp.zeros(())
        for jump in others:
            jumped = random.accept(keys[0], jump.log_density - log_add(first.log_density, jump.log_density))
            shock = jnp.where(jumped, jump.shock, shock)
            shock_variance = jumped * jnp.asarray(jump.shock_variance)
        white = random.normal(keys[1], (self.dynamics.factors, len(h)))
        shocks = self._shocks_given(
            params, day.observed * shock, jnp.where(day.observed > 0, shock_variance, 1), white
        )
        regime = state["regime"]
        if regime is not None:
            regime = (random.uniform(keys[2], h.shape) < two_regimes.following_share(params, regime)).astype(
                float
            )
        return {
            "memory": self.dynamics.next_memory(params, tomorrow, state["memory"], shocks),
            "regime": regime,
            "mixing": self.draw_mixing(keys[3], params, h.shape),
            "arma": self.mean.remember(params, state["arma"], error),
        }

    def typical_next_day(self, params: Params, state: Today, series: Series, day: Array) -> Today:
        error, h = self.today_error(params, state, series.on(day - 1))
        shock = self.branches(params, error, h, state["mixing"])[0].shock
        shocks = tuple(rho * shock for rho in self.dynamics.correlations(params))
        moved = {
            **state,
            "memory": self.dynamics.next_memory(params, series.on(day), state["memory"], shocks),
            "arma": self.mean.remember(params, state["arma"], error),
        }
        return lax.cond(day > 0, lambda: moved, lambda: state)


# Harvey, Ruiz and Shephard's quasi-likelihood of SV: the Kalman filter on log y², as if log ε² were normal.


@dataclass(frozen=True)
class QuasiLikelihood:
    process: SVProcess

    def log_likelihood_terms(self, params: Params, series: Series) -> Array:
        dynamics = self.process.autoregression  # type: ignore[attr-defined]
        shift, noise = self.process.errors.log_square_moments(params)  # type: ignore[attr-defined]

        z = log(jnp.where(series.observed > 0, series.y**2, 1)) - shift - mean_level(params)
        precision = series.observed / noise
        gains = scalar_kalman.gains(
            dynamics.first_variance(params), dynamics.persistence(params), params["sigma"] ** 2, precision
        )
        predicted = scalar_kalman.predict(gains, 0.0, dynamics.drift(params, series), precision * z)
        return series.observed * normal_log_density(z, predicted, gains.variance + noise)
