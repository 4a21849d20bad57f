"""`svjax.fit`."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any, Protocol, TypeVar, cast

from numpy.typing import ArrayLike

from svjax.api.results.series import Fit, as_fit
from svjax.api.runs.plan import Plan, RunOptions
from svjax.api.runs.sampling import draw_posterior
from svjax.data.series import TableLike
from svjax.engine.checkpoint import began_before_format_3
from svjax.exceptions import check_choice, warn_all
from svjax.models.base import Model
from svjax.models.preparation import check_model, prepare_data, without_empty_end
from svjax.models.starts import users_start
from svjax.runtime.devices import Device
from svjax.samplers.base import Sampler

F = TypeVar("F", bound=Fit, covariant=True)


class _HasFitClass(Protocol[F]):
    @property
    def fit_class(self) -> type[F]: ...


def fit(
    model: _HasFitClass[F],
    y: Any,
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
    start: Mapping[str, Any] | None = None,
    device: Device = "auto",
    **unknown: Any,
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
    model: Model, given: dict[str, TableLike], options: RunOptions, start: Mapping[str, ArrayLike] | None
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
