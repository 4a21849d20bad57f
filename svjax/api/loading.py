"""Giving a record the face that suits its model."""

from os import PathLike
from typing import Any

from svjax.api.factor_fit import FactorFit
from svjax.api.fitted import Fit
from svjax.results.factors import FactorPosterior
from svjax.results.posterior import Posterior


def faced(posterior: Posterior) -> Any:
    return (FactorFit if isinstance(posterior, FactorPosterior) else Fit)(**vars(posterior))


def load(path: str | PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote, in this version of svjax or an earlier one."""
    from svjax.results.storage import read

    return faced(read(path))
