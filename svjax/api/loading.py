"""Giving a record the face that suits its model."""

from dataclasses import replace
from os import PathLike
from typing import Any

from svjax.api.factor_fit import FactorFit
from svjax.api.fitted import Fit
from svjax.exceptions import InputError
from svjax.results.factors import FactorPosterior
from svjax.results.posterior import Posterior


def faced(posterior: Posterior) -> Any:
    return (FactorFit if isinstance(posterior, FactorPosterior) else Fit)(**vars(posterior))


def load(path: str | PathLike[str], *, log_likelihood: Any = None) -> Fit:
    """Read a fit that `Fit.save` wrote, in this version of svjax or an earlier one.

    Args:
        log_likelihood: the function of a `Custom` model. The file holds no code, and evidence, `update` and
            predictive groups need it. One that gives other values than the fitted one is refused.
    """
    from svjax.models.custom import Custom
    from svjax.results.storage import read

    posterior = read(path)
    if log_likelihood is None:
        return faced(posterior)
    if not isinstance(posterior.model, Custom):
        raise InputError(f"load would ignore log_likelihood: {path} is a fit of {posterior.model}")
    model = replace(posterior.model, log_likelihood=log_likelihood)
    model.series(posterior.data, posterior.data.days)
    return faced(replace(posterior, model=model))
