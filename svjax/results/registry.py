"""The models that a saved fit may name."""

from svjax.models.base import Model
from svjax.models.custom import Custom
from svjax.models.factor import FactorSV
from svjax.models.garch import GARCH, MSGARCH
from svjax.models.sv import SV
from svjax.statespace import har, linear_models, markov_models, trend

MODELS: dict[str, type[Model]] = {
    cls.__name__: cls
    for cls in (
        SV,
        FactorSV,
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
