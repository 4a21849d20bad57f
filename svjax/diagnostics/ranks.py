"""R-hat and effective sample sizes after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)."""

import math
from typing import Any

import numpy as np
from scipy import special

from svjax.diagnostics.chains import as_chains, autocovariance
from svjax.exceptions import InputError, check_count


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


def r_hat(draws: Any) -> float:
    """Split, rank-normalised R-hat: the larger of those for location and for spread.

    One chain is compared with itself, half against half. Constant draws give NaN.
    """
    halves = _halves(as_chains(draws))
    folded = np.abs(halves - np.median(halves))
    return float(np.fmax(scale_reduction(normal_scores(halves)), scale_reduction(normal_scores(folded))))


def nested_r_hat(draws: Any, superchains: Any) -> float:
    """R-hat for many short chains (Margossian and others, 2024), on normal scores. One draw a chain will do.

    `superchains` labels each chain; those with one label must have started from one point. A whole number K
    stands for the labels of `fit`, where chain c has c mod K. Constant draws give NaN.
    """
    chains = as_chains(draws, 1)
    labels = np.asarray(superchains)
    if not labels.ndim:
        labels = np.arange(len(chains)) % check_count("superchains", superchains, 2)
    sizes = np.unique(labels, return_counts=True)[1]
    if labels.shape != (len(chains),) or len(sizes) < 2 or np.ptp(sizes) or sizes[0] * chains.shape[1] < 2:
        raise InputError(
            f"the {len(chains)} chains must make 2 or more superchains of equal size, each with 2 or more draws"
        )
    if np.ptp(chains) == 0:
        return math.nan
    scores = normal_scores(chains)[np.argsort(labels, kind="stable")].reshape(len(sizes), sizes[0], -1)
    means = scores.mean(axis=2)
    within = (
        means.var(axis=1, ddof=int(sizes[0] > 1)).mean()
        + scores.var(axis=2, ddof=int(chains.shape[1] > 1)).mean()
    )
    return math.sqrt(1 + means.mean(axis=1).var(ddof=1) / within) if within > 1e-24 else math.inf


def ess_bulk(draws: Any) -> float:
    """The effective sample size for the centre of the distribution. Constant draws give NaN."""
    return effective_size(normal_scores(_halves(as_chains(draws))))


def ess_tail(draws: Any) -> float:
    """The smaller effective sample size of the 5% and 95% quantiles. Constant draws give NaN."""
    chains = as_chains(draws)
    sizes = [effective_size(_halves(1.0 * (chains <= q))) for q in np.quantile(chains, [0.05, 0.95])]
    return float(np.fmin(sizes[0], sizes[1]))


def mcse(draws: Any) -> float:
    """The Monte Carlo standard error of the mean. Constant draws give 0."""
    chains = as_chains(draws)
    return float(chains.std(ddof=1) / math.sqrt(effective_size(_halves(chains)))) if np.ptp(chains) else 0.0


def gelman_rubin(draws: Any) -> float:
    """The classic √R, on the chains as given: neither split nor ranked. Constant draws give NaN."""
    chains = as_chains(draws, 2)
    if len(chains) < 2:
        raise InputError("gelman_rubin compares at least 2 chains; for one chain, use r_hat or geweke")
    return scale_reduction(chains)
