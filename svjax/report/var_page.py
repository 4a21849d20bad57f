"""The report of a VAR."""

from os import PathLike
from typing import Any

import pandas as pd

from svjax.data.calendar import future_dates
from svjax.data.labels import label
from svjax.forecast.vector import forecast_vector
from svjax.report import words
from svjax.report.markup import table, tag
from svjax.report.page import figure_of, verdict_on, write_page
from svjax.results import var_plots
from svjax.results.structural import identify
from svjax.results.var import VARPosterior
from svjax.runtime.writing import check_writable

_MOST_SHOWN = 6  # series in the grid of responses
_RESPONSE_HORIZON = 20


def write_report(fit: VARPosterior, path: str | PathLike[str], horizon: int, x: Any) -> None:
    check_writable(path)
    y = fit.data.y
    noun = fit.data.period.noun
    summary = fit.summary()
    outlook = [tag("p", "A forecast needs the regressors' future values, which were not given.")]
    if x is not None or fit.data.x is None:
        ahead = forecast_vector(fit, horizon, x, None, 10_000, 0)
        medians = ahead.medians().rename(columns=str)
        medians = medians.set_axis([label(medians.index, row) for row in range(horizon)])
        fans = figure_of(var_plots.fans, (fit, ahead.returns, future_dates(fit.data, horizon)), "Fan charts")
        outlook = [fans, table(medians.rename_axis(f"{noun}s ahead", columns=None))]
    recursive = identify(fit, None, None, None, 0, 0)
    shown = y.columns[:_MOST_SHOWN]
    responses = recursive.table(recursive.responses(_RESPONSE_HORIZON, None), 0)
    responses = responses[responses.index.isin(shown, "shock") & responses.index.isin(shown, "series")]
    body = [
        tag("p", repr(fit.model), kind="note"),
        verdict_on(fit),
        tag(
            "p",
            f"{words.panel(fit)} {' '.join(fit.model.sentences())} "
            f"{fit.explosive_share:.1%} of the draws are explosive.",
        ),
        tag("h2", "Forecast"),
        *outlook,
        tag("h2", "Volatility"),
        figure_of(var_plots.volatility, fit, "The standard deviation of each series' shock"),
        tag("h2", f"Responses to shocks in {label(y.index, -1)}"),
        tag(
            "p",
            "The shocks are recursive: a series responds at once to its own, and to those of the columns before it.",
        ),
        figure_of(var_plots.responses, responses, f"The responses among the first {len(shown)} series"),
        tag("h2", "Coefficients"),
        tag("p", "Posterior means, with a column for each equation."),
        table(fit.coefficients().rename(columns=str)),
        tag("h2", "Diagnostics"),
        tag(
            "p",
            f"Sampler: {fit.describe_run()}. These are the shrinkage parameters, and those that mix slowest:",
        ),
        table(
            pd.concat(
                [summary.filter(like="kappa", axis=0), summary.nsmallest(5, "ess_bulk")]
            ).drop_duplicates()
        ),
    ]
    write_page(
        path, f"A VAR of {fit.data.file.rsplit('.', 1)[0] if fit.data.file else f'{y.shape[1]} series'}", body
    )
