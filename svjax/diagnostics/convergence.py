"""R-hat, effective sample sizes, and the other diagnostics of a run's length."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.core import Tracer
from numpy.typing import ArrayLike
from scipy import special

from svjax.data.series import to_floats
from svjax.exceptions import LIMITS, InputError, check_choice, check_count, check_number
from svjax_kernels.mcmc import summaries as in_jax

# The checks and the autocovariances that the diagnostics share.

MIN_DRAWS = 4


def as_chains(draws: ArrayLike, least: int = MIN_DRAWS, may_be_traced: bool = False) -> np.ndarray:
    """A (chain, draw) array. A vector is one chain."""
    is_traced = may_be_traced and isinstance(draws, Tracer)
    chains: Any = (
        jnp.atleast_2d(jnp.asarray(draws, float)) if is_traced else np.atleast_2d(to_floats(draws, "draws"))
    )
    if chains.ndim != 2 or not len(chains):
        raise InputError(f"draws must have the shape (chain, draw), not {chains.shape}")
    if chains.shape[1] < least:
        raise InputError(
            f"the chains are too short: this needs at least {least} draws in each, not {chains.shape[1]}"
        )
    if not is_traced and not np.isfinite(chains).all():
        raise InputError("draws holds values that are missing or infinite")
    return chains


def _traced(diagnostic: Callable[..., Array], chains: Any, *rest: object) -> Any:
    """A traced function cannot raise, so draws that are not finite give NaN, as constant ones do."""
    return jnp.where(jnp.isfinite(chains).all() & (jnp.ptp(chains) > 0), diagnostic(chains, *rest), jnp.nan)


def autocovariance(chains: np.ndarray, pooled: bool = False) -> np.ndarray:
    """Of each chain about its own mean or the `pooled` one, at every lag, with the chain's length as the divisor."""
    length = chains.shape[1]
    padded = 2 ** (2 * length - 1).bit_length()
    transform = np.fft.rfft(chains - chains.mean(axis=None if pooled else 1, keepdims=True), padded)
    return np.fft.irfft(transform.real**2 + transform.imag**2, padded)[:, :length] / length


def correlations(values: np.ndarray, most_lags: int = 20) -> np.ndarray:
    """At lags 1 and on."""
    centred = values - values.mean()
    lags = range(1, min(most_lags, len(values) // 4) + 1)
    return np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)


# R-hat and effective sample sizes after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).


def _halves(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def normal_scores(chains: np.ndarray) -> np.ndarray:
    _, inverse, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return special.ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))[inverse].reshape(chains.shape)


def scale_reduction(chains: np.ndarray) -> float:
    """Gelman and Rubin's √R: NaN if no draw differs from another, infinite if only the chains do."""
    if np.ptp(chains, axis=1).max() == 0:
        return math.inf if np.ptp(chains) else math.nan
    within = chains.var(axis=1, ddof=1).mean()
    between = chains.mean(axis=1).var(ddof=1)
    return math.sqrt(1 - 1 / chains.shape[1] + between / within)


def effective_size(chains: np.ndarray) -> float:
    if np.ptp(chains) == 0:
        return math.nan
    length = chains.shape[1]
    covariance = autocovariance(chains).mean(axis=0)
    pooled_variance = covariance[0] + chains.mean(axis=1).var(ddof=int(len(chains) > 1))
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / pooled_variance
    correlation[0] = 1
    # Geyer's estimator: sums of adjacent pairs, up to the first that is not positive, made monotone.
    count = max((length - 1) // 2, 1)
    pairs = correlation[0 : 2 * count : 2] + correlation[1 : 2 * count : 2]
    end = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else count - 1
    last = correlation[2 * end] if pairs[end] >= 0 else max(correlation[2 * end], 0)
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + last
    return float(chains.size / max(time, 1 / math.log10(chains.size)))


def r_hat(draws: ArrayLike) -> float:
    """Split, rank-normalised R-hat: the larger of those for location and for spread.

    One chain is compared with itself, half against half. Constant draws give NaN.
    """
    if isinstance(chains := as_chains(draws, may_be_traced=True), Tracer):
        return _traced(in_jax.r_hat, chains)
    halves = _halves(chains)
    folded = np.abs(halves - np.median(halves))
    return float(np.fmax(scale_reduction(normal_scores(halves)), scale_reduction(normal_scores(folded))))


def nested_r_hat(draws: ArrayLike, superchains: int | ArrayLike) -> float:
    """R-hat for many short chains (Margossian and others, 2024), on normal scores. One draw a chain will do.

    `superchains` labels each chain; those with one label must have started from one point. A whole number K
    stands for the labels of `fit`, where chain c has c mod K. Constant draws give NaN.
    """
    chains = as_chains(draws, 1, may_be_traced=True)
    labels = np.asarray(superchains)
    if not labels.ndim:
        labels = np.arange(len(chains)) % check_count("superchains", superchains, 2)
    sizes = np.unique(labels, return_counts=True)[1]
    if labels.shape != (len(chains),) or len(sizes) < 2 or np.ptp(sizes) or sizes[0] * chains.shape[1] < 2:
        raise InputError(
            f"the {len(chains)} chains must make 2 or more superchains of equal size, each with 2 or more draws"
        )
    members = np.argsort(labels, kind="stable").reshape(len(sizes), -1)
    if isinstance(chains, Tracer):
        return _traced(in_jax.nested_r_hat, chains, members)
    if np.ptp(chains) == 0:
        return math.nan
    scores = normal_scores(chains)[members]
    means = scores.mean(axis=2)
    within = (
        means.var(axis=1, ddof=int(sizes[0] > 1)).mean()
        + scores.var(axis=2, ddof=int(chains.shape[1] > 1)).mean()
    )
    return math.sqrt(1 + means.mean(axis=1).var(ddof=1) / within) if within > 1e-24 else math.inf


def ess_bulk(draws: ArrayLike) -> float:
    """The effective sample size for the centre of the distribution. Constant draws give NaN."""
    if isinstance(chains := as_chains(draws, may_be_traced=True), Tracer):
        return _traced(in_jax.ess_bulk, chains)
    return effective_size(normal_scores(_halves(chains)))


def ess_tail(draws: ArrayLike) -> float:
    """The smaller effective sample size of the 5% and 95% quantiles. Constant draws give NaN."""
    if isinstance(chains := as_chains(draws, may_be_traced=True), Tracer):
        return _traced(in_jax.ess_tail, chains)
    sizes = [effective_size(_halves(1.0 * (chains <= q))) for q in np.quantile(chains, [0.05, 0.95])]
    return float(np.fmin(sizes[0], sizes[1]))


def mcse(draws: ArrayLike) -> float:
    """The Monte Carlo standard error of the mean. Constant draws give 0."""
    chains = as_chains(draws)
    return float(chains.std(ddof=1) / math.sqrt(effective_size(_halves(chains)))) if np.ptp(chains) else 0.0


def gelman_rubin(draws: ArrayLike) -> float:
    """The classic √R, on the chains as given: neither split nor ranked. Constant draws give NaN."""
    chains = as_chains(draws, 2, may_be_traced=True)
    if len(chains) < 2:
        raise InputError("gelman_rubin compares at least 2 chains; for one chain, use r_hat or geweke")
    return _traced(in_jax.scale_reduction, chains) if isinstance(chains, Tracer) else scale_reduction(chains)


# Diagnostics that rest on the spectrum at frequency zero (Omori and Watanabe 2007, 2.4 and 2.5).

_MIN_SEGMENT = 10


def _parzen(x: np.ndarray) -> np.ndarray:
    return np.where(x <= 0.5, 1 - 6 * x**2 * (1 - x), 2 * np.maximum(1 - x, 0) ** 3)


# Each lag window, and its default bandwidth in autocorrelation times: both then miss about 3% of an AR(1).
_WINDOWS = {"parzen": (_parzen, 10), "daniell": (np.sinc, 5)}


def _variance_of(
    contrast: np.ndarray, chains: np.ndarray, window: str, bandwidth: int | None
) -> tuple[float, float]:
    """Of a weighted sum of one stationary chain's draws, and that estimate's degrees of freedom.

    `contrast` has the weights' own autocovariance by lag. If that is all ones, the result is 2π times the spectral
    density at zero. The chains share a mean: about their own, short ones would hide much of their autocorrelation.
    """
    check_choice("window", window, _WINDOWS)
    bandwidth = None if bandwidth is None else check_count("bandwidth", bandwidth)
    if not np.ptp(chains, axis=1).any():
        return 0.0, math.inf
    weight, times = _WINDOWS[window]
    length = chains.shape[1]
    if bandwidth is None:
        time = chains.size / effective_size(chains)
        widest = min(chains.size // 3, 2 * length) * times // 10
        bandwidth = max(min(math.ceil(times * max(time, 1 / time)), widest), 1)
    lags = np.arange(length)
    weights = np.where(lags, 2, 1) * weight(lags / bandwidth) * contrast[:length]
    # The mean's own error lowers every autocovariance alike.
    kept = max(1 - np.sum(weights) / contrast[0] / chains.size, 0.25)
    covariance = autocovariance(chains, pooled=True).mean(axis=0) * length / (length - lags)
    spread = np.sum(weights**2 / np.where(lags, 2, 1) / (length - lags)) / len(chains)
    return max(float(weights @ covariance) / kept, 0.0), kept * contrast[0] ** 2 / spread


def _long_run_variance(chains: np.ndarray, window: str, bandwidth: int | None) -> float:
    return _variance_of(np.ones(chains.shape[1]), chains, window, bandwidth)[0]


def autocorrelation(draws: ArrayLike, lags: int = 100) -> np.ndarray:
    """At lags 0 to `lags`, or as far as the chains go, pooled over chains. Constant chains give NaN."""
    chains = as_chains(draws, 2)
    covariance = autocovariance(chains).mean(axis=0)[: check_count("lags", lags, 0, LIMITS["draws"]) + 1]
    return covariance / covariance[0] if np.ptp(chains, axis=1).any() else np.full_like(covariance, np.nan)


def inefficiency_factor(draws: ArrayLike, *, window: str = "parzen", bandwidth: int | None = None) -> float:
    """1 + 2 Σ ρ(k): how many draws are worth one independent draw. Constant chains give NaN.

    `window` is "parzen" or "daniell". By default the `bandwidth`, in lags, follows the autocorrelation.
    """
    chains = as_chains(draws)
    variance = _long_run_variance(chains, window, bandwidth)
    return (
        variance / float(chains.var() + variance / chains.size) if np.ptp(chains, axis=1).any() else math.nan
    )


def numerical_standard_error(
    draws: ArrayLike, *, window: str = "parzen", bandwidth: int | None = None
) -> float:
    """The standard error of the mean of all the draws. Constant chains give 0."""
    chains = as_chains(draws)
    return math.sqrt(_long_run_variance(chains, window, bandwidth) / chains.size)


class Geweke(NamedTuple):
    z: float
    p_value: float


def geweke(
    draws: ArrayLike,
    *,
    first: float = 0.1,
    last: float = 0.5,
    window: str = "parzen",
    bandwidth: int | None = None,
) -> Geweke:
    """Geweke's (1992) test that the chains' first and last parts have one mean rank. Constant chains give NaN.

    On the draws themselves, one visit to a heavy tail would pass for a drift. The first part is too short to show its
    own autocorrelation, so that comes from the draws after it. Several chains are tested for a common drift and for
    drifts that differ. `z` is the normal score of the joint p-value, with the common drift's sign.
    """
    if check_number("first", first, 0, 1) + check_number("last", last, 0, 1) > 1:
        raise InputError(f"the first {first:g} and the last {last:g} of a chain overlap")
    chains = as_chains(draws, math.ceil(_MIN_SEGMENT / min(first, last)))
    chains = pd.Series(chains.ravel()).rank().to_numpy().reshape(chains.shape)
    count, length = chains.shape
    early = round(first * length)
    late = round(last * length)
    weights = np.zeros(length)
    weights[:early] = 1 / early
    weights[length - late :] = -1 / late
    contrast = length * autocovariance(weights[None])[0]
    variance, degrees = _variance_of(contrast, chains[:, early:], window, bandwidth)
    if not np.ptp(chains, axis=1).any():
        return Geweke(math.nan, math.nan)
    drifts = chains @ weights
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = special.fdtrc(1, degrees, count * drifts.mean() ** 2 / np.float64(variance))
        if count > 1:
            least = min(p_value, special.fdtrc(count - 1, degrees, drifts.var(ddof=1) / np.float64(variance)))
            p_value = least * (2 - least)
    return Geweke(float(np.copysign(special.ndtri(p_value / 2), drifts.mean())), float(p_value))


# Raftery and Lewis's (1992) run length for a quantile.


class RafteryLewis(NamedTuple):
    thin: int  # at which being below the quantile is a first-order Markov chain
    burn_in: int
    total: int  # burn-in included
    minimum: int  # the draws needed if they were independent
    dependence: float  # total / minimum


def _pattern_counts(below: np.ndarray, length: int) -> np.ndarray:
    codes = np.lib.stride_tricks.sliding_window_view(below, length, axis=1) @ 2 ** np.arange(length)[::-1]
    return np.bincount(codes.ravel(), minlength=2**length).reshape((2,) * length)


def _is_first_order(below: np.ndarray) -> bool:
    """By BIC, against a second-order chain."""
    counts = _pattern_counts(below, 3)
    middle = np.maximum(counts.sum(axis=(0, 2), keepdims=True), 1)
    fitted = counts.sum(axis=2, keepdims=True) * counts.sum(axis=0, keepdims=True) / middle
    return bool(2 * special.rel_entr(counts, fitted).sum() < 2 * math.log(counts.sum()))


def raftery_lewis(
    draws: ArrayLike, *, q: float = 0.025, r: float = 0.005, s: float = 0.95, epsilon: float = 0.001
) -> RafteryLewis:
    """The draws needed to place the `q` quantile within `r` in probability, with confidence `s`.

    After the burn-in, the chance of being below the quantile is within `epsilon` of its limit.
    """
    q, r, s, epsilon = (
        check_number(n, v, 0, 1) for n, v in (("q", q), ("r", r), ("s", s), ("epsilon", epsilon))
    )
    chains = as_chains(draws)
    sharpness = (special.ndtri((1 + s) / 2) / r) ** 2
    minimum = math.ceil(q * (1 - q) * sharpness)
    if chains.size < minimum:
        raise InputError(
            f"the chains are too short: this accuracy needs at least {minimum:,} draws, not {chains.size:,}"
        )
    below = (chains <= np.quantile(chains, q)).astype(int)
    thin = next((k for k in range(1, chains.shape[1] // 3 + 1) if _is_first_order(below[:, ::k])), None)
    counts = _pattern_counts(below[:, ::thin], 2)
    if thin is None or not (counts[0, 1] and counts[1, 0] and np.trace(counts)):
        raise InputError(
            f"the draws are constant, or do not cross their {q:g} quantile at random in both directions"
        )
    enter = counts[0, 1] / counts[0].sum()
    leave = counts[1, 0] / counts[1].sum()
    memory = max(abs(1 - enter - leave), 1e-300)
    burn_in = thin * max(
        math.ceil(math.log(epsilon * (enter + leave) / max(enter, leave)) / math.log(memory)), 0
    )
    total = burn_in + thin * math.ceil(sharpness * enter * leave * (2 - enter - leave) / (enter + leave) ** 3)
    return RafteryLewis(thin, burn_in, total, minimum, total / minimum)


def unless_too_short(diagnostic: Callable[[np.ndarray], float], chains: np.ndarray) -> float:
    try:
        return diagnostic(chains)
    except InputError:
        return math.nan
