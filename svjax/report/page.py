"""The report's sections, in order."""

from typing import Any

import numpy as np
import pandas as pd

from svjax.data.calendar import after_closure, future_dates
from svjax.data.labels import label
from svjax.evidence.residuals import residuals
from svjax.forecast.ahead import SHORT_NOTE, Forecast, forecast
from svjax.report import words
from svjax.report.markup import Block, Page, Part, Request, bullets, heading, note, picture, table, verdict
from svjax.results import check_plots, plots
from svjax.results.posterior import Posterior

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
            f"The {extremes[0]}; the {extremes[1]}. Figures are in {words.units(fit)}."
        ),
        table(pd.DataFrame(facts, ["returns" if fit.model.inputs.are_returns else "series"])),
    ]


def _posterior(fit: Posterior, summary: pd.DataFrame) -> list[Part]:
    if summary.empty:
        return ["Every parameter is fixed."]
    shown = summary[["mean", "sd", "lower", "upper"]].assign(
        meaning=[words.in_period(words.meaning(fit.model, n), fit.data.period) for n in summary.index]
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
    parts = []
    if "median" in fit.daily:
        parts += [heading("Volatility"), picture(plots.volatility, fit, "The series, and its volatility")]
    if "state 0" in fit.daily or (not parts and len(fit.daily.columns)):
        parts += [heading("States"), picture(plots.states, fit, "The series, and what lies behind it")]
    return parts


def _future_regressors(fit: Posterior, horizon: int) -> dict[str, Any] | None:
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
    units = words.units(ahead.fit) if ahead.value is None else f"money, for a position of {ahead.value:,.10g}"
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


def verdict_on(fit: Posterior) -> Block:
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
        problems = words.misfits(fit, tests, one_step.normal)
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
        bullets(words.findings(fit)),
        heading("The data"),
        *_data(fit, request.source),
        heading("The model"),
        words.describe_model(fit),
        heading("The posterior"),
        *_posterior(fit, summary),
        *_latent(fit),
        heading("Diagnostics"),
        *_diagnostics(fit, summary),
        *checks,
    ]
    return Page(words.title(fit), parts)
