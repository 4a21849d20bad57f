"""Appending days to a fit."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from svjax.data.extras import is_plain, same_columns
from svjax.data.series import Data, label, to_series
from svjax.exceptions import InputError
from svjax.inference.plan import Plan
from svjax.inference.preparation import with_extras
from svjax.inference.sampling import draw_posterior

if TYPE_CHECKING:
    from svjax.results.fit import Fit


def _following_index(old: pd.Index, new: pd.Index) -> pd.Index:
    """Days without labels are numbered on from the old ones."""
    if is_plain(new) and isinstance(old, pd.RangeIndex):
        return pd.RangeIndex(old[-1] + old.step, old[-1] + old.step * (len(new) + 1), old.step)
    if is_plain(new):
        raise InputError(
            "new_y needs labels of the same kind as the fitted series'; pass dates with dates, or an "
            "array with an array"
        )
    try:
        follows = new[0] > old[-1] and new.is_monotonic_increasing and new.is_unique
    except TypeError as error:
        raise InputError(f"the labels of new_y cannot be compared with the fitted series': {error}") from None
    if not follows:
        raise InputError(
            f"new_y starts at {label(new, 0)}, but the fit ends at {label(old, -1)}; its dates must come "
            f"after that, in order"
        )
    return new


def appended(fit: "Fit", new_y: Any, **extras: Any) -> Data:
    old, y = fit.data, to_series(new_y, "new_y")
    index = old.y.index.append(_following_index(old.y.index, y.index)).rename(old.y.index.name)
    for name, values in extras.items():
        if (values is None) != (name not in old.extras):
            raise InputError(
                f"the fit had {name}, so update needs it too"
                if values is None
                else f"update would ignore {name}: the fit had none"
            )
    new = with_extras(fit.model, y.mask(y == 0) if fit.zeros_are == "missing" else y, extras)
    joined = {
        name: pd.concat(
            [past, more if more.ndim == 1 else same_columns(more, past, extras[name], name)]
        ).set_axis(index)
        for (name, past), more in zip(old.extras.items(), new.extras.values(), strict=True)
    }
    data = Data(pd.concat([old.y, new.y]).set_axis(index).rename(old.y.name), **joined)
    fit.model.check_data(data)
    return data


def update(
    fit: "Fit", new_y: Any, draws: int | None, seed: int | None, progress: bool | None, **extras: Any
) -> "Fit":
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
    return draw_posterior(fit.model, data, plan, progress).with_warnings()
