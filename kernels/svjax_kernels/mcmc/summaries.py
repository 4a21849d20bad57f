"""Summaries of draws that run on the device: a row for each day, and a study's scores."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from svjax_kernels.pytrees import AnyArray

# Reducing sampled paths to one row a day. It takes NumPy arrays too, whose sort is ten times XLA's speed on a CPU.

BANDS = {"lower": 0.025, "median": 0.5, "upper": 0.975}


def _quantile(ordered: AnyArray, level: float) -> AnyArray:
    place = level * (ordered.shape[-1] - 1)
    below = ordered[..., math.floor(place)]
    above = ordered[..., math.ceil(place)]
    return below + place % 1 * (above - below)


def is_a_log_variance(name: str) -> bool:
    return name.partition(" ")[0] == "h"


def summarise_paths(paths: dict[str, AnyArray]) -> dict[str, AnyArray]:
    """From (..., day, path) arrays: means, with bands for h and for a linear model's states.

    The columns of h are still logs: the mean's is twice the log of the mean of exp(h/2).
    """
    columns = {}
    for name, values in paths.items():
        xp = values.__array_namespace__()
        kind = name.partition(" ")[0]
        is_log_variance = is_a_log_variance(name)
        ordered = xp.sort(values, axis=-1, stable=False) if is_log_variance or kind == "state" else values
        if is_log_variance:
            # Centred, so that single precision cannot overflow in any units.
            centred = xp.exp((ordered - ordered[..., -1:]) / 2)
            number = name.removeprefix("h")
            columns[f"mean{number}"] = 2 * xp.log(xp.mean(centred, axis=-1)) + ordered[..., -1]
            columns |= {f"{band}{number}": _quantile(ordered, level) for band, level in BANDS.items()}
            continue
        columns[name] = xp.mean(values, axis=-1)
        if kind == "state":
            columns |= {f"{name} {band}": _quantile(ordered, level) for band, level in BANDS.items()}
    return columns


# A study's scores of one scalar's draws, on the device. They equal those of `svjax.diagnostics`.

RANKED_DRAWS = 99


def _halves(chains: Array) -> Array:
    half = chains.shape[1] // 2
    return jnp.concatenate([chains[:, :half], chains[:, chains.shape[1] - half :]])


def _normal_scores(chains: Array) -> Array:
    """Ties, which every rejection makes, share their mean rank."""
    places = jnp.arange(chains.size)
    ordered, order = lax.sort((chains.ravel(), places), num_keys=1, is_stable=False)
    differs = ordered[1:] != ordered[:-1]
    first = lax.cummax(jnp.where(jnp.append(True, differs), places, 0))
    last = lax.cummin(jnp.where(jnp.append(differs, True), places, chains.size), reverse=True)
    scores = ndtri(((first + last) / 2 + 1 - 3 / 8) / (chains.size + 1 / 4))
    return jnp.zeros_like(scores).at[order].set(scores, unique_indices=True).reshape(chains.shape)


def scale_reduction(chains: Array) -> Array:
    within = chains.var(axis=1, ddof=1).mean()
    between = chains.mean(axis=1).var(ddof=1)
    return jnp.sqrt(1 - 1 / chains.shape[1] + between / within)


def _autocovariance(centred: Array) -> Array:
    """Pooled over the chains."""
    length = centred.shape[1]
    size = 2 ** (2 * length - 1).bit_length()
    return jnp.fft.irfft((jnp.abs(jnp.fft.rfft(centred, size)) ** 2).mean(axis=0), size)[:length] / length


def _effective_size(chains: Array) -> Array:
    """Geyer's estimator: sums of adjacent pairs, up to the first that is not positive, made monotone."""
    length = chains.shape[1]
    covariance = _autocovariance(chains - chains.mean(axis=1, keepdims=True))
    pooled_variance = covariance[0] + chains.mean(axis=1).var(ddof=int(len(chains) > 1))
    correlation = (1 - (covariance[0] * length / (length - 1) - covariance) / pooled_variance).at[0].set(1)
    count = max((length - 1) // 2, 1)
    pairs = correlation[0 : 2 * count : 2] + correlation[1 : 2 * count : 2]
    end = jnp.where(jnp.any(pairs <= 0), jnp.argmax(pairs <= 0), count - 1)
    last = jnp.where(pairs[end] >= 0, correlation[2 * end], jnp.maximum(correlation[2 * end], 0))
    time = 2 * jnp.sum(jnp.where(jnp.arange(count) < end, lax.cummin(pairs), 0)) - 1 + last
    return jnp.where(
        pooled_variance > 0, chains.size / jnp.maximum(time, 1 / math.log10(chains.size)), jnp.nan
    )


def _inefficiency(chains: Array) -> Array:
    """With Parzen's window, ten autocorrelation times wide."""
    length = chains.shape[1]
    time = chains.size / _effective_size(chains)
    lags = jnp.arange(chains.shape[1])
    x = lags / jnp.clip(
        jnp.ceil(10 * jnp.maximum(time, 1 / time)), 1, max(min(chains.size // 3, 2 * length), 1)
    )
    weights = jnp.where(lags, 2, 1) * jnp.where(
        x <= 0.5, 1 - 6 * x**2 * (1 - x), 2 * jnp.maximum(1 - x, 0) ** 3
    )
    covariance = _autocovariance(chains - chains.mean()) * length / (length - lags)
    variance = jnp.maximum(weights @ covariance, 0) / jnp.maximum(1 - jnp.sum(weights) / chains.size, 0.25)
    return variance / (covariance[0] + variance / chains.size)


def r_hat(chains: Array) -> Array:
    halves = _halves(chains)
    location, spread = lax.map(_normal_scores, jnp.stack([halves, jnp.abs(halves - jnp.median(halves))]))
    return jnp.fmax(scale_reduction(location), scale_reduction(spread))


def nested_r_hat(chains: Array, members: np.ndarray) -> Array:
    """`members` has a row of chains' numbers for each superchain."""
    scores = _normal_scores(chains)[members]
    means = scores.mean(axis=2)
    within = means.var(axis=1, ddof=int(members.shape[1] > 1)).mean()
    within += scores.var(axis=2, ddof=int(chains.shape[1] > 1)).mean()
    return jnp.sqrt(1 + means.mean(axis=1).var(ddof=1) / within)


def ess_bulk(chains: Array) -> Array:
    return _effective_size(_normal_scores(_halves(chains)))


def ess_tail(chains: Array) -> Array:
    below = _halves(chains) <= jnp.quantile(chains, jnp.array([0.05, 0.95]))[:, None, None]
    return jnp.nanmin(lax.map(_effective_size, below.astype(chains.dtype)))


def _diagnostics(chains: Array, quantiles: Array, superchains: int | None) -> dict[str, Array]:
    """`r_hat`, `ess_bulk` and `ess_tail` again, sharing their sorts."""
    found = dict.fromkeys(("r_hat", "inefficiency", "ess"), jnp.array(jnp.nan))
    if chains.shape[1] >= 4:
        halves = _halves(chains)
        location, spread = lax.map(_normal_scores, jnp.stack([halves, jnp.abs(halves - quantiles[1])]))
        sizes = lax.map(
            _effective_size, jnp.stack([location, halves <= quantiles[0], halves <= quantiles[2]])
        )
        mixing = jnp.fmax(scale_reduction(location), scale_reduction(spread))
        found = {"r_hat": mixing, "inefficiency": _inefficiency(chains), "ess": jnp.nanmin(sizes)}
    if superchains:
        found["r_hat"] = nested_r_hat(chains, np.arange(len(chains)).reshape(-1, superchains).T)
    return found


def score(
    chains: Array, truth: Array, level: Array, weights: Array | None = None, superchains: int | None = None
) -> dict[str, Array]:
    """`chains` is (chain, draw), and so are any importance `weights`, which sum to one."""
    draws = chains.ravel()
    tails = jnp.stack([1 - level, 1 + level]) / 2
    quantiles = jnp.quantile(draws, jnp.append(tails, jnp.array([0.05, 0.5, 0.95])))
    mean = draws.mean()
    sd = draws.std(ddof=1)
    lower, upper = quantiles[:2]
    spacing = (jnp.arange(RANKED_DRAWS) + 0.5) / RANKED_DRAWS
    places = (spacing * draws.size).astype(int)
    if weights is not None:
        weights = weights.ravel()
        order = jnp.argsort(draws)
        mean = weights @ draws
        places = jnp.searchsorted(jnp.cumsum(weights), spacing)
        sd = jnp.sqrt(weights @ (draws - mean) ** 2)
        lower, upper = draws[order][jnp.searchsorted(jnp.cumsum(weights[order]), tails)]
    table = {"truth": truth, "mean": mean, "sd": sd, "lower": lower, "upper": upper}
    return {
        **table,
        **_diagnostics(chains, quantiles[2:], superchains),
        "rank": jnp.sum(draws[places] < truth),
    }


def score_path(paths: Array, truth: Array, level: Array) -> dict[str, Array]:
    """Of (draw, day) log variances, as means over the days. Ranks give the coverage, so few draws do not bias it."""
    mean = paths.mean(axis=0)
    draws = len(paths)
    below = jnp.sum(paths < truth, axis=0)
    tail = (1 - level) / 2 * (draws + 1)
    covered = jnp.clip(jnp.minimum(below, draws - below) + 1 - tail, 0, 1)
    return {
        "truth": truth.mean(),
        "mean": mean.mean(),
        "sd": jnp.sqrt(paths.var(axis=0).mean()),
        "squared_error": jnp.mean((mean - truth) ** 2),
        "covered": covered.mean(),
    }
