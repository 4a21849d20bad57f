"""The order and signs of the factors, which the likelihood leaves open."""

import numpy as np

from svjax.models.base import Outcome
from svjax.models.parameters import Values
from svjax_kernels.adaptation.modes import Modes

_OF_FACTORS = ("factor_mu", "factor_phi", "factor_sigma")
_ALIKE = 0.9  # the cosine between two modes' columns
_CLOSE = 5.0  # their gap in log mass


def _matched(standard: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order and signs that bring each (chain, draw) of loadings nearest to the reference."""
    from scipy.optimize import linear_sum_assignment

    cosines = (reference / np.linalg.norm(reference, axis=0)).T @ (
        standard / np.linalg.norm(standard, axis=2, keepdims=True)
    )
    order = np.array(
        [[linear_sum_assignment(-np.abs(draw))[1] for draw in chain] for chain in np.nan_to_num(cosines)]
    )
    return order, np.where(np.take_along_axis(cosines, order[..., None], axis=-1)[..., 0] < 0, -1, 1)


def _reordered(draws: Values, order: np.ndarray, signs: np.ndarray) -> Values:
    loadings = np.take_along_axis(draws["loadings"], order[:, :, None], axis=-1) * signs[:, :, None]
    return {**draws, "loadings": loadings} | {
        name: np.take_along_axis(draws[name], order, axis=-1) for name in _OF_FACTORS if name in draws
    }


def _alignment(draws: Values, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The likelihood leaves the factors' order and signs open, so a chain may change them from draw to draw."""
    standard = draws["loadings"] / scales[:, None]
    matched = _reordered({"loadings": standard}, *_matched(standard, standard[0, -1]))["loadings"]
    return _matched(standard, matched.mean(axis=(0, 1)))


def _paths_in_order(paths: np.ndarray, thin: int, order: np.ndarray, count: int) -> np.ndarray:
    """Of (chain, kept draw, path, ...) values."""
    kept = order[: len(paths), thin - 1 :: thin]
    factors = slice(count, count + order.shape[-1])
    paths = paths.copy()
    paths[:, :, factors] = np.take_along_axis(
        paths[:, :, factors], kept.reshape(kept.shape + (1,) * (paths.ndim - 3)), axis=2
    )
    return paths


def _relabelled(outcome: Outcome, order: np.ndarray, signs: np.ndarray, count: int) -> Outcome:
    paths = {
        name: _paths_in_order(outcome[name], outcome[thin], order, count)
        for name, thin in (("ends", "thin"), ("paths", "path_thin"))
    }
    return {**outcome, **paths, "draws": _reordered(outcome["draws"], order, signs)}


def _has_open_order(draws: Values) -> bool:
    """Values that were fixed name the factors."""
    return {"loadings", "factor_phi", "factor_sigma"} <= set(draws)


def in_stated_order(outcome: Outcome, scales: np.ndarray) -> Outcome:
    """The factor that explains most of the standardised variance first, each with a positive sum of loadings.

    A market, which has no `factor_phi`, stays in front.
    """
    draws = outcome["draws"]
    if not _has_open_order(draws):
        return outcome
    market, others = np.split(draws["loadings"], [-draws["factor_phi"].shape[-1]], axis=-1)
    count = len(scales) + market.shape[-1]
    outcome = {**outcome, "draws": {**draws, "loadings": others}}
    outcome = _relabelled(outcome, *_alignment(outcome["draws"], scales), count)
    standard = outcome["draws"]["loadings"].mean(axis=(0, 1)) / scales[:, None]
    variances = np.exp(outcome["paths"][:, :, count : count + standard.shape[1]]).mean(
        axis=(0, 1, 3), dtype=float
    )
    order = np.argsort(-np.sum(standard**2, axis=0) * variances)
    signs = np.where(standard.sum(axis=0) < 0, -1, 1)[order]
    shape = outcome["draws"]["factor_phi"].shape
    outcome = _relabelled(outcome, np.broadcast_to(order, shape), np.broadcast_to(signs, shape), count)
    outcome["draws"]["loadings"] = np.concatenate([market, outcome["draws"]["loadings"]], axis=-1)
    return outcome


def aligned(draws: Values, scales: np.ndarray) -> Values:
    """With every draw's factors in one order, whichever it is."""
    return _reordered(draws, *_alignment(draws, scales)) if _has_open_order(draws) else draws


def factor_mode_doubts(names: tuple[str, ...], scales: np.ndarray, modes: Modes) -> list[str]:
    """Modes that differ only in their factors' order and sign are the same one."""
    if "loadings" not in modes.params:
        return []
    columns = modes.params["loadings"] / scales[:, None]
    columns = columns / np.linalg.norm(columns, axis=1, keepdims=True)
    best = int(modes.log_mass.argmax())
    for rival in np.argsort(-modes.log_mass)[1:]:
        likeness = np.abs(columns[best].T @ columns[rival]).max(axis=0)
        gap = modes.log_mass[best] - modes.log_mass[rival]
        if gap < _CLOSE and likeness.min() < _ALIKE:
            leaders = np.argsort(-np.abs(columns[rival][:, likeness.argmin()]))[:3]
            return [
                f"the posterior has a second mode, only about {gap:.0f} lower in log mass, with a factor led by "
                f"{', '.join(names[place] for place in leaders)}. The draws leave it out; try one more factor"
            ]
    return []
