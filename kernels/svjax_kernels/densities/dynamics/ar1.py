"""First-order autoregressions, with regressors in their step."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from svjax_kernels.densities.anchors import mean_push
from svjax_kernels.densities.dynamics.base import Dynamics, Factors, LevelSummary, Sites
from svjax_kernels.densities.series import Series, regress
from svjax_kernels.elementary import LOG_2PI, normal_log_density
from svjax_kernels.linalg.recurrences import lag, lead, linear_recurrence
from svjax_kernels.linalg.tridiagonal import GaussianPath, condition_autoregression, factorise
from svjax_kernels.platforms import stored
from svjax_kernels.pytrees import Params


def has_next_day(days: int) -> Array:
    return jnp.arange(days) < days - 1


def autoregression_terms(x: Array, steps: Array, sigma: Array, first_variance: Array) -> tuple[Array, Array]:
    """A zero-mean path's log density as a term a day, and its shocks. `steps` is what each next day adds by chance."""
    shocks = jnp.where(has_next_day(len(x)), steps, 0) * (1 / sigma)
    shared = normal_log_density(x[0], 0.0, first_variance) - (len(x) - 1) * (jnp.log(sigma) + 0.5 * LOG_2PI)
    return stored(shared / len(x)) - 0.5 * shocks * shocks, shocks


class AR1(Dynamics):
    """Stationary, and started from its stationary law."""

    is_first_order = True
    starts_stationary: ClassVar[bool] = True

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("mu", "phi", "sigma") + ("rho",) * self.leverage

    def persistence(self, params: Params) -> Array:
        return params["phi"]

    def first_variance(self, params: Params) -> Array:
        return params["sigma"] ** 2 / (1 - params["phi"] ** 2)

    def drift(self, params: Params, series: Series) -> Array:
        """What the regressors add to the step from each day to the next."""
        return lead(regress(params, "gamma", series.w) - mean_push(params)) if series.w else jnp.zeros(())

    def innovations(self, params: Params, series: Series, factors: Factors) -> tuple[Array, Factors]:
        (x,) = factors
        steps = lead(x) - self.persistence(params) * x - self.drift(params, series)
        terms, shocks = autoregression_terms(x, steps, params["sigma"], self.first_variance(params))
        return terms, (shocks,)

    def build(self, params: Params, series: Series, starts: Array, shocks: Factors) -> Factors:
        steps = params["sigma"] * shocks[0] + self.drift(params, series)
        drive = lag(steps, jnp.sqrt(self.first_variance(params)) * starts[0])
        return (linear_recurrence(self.persistence(params), drive),)

    def _same_day_surrogate(self, params: Params, series: Series, sites: Sites) -> GaussianPath:
        """Each step is then reach x[t+1] = phi x[t] + drift + noise."""
        sigma = params["sigma"]
        phi = self.persistence(params)
        rho = params["rho"]
        reach = 1 - sigma * rho * lead(sites.shock_slope)
        drift = self.drift(params, series) + sigma * rho * lead(sites.shock_intercept)
        weight = has_next_day(len(reach)) * (1 + lead(series.observed) * (rho**2 / (1 - rho**2))) / sigma**2
        return factorise(
            sites.precision + lag(weight * reach**2, 1 / self.first_variance(params)) + weight * phi**2,
            weight * reach * phi,
            sites.pull + lag(weight * reach * drift) - weight * phi * drift,
        )

    def surrogate(self, params: Params, series: Series, sites: Sites) -> GaussianPath:
        if self.same_day:
            return self._same_day_surrogate(params, series, sites)
        sigma = params["sigma"]
        slope = self.persistence(params)
        step_precision = 1 / sigma**2
        drift = self.drift(params, series)
        if self.leverage:
            rho = params["rho"]
            slope = slope + sigma * rho * sites.shock_slope
            drift += sigma * rho * sites.shock_intercept
            step_precision *= 1 + series.moves * (rho**2 / (1 - rho**2))
        if sites.leaps is not None:
            drift = drift + sites.leaps[0]
            step_precision = 1 / (1 / step_precision + sites.leaps[1])
        step_precision = jnp.where(has_next_day(len(sites.pull)), step_precision, 0)
        return condition_autoregression(
            1 / self.first_variance(params), slope, drift, step_precision, sites.precision, sites.pull
        )

    def transport(
        self, params: Params, series: Series, sites: Sites, white: Factors
    ) -> tuple[Factors, Array]:
        path = self.surrogate(params, series, sites)
        return (path.transport(white[0]),), path.log_determinants()

    def moments(self, params: Params, series: Series, sites: Sites) -> tuple[Array, Array]:
        path = self.surrogate(params, series, sites)
        return path.mean(), path.marginal_variance()

    def level(self, params: Params, series: Series, summary: LevelSummary) -> tuple[Array, Array]:
        # The conjugate update of μ given the smoothed path, widened by that path's own error.
        phi = self.persistence(params)
        sigma = params["sigma"]
        (rho,) = self.correlations(params)
        step_weight = (1 - phi) / (sigma**2 * (1 - rho**2))
        first_weight = 1 / self.first_variance(params)
        pushed = (
            sigma * rho * summary.mean_shock + regress(params, "gamma", summary.mean_w) - mean_push(params)
        )
        pushed += 0 if summary.mean_leap is None else summary.mean_leap
        total_step = summary.days * ((1 - phi) * summary.mean - pushed) + summary.last - summary.first
        precision = summary.days * (1 - phi) * step_weight + first_weight
        estimate = (step_weight * total_step + first_weight * summary.first) / precision
        return estimate, 1 / precision + 2 / summary.days

    def first_memory(self, params: Params, starts: Factors) -> Factors:
        return (jnp.sqrt(self.first_variance(params)) * starts[0],)

    def next_memory(self, params: Params, tomorrow: Series, memory: Factors, shocks: Factors) -> Factors:
        drift = regress(params, "gamma", tomorrow.w) - mean_push(params)
        return (self.persistence(params) * memory[0] + drift + params["sigma"] * shocks[0],)


class Unrestricted(AR1):
    """φ may pass 1, so there is no stationary law to start from."""

    starts_stationary = False

    def first_variance(self, params: Params) -> Array:
        return jnp.asarray(4.0)


class RandomWalk(AR1):
    """The first day is N(mu, first_variance). Both are constants, taken from the prior of μ."""

    starts_stationary = False

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("sigma",) + ("rho",) * self.leverage

    def persistence(self, params: Params) -> Array:
        return jnp.ones(())

    def first_variance(self, params: Params) -> Array:
        return params["first_variance"]
