"""Exact, fast Bayesian volatility models on JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from svjax._version import __version__

if TYPE_CHECKING:
    from svjax import diagnostics, priors, samplers, statespace
    from svjax.data.calendar import after_closure
    from svjax.data.example import example_returns
    from svjax.data.files import read_returns
    from svjax.evidence.compare import compare
    from svjax.exceptions import FitWarning, InputError
    from svjax.forecast.backtest import backtest
    from svjax.inference.caching import enable_cache
    from svjax.inference.fit import fit
    from svjax.inference.likelihood import Estimate, log_likelihood
    from svjax.inference.many import fit_many
    from svjax.inference.mle import mle
    from svjax.inference.study import simulation_study
    from svjax.models.garch import GARCH, MSGARCH
    from svjax.models.sv import SV
    from svjax.results.fit import Fit
    from svjax.results.fits import Fits
    from svjax.results.mle import MLE
    from svjax.results.storage import load
    from svjax.results.study import Study

# Names load on first use, so that `import svjax` and `svjax --help` do not wait for JAX.
_HOMES = {
    "GARCH": "models.garch",
    "MLE": "results.mle",
    "backtest": "forecast.backtest",
    "compare": "evidence.compare",
    "MSGARCH": "models.garch",
    "SV": "models.sv",
    "Estimate": "inference.likelihood",
    "after_closure": "data.calendar",
    "log_likelihood": "inference.likelihood",
    "mle": "inference.mle",
    "Fit": "results.fit",
    "FitWarning": "exceptions",
    "InputError": "exceptions",
    "example_returns": "data.example",
    "fit": "inference.fit",
    "enable_cache": "inference.caching",
    "fit_many": "inference.many",
    "Fits": "results.fits",
    "simulation_study": "inference.study",
    "Study": "results.study",
    "load": "results.storage",
    "read_returns": "data.files",
}

__all__ = [
    "GARCH",
    "MLE",
    "MSGARCH",
    "SV",
    "Estimate",
    "Fit",
    "FitWarning",
    "Fits",
    "InputError",
    "Study",
    "__version__",
    "after_closure",
    "backtest",
    "compare",
    "diagnostics",
    "enable_cache",
    "example_returns",
    "fit",
    "fit_many",
    "load",
    "log_likelihood",
    "mle",
    "priors",
    "read_returns",
    "samplers",
    "simulation_study",
    "statespace",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"svjax.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"svjax.{name}")
    raise AttributeError(f"module 'svjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
