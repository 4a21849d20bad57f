"""Deciding whether a run can be trusted, and what to try if not."""

import numpy as np
import pandas as pd

from svjax.diagnostics import ess_bulk, ess_tail, r_hat
from svjax.results.weights import effective_share, normalised

MAX_R_HAT = 1.01
MIN_ESS = 400  # below this, any run is reported
MAX_DIVERGENT_SHARE = 0.005
MIN_WEIGHT_SHARE = 0.1
CLEAR_PROBABILITY, MIN_CLEAR_SHARE = 0.85, 0.01


def has_converged(draws: dict[str, np.ndarray], wanted_ess: int) -> bool:
    scalars = [v for values in draws.values() for v in np.moveaxis(np.atleast_3d(values), 2, 0)]
    return all(
        r_hat(v) <= MAX_R_HAT and ess_bulk(v) >= wanted_ess and ess_tail(v) >= MIN_ESS for v in scalars
    )


def find_doubts(summary: pd.DataFrame, stats: dict[str, np.ndarray]) -> list[str]:
    doubts = []
    if (unmixed := summary["r_hat"][summary["r_hat"] > MAX_R_HAT]).size:
        doubts.append(
            f"R-hat is {unmixed.max():.3f} for {unmixed.idxmax()}, above {MAX_R_HAT}: the chains disagree. "
            "Raise warmup and draws; if it stays high, try tighter priors or a simpler model"
        )
    effective = summary[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)
    if (effective < MIN_ESS).any():
        doubts.append(
            f"the effective sample size of {effective.idxmin()} is {effective.min():.0f}, below {MIN_ESS}, "
            "so its summary is imprecise. Raise draws"
        )
    if "diverging" in stats and (diverging := stats["diverging"]).mean() > MAX_DIVERGENT_SHARE:
        doubts.append(
            f"{diverging.sum()} of {diverging.size} draws diverged, so part of the posterior may be missed. "
            "Raise the sampler's target_acceptance, as in sampler=svjax.samplers.Transport(target_acceptance="
            "0.97), or try tighter priors"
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


def regime_doubts(probabilities: pd.DataFrame) -> list[str]:
    clear_days = (probabilities > CLEAR_PROBABILITY).sum()
    if clear_days.min() >= max(MIN_CLEAR_SHARE * len(probabilities), 1):
        return []
    return [
        f"regime {clear_days.idxmin()} is clearly in force on only {clear_days.min()} of "
        f"{len(probabilities):,} days, so "
        "the data show little sign of a second regime and its parameters follow their priors. Try a model "
        "without regimes"
    ]
