"""Simulating and filtering forwards from a posterior: each particle has its own parameters and state."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from svjax_kernels.densities.series import Series
from svjax_kernels.filters.daily import Daily, Days, Today
from svjax_kernels.filters.particle import normalise, resample, take
from svjax_kernels.pytrees import Params


class Particles(NamedTuple):
    """Equally weighted draws of the parameters, and of the state on the last day seen."""

    free: Params
    ends: Array  # flattened states


class OneStep(NamedTuple):
    """What was expected of a day before it was seen."""

    draws: Array
    mean: Array
    variance: Array
    volatility: Array
    log_score: Array
    uniform: Array | None = None  # the first day's distribution function at its return
    ess: Array | None = None


@dataclass(frozen=True)
class Predictive:
    """In every method the first row of `series` is the last day seen, and `held` has the fixed parameters."""

    process: Daily
    horizon: int = 1  # the days whose sum `filter` forecasts

    def _restore(self, key: Array, params: Params, series: Series, end: Array, copies: int) -> Today:
        shapes = jax.eval_shape(lambda: self.process.first_day(key, params, series, 1))
        state = ravel_pytree(jax.tree.map(lambda part: jnp.zeros(part.shape[1:]), shapes))[1](end)
        return jax.tree.map(lambda part: jnp.broadcast_to(part, (copies, *part.shape)), state)

    def _tomorrow(self, key: Array, origin: Array, params: Params, series: Series, end: Array) -> Today:
        """The state of the first day ahead. It depends on the key through `origin` alone, so it can be made again."""
        key = jax.random.fold_in(jax.random.split(key, 3)[0], origin)
        today = series.on(jnp.asarray(0))
        tomorrow = series.on(jnp.asarray(1))
        return self.process.next_day(key, params, self._restore(key, params, series, end, 1), today, tomorrow)

    def first_returns(
        self, origins: Array, cloud: Particles, key: Array, held: Params, series: Series, copies: Array
    ) -> Array:
        """As many returns of the first day from each draw as `copies` is long. `origins` numbers the draws."""

        def draw(origin: Array, free: Params, end: Array) -> Array:
            params = {**held, **free}
            state = self._tomorrow(key, origin, params, series, end)
            state = jax.tree.map(lambda part: jnp.broadcast_to(part, (len(copies), *part.shape[1:])), state)
            stream_key = jax.random.fold_in(jax.random.split(key, 3)[1], origin)
            return self.process.draw_return(stream_key, params, state, series.on(jnp.asarray(1)))

        return jax.vmap(draw)(origins, *cloud)

    def simulate(
        self,
        numbers: Array,
        origins: Array,
        cloud: Particles,
        firsts: Array,
        key: Array,
        held: Params,
        series: Series,
    ) -> Days:
        """A path from each of the first returns `firsts`, and the draw that gave it. The results are (path, day, 1)."""
        ahead = jax.tree.map(lambda column: column[1:], series)

        def path(number: Array, origin: Array, free: Params, end: Array, first: Array) -> Days:
            params = {**held, **free}
            stream_key = jax.random.fold_in(jax.random.split(key, 3)[2], number)
            state = self._tomorrow(key, origin, params, series, end)
            return self.process.roll_forward(stream_key, params, state, ahead, first)

        return jax.vmap(path)(numbers, origins, *cloud, firsts)

    def compound(
        self, numbers: Array, cloud: Particles, key: Array, held: Params, series: Series, unit: Array
    ) -> Array:
        """For each draw, what 1 grows to if each day's simple return is its shock times `unit`.

        A day can lose no more than everything. It is capped at a like gain, which keeps its mean at zero.
        """

        def path(number: Array, free: Params, end: Array) -> Array:
            params = {**held, **free}
            stream_key = jax.random.fold_in(jax.random.split(key, 3)[2], number)

            def step(carry: tuple[Today, Array], day: Array) -> tuple[tuple[Today, Array], None]:
                state, value = carry
                today = series.on(day)
                return_key, move_key = jax.random.split(jax.random.fold_in(stream_key, day))
                y = self.process.draw_return(return_key, params, state, today)
                shock = jnp.nan_to_num(
                    unit * (y - self.process.foreseen_return(params, state, today)), nan=-1
                )
                state = self.process.next_day(
                    move_key, params, state, today._replace(y=y), series.on(day + 1)
                )
                return (state, value * (1 + jnp.clip(shock, -1, 1))), None

            first = self._tomorrow(key, number, params, series, end), jnp.ones(1)
            return lax.scan(step, first, jnp.arange(1, len(series.y)))[0][1][0]

        return jax.vmap(path)(numbers, *cloud)

    def _ahead(
        self, key: Array, params: Params, state: Today, day: Series, total: Array
    ) -> tuple[Array, ...]:
        """Summed over the horizon: a draw, its days' means and their variances. And the log density of `total`."""
        process = self.process
        day = day._replace(measured=None)
        if self.horizon == 1:
            drawn = process.draw_return(key, params, state, day), *process.today_moments(params, state, day)
            return *drawn, process.today_log_density(params, state, day)
        day = day._replace(observed=jnp.ones(()))

        def step(carry: tuple[Today, Array], key: Array) -> tuple[tuple[Today, Array], Array]:
            state, sums = carry
            return_key, move_key = jax.random.split(key)
            y = process.draw_return(return_key, params, state, day)
            density = process.today_log_density(params, state, day._replace(y=total - sums[0]))
            sums += jnp.stack(jnp.broadcast_arrays(y, *process.today_moments(params, state, day)))
            return (process.next_day(move_key, params, state, day._replace(y=y), day), sums), density

        (_, sums), densities = lax.scan(step, (state, jnp.zeros((3, 1))), jax.random.split(key, self.horizon))
        return *sums, densities[-1]

    def filter(
        self, key: Array, cloud: Particles, held: Params, series: Series, totals: Array, count: Array
    ) -> tuple[Particles, OneStep]:
        """Predict from each of the next `count` days on, then learn from it. Later rows of the result are zero.

        `totals` has each row's sum of returns over the horizon, which is scored and never learnt from.
        """
        process = self.process
        size = len(cloud.ends)

        def particle(
            key: Array, free: Params, end: Array, yesterday: Series, day: Series, total: Array
        ) -> tuple[Array, ...]:
            move_key, return_key = jax.random.split(key)
            params = {**held, **free}
            state = process.next_day(
                move_key, params, self._restore(key, params, series, end, 1), yesterday, day
            )
            return ravel_pytree(state)[0], *(
                jnp.broadcast_to(part, (1,))[0]
                for part in (
                    *self._ahead(return_key, params, state, day, total),
                    jnp.exp(0.5 * process.today_log_variance(params, state)),
                    process.draw_return(return_key, params, state, day._replace(measured=None)),
                    process.today_log_density(params, state, day),
                )
            )

        def step(cloud: Particles, number: Array) -> tuple[Particles, OneStep]:
            move_key, resample_key = jax.random.split(jax.random.fold_in(key, number))
            ends, draws, means, variances, of_return, volatility, firsts, of_all = jax.vmap(
                particle, (0, 0, 0, None, None, None)
            )(
                jax.random.split(move_key, size),
                *cloud,
                series.on(number),
                series.on(number + 1),
                totals[number + 1],
            )
            weighed = normalise(jnp.where(jnp.isnan(of_all), -jnp.inf, of_all))
            score = normalise(jnp.where(jnp.isnan(of_return), -jnp.inf, of_return)).log_total - jnp.log(size)
            variance = jnp.mean(variances) + jnp.var(means)
            if self.horizon > 1:
                # A day's error moves the means of later ones.
                variance += 2 * jnp.mean((means - jnp.mean(means)) * (draws - means))
                volatility = jnp.sqrt(jnp.where(variances > 0, variances, variance))
            day = series.on(number + 1)
            uniform = jnp.where(day.observed > 0, jnp.mean(1 + jnp.sign(day.y - firsts)) / 2, jnp.nan)
            expected = OneStep(
                draws, jnp.mean(means), variance, jnp.mean(volatility), score, uniform, weighed.ess
            )
            return take(Particles(cloud.free, ends), resample(resample_key, weighed.weights)), expected

        def record(number: Array, carry: tuple[Particles, OneStep]) -> tuple[Particles, OneStep]:
            cloud, expected = step(carry[0], number)
            return cloud, jax.tree.map(lambda rows, row: rows.at[number].set(row), carry[1], expected)

        days = len(series.y) - 1
        return lax.fori_loop(
            0, count, record, (cloud, OneStep(jnp.zeros((days, size)), *[jnp.zeros(days)] * 6))
        )
