"""Simulating and filtering forwards from a posterior: each particle has its own parameters and state."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from svjax_kernels.densities.daily_law import DailyLaw, Days, Today
from svjax_kernels.densities.series import Series
from svjax_kernels.filters import redraw
from svjax_kernels.filters.nonlinear import take
from svjax_kernels.pytrees import Params


class Cloud(NamedTuple):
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
    ess: Array


@dataclass(frozen=True)
class Predictive:
    """In every method the first row of `series` is the last day seen, and `held` has the fixed parameters."""

    law: DailyLaw

    def _restore(self, key: Array, params: Params, series: Series, end: Array, copies: int) -> Today:
        shapes = jax.eval_shape(lambda: self.law.first_day(key, params, series, 1))
        state = ravel_pytree(jax.tree.map(lambda part: jnp.zeros(part.shape[1:]), shapes))[1](end)
        return jax.tree.map(lambda part: jnp.broadcast_to(part, (copies, *part.shape)), state)

    def _tomorrow(self, key: Array, origin: Array, params: Params, series: Series, end: Array) -> Today:
        """The state of the first day ahead. It depends on the key through `origin` alone, so it can be made again."""
        key = jax.random.fold_in(jax.random.split(key, 3)[0], origin)
        today, tomorrow = series.on(jnp.asarray(0)), series.on(jnp.asarray(1))
        return self.law.next_day(key, params, self._restore(key, params, series, end, 1), today, tomorrow)

    def first_returns(
        self, origins: Array, cloud: Cloud, key: Array, held: Params, series: Series, copies: Array
    ) -> Array:
        """As many returns of the first day from each draw as `copies` is long. `origins` numbers the draws."""

        def draw(origin: Array, free: Params, end: Array) -> Array:
            params = {**held, **free}
            state = self._tomorrow(key, origin, params, series, end)
            state = jax.tree.map(lambda part: jnp.broadcast_to(part, (len(copies), *part.shape[1:])), state)
            own_key = jax.random.fold_in(jax.random.split(key, 3)[1], origin)
            return self.law.draw_return(own_key, params, state, series.on(jnp.asarray(1)))

        return jax.vmap(draw)(origins, *cloud)

    def simulate(
        self,
        numbers: Array,
        origins: Array,
        cloud: Cloud,
        firsts: Array,
        key: Array,
        held: Params,
        series: Series,
    ) -> Days:
        """A path from each of the first returns `firsts`, and the draw that gave it. The results are (path, day, 1)."""
        ahead = jax.tree.map(lambda column: column[1:], series)

        def path(number: Array, origin: Array, free: Params, end: Array, first: Array) -> Days:
            params, own_key = {**held, **free}, jax.random.fold_in(jax.random.split(key, 3)[2], number)
            state = self._tomorrow(key, origin, params, series, end)
            return self.law.roll_forward(own_key, params, state, ahead, first)

        return jax.vmap(path)(numbers, origins, *cloud, firsts)

    def filter(
        self, key: Array, cloud: Cloud, held: Params, series: Series, count: Array
    ) -> tuple[Cloud, OneStep]:
        """Predict each of the next `count` days, then learn from it. Later rows of the result are zero."""
        law, size = self.law, len(cloud.ends)

        def particle(
            key: Array, free: Params, end: Array, yesterday: Series, day: Series
        ) -> tuple[Array, ...]:
            (move_key, return_key), params = jax.random.split(key), {**held, **free}
            state = law.next_day(move_key, params, self._restore(key, params, series, end, 1), yesterday, day)
            return ravel_pytree(state)[0], *(
                jnp.broadcast_to(part, (1,))[0]
                for part in (
                    law.draw_return(return_key, params, state, day),
                    *law.today_moments(params, state, day),
                    jnp.exp(0.5 * law.today_log_variance(params, state)),
                    law.today_log_density(params, state, day._replace(measured=None)),
                    law.today_log_density(params, state, day),
                )
            )

        def step(cloud: Cloud, number: Array) -> tuple[Cloud, OneStep]:
            move_key, resample_key = jax.random.split(jax.random.fold_in(key, number))
            ends, draws, means, variances, volatility, of_return, of_all = jax.vmap(
                particle, (0, 0, 0, None, None)
            )(jax.random.split(move_key, size), *cloud, series.on(number), series.on(number + 1))
            weighed = redraw.normalise(jnp.where(jnp.isnan(of_all), -jnp.inf, of_all))
            score, variance = (
                redraw.normalise(of_return).log_total - jnp.log(size),
                jnp.mean(variances) + jnp.var(means),
            )
            expected = OneStep(draws, jnp.mean(means), variance, jnp.mean(volatility), score, weighed.ess)
            return take(Cloud(cloud.free, ends), redraw.resample(resample_key, weighed.weights)), expected

        def record(number: Array, carry: tuple[Cloud, OneStep]) -> tuple[Cloud, OneStep]:
            cloud, expected = step(carry[0], number)
            return cloud, jax.tree.map(lambda rows, row: rows.at[number].set(row), carry[1], expected)

        days = len(series.y) - 1
        return lax.fori_loop(
            0, count, record, (cloud, OneStep(jnp.zeros((days, size)), *[jnp.zeros(days)] * 5))
        )
