"""Giving a record the methods that suit its model, and `svjax.load`."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import Any

from svjax.api.results.base import BaseFit
from svjax.api.results.factor import FactorFit
from svjax.api.results.series import Fit
from svjax.api.results.var import VARFit
from svjax.exceptions import InputError
from svjax.models.errors import ErrorLaw
from svjax.results.posterior import Posterior


def as_fit(posterior: Posterior) -> BaseFit:
    """The kind of fit that is built on this kind of record."""
    return next(kind for kind in (Fit, FactorFit, VARFit) if issubclass(kind, type(posterior)))(
        **vars(posterior)
    )


def load(
    path: str | PathLike[str],
    *,
    log_likelihood: Any = None,
    simulate: Callable[..., Any] | None = None,
    errors: ErrorLaw | None = None,
) -> BaseFit:
    """Read a fit that `save` wrote, in this version of svjax or an earlier one.

    A file holds no code. The draws and their summaries need none, but forecasts, evidence and `update` need the
    model's. Code that gives other values than the fitted code is refused.

    Args:
        log_likelihood, simulate: the functions of a `Custom` model.
        errors: your own `ErrorLaw`.
    """
    from svjax.results.storage import read

    posterior = read(path)
    given = {"log_likelihood": log_likelihood, "simulate": simulate, "errors": errors}
    code = {name: own for name, own in given.items() if own is not None}
    saved = posterior.model.to_plain()["options"]
    if not code:
        return as_fit(posterior)
    for name in code:
        if isinstance(saved.get(name, ""), str):
            raise InputError(f"load would ignore {name}: {path} is a fit of {posterior.model}")
    model = replace(posterior.model, **code)
    if errors is not None and model.to_plain()["options"]["errors"]["numbers"] != saved["errors"]["numbers"]:
        raise InputError(f"{errors} is not the error law that was fitted: its density has other values")
    model.series(posterior.data, posterior.data.days)
    model.signatures(posterior.data)
    return as_fit(replace(posterior, model=model))
