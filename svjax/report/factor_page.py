"""The report of a factor SV fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from svjax.data.labels import label
from svjax.evidence.residuals import Residuals
from svjax.exceptions import InputError
from svjax.forecast.joint import JointForecast
from svjax.forecast.panel_filter import portfolio_uniforms
from svjax.forecast.paths import check_size
from svjax.report import words
from svjax.report.markup import Block, Page, Part, Request, heading, note, picture, table
from svjax.report.page import PATHS, risk_section, verdict_on
from svjax.results import factor_plots

if TYPE_CHECKING:
    from svjax.results.factors import FactorFit


_PLAIN = (
    "This model has no common level, so in a crisis it cannot raise every variance and keep it up, and it then "
    'understates the risk. For risk, fit FactorSV(common=True, errors="t", leverage=True).'
)


def portfolio_page(fit: FactorFit, request: Request) -> Page:
    if request.x is not None or request.w is not None:
        raise InputError("the report would ignore its regressors: the fit had none")
    horizon = request.horizon
    weights = request.weights
    y = fit.data.y
    noun = fit.data.period.noun
    joint = JointForecast(fit, *check_size(horizon, PATHS), 0)
    whose = "equal weights" if weights is None else "the given weights"
    portfolio = joint.portfolio(weights)
    portfolio = portfolio if request.value is None else portfolio.position(request.value, units=request.units)
    sds = np.sqrt(np.diag(joint.covariance(horizon, cumulative=True))) * np.abs(
        portfolio.worth * portfolio.holdings
    )
    later = portfolio.contributions(step=horizon).assign(sd=sds)
    explained = fit.explained().mean()
    summary = fit.summary()
    series = fit.loadings().assign(
        **{"share explained": explained, "last volatility": np.sqrt(np.diag(fit.covariance()))}
    )
    slowest = summary.drop(columns=["lower", "upper"]).nsmallest(5, "ess_bulk")
    body: list[Part] = [
        note(repr(fit.model)),
        verdict_on(fit),
        (
            f"{words.panel(fit)} The factors explain {explained.mean():.0%} of a series' "
            f"variance on average. Returns are in {words.units(fit)}."
        ),
        heading(f"The portfolio, with {whose}"),
        *([] if fit.model.process.common else [Block("bad", _PLAIN)]),
        *risk_section(portfolio),
        (
            f"Each holding's part of the next {noun}'s value at risk (var) and expected shortfall (es), in the same "
            "units:"
        ),
        table(portfolio.contributions().rename(index=str)),
        f"The same for the sum over {horizon} {noun}s, with each holding's own standard deviation over them:",
        table(later.rename(index=str)),
        "These weights have the least variance over that horizon without selling short:",
        table(
            joint.minimum_variance_weights(long_only=True, step=horizon)
            .to_frame()
            .query("weight > 0")
            .rename(index=str)
        ),
        heading("Checks"),
        "Tests of the portfolio's past returns against the model's forecasts. A small p_value shows a misfit.",
        table(Residuals(portfolio_uniforms(fit, joint.past, portfolio.holdings.to_numpy(), 0)).tests()),
        heading("The factors"),
        "Posterior means. The factor that explains most comes first, and its loadings have a positive sum.",
        table(series.rename(index=str)),
        picture(factor_plots.loadings, fit, "Each series' loading on each factor"),
        picture(factor_plots.volatility, fit, "Each factor's volatility: its median and 95% band"),
        heading(f"Correlations on {label(y.index, -1)}"),
        picture(factor_plots.matrix, fit.correlation(), "The posterior mean of the correlations"),
        heading("Diagnostics"),
        f"Sampler: {fit.describe_run()}. These mix slowest among the parameters and the covariances:",
        table(slowest),
    ]
    return Page(f"Risk of {fit.data.file.rsplit('.', 1)[0] if fit.data.file else 'a portfolio'}", body)
