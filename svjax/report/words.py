"""A model, its parameters and its diagnostics in plain words."""

import math
import re

import numpy as np
import pandas as pd

from svjax.data.labels import DAILY, Period
from svjax.data.names import is_generic
from svjax.data.units import daily_size, looks_like_percent
from svjax.models.base import Model
from svjax.models.custom import Custom
from svjax.models.garch import GARCH, MSGARCH
from svjax.models.returns import ReturnsModel
from svjax.models.sv import SV
from svjax.results.posterior import Posterior
from svjax.statespace.har import HAR
from svjax_kernels.densities.errors import ERROR_LAWS

_DYNAMICS = {
    "ar1": "reverts to its mean as a first-order autoregression",
    "random-walk": "follows a random walk",
    "superposition": "is the sum of a slow and a fast autoregression",
    "switching": "is an autoregression about a mean that switches between a calm and a turbulent regime",
    "long-memory": "has long memory: old shocks fade slowly",
}
_KINDS = {
    "garch": "a weighted sum of yesterday's variance and yesterday's squared shock",
    "gjr": "a weighted sum of yesterday's variance and yesterday's squared shock, with extra weight on a fall",
    "egarch": "set, in logarithms, by yesterday's variance and by the size and sign of yesterday's shock",
}
_MEASUREMENTS = {
    "tauchen-pitts": "Trading volume, as in Tauchen and Pitts's model,",
    "andersen": "Trading volume, as counts in Andersen's model,",
    "realized": "Realised variance",
}
_MEANINGS = {
    "mu": "mean of the log variance",
    "phi": "persistence of the log variance",
    "sigma": "size of the log variance's shocks",
    "rho": "correlation of a return with the next volatility shock",
    **{shape.name: shape.meaning for law in ERROR_LAWS.values() for shape in law.shapes},
    "eta": "regressor's effect on the variance, or in EGARCH on its logarithm",
    "const": "constant in the mean return",
    "delta": "regressor's effect on the return",
    "ar": "autoregressive coefficient of the errors",
    "ma": "moving-average coefficient of the errors",
    "b": "effect of the variance on the mean",
    "d": "order of long memory",
    "mu_shift": "rise of the log variance in regime 1",
    "p00": "chance that regime 0 lasts another day",
    "p11": "chance that regime 1 lasts another day",
    "kappa": "daily chance of a jump",
    "mu_jump": "mean jump",
    "sigma_jump": "spread of the jumps",
    "omega": "constant in the variance",
    "omega_shift": "rise of that constant in regime 1",
    "alpha": "weight of yesterday's shock",
    "beta": "weight of yesterday's variance",
    "xi": "bias of the log realised variance",
    "sigma_u": "noise in the log realised variance",
    "mu_v": "typical volume",
    "sigma_v": "noise in the volume",
    "m0": "volume that is unrelated to volatility",
    "m1": "volume that moves with volatility",
}
_MISFITS = (
    "the returns do not follow the predicted distribution",
    "the tails or the skew are misjudged; heavy-tailed errors or jumps may help",
    "the returns are autocorrelated; try ARMA errors",
    "some volatility clustering is left; try other dynamics",
)
_SIGNIFICANT, _SIGNIFICANT_SDS = 0.01, 2.576


def in_period(text: str, period: Period) -> str:
    """The library's own words, which are written for daily data, for a series of another period."""
    if period == DAILY:
        return text
    noun = period.noun
    swaps = {"yesterday": f"the last {noun}", "today": f"this {noun}", "tomorrow": f"the next {noun}"}
    swaps |= {"daily": period.name, "days": f"{noun}s", "day": noun}
    swaps |= {word.capitalize(): swap.capitalize() for word, swap in swaps.items()}
    return re.sub(rf"\b({'|'.join(swaps)})\b", lambda word: swaps[word[0]], text)


def title(fit: Posterior) -> str:
    subject = "Volatility" if isinstance(fit.model, ReturnsModel | HAR) else "A state-space model"
    name = fit.data.y.name if fit.data.y.ndim == 1 else None
    if fit.data.file and (name is None or is_generic(str(name))):
        name = fit.data.file.removesuffix(".gz").rsplit(".", 1)[0]
    return subject if name is None else f"{subject} of {name}"


def units(fit: Posterior) -> str:
    if fit.data.percent:
        return "percent"
    if not isinstance(fit.model, ReturnsModel):
        return "the units of the series"
    if looks_like_percent(fit.data):
        return "the units of the returns, which look like percent"
    if fit.data.period.days and 0.001 < daily_size(fit.data) < 0.05:
        return "the units of the returns, which look like fractions (0.01 for 1%)"
    return "the units of the returns"


def meaning(model: Model, label: str) -> str:
    name = label.partition("[")[0]
    if not isinstance(model, ReturnsModel):
        return ""
    if name == "gamma":
        return (
            "regressor's effect on the log variance"
            if isinstance(model, SV)
            else "effect of the shock's sign"
        )
    factor = {"1": ", slow factor", "2": ", fast factor"}.get(name[-1], "")
    return _MEANINGS.get(name) or _MEANINGS.get(name[:-1], "") + factor


def _volatility_sentences(model: ReturnsModel) -> list[str]:
    if isinstance(model, GARCH):
        return [f"The variance is {_KINDS[model.kind]}."]
    if isinstance(model, MSGARCH):
        return [
            f"The variance is {_KINDS['garch']}, plus a constant that switches between a calm and a turbulent "
            f"regime (the {model.form} form)."
        ]
    assert isinstance(model, SV)
    dynamics = (
        _DYNAMICS[model.dynamics] if model.stationary else "is an autoregression that may have a unit root"
    )
    return [
        f"The volatility is never seen directly. Its logarithm has shocks of its own, and {dynamics}.",
        *["Today's return moves tomorrow's volatility, which is the leverage effect."]
        * (model.leverage is True),
        *["Today's return moves with today's volatility, so its mean is not zero."]
        * (model.leverage == "same-day"),
        *["On rare days the return also jumps."] * model.jumps,
        *([f"{_MEASUREMENTS[model.measurement]} is a second reading of it."] if model.measurement else []),
    ]


def describe_model(fit: Posterior) -> str:
    model, data = fit.model, fit.data
    if isinstance(model, HAR):
        return (
            "The log realised variance is regressed on the logs of its means over the last 1, 5 and 22 days."
        )
    if isinstance(model, Custom):
        return f"The likelihood is the user's own, with {model.volatilities or 'no'} log variance(s)."
    if model.volatility_names and not isinstance(model, ReturnsModel):
        return f"{type(model).__name__} is a state-space model, whose shocks have stochastic volatility."
    if not isinstance(model, ReturnsModel):
        return f"{type(model).__name__} is a state-space model, whose likelihood comes from an exact filter."
    mean = [
        *["a constant"] * (model.mean == "constant"),
        *([] if data.x is None else [f"a regression on {', '.join(data.x)}"]),
        *["a multiple of the variance"] * model.in_mean,
        *[f"ARMA{model.arma} terms"] * any(model.arma),
    ]
    held = ", ".join(f"{name} = {value}" for name, value in model.fixed_values.items())
    shock = f"Each day's return is its mean plus that day's volatility times a {ERROR_LAWS[model.errors].description}."
    sentences = [in_period(shock, data.period), f"The mean is {' plus '.join(mean) or 'zero'}."]
    sentences += [in_period(sentence, data.period) for sentence in _volatility_sentences(model)]
    if data.w is not None:
        sentences.append(f"The volatility also responds to {', '.join(data.w)}.")
    if held:
        sentences.append(f"Held fixed: {held}.")
    return " ".join(sentences)


def findings(fit: Posterior) -> list[str]:
    if not isinstance(fit.model, ReturnsModel):
        return []
    bands, draws = fit.smoothed_volatility(), fit.draws
    last, usual = bands.iloc[-1], bands["median"].median()
    found = [
        f"In the last {fit.data.period.noun} the volatility's posterior median was {last['median']:.3g} (95% interval "
        f"{last['lower']:.3g} to {last['upper']:.3g}), against a median of {usual:.3g} over all days. Both are "
        f"standard deviations of one day's return, in {units(fit)}."
    ]
    simple = isinstance(fit.model, SV) and fit.model.dynamics == "ar1" and "phi" in draws
    if simple and 0 < (phi := float(np.median(draws["phi"]))) < 1:
        found.append(
            f"Half of a shock to the log variance is gone after {math.log(0.5) / math.log(phi):.1f} days, "
            "at the median of phi."
        )
    if "rho" in draws:
        chance = min(max(np.mean(draws["rho"] < 0), 0.001), 0.999)
        found.append(f"The probability that falls raise the volatility more than rises do is {chance:.1%}.")
    return [in_period(sentence, fit.data.period) for sentence in found]


def misfits(fit: Posterior, tests: pd.DataFrame, scores: pd.Series) -> list[str]:
    """From `Residuals.tests`, and the residuals' normal scores."""
    found = [text for text, p_value in zip(_MISFITS, tests["p_value"], strict=True) if p_value < _SIGNIFICANT]
    # Skewed returns can hide a mean from the scores' average, but not from their signs.
    lean = max(scores.mean(), np.sign(scores).mean(), key=abs)
    if abs(lean) * math.sqrt(scores.count()) < _SIGNIFICANT_SDS or getattr(fit.model, "mean", "") != "zero":
        return found
    lacking = (
        f"the residuals lean to the {'positive' if lean > 0 else 'negative'} side, so the returns have a "
        'mean that the model lacks; try mean="constant" (--mean constant)'
    )
    # A missing mean is enough to fail the test of the whole distribution.
    return [lacking, *(text for text in found if text != _MISFITS[0])]
