"""`svjax.fit` and `svjax.fit_many`."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any, Protocol, Self, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from svjax.api.plan import Plan, RunOptions
from svjax.api.results import Fit, as_fit
from svjax.api.sampling import draw_posterior, draw_posteriors
from svjax.data.extras import labels_its_rows, some_rows
from svjax.data.labels import TableLike, as_pandas, as_table
from svjax.data.origin import unread_doubts
from svjax.data.series import Data
from svjax.engine.checkpoint import began_before_format_3
from svjax.engine.samplers import Sampler
from svjax.exceptions import InputError, check_choice, listed, warn_all
from svjax.models.base import Model
from svjax.models.preparation import check_model, check_one_series, prepare_data, without_empty_end
from svjax.models.starts import users_start
from svjax.results.posterior import format_table
from svjax.runtime.devices import Device, check_memory

F = TypeVar("F", bound=Fit, covariant=True)


class _HasFitClass(Protocol[F]):
    @property
    def fit_class(self) -> type[F]: ...


def fit(
    model: _HasFitClass[F],
    y: TableLike,
    *,
    x: TableLike | None = None,
    w: TableLike | None = None,
    measured: TableLike | None = None,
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
    start: Mapping[str, ArrayLike] | None = None,
    device: Device = "auto",
    **unknown: object,
) -> F:
    """Draw from the exact posterior of `model` given the returns `y`.

    Args:
        y: a list, an array or a pandas Series. NaN marks a missing day. For `FactorSV` it is a DataFrame, and
            the result a `FactorFit`.
        x, w, measured: regressors for the mean and for the volatility, and a second measurement.
        sampler: a name, or an object from `svjax.samplers`. By default, the fastest for the model.
        warmup: draws discarded from each chain. By default as many as the series needs, and more again if
            the draws then diverge.
        draws: draws kept from each chain. By default, the sampler's usual number, doubled up to four
            times while R-hat is above 1.01 or a parameter has too few effective draws.
        progress: show a progress bar. By default, only on a terminal.
        zeros: by default, stale values count as missing once they are enough to matter. "keep" keeps them,
            and "missing" drops every zero.
        keep_paths: keep every draw of the log variance, in `Fit.paths`.
        checkpoint: a file to save the run in as it goes, and to resume it from.
        superchains: start the chains from this many points, and judge them by nested R-hat.
        precision: "float64" or "float32". By default the first, except on a TPU.
        batch: the most chains side by side on a device. By default one on a CPU, or else as many as fit.
        device: "cpu", "gpu", "tpu" or a `jax.Device`. "auto" takes an accelerator if there is one, unless the job is so
            small that launching its kernels would take longer than the CPU does. The fit's `device` says which ran it.
        start: values of some parameters, from which the search for the mode sets out. The chains start about that
            mode.
    """
    for name in unknown:
        check_choice("option", name, fit.__kwdefaults__ or ())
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
    given = {"y": y, "x": x, "w": w, "measured": measured}
    return cast(F, _fit(check_model(model).started_at(start), given, options, start))


def _fit(
    model: Model, given: dict[str, Any], options: RunOptions, start: Mapping[str, ArrayLike] | None
) -> Fit:
    if not began_before_format_3(options.checkpoint):  # such a run goes on with the rows that it had
        given = without_empty_end(model, **given)
    data = prepare_data(model, zeros=options.zeros, **given)
    plan = Plan.checked(model, data, options)
    if start is not None:
        values = users_start(model, data, start)
        plan = replace(plan, start=values, asked={**plan.asked, "start": values})
    warn_all(data.doubts)  # before the wait, which such data can make a long one
    return as_fit(draw_posterior(model, data, plan)).with_warnings(but=data.doubts)


# The result of `svjax.fit_many`.


class Fits(Mapping[Hashable, Fit]):
    """A `Fit` for each series, by its column's name.

    Attributes:
        failures: for each series that has no fit, the reason.
    """

    def __init__(self, fits: dict[Hashable, Fit], failures: dict[Hashable, str]) -> None:
        self._fits = fits
        self.failures = failures

    def __getitem__(self, name: Hashable) -> Fit:
        if name in self.failures:
            raise KeyError(f"{name!r} was not fitted: {self.failures[name]}")
        return self._fits[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def _stacked(self, tables: list[pd.DataFrame], inner: str | None) -> pd.DataFrame:
        names = pd.Index(list(self), tupleize_cols=False)
        return pd.concat(tables, keys=names, names=["series", inner])

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """`Fit.summary`, with a row for each series and parameter."""
        return self._stacked([fit.summary(level=level) for fit in self.values()], "parameter")

    def volatility(self) -> pd.DataFrame:
        """Each day's posterior mean volatility, with a column for each series."""
        return pd.DataFrame({name: fit.volatility()["mean"] for name, fit in self.items()})

    def doubts(self) -> list[str]:
        """The failures and each fit's doubts, with the series' names."""
        failed = [f"{name} was not fitted: {cause}" for name, cause in self.failures.items()]
        return failed + [f"{name}: {doubt}" for name, fit in self.items() for doubt in fit.doubts()]

    def with_warnings(self) -> Self:
        warn_all(self.doubts())
        return self

    def _heading(self) -> str:
        failed = "".join(f"\nfailed   {name}: {cause}" for name, cause in self.failures.items())
        return f"Fits of {next(iter(self.values())).model!r} to {len(self):,} series{failed}"

    def __repr__(self) -> str:
        return f"{self._heading()}\n\n{format_table(self.summary())}"

    def _repr_html_(self) -> str:
        from svjax.report.markup import card

        return card(self._heading(), self.summary(), self.doubts())


def _named(values: TableLike, name: Hashable) -> pd.Series:
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    return (values if isinstance(values, pd.Series) else pd.Series(values)).rename(name)


def _columns(frame: TableLike) -> dict[Hashable, pd.Series]:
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


def _data_of_column(
    model: Model, name: Hashable, y: pd.Series, zeros: str, extras: dict[str, TableLike | None]
) -> Data:
    """From the series' first observation to its last."""
    present = np.flatnonzero(y.notna())
    rows = slice(present[0], present[-1] + 1) if present.size else slice(None)
    arguments: dict[str, Any] = {}
    for role, values in extras.items():
        if role == "measured" and isinstance(table := as_pandas(values), pd.DataFrame):
            values = (
                table
                if labels_its_rows(values)
                else {key: column.to_numpy() for key, column in table.items()}
            )
        if isinstance(values, Mapping) or (role == "measured" and isinstance(values, pd.DataFrame)):
            if name not in values:
                raise InputError(f"{role} has nothing under this name, only under {listed(values)}")
            values = values[name]
        if values is not None and not labels_its_rows(values) and np.shape(as_table(values))[:1] != y.shape:
            raise InputError(
                f"{role} has {len(np.atleast_1d(as_table(values)))} rows, and the frame has {len(y)}"
            )
        arguments[role] = some_rows(values, y, rows)
    return prepare_data(model, y.iloc[rows], zeros, **arguments)


def _prepared(
    model: Model, frame: TableLike, zeros: str, extras: dict[str, TableLike | None]
) -> tuple[dict[Hashable, Data], dict[Hashable, str]]:
    usable = {}
    failures = {}
    for name, y in _columns(frame).items():
        try:
            usable[name] = _data_of_column(model, name, y, zeros, extras)
        except InputError as error:
            failures[name] = str(error)
    return usable, failures


def _refuse_if_none(fitted: Mapping[Hashable, object], failures: dict[Hashable, str]) -> None:
    if not fitted:
        name, cause = next(iter(failures.items()))
        raise InputError(f"no series could be fitted; for {name!r}, {cause}")


def fit_many(
    model: Model,
    frame: TableLike,
    *,
    x: TableLike | None = None,
    w: TableLike | None = None,
    measured: TableLike | None = None,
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
    **unknown: object,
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
        failures |= as_pandas(frame).attrs["failures"]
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
