"""The report of a factor SV fit."""

from os import PathLike
from typing import Any

import numpy as np

from svjax.data.labels import label
from svjax.evidence.residuals import Residuals
from svjax.forecast.joint import JointForecast
from svjax.forecast.panel_filter import portfolio_uniforms
from svjax.forecast.paths import check_size
from svjax.report import words
from svjax.report.markup import table, tag
from svjax.report.page import PATHS, Holding, figure_of, risk_section, verdict_on, write_page
from svjax.results import factor_plots
from svjax.results.factors import FactorPosterior
from svjax.runtime.writing import check_writable

_PLAIN = (
    "This model has no common level, so in a crisis it cannot raise every variance and keep it up, and it then "
    'understates the risk. For risk, fit FactorSV(common=True, errors="t", leverage=True).'
)


def write_report(
    fit: FactorPosterior, path: str | PathLike[str], weights: Any, horizon: int, holding: Holding
) -> None:
    check_writable(path)
    y = fit.data.y
    noun = fit.data.period.noun
    joint = JointForecast(fit, *check_size(horizon, PATHS), 0)
    whose = "equal weights" if weights is None else "the given weights"
    portfolio = joint.portfolio(weights)
    portfolio = portfolio if holding[0] is None else portfolio.position(holding[0], units=holding[1])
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
    body = [
        tag("p", repr(fit.model), kind="note"),
        verdict_on(fit),
        tag(
            "p",
            f"{words.panel(fit)} The factors explain {explained.mean():.0%} of a series' "
            f"variance on average. Returns are in {words.units(fit)}.",
        ),
        tag("h2", f"The portfolio, with {whose}"),
        *([] if fit.model.process.common else [tag("p", _PLAIN, kind="bad")]),
        *risk_section(portfolio),
        tag(
            "p",
            f"Each holding's part of the next {noun}'s value at risk (var) and expected shortfall (es), in the same "
            "units:",
        ),
        table(portfolio.contributions().rename(index=str)),
        tag(
            "p",
            f"The same for the sum over {horizon} {noun}s, with each holding's own standard deviation over them:",
        ),
        table(later.rename(index=str)),
        tag("p", "These weights have the least variance over that horizon without selling short:"),
        table(
            joint.minimum_variance_weights(long_only=True, step=horizon)
            .to_frame()
            .query("weight > 0")
            .rename(index=str)
        ),
        tag("h2", "Checks"),
        tag(
            "p",
            "Tests of the portfolio's past returns against the model's forecasts. A small p_value shows a misfit.",
        ),
        table(Residuals(portfolio_uniforms(fit, joint.past, portfolio.holdings.to_numpy(), 0)).tests()),
        tag("h2", "The factors"),
        tag(
            "p",
            "Posterior means. The factor that explains most comes first, and its loadings have a positive sum.",
        ),
        table(series.rename(index=str)),
        figure_of(factor_plots.loadings, fit, "Each series' loading on each factor"),
        figure_of(factor_plots.volatility, fit, "Each factor's volatility: its median and 95% band"),
        tag("h2", f"Correlations on {label(y.index, -1)}"),
        figure_of(factor_plots.matrix, fit.correlation(), "The posterior mean of the correlations"),
        tag("h2", "Diagnostics"),
        tag(
            "p", f"Sampler: {fit.describe_run()}. These mix slowest among the parameters and the covariances:"
        ),
        table(slowest),
    ]
    write_page(path, f"Risk of {fit.data.file.rsplit('.', 1)[0] if fit.data.file else 'a portfolio'}", body)
