"""The models that a saved fit may name, and the record that each one's draws go in."""

from svjax.models.base import Model
from svjax.models.custom import Custom
from svjax.models.factor import FactorSV
from svjax.models.garch import GARCH, MSGARCH
from svjax.models.statespace import har, trend
from svjax.models.statespace import linear as linear_models
from svjax.models.statespace import markov as markov_models
from svjax.models.sv import SV
from svjax.models.var import VAR
from svjax.results.factors import FactorPosterior
from svjax.results.posterior import Posterior
from svjax.results.var import VARPosterior

MODELS: dict[str, type[Model]] = {
    cls.__name__: cls
    for cls in (
        SV,
        FactorSV,
        VAR,
        Custom,
        har.HAR,
        trend.UCSV,
        GARCH,
        MSGARCH,
        linear_models.LocalLevel,
        linear_models.TimeVaryingRegression,
        linear_models.ARMA,
        linear_models.CycleSeasonal,
        linear_models.PreliminaryFinal,
        markov_models.MarkovRegression,
        markov_models.MarkovAR,
    )
}

_RECORDS: dict[type[Model], type[Posterior]] = {FactorSV: FactorPosterior, VAR: VARPosterior}


def record_of(model: Model) -> type[Posterior]:
    return next((_RECORDS[kind] for kind in type(model).__mro__ if kind in _RECORDS), Posterior)
