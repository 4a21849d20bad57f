"""The Hamilton filter for two regimes, as a recursion on one number. The samplers run it on every gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from svjax_kernels import random
from svjax_kernels.elementary import log
from svjax_kernels.linalg.recurrences import in_turns, lead, linear_recurrence
from svjax_kernels.linalg.recursion import State, ratio_recurrence, recursion
from svjax_kernels.pytrees import Params


class TwoRegimes(NamedTuple):
    """Probabilities are those of regime 1."""

    predicted: Array
    filtered: Array
    log_likelihood_terms: Array


def stationary_share(params: Params) -> Array:
    return (1 - params["p00"]) / (2 - params["p00"] - params["p11"])


def following_share(params: Params, share: Array) -> Array:
    return 1 - params["p00"] + (params["p00"] + params["p11"] - 1) * share


def _step(state: State, day: tuple[Array, Array], chances: Params) -> State:
    (share,) = state
    low, high = day
    enter = 1 - chances["p00"]
    # As one ratio of straight lines in the share, which is all that the next day waits for.
    return (((chances["p11"] * high - enter * low) * share + enter * low) / ((high - low) * share + low),)


def _associative(first: State, days: tuple[Array, Array], chances: Params) -> State:
    low, high = days
    p00 = chances["p00"]
    p11 = chances["p11"]
    odds = ratio_recurrence(
        first[0] / (1 - first[0]), ((p11 * high, (1 - p00) * low), ((1 - p11) * high, p00 * low))
    )
    return (odds / (1 + odds),)


def _in_turn(first: State, days: tuple[Array, Array], chances: Params) -> State:
    """The two chances are scaled to a sum of 1 once a turn, so that the days between wait for no division."""
    p00 = chances["p00"]
    p11 = chances["p11"]

    def turn(share: Array, lows: list[Array], highs: list[Array]) -> tuple[Array, list[Array]]:
        calm = 1 - share
        wild = share
        shares = [share]
        for low, high in zip(lows, highs, strict=True):
            calm = low * calm
            wild = high * wild
            shares.append(((1 - p00) * calm + p11 * wild) / (calm + wild))
            calm, wild = p00 * calm + (1 - p11) * wild, (1 - p00) * calm + p11 * wild
        return shares[-1], shares[:-1]

    return (in_turns(turn, False, *days, start=first[0]),)


def _scaled(log_low: Array, log_high: Array) -> tuple[Array, Array, Array]:
    is_high = log_high > log_low
    lesser = jnp.exp(jnp.where(is_high, log_low - log_high, log_high - log_low))
    return jnp.where(is_high, lesser, 1), jnp.where(is_high, 1, lesser), jnp.where(is_high, log_high, log_low)


def update(share: Array, log_low: Array, log_high: Array) -> TwoRegimes:
    """From every day's predicted share."""
    low, high, peak = _scaled(log_low, log_high)
    total = share * high + (1 - share) * low
    return TwoRegimes(share, share * high / total, log(total) + peak)


def run_filter(params: Params, log_low: Array, log_high: Array) -> TwoRegimes:
    """From the stationary law. A predicted share lies between 1-p00 and p11, so nothing underflows."""
    chances = {name: params[name] for name in ("p00", "p11")}
    (share,) = recursion(
        _step, (stationary_share(params),), _scaled(log_low, log_high)[:2], chances, _associative, _in_turn
    )
    return update(share, log_low, log_high)


def _given_next(params: Params, filtered: Array) -> tuple[Array, Array]:
    """Regime 1's chance given the days so far and that tomorrow's regime is 0, or is 1."""
    following = following_share(params, filtered)
    is_last = lead(jnp.zeros_like(filtered), 1.0) > 0
    chances = filtered * (1 - params["p11"]) / (1 - following), filtered * params["p11"] / following
    return jnp.where(is_last, filtered, chances[0]), jnp.where(is_last, filtered, chances[1])


def smooth(params: Params, filtered: Array) -> Array:
    before_low, before_high = _given_next(params, filtered)
    return linear_recurrence(before_high - before_low, before_low, reverse=True)


def draw(key: Array, params: Params, filtered: Array) -> Array:
    """A path of zeros and ones, given every day."""
    place = random.uniform(key, filtered.shape)
    before_low, before_high = ((place < chance).astype(float) for chance in _given_next(params, filtered))
    return linear_recurrence(before_high - before_low, before_low, reverse=True)


def simulate(key: Array, params: Params, days: int) -> Array:
    place = random.uniform(key, (days,))
    is_first = jnp.arange(days) == 0
    after_low, after_high = (
        (place < jnp.where(is_first, stationary_share(params), chance)).astype(float)
        for chance in (1 - params["p00"], params["p11"])
    )
    return linear_recurrence(after_high - after_low, after_low)


def path_log_density(params: Params, regimes: Array, live: Array) -> Array:
    """Of the days on which `live` is 1."""
    now = regimes[:-1]
    then = regimes[1:]
    weight = live[1:]
    high_high, high, arrivals = (jnp.sum(weight * part) for part in (now * then, now, then))
    low_high = arrivals - high_high
    share = stationary_share(params)
    return (
        jnp.log(jnp.where(regimes[0] > 0, share, 1 - share))
        + high_high * jnp.log(params["p11"])
        + (high - high_high) * jnp.log1p(-params["p11"])
        + low_high * jnp.log1p(-params["p00"])
        + (jnp.sum(weight) - high - low_high) * jnp.log(params["p00"])
    )
