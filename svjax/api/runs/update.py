"""Appending days to a fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svjax.data.appending import Appended, append
from svjax.data.extras import same_columns, some_rows
from svjax.data.frames import as_pandas
from svjax.data.labels import label
from svjax.data.origin import unread_doubts
from svjax.data.series import Data
from svjax.exceptions import InputError
from svjax.models.preparation import aligned_extras, prepare_data, without_empty_end
from svjax.results.posterior import Posterior


def _joined_extras(fit: Posterior, joined: Appended, extras: dict[str, Any]) -> dict[str, Any]:
    """The rows that only repeat old days need no regressors, though they may have them."""
    for name, values in extras.items():
        if values is None and name in fit.data.extras:
            raise InputError(f"the fit had {name}, so update needs it too")
        if values is not None and name not in fit.data.extras:
            raise InputError(f"update would ignore {name}: the fit had none")
    has_news = joined.sources >= 0
    rows = joined.sources[has_news]
    given = {name: some_rows(values, joined.given, rows) for name, values in extras.items()}
    whole = {}
    for name, more in aligned_extras(fit.model, joined.given.squeeze(axis=1).iloc[rows], given).items():
        past = fit.data.extras[name]
        more = more if more.ndim == 1 else same_columns(more, past, extras[name], name)
        whole[name] = past.reset_index(drop=True).reindex(range(len(joined.y))).set_axis(joined.y.index)
        whole[name].iloc[has_news] = more.to_numpy()
    return whole


def appended(fit: Posterior, new_y: Any, **extras: Any) -> Data:
    old = fit.data
    joined = append(old, new_y, fit.zeros_are)
    if (joined.sources < 0).all():
        raise InputError(
            f"new_y ends at {label(joined.given.index, -1)}, and the fit at {label(old.y.index, -1)}; its dates must "
            "come after that"
        )
    joined.y.attrs = {}
    given = {"y": joined.y, **_joined_extras(fit, joined, extras)}
    if np.ndim(new_y) == 2 or isinstance(as_pandas(new_y), pd.Series):
        given = without_empty_end(fit.model, **given)
    data = prepare_data(fit.model, zeros=fit.zeros_are, percent=old.percent, **given)
    doubts = tuple(dict.fromkeys([*joined.doubts, *unread_doubts(new_y)]))
    return replace(data, history_doubts=doubts, file=old.file, percent=old.percent, bases=joined.bases)
