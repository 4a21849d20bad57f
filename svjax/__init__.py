"""Exact, fast Bayesian volatility models on JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from svjax._version import __version__
from svjax.runtime import forking as _forking  # noqa: F401 (it must be loaded before a fork)
from svjax.runtime.collector import collector_paused as _collector_paused

if TYPE_CHECKING:
    from svjax import diagnostics, priors, pure, samplers, statespace
    from svjax.api.fit import fit
    from svjax.api.many import fit_many
    from svjax.api.mle import mle
    from svjax.api.ranking.backtest import backtest
    from svjax.api.ranking.compare import compare
    from svjax.api.ranking.compare_forecasts import compare_forecasts
    from svjax.api.results.base import BaseFit
    from svjax.api.results.estimate import MLE
    from svjax.api.results.factor import FactorFit
    from svjax.api.results.loading import load
    from svjax.api.results.many import Fits
    from svjax.api.results.series import Fit
    from svjax.api.results.var import VARFit
    from svjax.api.runs.predictive import simulate_prior
    from svjax.api.studies.compare_samplers import compare_samplers
    from svjax.api.studies.study import simulation_study
    from svjax.data.calendar import after_closure
    from svjax.data.example import example_returns
    from svjax.data.files import read_panel, read_returns
    from svjax.data.realized import realized_variance
    from svjax.exceptions import FitWarning, InputError
    from svjax.forecast.yardsticks import DCC, EWMA, HistoricalSimulation
    from svjax.likelihood.evaluate import Estimate, log_likelihood
    from svjax.models.custom import Custom
    from svjax.models.errors import ErrorLaw
    from svjax.models.factor import FactorSV
    from svjax.models.garch import GARCH, MSGARCH
    from svjax.models.statespace.har import HAR
    from svjax.models.statespace.trend import UCSV
    from svjax.models.sv import SV
    from svjax.models.var import VAR
    from svjax.results.study import Study
    from svjax.runtime.cache import disable_cache, enable_cache

# Names load on first use, so that `import svjax` and `svjax --help` do not wait for JAX.
_HOMES = {
    "BaseFit": "api.results.base",
    "VAR": "models.var",
    "VARFit": "api.results.var",
    "DCC": "forecast.yardsticks",
    "EWMA": "forecast.yardsticks",
    "HistoricalSimulation": "forecast.yardsticks",
    "ErrorLaw": "models.errors",
    "compare_samplers": "api.studies.compare_samplers",
    "Custom": "models.custom",
    "UCSV": "models.statespace.trend",
    "simulate_prior": "api.runs.predictive",
    "GARCH": "models.garch",
    "MLE": "api.results.estimate",
    "HAR": "models.statespace.har",
    "compare_forecasts": "api.ranking.compare_forecasts",
    "realized_variance": "data.realized",
    "backtest": "api.ranking.backtest",
    "compare": "api.ranking.compare",
    "MSGARCH": "models.garch",
    "SV": "models.sv",
    "Estimate": "likelihood.evaluate",
    "after_closure": "data.calendar",
    "log_likelihood": "likelihood.evaluate",
    "mle": "api.mle",
    "Fit": "api.results.series",
    "FitWarning": "exceptions",
    "InputError": "exceptions",
    "example_returns": "data.example",
    "fit": "api.fit",
    "disable_cache": "runtime.cache",
    "enable_cache": "runtime.cache",
    "fit_many": "api.many",
    "Fits": "api.results.many",
    "simulation_study": "api.studies.study",
    "Study": "results.study",
    "load": "api.results.loading",
    "FactorFit": "api.results.factor",
    "FactorSV": "models.factor",
    "read_panel": "data.files",
    "read_returns": "data.files",
}

__all__ = [
    "DCC",
    "EWMA",
    "GARCH",
    "HAR",
    "MLE",
    "MSGARCH",
    "SV",
    "UCSV",
    "VAR",
    "BaseFit",
    "Custom",
    "ErrorLaw",
    "Estimate",
    "FactorFit",
    "FactorSV",
    "Fit",
    "FitWarning",
    "Fits",
    "HistoricalSimulation",
    "InputError",
    "Study",
    "VARFit",
    "__version__",
    "after_closure",
    "backtest",
    "compare",
    "compare_forecasts",
    "compare_samplers",
    "diagnostics",
    "disable_cache",
    "enable_cache",
    "example_returns",
    "fit",
    "fit_many",
    "load",
    "log_likelihood",
    "mle",
    "priors",
    "pure",
    "read_panel",
    "read_returns",
    "realized_variance",
    "samplers",
    "simulate_prior",
    "simulation_study",
    "statespace",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        with _collector_paused():
            return getattr(import_module(f"svjax.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"svjax.{name}")
    raise AttributeError(f"module 'svjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
