"""A model, its parameters and its diagnostics in plain words."""

import math
import re

import numpy as np
import pandas as pd

from svjax.data.labels import DAILY, Period, label
from svjax.data.names import is_generic
from svjax.data.units import daily_size, looks_like_percent
from svjax.models.base import Model
from svjax.models.returns import ReturnsModel
from svjax.results.posterior import Posterior
from svjax_kernels.capabilities import HasDynamics
from svjax_kernels.densities.errors import ERROR_LAWS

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
    "h_jump": "mean jump in the log variance",
    "jump_slope": "move of the return for each unit of that jump",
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
_SIGNIFICANT = 0.01
_SIGNIFICANT_SDS = 2.576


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
    subject = (
        "Volatility"
        if fit.model.inputs.are_returns or fit.model.inputs.kind == "variance"
        else "A state-space model"
    )
    name = fit.data.y.name if fit.data.y.ndim == 1 else None
    if fit.data.file and (name is None or is_generic(str(name))):
        name = fit.data.file.removesuffix(".gz").rsplit(".", 1)[0]
    return subject if name is None else f"{subject} of {name}"


def units(fit: Posterior) -> str:
    if fit.data.percent:
        return "percent"
    if not fit.model.inputs.are_returns:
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
            if isinstance(model.process, HasDynamics)
            else "effect of the shock's sign"
        )
    factor = {"1": ", slow factor", "2": ", fast factor"}.get(name[-1], "")
    return _MEANINGS.get(name) or _MEANINGS.get(name[:-1], "") + factor


def describe_model(fit: Posterior) -> str:
    model = fit.model
    data = fit.data
    if not isinstance(model, ReturnsModel):
        return " ".join(model.sentences())
    options = model.chosen_options()
    mean = [
        *["a constant"] * model.has_mean,
        *([] if data.x is None else [f"a regression on {', '.join(data.x)}"]),
        *["a multiple of the variance"] * ("in_mean" in options),
        *[f"ARMA{options.get('arma')} terms"] * ("arma" in options),
    ]
    shock, *volatility = (in_period(sentence, data.period) for sentence in model.sentences())
    sentences = [shock, f"The mean is {' plus '.join(mean) or 'zero'}.", *volatility]
    if data.w is not None:
        sentences.append(f"The volatility also responds to {', '.join(data.w)}.")
    if held := ", ".join(f"{name} = {value}" for name, value in model.fixed_values.items()):
        sentences.append(f"Held fixed: {held}.")
    return " ".join(sentences)


def findings(fit: Posterior) -> list[str]:
    if not fit.model.inputs.are_returns or "median" not in fit.daily:
        return []
    bands = fit.smoothed_volatility()
    draws = fit.draws
    last = bands.iloc[-1]
    usual = bands["median"].median()
    found = [
        f"In the last {fit.data.period.noun} the volatility's posterior median was {last['median']:.3g} (95% interval "
        f"{last['lower']:.3g} to {last['upper']:.3g}), against a median of {usual:.3g} over all days. Both are "
        f"standard deviations of one day's return, in {units(fit)}."
    ]
    simple = "dynamics" not in fit.model.chosen_options() and "phi" in draws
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
    if abs(lean) * math.sqrt(scores.count()) < _SIGNIFICANT_SDS or fit.model.has_mean:
        return found
    lacking = (
        f"the residuals lean to the {'positive' if lean > 0 else 'negative'} side, so the returns have a "
        'mean that the model lacks; try mean="constant" (--mean constant)'
    )
    # A missing mean is enough to fail the test of the whole distribution.
    return [lacking, *(text for text in found if text != _MISFITS[0])]


def panel(fit: Posterior) -> str:
    y = fit.data.y
    span = f"{len(y):,} {fit.data.period.noun}s, from {label(y.index, 0)} to {label(y.index, -1)}"
    return f"{y.shape[1]} series over {span}, with {y.isna().to_numpy().sum():,} values missing."
