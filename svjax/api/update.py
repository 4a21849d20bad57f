"""Appending days to a fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svjax.api.plan import Plan
from svjax.api.sampling import draw_posterior
from svjax.data.appending import continuation_doubts, later_rows
from svjax.data.extras import is_plain, same_columns
from svjax.data.frames import as_pandas
from svjax.data.origin import origin_of
from svjax.data.panel import PanelData, to_frame
from svjax.data.series import Data, to_series
from svjax.exceptions import InputError, listed, warn_all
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


def _later(fit: Posterior, old: pd.Series, given: pd.Series) -> tuple[pd.Series, int]:
    # A fit saved without its zeros has NaN where a refreshed series has them.
    return later_rows(*(y.mask(y == 0) if fit.zeros_are == "missing" else y for y in (old, given)))


def _appended_panel(fit: Posterior, new_y: Any) -> Data:
    old, new, columns, lasting = fit.data, to_frame(new_y, "new_y"), [], list(fit.data.history_doubts)
    if is_plain(new.columns) and new.shape[1] == old.y.shape[1]:
        new = new.set_axis(old.y.columns, axis=1)
    if set(new.columns) != set(old.y.columns):
        raise InputError(f"new_y has the columns {listed(new)}, but the fit's were {listed(old.y)}")
    for name, past in old.unmasked.items():
        try:
            columns.append(pd.concat([past, _later(fit, past, to_series(new[name], "new_y"))[0]]))
        except InputError as error:
            raise InputError(f"in column {name!r}, {error}") from None
        lasting += [
            doubt if "a gap" in doubt else f"{name}: {doubt}"
            for doubt in continuation_doubts(past, columns[-1])
        ]
    frame = pd.DataFrame(np.column_stack(columns), columns[0].index.rename(old.y.index.name), old.y.columns)
    data = prepare_data(fit.model, frame, fit.zeros_are)
    return replace(data, history_doubts=tuple(dict.fromkeys(lasting)), file=old.file, percent=old.percent)


def appended(fit: Posterior, new_y: Any, **extras: Any) -> Data:
    if fit.data.y.ndim == 2:
        return _appended_panel(fit, new_y)
    old, given = fit.data, to_series(new_y, "new_y")
    later, skipped = _later(fit, old.unmasked, given)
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
        keep_paths=fit.paths is not None and not isinstance(data, PanelData),
        superchains=fit.superchains,
        start=fit.typical_values(),
        brief=True,
    )
    warn_all(data.doubts)
    return draw_posterior(fit.model, data, plan, progress)
