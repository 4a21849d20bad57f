"""The report's sections, in order."""

from __future__ import annotations

import math
import re

import numpy as np
import pandas as pd

from svjax.data.calendar import after_closure, future_dates
from svjax.data.labels import DAILY, Period, TableLike, label
from svjax.data.names import is_generic
from svjax.data.series import daily_size, looks_like_percent
from svjax.evidence.residuals import residuals
from svjax.forecast.ahead import SHORT_NOTE, Forecast, forecast
from svjax.models.base import Model
from svjax.models.returns import ReturnsModel
from svjax.report.markup import Element, Page, Part, Request, bullets, heading, note, picture, table, verdict
from svjax.results import check_plots, plots
from svjax.results.posterior import Posterior
from svjax_kernels.capabilities import HasDynamics
from svjax_kernels.densities.errors import ERROR_LAWS

PATHS = 50_000


def _data(fit: Posterior, source: str | None) -> list[Part]:
    y = fit.data.y
    period = fit.data.period
    source = source or fit.data.file
    if y.ndim == 2:
        return [f"{len(y):,} {period.noun}s of {y.shape[1]} series.", table(y.describe().T)]
    facts = {"mean": y.mean(), "sd": y.std(), "skew": y.skew(), "excess kurtosis": y.kurt()}
    extremes = [
        f"{word} was {y.iloc[place]:.3g}, on {label(y.index, place)}"
        for word, place in (("lowest", int(np.nanargmin(y))), ("highest", int(np.nanargmax(y))))
    ]
    return [
        *([f"Read from {source}."] if source else []),
        (
            f"{len(y):,} {period.noun}s, from {label(y.index, 0)} to {label(y.index, -1)}, of which "
            f"{y.isna().sum():,} are missing and {fit.zeros:,} exactly zero. "
            f"The {extremes[0]}; the {extremes[1]}. Figures are in {units_in_words(fit)}."
        ),
        table(pd.DataFrame(facts, ["returns" if fit.model.inputs.are_returns else "series"])),
    ]


def _posterior(fit: Posterior, summary: pd.DataFrame) -> list[Part]:
    if summary.empty:
        return ["Every parameter is fixed."]
    shown = summary[["mean", "sd", "lower", "upper"]].assign(
        meaning=[in_period(meaning(fit.model, n), fit.data.period) for n in summary.index]
    )
    return [
        table(shown),
        note("Each parameter lies between lower and upper with probability 95%."),
        heading("Prior against posterior"),
        "Where the posterior is much narrower than the prior, the data have decided.",
        picture(plots.priors, fit, "Each parameter's prior and posterior density"),
    ]


def _diagnostics(fit: Posterior, summary: pd.DataFrame) -> list[Part]:
    parts: list[Part] = [f"Sampler: {fit.describe_run()}."]
    if not summary.empty:
        parts += [
            table(summary.drop(columns=["mean", "sd", "lower", "upper"])),
            note("R-hat should be at most 1.01, and the effective sample sizes (ess) at least 400."),
            picture(plots.draws, fit, "Each parameter's autocorrelation, trace and density"),
        ]
    return parts


def _latent(fit: Posterior) -> list[Part]:
    parts: list[Part] = []
    if "median" in fit.daily:
        parts += [heading("Volatility"), picture(plots.volatility, fit, "The series, and its volatility")]
    if "state 0" in fit.daily or (not parts and len(fit.daily.columns)):
        parts += [heading("States"), picture(plots.states, fit, "The series, and what lies behind it")]
    return parts


def _future_regressors(fit: Posterior, horizon: int) -> dict[str, TableLike] | None:
    """None, unless the calendar alone gives them."""
    data = fit.data
    if data.x is None and data.w is None:
        return {}
    if (
        data.x is not None
        or list(data.extras["w"]) != ["after_closure"]
        or not isinstance(data.y.index, pd.DatetimeIndex)
        or fit.period != "daily"
    ):
        return None
    days = data.y.index[-1:].tz_localize(None).append(future_dates(data, horizon))
    return {"w": after_closure(pd.Series(1.0, days)).iloc[1:].to_numpy()}


def _forecast(fit: Posterior, request: Request) -> list[Part]:
    given = {name: values for name, values in (("x", request.x), ("w", request.w)) if values is not None}
    if (regressors := given or _future_regressors(fit, request.horizon)) is None:
        return ["A forecast needs the regressors' future values; pass them to Fit.report as x= and w=."]
    ahead = forecast(fit, request.horizon, regressors.get("x"), regressors.get("w"), PATHS, 0)
    return risk_section(
        ahead if request.value is None else ahead.position(request.value, units=request.units)
    )


def risk_section(ahead: Forecast) -> list[Part]:
    units = (
        units_in_words(ahead.fit) if ahead.value is None else f"money, for a position of {ahead.value:,.10g}"
    )
    horizon = ahead.returns.shape[1]
    noun = ahead.fit.data.period.noun
    risks = ahead.as_text((0.01,))
    if "date" in risks:
        risks["date"] = risks["date"].astype(str)
    names = {
        "date": "date",
        "volatility_median": "median volatility",
        "var_0.01": "VaR 1%",
        "es_0.01": "ES 1%",
        "cumulative_var_0.01": "VaR 1%, cumulated",
        "cumulative_es_0.01": "ES 1%, cumulated",
    }
    notes = ahead.moment_doubts() + [SHORT_NOTE] * ahead.has_short_holding
    steps = sorted({step for step in (1, 2, 5, 10, 20, horizon) if step <= horizon})
    return [
        *(
            [verdict("", "Treat this forecast with care.", list(ahead.input_doubts))]
            if ahead.input_doubts
            else []
        ),
        (
            f"The next {noun}'s loss passes {risks['var_0.01'].iloc[0]} with a chance of 1%, which is the value at "
            f"risk (VaR). If it does, it averages {risks['es_0.01'].iloc[0]}, the expected shortfall (ES). Both are "
            f"in {units}."
        ),
        table(risks.loc[steps].filter(names).rename(columns=names).rename_axis(f"{noun}s ahead")),
        note(
            "The tails are calibrated by the residuals. After ± stands a figure's Monte Carlo standard error."
        ),
        *(note(f"Note that {text}.") for text in notes),
        picture(check_plots.fan, ahead, "Fan charts of the cumulative return and the volatility"),
    ]


def verdict_on(fit: Posterior) -> Element:
    good = "The sampler converged, and nothing raises a doubt: these estimates can be trusted for this model."
    return verdict(good, "Treat these estimates with care.", fit.doubts())


def series_page(fit: Posterior, request: Request) -> Page:
    summary = fit.summary()
    verdicts = [verdict_on(fit)]
    checks: list[Part] = []
    if fit.model.inputs.are_returns and fit.model.has_risk:
        outlook = _forecast(fit, request)
        one_step = residuals(fit)
        tests = one_step.tests()
        problems = misfits(fit, tests, one_step.normal)
        verdicts.append(
            verdict(
                "The model passes its checks against the data.",
                "The model misses something in the data.",
                problems,
            )
        )
        checks = [
            "If the model is right, its one-step residuals are independent and normal.",
            table(tests),
            picture(check_plots.residuals, one_step, "Checks of the one-step residuals"),
            heading("Forecast"),
            *outlook,
        ]
    parts: list[Part] = [
        note(repr(fit.model)),
        *verdicts,
        bullets(findings(fit)),
        heading("The data"),
        *_data(fit, request.source),
        heading("The model"),
        describe_model(fit),
        heading("The posterior"),
        *_posterior(fit, summary),
        *_latent(fit),
        heading("Diagnostics"),
        *_diagnostics(fit, summary),
        *checks,
    ]
    return Page(title(fit), parts)


# A model, its parameters and its diagnostics in plain words.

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


def units_in_words(fit: Posterior) -> str:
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
    draws = fit.parameter_draws
    last = bands.iloc[-1]
    usual = bands["median"].median()
    found = [
        f"In the last {fit.data.period.noun} the volatility's posterior median was {last['median']:.3g} (95% interval "
        f"{last['lower']:.3g} to {last['upper']:.3g}), against a median of {usual:.3g} over all days. Both are "
        f"standard deviations of one day's return, in {units_in_words(fit)}."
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
