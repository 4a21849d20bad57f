"""Carrying a factor SV posterior through later days by importance weights, with no new run.

Each draw's last state takes a step, and the draw is weighted by the density that it gave the new day. That is exact,
but each day leaves fewer draws that count, and the more so on a wide panel or after a surprise.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from svjax.data.series import Data
from svjax.diagnostics.weights import effective_share, normalised
from svjax.results.health import MIN_ESS
from svjax.results.panel import pooled
from svjax.results.posterior import Posterior
from svjax.runtime.devices import Device, working_on
from svjax.runtime.precision import float64, make_key
from svjax.runtime.programs import Runner
from svjax_kernels.prediction.factor_filter import FactorFilter
from svjax_kernels.pytrees import Method


def _with_every_end(fit: Posterior) -> Posterior:
    """Only a draw whose last state was kept can go on."""
    kept = np.s_[:, fit.thin - 1 :: fit.thin]
    return replace(
        fit,
        draws={name: values[kept] for name, values in fit.draws.items()},
        sample_stats={name: values[kept] for name, values in fit.sample_stats.items()},
        thin=1,
        path_thin=fit.path_thin // fit.thin,
    )


def _a_day_on(fit: Posterior, key: Any, day: Any, runner: Runner) -> Posterior:
    assert fit.ends is not None and fit.paths is not None
    step = Method(FactorFilter(fit.model.process), "next_ends")
    params = pooled(fit.draws_at(1))
    ends, terms = runner.call(step, key, params, np.concatenate(list(fit.ends)), day, optimisation="light")
    ends = np.reshape(np.asarray(ends), fit.ends.shape)
    chains, _, paths, _ = fit.paths.shape
    latest = ends[:chains, fit.path_thin - 1 :: fit.path_thin, :paths, None].astype(fit.paths.dtype)
    log_weights = fit.sample_stats.get("log_weight", 0) + np.asarray(terms).reshape(fit.shape)
    return replace(
        fit,
        ends=ends,
        paths=np.concatenate([fit.paths, latest], axis=-1),
        sample_stats={**fit.sample_stats, "log_weight": log_weights},
    )


def reweighted(fit: Posterior, data: Data, seed: int, device: Device) -> Posterior | None:
    """The posterior of `data`, which goes on from the fit's. None if it would have a doubt that a new run may mend."""
    old = fit.data.days
    runner = Runner()
    if not np.array_equal(data.y[:old], fit.data.y, equal_nan=True):
        return None  # an old day has been filled in, or shown to be stale
    panel = fit.model.series(data, data.days)
    fit = _with_every_end(fit)
    with runner.phase("sampling"), working_on(device, fit.shape[0] * fit.shape[1]), float64():
        for number in range(old, data.days):
            key = jax.random.fold_in(make_key(data.stream(seed)), number)
            fit = _a_day_on(fit, key, jax.tree.map(lambda part, at=number: part[..., [at]], panel), runner)
            weights = normalised(fit.sample_stats["log_weight"])
            if not effective_share(weights) * weights.size >= MIN_ESS:
                return None
    daily = pd.DataFrame({}, data.y.index)
    timings = dict(runner.seconds)
    fit = replace(fit, data=data, seed=seed, daily=daily, timings=timings, resumable=None)
    return fit if set(fit.doubts()) <= {*data.doubts, *fit.run_doubts} else None
