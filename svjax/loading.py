"""`svjax.load`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

from jax import Array

from svjax.api.results import Fit, as_fit
from svjax.exceptions import InputError
from svjax.models.base import Model
from svjax.models.preparation import check_model
from svjax.models.returns import ErrorLaw
from svjax.results.posterior import Posterior
from svjax.results.storage import outline_of

if TYPE_CHECKING:
    from svjax.families.custom.dynamics import Dynamics
    from svjax_kernels.filters.particle import Nonlinear


# Giving a record the methods that suit its model, and `svjax.load`.


def _with_model(posterior: Posterior, model: Model) -> Posterior:
    """The class may have moved to another module since."""
    check_model(model)
    saved, given = (outline_of(each, posterior.data) | {"class": None} for each in (posterior.model, model))
    if given != saved:
        raise InputError(
            f"the fit is of {posterior.model}, and {model} has other options, parameters or priors"
        )
    return replace(posterior, model=model)


def load(
    path: str | PathLike[str],
    *,
    model: Model | None = None,
    log_likelihood: Callable[..., Array] | Nonlinear | None = None,
    simulate: Callable[..., Array] | None = None,
    dynamics: Dynamics | None = None,
    errors: ErrorLaw | None = None,
) -> Fit:
    """Read a fit that `save` wrote, in this version of svjax or an earlier one.

    A file holds no code. The draws and their summaries need none, but forecasts, evidence and `update` need the
    model's. Code that gives other values than the fitted code is refused.

    Args:
        model: one of a class of your own, as it was fitted.
        log_likelihood, simulate, dynamics: the code of a `Custom` model.
        errors: your own `ErrorLaw`.
    """
    from svjax.results.storage import read

    posterior = read(path)
    if model is not None:
        return as_fit(_with_model(posterior, model))
    given = {"log_likelihood": log_likelihood, "simulate": simulate, "dynamics": dynamics, "errors": errors}
    code: dict[str, Any] = {name: function for name, function in given.items() if function is not None}
    saved = posterior.model.to_plain()["options"]
    if not code:
        return as_fit(posterior)
    for name in code:
        if isinstance(saved.get(name, ""), str) or (
            name in ("simulate", "dynamics") and saved[name] is not True
        ):
            raise InputError(f"load would ignore {name}: {path} is a fit of {posterior.model}")
    model = replace(posterior.model, **code)
    if errors is not None and model.to_plain()["options"]["errors"]["numbers"] != saved["errors"]["numbers"]:
        raise InputError(f"{errors} is not the error law that was fitted: its density has other values")
    model.series(posterior.data, posterior.data.days)
    model.code_fingerprint(posterior.data)
    return as_fit(replace(posterior, model=model))
