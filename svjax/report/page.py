"""The report's sections, in order."""

from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from svjax._version import __version__
from svjax.data.calendar import after_closure, future_dates
from svjax.data.labels import label
from svjax.evidence.residuals import residuals
from svjax.exceptions import InputError, check_count
from svjax.forecast.ahead import SHORT_NOTE, Forecast, forecast
from svjax.report import words
from svjax.report.markup import Markup, bullets, joined, picture, table, tag
from svjax.results import check_plots, plots
from svjax.results.posterior import Posterior
from svjax.runtime.writing import check_writable, replacing

Holding = tuple[float | None, str | None]  # a position's value, and the units of the returns
PATHS = 50_000
_HEAD = Markup("""<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; margin-bottom: 0 } h2 { font-size: 1.2rem; margin-top: 2.2rem; color: #1f5c99 }
img { max-width: 100%; display: block; margin: 1rem 0 } .note { color: #666; font-size: .9rem }
.wide { overflow-x: auto; margin: 1rem 0 } table { border-collapse: collapse; font-size: .9rem; overflow-wrap: normal }
th, td { padding: .25rem .7rem; text-align: right; border-bottom: 1px solid #ddd; font-variant-numeric: tabular-nums }
.text { text-align: left } .good, .bad { padding: .1rem 1rem; margin: 1rem 0; border-left: 4px solid }
.good { border-color: #2e7d32; background: #f0f7f0 } .bad { border-color: #b45309; background: #fdf5e8 }
</style>
""")


def figure_of(painter: Callable[..., None], subject: Any, description: str) -> Markup:
    figure = plots.painted(painter, subject)
    # The page has its own heading, and a browser has fonts for names that Matplotlib may lack.
    figure.axes[0].set_title("", loc="left")
    return picture(figure, description)


def _box(good: str, bad: str, problems: list[str]) -> Markup:
    if problems:
        return tag(
            "div",
            tag("p", tag("strong", bad)),
            bullets(f"{p[0].upper()}{p[1:]}." for p in problems),
            kind="bad",
        )
    return tag("div", tag("p", tag("strong", good)), kind="good")


def _data(fit: Posterior, source: str | None) -> list[Any]:
    y = fit.data.y
    period = fit.data.period
    source = source or fit.data.file
    if y.ndim == 2:
        return [tag("p", f"{len(y):,} {period.noun}s of {y.shape[1]} series."), table(y.describe().T)]
    facts = {"mean": y.mean(), "sd": y.std(), "skew": y.skew(), "excess kurtosis": y.kurt()}
    extremes = [
        f"{word} was {y.iloc[place]:.3g}, on {label(y.index, place)}"
        for word, place in (("lowest", int(np.nanargmin(y))), ("highest", int(np.nanargmax(y))))
    ]
    return [
        *([tag("p", f"Read from {source}.")] if source else []),
        tag(
            "p",
            f"{len(y):,} {period.noun}s, from {label(y.index, 0)} to {label(y.index, -1)}, of which "
            f"{y.isna().sum():,} are missing and {fit.zeros:,} exactly zero. "
            f"The {extremes[0]}; the {extremes[1]}. Figures are in {words.units(fit)}.",
        ),
        table(pd.DataFrame(facts, ["returns" if fit.model.of_returns else "series"])),
    ]


def _posterior(fit: Posterior, summary: pd.DataFrame) -> list[Any]:
    if summary.empty:
        return [tag("p", "Every parameter is fixed.")]
    shown = summary[["mean", "sd", "lower", "upper"]].assign(
        meaning=[words.in_period(words.meaning(fit.model, n), fit.data.period) for n in summary.index]
    )
    return [
        table(shown),
        tag("p", "Each parameter lies between lower and upper with probability 95%.", kind="note"),
        tag("h2", "Prior against posterior"),
        tag("p", "Where the posterior is much narrower than the prior, the data have decided."),
        figure_of(plots.priors, fit, "Each parameter's prior and posterior density"),
    ]


def _diagnostics(fit: Posterior, summary: pd.DataFrame) -> list[Any]:
    parts: list[Any] = [tag("p", f"Sampler: {fit.describe_run()}.")]
    if not summary.empty:
        parts += [
            table(summary.drop(columns=["mean", "sd", "lower", "upper"])),
            tag(
                "p",
                "R-hat should be at most 1.01, and the effective sample sizes (ess) at least 400.",
                kind="note",
            ),
            figure_of(plots.draws, fit, "Each parameter's autocorrelation, trace and density"),
        ]
    return parts


def _latent(fit: Posterior) -> list[Any]:
    parts = []
    if "median" in fit.daily:
        parts += [tag("h2", "Volatility"), figure_of(plots.volatility, fit, "The series, and its volatility")]
    if "state 0" in fit.daily or (not parts and len(fit.daily.columns)):
        parts += [tag("h2", "States"), figure_of(plots.states, fit, "The series, and what lies behind it")]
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


def _forecast(fit: Posterior, horizon: int, given: dict[str, Any], holding: Holding) -> list[Any]:
    if (regressors := given or _future_regressors(fit, horizon)) is None:
        return [
            tag("p", "A forecast needs the regressors' future values; pass them to Fit.report as x= and w=.")
        ]
    ahead = forecast(fit, horizon, regressors.get("x"), regressors.get("w"), PATHS, 0)
    return risk_section(ahead if holding[0] is None else ahead.position(holding[0], units=holding[1]))


def risk_section(ahead: Forecast) -> list[Any]:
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
            [_box("", "Treat this forecast with care.", list(ahead.input_doubts))]
            if ahead.input_doubts
            else []
        ),
        tag(
            "p",
            f"The next {noun}'s loss passes {risks['var_0.01'].iloc[0]} with a chance of 1%, which is the value at "
            f"risk (VaR). If it does, it averages {risks['es_0.01'].iloc[0]}, the expected shortfall (ES). Both are "
            f"in {units}.",
        ),
        table(risks.loc[steps].filter(names).rename(columns=names).rename_axis(f"{noun}s ahead")),
        tag(
            "p",
            "The tails are calibrated by the residuals. After ± stands a figure's Monte Carlo standard error.",
            kind="note",
        ),
        *(tag("p", f"Note that {note}.", kind="note") for note in notes),
        figure_of(check_plots.fan, ahead, "Fan charts of the cumulative return and the volatility"),
    ]


def verdict_on(fit: Posterior) -> Markup:
    good = "The sampler converged, and nothing raises a doubt: these estimates can be trusted for this model."
    return _box(good, "Treat these estimates with care.", fit.doubts())


def write_page(path: str | PathLike[str], title: str, body: list[Any]) -> None:
    parts = [
        _HEAD,
        tag("title", title),
        tag("h1", title),
        *body,
        tag("p", f"Made by svjax {__version__}.", kind="note"),
    ]
    with replacing(path) as scratch:
        scratch.write_text(joined(parts) + "</html>\n", encoding="utf-8", errors="replace")


def write_report(
    fit: Posterior,
    path: str | PathLike[str],
    source: str | None,
    horizon: int,
    holding: Holding,
    **regressors: Any,
) -> None:
    check_writable(path)
    horizon = check_count("horizon", horizon)
    summary = fit.summary()
    title = words.title(fit)
    of_returns = fit.model.of_returns
    if holding[0] is not None and not of_returns:
        raise InputError(f"the report would ignore value: {fit.model} forecasts no return")
    given = {role: values for role, values in regressors.items() if values is not None}
    outlook = [tag("h2", "Forecast"), *_forecast(fit, horizon, given, holding)] if of_returns else []
    verdict = [verdict_on(fit)]
    checks: list[Any] = []
    if of_returns:
        one_step = residuals(fit)
        problems = words.misfits(fit, tests := one_step.tests(), one_step.normal)
        verdict.append(
            _box(
                "The model passes its checks against the data.",
                "The model misses something in the data.",
                problems,
            )
        )
        checks = [
            tag("p", "If the model is right, its one-step residuals are independent and normal."),
            table(tests),
            figure_of(check_plots.residuals, one_step, "Checks of the one-step residuals"),
        ]
    body = [
        tag("p", repr(fit.model), kind="note"),
        *verdict,
        bullets(words.findings(fit)),
        tag("h2", "The data"),
        *_data(fit, source),
        tag("h2", "The model"),
        tag("p", words.describe_model(fit)),
        tag("h2", "The posterior"),
        *_posterior(fit, summary),
        *_latent(fit),
        tag("h2", "Diagnostics"),
        *_diagnostics(fit, summary),
        *checks,
        *outlook,
    ]
    write_page(path, title, body)
