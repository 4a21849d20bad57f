"""Appending days to a fit."""

from dataclasses import replace
from typing import Any

import pandas as pd

from svjax.api.runs.plan import Plan
from svjax.api.runs.reweighting import reweighted
from svjax.api.runs.sampling import draw_posterior
from svjax.data.appending import append
from svjax.data.extras import same_columns, some_rows
from svjax.data.labels import label
from svjax.data.series import Data
from svjax.exceptions import InputError, warn_all
from svjax.models.preparation import prepare_data, with_extras
from svjax.results.posterior import Posterior
from svjax.runtime.devices import Device


def _joined_extras(fit: Posterior, given: Any, index: pd.Index, extras: dict[str, Any]) -> dict[str, Any]:
    """The rows that were `given` and repeat old days need no regressors, though they may have them."""
    for name, values in extras.items():
        if values is None and name in fit.data.extras:
            raise InputError(f"the fit had {name}, so update needs it too")
        if values is not None and name not in fit.data.extras:
            raise InputError(f"update would ignore {name}: the fit had none")
    later, joined = slice(fit.data.days - len(index), None), {}
    own = {name: some_rows(values, given, later) for name, values in extras.items()}
    for name, more in with_extras(fit.model, given.squeeze(axis=1).iloc[later], own).extras.items():
        past = fit.data.extras[name]
        more = more if more.ndim == 1 else same_columns(more, past, extras[name], name)
        joined[name] = pd.concat([past, more]).set_axis(index)
    return joined


def appended(fit: Posterior, new_y: Any, **extras: Any) -> Data:
    old = fit.data
    y, given, bases, doubts = append(old, new_y, fit.zeros_are)
    if len(y) == old.days:
        raise InputError(
            f"new_y ends at {label(given.index, -1)}, and the fit at {label(y.index, -1)}; its dates must come after "
            "that"
        )
    y.attrs = {}
    data = prepare_data(
        fit.model, y, fit.zeros_are, percent=old.percent, **_joined_extras(fit, given, y.index, extras)
    )
    return replace(data, history_doubts=tuple(doubts), file=old.file, percent=old.percent, bases=bases)


def update(
    fit: Posterior,
    new_y: Any,
    draws: int | None,
    seed: int | None,
    progress: bool | None,
    device: Device,
    **extras: Any,
) -> Posterior:
    data = appended(fit, new_y, **extras)
    plan = Plan.checked(
        fit.model,
        data,
        sampler=fit.sampler,
        chains=fit.shape[0],
        warmup=None,
        draws=draws,
        seed=fit.seed if seed is None else seed,
        zeros=fit.zeros_are,
        keep_paths=fit.paths is not None and not fit.model.is_joint,
        superchains=fit.superchains,
        start=fit.typical_values(),
        brief=not fit.can_be_reweighted,  # later days' weights need draws to spare
        device=device,
    )
    warn_all(data.doubts)
    if draws is None and fit.can_be_reweighted and (longer := reweighted(fit, data, plan.seed, device)):
        return longer
    return draw_posterior(fit.model, data, plan, progress)
