"""Deciding whether a run can be trusted, and what to try if not."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from svjax.diagnostics import ess_bulk, ess_tail, nested_r_hat, r_hat
from svjax.diagnostics.weights import effective_share, normalised
from svjax.engine.stages import MAX_DIVERGENT_SHARE
from svjax.results.summary import unless_too_short

MAX_R_HAT = 1.01
STUCK_R_HAT = 1.05
MIN_ESS = 400  # below this, any run is reported
MIN_WEIGHT_SHARE = 0.1
CLEAR_PROBABILITY = 0.85
MIN_CLEAR_SHARE = 0.01
ENOUGH_CLEAR_DAYS = 20  # a regime of crashes is rare, however long the series


def _nested_limit(draws: int, superchains: int) -> float:
    """Even at rest, nested R-hat² exceeds one by about the reciprocal of a superchain's draws."""
    return math.sqrt(MAX_R_HAT**2 + 2 * superchains / draws)


def judge_chains(draws: dict[str, np.ndarray], wanted_ess: int, superchains: int | None) -> tuple[bool, bool]:
    """Whether they have converged, and whether they are stuck far from it."""
    scalars = [
        v for values in draws.values() for v in np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)
    ]
    if not scalars:
        return True, False
    mixing = r_hat
    limit = MAX_R_HAT
    if superchains:
        mixing = partial(nested_r_hat, superchains=superchains)
        limit = _nested_limit(scalars[0].size, superchains)
    worst = np.max([unless_too_short(mixing, chains) for chains in scalars])
    is_enough = worst <= limit and all(
        unless_too_short(ess_bulk, chains) >= wanted_ess and ess_tail(chains) >= MIN_ESS for chains in scalars
    )
    return bool(is_enough), bool(worst > limit + STUCK_R_HAT - MAX_R_HAT)


def _measured(diagnostic: Callable[[np.ndarray], float], scalars: dict[str, np.ndarray]) -> pd.Series:
    return pd.Series(
        {name: unless_too_short(diagnostic, chains) for name, chains in scalars.items()}, dtype=float
    )


def find_doubts(
    scalars: dict[str, np.ndarray], stats: dict[str, np.ndarray], superchains: int | None = None
) -> list[str]:
    doubts = []
    chains, draws = next(iter(stats.values())).shape[:2]
    diagnostic = r_hat
    name = "R-hat"
    limit = MAX_R_HAT
    if superchains:
        diagnostic = partial(nested_r_hat, superchains=superchains)
        name = "nested R-hat"
        limit = _nested_limit(chains * draws, superchains)
    if (mixing := _measured(diagnostic, scalars)).max() > limit:
        doubts.append(
            f"{name} is {mixing.max():.3f} for {mixing.idxmax()}, above {limit:.4g}: the chains disagree. "
            "Raise warmup and draws; if it stays high, try tighter priors or a simpler model"
        )
    # Chains too short to measure are worth a draw each, if nested R-hat vouches for them.
    sizes = pd.concat([_measured(ess_bulk, scalars), _measured(ess_tail, scalars)], axis=1)
    effective = sizes.fillna(chains if superchains else 0).min(axis=1)
    if (effective < MIN_ESS).any():
        doubts.append(
            f"the effective sample size of {effective.idxmin()} is {effective.min():.0f}, below {MIN_ESS}, "
            "so its summary is imprecise. Raise draws"
        )
    if "diverging" in stats and (diverging := stats["diverging"]).mean() > MAX_DIVERGENT_SHARE:
        doubts.append(
            f"{diverging.sum()} of {diverging.size} draws diverged, so part of the posterior may be missed. "
            "Unless warmup was given, the run has already raised its target_acceptance twice; try tighter priors, "
            "a simpler model or a longer series"
        )
    if "reached_max_tree_depth" in stats and (deep := stats["reached_max_tree_depth"]).mean() > 0.05:
        doubts.append(
            f"{deep.sum()} of {deep.size} draws hit the largest tree depth. Raise the sampler's max_depth"
        )
    if (
        "log_weight" in stats
        and (share := effective_share(normalised(stats["log_weight"]))) < MIN_WEIGHT_SHARE
    ):
        doubts.append(
            f"the importance weights are so uneven that they leave {share:.1%} of the draws' worth: the mixture "
            "approximates these data poorly. Use Mixture(exact=True), or the default sampler"
        )
    return doubts


def regime_doubts(probabilities: pd.DataFrame, noun: str) -> list[str]:
    clear_days = (probabilities > CLEAR_PROBABILITY).sum()
    if clear_days.min() >= np.clip(MIN_CLEAR_SHARE * len(probabilities), 1, ENOUGH_CLEAR_DAYS):
        return []
    return [
        f"regime {clear_days.idxmin()} is clearly in force on only {clear_days.min()} of "
        f"{len(probabilities):,} {noun}s, so "
        "the data show little sign of a second regime and its parameters follow their priors. Try a model "
        "without regimes"
    ]
