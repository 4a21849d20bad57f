"""Deciding whether a run can be trusted, and what to try if not."""

import numpy as np
import pandas as pd

from svjax.diagnostics import ess_bulk, ess_tail, r_hat

MAX_R_HAT = 1.01
WANTED_ESS = 1000  # a default run goes on until it has these
MIN_ESS = 400  # below this, any run is reported
MAX_DIVERGENT_SHARE = 0.005


def has_converged(draws: dict[str, np.ndarray]) -> bool:
    scalars = [v for values in draws.values() for v in np.moveaxis(np.atleast_3d(values), 2, 0)]
    return all(
        r_hat(v) <= MAX_R_HAT and ess_bulk(v) >= WANTED_ESS and ess_tail(v) >= MIN_ESS for v in scalars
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
    return doubts
