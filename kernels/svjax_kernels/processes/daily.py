"""A model taken one day at a time. Likelihoods, residuals and forecasts need nothing else."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.capabilities import Drawn
from svjax_kernels.densities.errors import ErrorLaw
from svjax_kernels.densities.means import Mean
from svjax_kernels.densities.series import Series
from svjax_kernels.filters.nonlinear import Nonlinear
from svjax_kernels.pytrees import Params

# What sets the law of today's return, with a leading axis for the particles. It holds the mean's memory
# under "arma".
Today = dict[str, Any]


class Days(NamedTuple):
    """Simulated, as (day, particle)."""

    y: Array
    h: Array
    regime: Array | None


class Daily(ABC):
    @abstractmethod
    def first_day(self, key: Array, params: Params, series: Series, size: int) -> Today: ...

    @abstractmethod
    def next_day(self, key: Array, params: Params, state: Today, day: Series, tomorrow: Series) -> Today:
        """Tomorrow's state, given that today's return is as in `day`."""

    @abstractmethod
    def today_log_variance(self, params: Params, state: Today) -> Array: ...

    @abstractmethod
    def today_log_density(self, params: Params, state: Today, day: Series) -> Array: ...

    @abstractmethod
    def today_cdf(self, params: Params, state: Today, day: Series) -> Array: ...

    @abstractmethod
    def today_moments(self, params: Params, state: Today, day: Series) -> tuple[Array, Array]:
        """The return's mean and variance."""

    @abstractmethod
    def draw_return(self, key: Array, params: Params, state: Today, day: Series) -> Array: ...

    def foreseen_return(self, params: Params, state: Today, day: Series) -> Array:
        """What to take from the return, to leave a shock whose mean is zero given the days before it."""
        return self.today_moments(params, state, day)[0]

    def roll_forward(
        self, key: Array, params: Params, state: Today, series: Series, first_return: Array | None = None
    ) -> Days:
        """Simulate the days of `series`, with its regressors, from the `state` of its first day."""

        def step(state: Today, number: Array) -> tuple[Today, Days]:
            return_key, move_key = jax.random.split(jax.random.fold_in(key, number))
            day = series.on(number)
            y = day.observed * self.draw_return(return_key, params, state, day)
            if first_return is not None:
                y = jnp.where(number == 0, first_return, y)
            following = self.next_day(move_key, params, state, day._replace(y=y), series.on(number + 1))
            return following, Days(y, self.today_log_variance(params, state), state.get("regime"))

        return lax.scan(step, state, jnp.arange(len(series.y)))[1]

    def simulate_days(self, key: Array, params: Params, series: Series) -> Days:
        start_key, key = jax.random.split(key)
        return self.roll_forward(key, params, self.first_day(start_key, params, series, 1), series)

    def draw_series(self, key: Array, params: Params, series: Series) -> Drawn:
        days = self.simulate_days(key, params, series)
        return Drawn(days.y[:, 0], days.h[:, 0])

    def for_particles(self, params: Params, series: Series, with_cdf: bool = False) -> Nonlinear:
        """The model that the particle filters take. Its observations are the days' numbers."""

        def transition(key: Array, params: Params, state: Today, day: Array) -> Today:
            return lax.cond(
                day > 0,
                lambda: self.next_day(key, params, state, series.on(day - 1), series.on(day)),
                lambda: state,
            )

        return Nonlinear(
            initial=lambda key, params, size: self.first_day(key, params, series, size),
            transition=transition,
            log_observation=lambda params, _, state, day: self.today_log_density(
                params, state, series.on(day)
            ),
            look_ahead=lambda params, state, day: self.typical_next_day(params, state, series, day),
            cdf=(lambda params, _, state, day: self.today_cdf(params, state, series.on(day)))
            if with_cdf
            else None,
            params=params,
        )

    def typical_next_day(self, params: Params, state: Today, series: Series, day: Array) -> Today:
        """A guess at the state on `day`. A poor one costs the auxiliary filter efficiency only."""
        return state


class KnownByDraws(Daily):
    """Each particle holds a draw of its day's return, which stands for the moments and the distribution function."""

    @abstractmethod
    def drawn(self, state: Today) -> Array: ...

    def today_cdf(self, params: Params, state: Today, day: Series) -> Array:
        """A tie, as in counts, is shared."""
        return (1 + jnp.sign(day.y - self.drawn(state))) / 2

    def today_moments(self, params: Params, state: Today, day: Series) -> tuple[Array, Array]:
        return self.drawn(state), jnp.zeros_like(self.drawn(state))

    def draw_return(self, key: Array, params: Params, state: Today, day: Series) -> Array:
        return self.drawn(state)


@dataclass(frozen=True)
class DailyProcess(Daily):
    """Of returns that are a mean plus a volatility times an error."""

    errors: ErrorLaw
    mean: Mean

    suits_float32 = True

    def today_error(self, params: Params, state: Today, day: Series) -> tuple[Array, Array]:
        """The innovation, and the log variance."""
        h = self.today_log_variance(params, state)
        error = day.observed * (day.y - self.mean.prediction(params, day, h, state["arma"]))
        return jnp.broadcast_to(error, h.shape), h

    def return_log_density(self, params: Params, error: Array, h: Array) -> Array:
        return self.errors.log_density(params, error * jnp.exp(-0.5 * h)) - 0.5 * h

    def today_log_density(self, params: Params, state: Today, day: Series) -> Array:
        return day.observed * self.return_log_density(params, *self.today_error(params, state, day))

    def return_cdf(self, params: Params, error: Array, h: Array, mixing: Any) -> Array:
        return self.errors.cdf(params, error * jnp.exp(-0.5 * h))

    def today_cdf(self, params: Params, state: Today, day: Series) -> Array:
        return self.return_cdf(params, *self.today_error(params, state, day), state.get("mixing"))

    def today_moments(self, params: Params, state: Today, day: Series) -> tuple[Array, Array]:
        h = self.today_log_variance(params, state)
        return self.mean.prediction(params, day, h, state["arma"]), jnp.exp(h)

    def draw_error(self, key: Array, params: Params, state: Today, h: Array) -> Array:
        return jnp.exp(0.5 * h) * self.errors.sample(key, params, h.shape)[0]

    def draw_return(self, key: Array, params: Params, state: Today, day: Series) -> Array:
        h = self.today_log_variance(params, state)
        return self.mean.prediction(params, day, h, state["arma"]) + self.draw_error(key, params, state, h)
