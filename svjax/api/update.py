"""Appending days to a fit."""

from dataclasses import replace
from typing import Any

import pandas as pd

from svjax.api.plan import Plan
from svjax.api.sampling import draw_posterior
from svjax.data.appending import continuation_doubts, later_rows
from svjax.data.extras import same_columns
from svjax.data.frames import as_pandas
from svjax.data.origin import origin_of
from svjax.data.series import Data, to_series
from svjax.exceptions import InputError, warn_all
from svjax.models.preparation import prepare_data, with_extras
from svjax.results.posterior import Posterior


def _extras_of_later_days(
    fit: Posterior, y: pd.Series, skipped: int, extras: dict[str, Any]
) -> dict[str, Any]:
    """`y` is all that was passed. Its first `skipped` days need no regressors, though they may have them."""
    for name, values in extras.items():
        if values is None and name in fit.data.extras:
            raise InputError(f"the fit had {name}, so update needs it too")
        if values is not None and name not in fit.data.extras:
            raise InputError(f"update would ignore {name}: the fit had none")

    def later(values: Any) -> Any:
        values = as_pandas(values)
        if not hasattr(values, "__len__") or len(values) != len(y):
            return values
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.iloc[skipped:] if values.index.equals(y.index) else values
        return values[skipped:]

    return with_extras(
        fit.model, y.iloc[skipped:], {name: later(values) for name, values in extras.items()}
    ).extras


def appended(fit: Posterior, new_y: Any, **extras: Any) -> Data:
    old, given = fit.data, to_series(new_y, "new_y")
    # A fit saved without its zeros has NaN where a refreshed series has them.
    comparable = given.mask(given == 0) if fit.zeros_are == "missing" else given
    history = old.unmasked.mask(old.unmasked == 0) if fit.zeros_are == "missing" else old.unmasked
    later, skipped = later_rows(history, comparable)
    index = old.y.index.append(later.index).rename(old.y.index.name)
    joined = {}
    for name, more in _extras_of_later_days(fit, given, skipped, extras).items():
        past = old.extras[name]
        more = more if more.ndim == 1 else same_columns(more, past, extras[name], name)
        joined[name] = pd.concat([past, more]).set_axis(index)
    y = pd.concat([old.unmasked, later]).set_axis(index).rename(old.y.name)
    data = prepare_data(fit.model, y, fit.zeros_are, **joined)
    lasting = (*old.history_doubts, *origin_of(new_y, given).doubts, *continuation_doubts(old.unmasked, y))
    return replace(data, history_doubts=tuple(dict.fromkeys(lasting)), file=old.file, percent=old.percent)


def update(
    fit: Posterior, new_y: Any, draws: int | None, seed: int | None, progress: bool | None, **extras: Any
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
        keep_paths=fit.paths is not None,
        superchains=fit.superchains,
        start=fit.typical_values(),
    )
    warn_all(data.doubts)
    return draw_posterior(fit.model, data, plan, progress)
