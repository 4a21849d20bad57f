"""`svjax.fit_many`."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from svjax.api.results.many import Fits
from svjax.api.results.series import Fit
from svjax.api.runs.plan import Plan, RunOptions
from svjax.api.runs.sampling import draw_posteriors
from svjax.data.extras import labels_its_rows, some_rows
from svjax.data.frames import as_pandas, as_table
from svjax.data.origin import unread_doubts
from svjax.data.series import Data
from svjax.exceptions import InputError, check_choice, listed
from svjax.models.base import Model
from svjax.models.preparation import check_one_series, prepare_data
from svjax.runtime.devices import Device
from svjax.runtime.memory import check_memory
from svjax.samplers.base import Sampler


def _named(values: Any, name: Hashable) -> pd.Series:
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    return (values if isinstance(values, pd.Series) else pd.Series(values)).rename(name)


def _columns(frame: Any) -> dict[Hashable, pd.Series]:
    frame = as_pandas(frame)
    if isinstance(frame, Mapping):
        columns = {name: _named(as_pandas(values), name) for name, values in frame.items()}
    elif isinstance(frame, pd.DataFrame) or np.ndim(frame) == 2:
        frame = frame if isinstance(frame, pd.DataFrame) else pd.DataFrame(np.asarray(frame))
        if frame.columns.has_duplicates:
            raise InputError(
                f"frame has more than one column named {frame.columns[frame.columns.duplicated()][0]!r}"
            )
        columns = dict(frame.items())
    else:
        raise InputError(
            "frame must be a DataFrame with a column for each series; for one series, use svjax.fit"
        )
    if not columns:
        raise InputError("frame has no columns")
    return columns


def _own_data(model: Model, name: Hashable, y: pd.Series, zeros: str, extras: dict[str, Any]) -> Data:
    """From the series' first observation to its last."""
    present = np.flatnonzero(y.notna())
    rows = slice(present[0], present[-1] + 1) if present.size else slice(None)
    own = {}
    for role, values in extras.items():
        if role == "measured" and isinstance(table := as_pandas(values), pd.DataFrame):
            values = table if labels_its_rows(values) else {key: own.to_numpy() for key, own in table.items()}
        if isinstance(values, Mapping) or (role == "measured" and isinstance(values, pd.DataFrame)):
            if name not in values:
                raise InputError(f"{role} has nothing under this name, only under {listed(values)}")
            values = values[name]
        if values is not None and not labels_its_rows(values) and np.shape(as_table(values))[:1] != y.shape:
            raise InputError(
                f"{role} has {len(np.atleast_1d(as_table(values)))} rows, and the frame has {len(y)}"
            )
        own[role] = some_rows(values, y, rows)
    return prepare_data(model, y.iloc[rows], zeros, **own)


def _prepared(
    model: Model, frame: Any, zeros: str, extras: dict[str, Any]
) -> tuple[dict[Hashable, Data], dict[Hashable, str]]:
    usable = {}
    failures = {}
    for name, y in _columns(frame).items():
        try:
            usable[name] = _own_data(model, name, y, zeros, extras)
        except InputError as error:
            failures[name] = str(error)
    return usable, failures


def _refuse_if_none(fitted: Mapping[Hashable, Any], failures: dict[Hashable, str]) -> None:
    if not fitted:
        name, cause = next(iter(failures.items()))
        raise InputError(f"no series could be fitted; for {name!r}, {cause}")


def fit_many(
    model: Model,
    frame: Any,
    *,
    x: Any = None,
    w: Any = None,
    measured: Any = None,
    sampler: str | Sampler | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    zeros: str = "auto",
    keep_paths: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    superchains: int | None = None,
    precision: str | None = None,
    batch: int | None = None,
    device: Device = "auto",
    **unknown: Any,
) -> Fits:
    """Fit `model` to each column of `frame`, from its first observation to its last.

    A series that cannot be fitted raises a warning and is listed in the result's `failures`. The options are
    those of `fit`. `x` and `w` serve every series, unless they are dicts by column; `measured` has a column
    for each series.
    """
    for option in unknown:
        check_choice("option", option, fit_many.__kwdefaults__ or ())
    options = RunOptions(
        sampler=sampler,
        chains=chains,
        warmup=warmup,
        draws=draws,
        seed=seed,
        device=device,
        zeros=zeros,
        keep_paths=keep_paths,
        superchains=superchains,
        precision=precision,
        batch=batch,
        progress=progress,
        checkpoint=checkpoint,
    )
    check_one_series(model, "fit_many")
    datasets, failures = _prepared(model, frame, zeros, {"x": x, "w": w, "measured": measured})
    _refuse_if_none(datasets, failures)
    if unread_doubts(frame):
        failures |= frame.attrs["failures"]
    longest = max(datasets.values(), key=lambda data: data.days)
    plan = Plan.checked(model, longest, options, series=len(datasets))
    every_chain = len(datasets) * plan.lengths.chains
    length = plan.lengths.draws
    check_memory(
        every_chain, length, model.space(longest).size, longest.days, keep_paths * every_chain * length
    )
    # One padded length lets one program serve every series.
    plan = replace(plan, padded=model.padded_length(longest.days))
    posteriors = draw_posteriors(model, list(datasets.values()), plan, "fit_many")
    fits = {}
    for name, posterior in zip(datasets, posteriors, strict=True):
        if isinstance(posterior, str):
            failures[name] = posterior
        else:
            fits[name] = Fit(**vars(posterior))
    _refuse_if_none(fits, failures)
    return Fits(fits, failures).with_warnings()
