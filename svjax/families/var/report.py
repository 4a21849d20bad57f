"""The report of a VAR."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from svjax.data.labels import label
from svjax.exceptions import InputError
from svjax.families.var.figures import response_grid, volatility
from svjax.families.var.forecast import forecast_vector
from svjax.families.var.structural import identify
from svjax.report.markup import Page, Part, Request, heading, note, picture, table
from svjax.report.page import panel, verdict_on
from svjax.results import check_plots

if TYPE_CHECKING:
    from svjax.families.var.fit import VARFit

_MOST_SHOWN = 6  # series in the grid of responses
_RESPONSE_HORIZON = 20


def var_page(fit: VARFit, request: Request) -> Page:
    if request.w is not None:
        raise InputError("the report would ignore w: the fit had none")
    horizon = request.horizon
    x = request.x
    y = fit.data.y
    noun = fit.data.period.noun
    summary = fit.summary()
    outlook: list[Part] = ["A forecast needs the regressors' future values, which were not given."]
    if x is not None or fit.data.x is None:
        ahead = forecast_vector(fit, horizon, x, None, 10_000, 0)
        medians = ahead.medians()
        medians = medians.set_axis([label(medians.index, row) for row in range(horizon)])
        fans = picture(check_plots.level_fans, ahead, "Fan charts")
        outlook = [fans, table(medians.rename_axis(f"{noun}s ahead", columns=None))]
    recursive = identify(fit, None, None, None, 0, 0)
    shown = y.columns[:_MOST_SHOWN]
    responses = recursive.table(recursive.responses(_RESPONSE_HORIZON, None), 0, 0.95)
    responses = responses[responses.index.isin(shown, "shock") & responses.index.isin(shown, "series")]
    body: list[Part] = [
        note(repr(fit.model)),
        verdict_on(fit),
        (
            f"{panel(fit)} {' '.join(fit.model.sentences())} "
            f"{fit.explosive_share:.1%} of the draws are explosive."
        ),
        *(f"{topic.capitalize()}: {text}." for topic, text in fit.remarks()),
        heading("Forecast"),
        *outlook,
        heading("Volatility"),
        picture(volatility, fit, "The standard deviation of each series' shock"),
        heading(f"Responses to shocks in {label(y.index, -1)}"),
        "The shocks are recursive: a series responds at once to its own, and to those of the columns before it.",
        picture(response_grid, responses, f"The responses among the first {len(shown)} series"),
        heading("Coefficients"),
        "Posterior means, with a column for each equation.",
        table(fit.coefficients().rename(columns=str)),
        heading("Diagnostics"),
        f"Sampler: {fit.describe_run()}. These are the shrinkage parameters, and those that mix slowest:",
        table(
            pd.concat(
                [summary.filter(like="kappa", axis=0), summary.nsmallest(5, "ess_bulk")]
            ).drop_duplicates()
        ),
    ]
    return Page(
        f"A VAR of {fit.data.file.rsplit('.', 1)[0] if fit.data.file else f'{y.shape[1]} series'}", body
    )
