"""A model, its parameters and its diagnostics in plain words."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from svjax.models.base import Model
from svjax.models.garch import GARCH, MSGARCH
from svjax.models.returns import ReturnsModel
from svjax.models.sv import SV

if TYPE_CHECKING:
    from svjax.results.fit import Fit

_ERRORS = {
    "normal": "normal shock",
    "t": "heavy-tailed shock from Student's t law",
    "ged": "shock from the generalised error law, whose tails are estimated",
}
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
    "nu": "degrees of freedom; fewer mean heavier tails",
    "lam": "weight of the tails: 0 is normal, 1 is Laplace",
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
_SIGNIFICANT = 0.01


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
        *["Today's return moves tomorrow's volatility, which is the leverage effect."] * model.leverage,
        *["On rare days the return also jumps."] * model.jumps,
        *([f"{_MEASUREMENTS[model.measurement]} is a second reading of it."] if model.measurement else []),
    ]


def describe_model(fit: "Fit") -> str:
    model, data = fit.model, fit.data
    if not isinstance(model, ReturnsModel):
        return f"{type(model).__name__} is a state-space model, whose likelihood comes from an exact filter."
    mean = [
        *["a constant"] * (model.mean == "constant"),
        *([] if data.x is None else [f"a regression on {', '.join(data.x)}"]),
        *["a multiple of the variance"] * model.in_mean,
        *[f"ARMA{model.arma} terms"] * any(model.arma),
    ]
    held = ", ".join(f"{name} = {value}" for name, value in model.fixed_values.items())
    return " ".join(
        [
            f"Each day's return is its mean plus that day's volatility times a {_ERRORS[model.errors]}.",
            f"The mean is {' plus '.join(mean) or 'zero'}.",
            *_volatility_sentences(model),
            *([] if data.w is None else [f"The volatility also responds to {', '.join(data.w)}."]),
            *[f"Held fixed: {held}."] * bool(held),
        ]
    )


def findings(fit: "Fit") -> list[str]:
    if "median" not in fit.daily:
        return []
    bands, draws = fit.volatility(), fit.draws
    last, usual = bands.iloc[-1], bands["median"].median()
    found = [
        f"On the last day the volatility was {last['median']:.3g} (95% interval {last['lower']:.3g} to "
        f"{last['upper']:.3g}), against {usual:.3g} on a typical day, in the units of the returns."
    ]
    simple = isinstance(fit.model, SV) and fit.model.dynamics == "ar1" and "phi" in draws
    if simple and 0 < (phi := float(np.median(draws["phi"]))) < 1:
        found.append(
            f"Half of a shock to the log variance is gone after {math.log(0.5) / math.log(phi):.1f} days."
        )
    if "rho" in draws:
        chance = min(max(np.mean(draws["rho"] < 0), 0.001), 0.999)
        found.append(f"The probability that falls raise the volatility more than rises do is {chance:.1%}.")
    return found


def misfits(tests: pd.DataFrame) -> list[str]:
    """From `Residuals.tests`."""
    return [text for text, p_value in zip(_MISFITS, tests["p_value"], strict=True) if p_value < _SIGNIFICANT]
