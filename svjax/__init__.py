"""Exact, fast Bayesian volatility models on JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from svjax._version import __version__
from svjax.runtime import forking as _forking  # noqa: F401 (it must be loaded before a fork)
from svjax.runtime.collector import collector_paused as _collector_paused

if TYPE_CHECKING:
    from svjax import diagnostics, priors, pure, samplers, statespace
    from svjax.api.backtest import backtest
    from svjax.api.compare import compare
    from svjax.api.compare_forecasts import compare_forecasts
    from svjax.api.estimate import MLE
    from svjax.api.factor_fit import FactorFit
    from svjax.api.fit import fit
    from svjax.api.fits import Fits
    from svjax.api.fitted import Fit
    from svjax.api.loading import load
    from svjax.api.many import fit_many
    from svjax.api.mle import mle
    from svjax.api.predictive import simulate_prior
    from svjax.api.study import simulation_study
    from svjax.data.calendar import after_closure
    from svjax.data.example import example_returns
    from svjax.data.files import read_panel, read_returns
    from svjax.data.realized import realized_variance
    from svjax.exceptions import FitWarning, InputError
    from svjax.likelihood.evaluate import Estimate, log_likelihood
    from svjax.models.custom import Custom
    from svjax.models.factor import FactorSV
    from svjax.models.garch import GARCH, MSGARCH
    from svjax.models.sv import SV
    from svjax.results.study import Study
    from svjax.runtime.cache import disable_cache, enable_cache
    from svjax.statespace.har import HAR
    from svjax.statespace.trend import UCSV

# Names load on first use, so that `import svjax` and `svjax --help` do not wait for JAX.
_HOMES = {
    "Custom": "models.custom",
    "UCSV": "statespace.trend",
    "simulate_prior": "api.predictive",
    "GARCH": "models.garch",
    "MLE": "api.estimate",
    "HAR": "statespace.har",
    "compare_forecasts": "api.compare_forecasts",
    "realized_variance": "data.realized",
    "backtest": "api.backtest",
    "compare": "api.compare",
    "MSGARCH": "models.garch",
    "SV": "models.sv",
    "Estimate": "likelihood.evaluate",
    "after_closure": "data.calendar",
    "log_likelihood": "likelihood.evaluate",
    "mle": "api.mle",
    "Fit": "api.fitted",
    "FitWarning": "exceptions",
    "InputError": "exceptions",
    "example_returns": "data.example",
    "fit": "api.fit",
    "disable_cache": "runtime.cache",
    "enable_cache": "runtime.cache",
    "fit_many": "api.many",
    "Fits": "api.fits",
    "simulation_study": "api.study",
    "Study": "results.study",
    "load": "api.loading",
    "FactorFit": "api.factor_fit",
    "FactorSV": "models.factor",
    "read_panel": "data.files",
    "read_returns": "data.files",
}

__all__ = [
    "GARCH",
    "HAR",
    "MLE",
    "MSGARCH",
    "SV",
    "UCSV",
    "Custom",
    "Estimate",
    "FactorFit",
    "FactorSV",
    "Fit",
    "FitWarning",
    "Fits",
    "InputError",
    "Study",
    "__version__",
    "after_closure",
    "backtest",
    "compare",
    "compare_forecasts",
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
