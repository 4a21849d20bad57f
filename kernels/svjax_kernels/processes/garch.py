"""GARCH, GJR and EGARCH. On a missing day the shock's terms take their expected values."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from svjax_kernels.densities.series import Series, regress
from svjax_kernels.elementary import log
from svjax_kernels.linalg.recurrences import carried_recurrence, lag, lead
from svjax_kernels.linalg.recursion import State, recursion
from svjax_kernels.processes.daily import DailyProcess, Days, Today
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
