"""GARCH, GJR and EGARCH. On a missing day the shock's terms take their expected values."""

from __future__ import annotations

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from svjax_kernels import random
from svjax_kernels.densities.series import Series, regress
from svjax_kernels.elementary import log
from svjax_kernels.filters import two_regimes
from svjax_kernels.filters.daily import DailyProcess, Days, Today
from svjax_kernels.linalg.recurrences import carried_recurrence, lag, lead
from svjax_kernels.linalg.recursion import State, recursion
from svjax_kernels.pytrees import Params

_MEAN_SIZE = math.sqrt(2 / math.pi)  # of a normal error; as is usual, it centres |ε| under every law


def presample_variance(params: Params, series: Series, errors: Array) -> Array:
    """The variance and the squared error before the first day."""
    return params.get("start_variance", jnp.sum(errors * errors) / jnp.sum(series.observed))


@dataclass(frozen=True)
class GARCHProcess(DailyProcess):
    """Its level is the variance, or for EGARCH the log variance."""

    kind: str

    def _log_variance(self, level: Array) -> Array:
        return level if self.kind == "egarch" else log(level)

    def _persistence(self, params: Params) -> Array:
        return params["alpha"] + params["beta"] + params.get("gamma", 0.0) / 2

    def _first_level(self, params: Params, series: Series) -> Array:
        before = presample_variance(params, series, self.mean.errors(params, series))
        constant = params["omega"] + regress(params, "eta", [column[0] for column in series.w])
        if self.kind == "egarch":
            return constant + params["beta"] * jnp.log(before)
        return constant + self._persistence(params) * before

    def _link_and_drive(self, params: Params, error: Array, observed: Array) -> tuple[Array, Array]:
        impact = params["alpha"] + params["gamma"] * (error < 0) if "gamma" in params else params["alpha"]
        return jnp.where(observed > 0, params["beta"], self._persistence(params)), params[
            "omega"
        ] + impact * error**2

    def _next_level(self, params: Params, level: Array, error: Array, observed: Array) -> Array:
        if self.kind != "egarch":
            link, drive = self._link_and_drive(params, error, observed)
            return link * level + drive
        z = error * jnp.exp(-0.5 * level)
        news = params["alpha"] * (jnp.abs(z) - observed * _MEAN_SIZE) + params["gamma"] * z
        return params["omega"] + news + params["beta"] * level

    def _step(self, state: State, day: Series, params: Params) -> State:
        """The `w` of `day` is tomorrow's."""
        level = state[0]
        memory = state[1:]
        error = day.observed * (day.y - self.mean.prediction(params, day, self._log_variance(level), memory))
        following = self._next_level(params, level, error, day.observed) + regress(params, "eta", day.w)
        return following, *self.mean.remember(params, memory, error)

    def states(self, params: Params, series: Series) -> State:
        """Each day's level, then the mean's memory."""
        first = self._first_level(params, series)
        if self.mean.in_mean or self.kind == "egarch":
            return recursion(
                self._step,
                (first, *(jnp.zeros(()),) * self.mean.order),
                series._replace(w=tuple(map(lead, series.w))),
                params,
            )
        link, drive = self._link_and_drive(params, self.mean.errors(params, series), series.observed)
        drive += regress(params, "eta", tuple(map(lead, series.w)))
        return carried_recurrence(link, lag(drive, first)), *self.mean.memories(params, series, None)

    def _all_days(self, params: Params, series: Series) -> Today:
        level, *memory = self.states(params, series)
        return {"level": level, "arma": tuple(memory)}

    def log_likelihood_terms(self, params: Params, series: Series) -> Array:
        return self.today_log_density(params, self._all_days(params, series), series)

    def volatilities(self, params: Params, series: Series) -> dict[str, tuple[Array, Array]]:
        sds = jnp.exp(0.5 * self.today_log_variance(params, self._all_days(params, series)))[:, None]
        return dict.fromkeys(("smoothed", "filtered"), (jnp.ones_like(sds), sds))

    def describe(self, key: Array, params: Params, series: Series) -> dict[str, Array]:
        days = self._all_days(params, series)
        end = jax.tree.map(lambda part: part[series.last_day], days)
        return {"h": self.today_log_variance(params, days), "end": ravel_pytree(end)[0]}

    def simulate_days(self, key: Array, params: Params, series: Series) -> Days:
        """Without a `start_variance` it sets out from the unconditional variance."""
        if self.kind == "egarch":
            usual = jnp.exp(params["omega"] / (1 - params["beta"]))
        else:
            usual = params["omega"] / (1 - self._persistence(params))
        return super().simulate_days(key, {"start_variance": usual, **params}, series)

    def first_day(self, key: Array, params: Params, series: Series, size: int) -> Today:
        return {
            "level": jnp.full(size, self._first_level(params, series)),
            "arma": (jnp.zeros(size),) * self.mean.order,
        }

    def today_log_variance(self, params: Params, state: Today) -> Array:
        return self._log_variance(state["level"])

    def next_day(self, key: Array, params: Params, state: Today, day: Series, tomorrow: Series) -> Today:
        level, *memory = self._step((state["level"], *state["arma"]), day._replace(w=tomorrow.w), params)
        return {"level": level, "arma": tuple(memory)}


# GARCH whose intercept is omega + omega_shift S_t: the path-dependent form, and its filterable relatives.


def _draw_regimes(key: Array, share: Array, size: int) -> Array:
    return (random.uniform(key, (size,)) < share).astype(float)


@dataclass(frozen=True)
class _SwitchingProcess(DailyProcess):
    def variance_log_density(self, params: Params, error: Array, variance: Array) -> Array:
        return self.errors.log_density(params, error * jax.lax.rsqrt(variance)) - 0.5 * log(variance)

    def _first_low(self, params: Params, series: Series) -> Array:
        """The first day's variance in regime 0."""
        before = presample_variance(params, series, self.mean.errors(params, series))
        return params["omega"] + (params["alpha"] + params["beta"]) * before

    def simulate_days(self, key: Array, params: Params, series: Series) -> Days:
        """Without a `start_variance` it sets out from the unconditional variance."""
        intercept = params["omega"] + two_regimes.stationary_share(params) * params["omega_shift"]
        usual = intercept / (1 - params["alpha"] - params["beta"])
        return super().simulate_days(key, {"start_variance": usual, **params}, series)

    def _end(self, params: Params, series: Series, days: Today) -> Array:
        days = {**days, "arma": self.mean.memories(params, series, None)}
        return ravel_pytree(jax.tree.map(lambda part: part[series.last_day], days))[0]


class PathDependentProcess(_SwitchingProcess):
    def links(self, params: Params, observed: Array) -> Array:
        """How much of each day's variance the next day inherits."""
        return params["beta"] + params["alpha"] * (1 - observed)

    def variances(self, params: Params, series: Series, regimes: Array) -> Array:
        drive = lag(
            params["omega"] + params["alpha"] * self.mean.errors(params, series) ** 2,
            self._first_low(params, series),
        )
        return carried_recurrence(
            self.links(params, series.observed), drive + params["omega_shift"] * regimes
        )

    def log_joint(self, params: Params, series: Series, regimes: Array) -> Array:
        """log p(y, S | θ)."""
        error = self.mean.errors(params, series)
        variances = self.variances(params, series, regimes)
        days = series.observed * self.variance_log_density(params, error, variances)
        return jnp.sum(days) + two_regimes.path_log_density(params, regimes, series.live)

    def describe_path(self, params: Params, series: Series, regimes: Array) -> dict[str, Array]:
        variances = self.variances(params, series, regimes)
        end = self._end(params, series, {"level": variances, "regime": regimes})
        return {"h": log(variances), "regime 1": regimes, "end": end}

    def first_day(self, key: Array, params: Params, series: Series, size: int) -> Today:
        regime = _draw_regimes(key, two_regimes.stationary_share(params), size)
        level = self._first_low(params, series) + params["omega_shift"] * regime
        return {"level": level, "regime": regime, "arma": (jnp.zeros(size),) * self.mean.order}

    def today_log_variance(self, params: Params, state: Today) -> Array:
        return log(state["level"])

    def next_day(self, key: Array, params: Params, state: Today, day: Series, tomorrow: Series) -> Today:
        error, _ = self.today_error(params, state, day)
        regime = _draw_regimes(key, two_regimes.following_share(params, state["regime"]), len(error))
        inherited = params["alpha"] * error**2 + self.links(params, day.observed) * state["level"]
        level = params["omega"] + params["omega_shift"] * regime + inherited
        return {"level": level, "regime": regime, "arma": self.mean.remember(params, state["arma"], error)}


@dataclass(frozen=True)
class FilterableProcess(_SwitchingProcess):
    """The filter's state is regime 1's predicted probability, and each regime's variance."""

    form: str

    def _step(self, state: State, day: tuple[Array, Array], params: Params) -> State:
        share, low, high = state
        error, observed = day
        gap = self.variance_log_density(params, error, high) - self.variance_log_density(params, error, low)
        filtered = share / (share + (1 - share) * jnp.exp(jnp.minimum(-observed * gap, 80)))
        following = two_regimes.following_share(params, filtered)
        if self.form == "haas":
            weights = jnp.zeros(()), jnp.ones(())
        elif self.form == "gray":
            weights = share, share
        else:
            weights = filtered * (1 - params["p11"]) / (1 - following), filtered * params["p11"] / following
        link = params["beta"] + params["alpha"] * (1 - observed)
        drive = params["omega"] + params["alpha"] * error**2
        next_low, next_high = (drive + link * (low + weight * (high - low)) for weight in weights)
        return following, next_low, next_high + params["omega_shift"]

    def _first_state(self, params: Params, series: Series) -> State:
        low = self._first_low(params, series)
        return two_regimes.stationary_share(params), low, low + params["omega_shift"]

    def run_filter(self, params: Params, series: Series) -> tuple[State, two_regimes.TwoRegimes, Array]:
        """The states, the Hamilton filter, and each day's log density in regime 1 less that in regime 0."""
        error = self.mean.errors(params, series)
        states = recursion(self._step, self._first_state(params, series), (error, series.observed), params)
        low, high = (series.observed * self.variance_log_density(params, error, v) for v in states[1:])
        return states, two_regimes.update(states[0], low, high), high - low

    def log_likelihood_terms(self, params: Params, series: Series) -> Array:
        return self.run_filter(params, series)[1].log_likelihood_terms

    def probabilities(self, params: Params, series: Series) -> dict[str, Array]:
        filtered = self.run_filter(params, series)[1].filtered
        shares = {"filtered": filtered, "smoothed": two_regimes.smooth(params, filtered)}
        return {kind: jnp.stack([1 - share, share], axis=1) for kind, share in shares.items()}

    def volatilities(self, params: Params, series: Series) -> dict[str, tuple[Array, Array]]:
        sds = jnp.sqrt(jnp.stack(self.run_filter(params, series)[0][1:], axis=1))
        return {kind: (chances, sds) for kind, chances in self.probabilities(params, series).items()}

    def describe(self, key: Array, params: Params, series: Series) -> dict[str, Array]:
        states, (_, filtered, _), _ = self.run_filter(params, series)
        days = {"filter": states, "regime": two_regimes.draw(key, params, filtered)}
        h = self.today_log_variance(params, days)
        end = self._end(params, series, days)
        return {"h": h, "regime 1": two_regimes.smooth(params, filtered), "end": end}

    def first_day(self, key: Array, params: Params, series: Series, size: int) -> Today:
        state = tuple(jnp.full(size, part) for part in self._first_state(params, series))
        return {
            "filter": state,
            "regime": _draw_regimes(key, state[0], size),
            "arma": (jnp.zeros(size),) * self.mean.order,
        }

    def today_log_variance(self, params: Params, state: Today) -> Array:
        return log(jnp.where(state["regime"] > 0, state["filter"][2], state["filter"][1]))

    def next_day(self, key: Array, params: Params, state: Today, day: Series, tomorrow: Series) -> Today:
        error, _ = self.today_error(params, state, day)
        return {
            "filter": self._step(state["filter"], (error, day.observed), params),
            "regime": _draw_regimes(key, two_regimes.following_share(params, state["regime"]), len(error)),
            "arma": self.mean.remember(params, state["arma"], error),
        }
