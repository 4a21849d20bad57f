"""Writes docs/api.md from the signatures and docstrings. A test fails when the page is out of date."""

import inspect
import re
from functools import cached_property
from pathlib import Path
from typing import Any

import svjax
from svjax.api.runs.predictive import PriorSimulation
from svjax.evidence.residuals import Residuals
from svjax.forecast.ahead import Forecast
from svjax.forecast.joint import JointForecast
from svjax.forecast.levels import TrendForecast, VarianceForecast
from svjax.forecast.portfolio import PortfolioForecast
from svjax.forecast.scored import Backtest
from svjax.forecast.vector import VARForecast
from svjax.models.base import Model
from svjax.models.factor import FactorSimulation
from svjax.models.returns import Simulation
from svjax.models.statespace.ready import StateSimulation

PAGE = Path(__file__).parents[1] / "docs/api.md"
HEAD = """# API

<!-- Written by scripts/api_page.py. Edit the docstrings, and run it again. -->

The names here are public, and programs that use them keep working in later releases. Every other module, and all of
`svjax_kernels`, may change. `svjax.__version__` is the version.
"""
MODEL_MEMBERS = "simulate with_priors prior_summary"
MEMBERS = {
    svjax.Fit: """draws sample_stats weights paths timings model sampler seed warmup superchains y period zeros summary
        doubts prior_summary volatility regime_probabilities expected_durations jump_probability states trend plot
        report to_arviz save log_marginal_likelihood dic residuals forecast option_prices update""",
    svjax.FactorFit: """draws sample_stats timings model y period summary doubts prior_summary loadings volatility
        factor_volatility covariance correlation covariance_draws correlation_path explained common_volatility
        residuals forecast log_scores update plot report to_arviz save""",
    svjax.VARFit: """draws sample_stats timings model y period summary doubts prior_summary coefficients volatility
        covariance correlation explosive_share impulse_responses variance_decomposition historical_decomposition
        forecast update plot report to_arviz save""",
    svjax.Fits: "failures summary volatility doubts",
    svjax.Study: "replications ranks failures summary plot doubts",
    svjax.BaseFit: "draws sample_stats model sampler summary doubts update to_arviz save",
    svjax.ErrorLaw: "log_density sample cdf",
    svjax.pure.Target: "size initial_position log_density parameters path",
    svjax.samplers.Sampler: "doubts",
    svjax.MLE: """params std_errors robust_std_errors log_likelihood aic bic converged boundary summary doubts
        covariance volatility states regime_probabilities expected_durations forecast""",
    svjax.Estimate: "value std_error",
}
# These are returned, and never made or imported by name.
RESULTS = {
    Forecast: """returns volatility_draws volatility variance period value_at_risk expected_shortfall position
        std_errors doubts summary plot""",
    JointForecast: "returns covariance given portfolio minimum_variance_weights doubts",
    PortfolioForecast: "contributions",
    VARForecast: "returns summary doubts plot",
    TrendForecast: "draws trend_draws summary trend doubts plot",
    VarianceForecast: "draws variance summary doubts plot",
    Backtest: "forecasts failures doubts horizon position scores tests traffic_light plot",
    Residuals: "uniform normal tests plot",
    Simulation: "y h regimes jumps measured",
    StateSimulation: "y states",
    FactorSimulation: "y h g",
    PriorSimulation: "params y",
}


def signature(name: str, value: Any) -> str:
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(value).parameters.values()
        if parameter.name not in ("self", "unknown") and not parameter.name.startswith("_")
    ]
    text = f"{name}{inspect.Signature(parameters)}"
    lines = re.findall(r".{1,96}(?:, |$)", text)
    return "```py\n" + "\n    ".join(line.rstrip() for line in lines) + "\n```"


def described(value: Any) -> str:
    """The docstring, with its sections as lists. One that Python made up is left out."""
    text = inspect.cleandoc(value.__doc__ or "")
    if text.startswith(f"{getattr(value, '__name__', None)}("):
        return ""
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.MULTILINE)
    text = re.sub(r"^ {4}([\w, ]+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"docs/([\w-]+)\.md", r"[The manual](\1.md)", text).replace("See [The", "See [the")


def members(kind: type, names: str) -> list[str]:
    plain, parts = [], []
    for name in names.split():
        member = inspect.getattr_static(kind, name, None)
        if inspect.isfunction(member):
            parts += [f"#### `{kind.__name__}.{name}`", signature(name, member), described(member)]
        elif isinstance(member, property | cached_property) and member.__doc__:
            parts += [f"#### `{kind.__name__}.{name}`", described(member)]
        elif member is not None or name in inspect.signature(kind).parameters:
            plain.append(f"`{name}`")
        else:
            raise AttributeError(f"{kind.__name__} has no {name}")
    return [f"Attributes: {', '.join(plain)}."] * bool(plain) + parts


def entry(name: str, value: Any) -> list[str]:
    is_made = value not in MEMBERS and not inspect.isabstract(value)
    if isinstance(value, type) and issubclass(value, Exception):
        is_made = False
    parts = [f"### `{name}`", signature(name, value) if is_made else "", described(value)]
    if isinstance(value, type) and issubclass(value, Model):
        own = MODEL_MEMBERS if value is svjax.SV else "simulate" * hasattr(value, "simulate")
        return parts + members(value, own)
    return parts + (members(value, MEMBERS[value]) if value in MEMBERS else [])


def page() -> str:
    modules = [svjax, *(value for name in svjax.__all__ if inspect.ismodule(value := getattr(svjax, name)))]
    parts = [HEAD.rstrip(), "Every model has the `with_priors` and `prior_summary` that are shown for `SV`."]
    for module in modules:
        parts += [f"## `{module.__name__}`", described(module)]
        for name in sorted(module.__all__, key=lambda name: (name.lower(), name)):
            if callable(value := getattr(module, name)):
                parts += entry(name, value)
    parts.append("## Other results")
    for kind, names in RESULTS.items():
        parts += [f"### `{kind.__name__}`", described(kind), *members(kind, names)]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
