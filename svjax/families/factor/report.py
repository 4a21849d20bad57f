"""The figures and the report of a factor SV fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from svjax.data.labels import label
from svjax.data.panel import as_shares, to_weights
from svjax.evidence.residuals import Residuals
from svjax.exceptions import InputError
from svjax.families.factor.filtering import portfolio_uniforms
from svjax.families.factor.forecast import JointForecast
from svjax.forecast.paths import check_size
from svjax.report.markup import Page, Part, Request, heading, note, picture, table
from svjax.report.page import PATHS, panel, risk_section, units_in_words, verdict_on
from svjax.results.plots import GREY, INK, as_text, time_axis, title
from svjax.results.posterior import summarise
from svjax.runtime.precision import host_device

if TYPE_CHECKING:
    from svjax.families.factor.fit import FactorFit


def portfolio_page(fit: FactorFit, request: Request) -> Page:
    if request.x is not None or request.w is not None:
        raise InputError("the report would ignore its regressors: the fit had none")
    horizon = request.horizon
    weights = request.weights
    y = fit.data.y
    noun = fit.data.period.noun
    joint = JointForecast(fit, *check_size(horizon, PATHS), 0, True, host_device())
    whose = "equal weights" if weights is None else "the given weights"
    shares, value = as_shares(to_weights(weights, fit.data), request.value)
    portfolio = joint.in_shares(shares)
    portfolio = portfolio if value is None else portfolio.position(value, units=request.units)
    sds = np.sqrt(np.diag(joint.covariance(horizon, cumulative=True))) * np.abs(
        portfolio.worth * portfolio.holdings
    )
    later = portfolio.contributions(step=horizon).assign(sd=sds)
    explained = fit.explained().mean()
    summary = summarise(fit.judged_draws(), 0.95, fit.weights)
    series = fit.loadings().assign(
        **{"share explained": explained, "last volatility": np.sqrt(np.diag(fit.covariance()))}
    )
    slowest = summary.drop(columns=["lower", "upper"]).nsmallest(5, "ess_bulk")
    body: list[Part] = [
        note(repr(fit.model)),
        verdict_on(fit),
        (
            f"{panel(fit)} The factors explain {explained.mean():.0%} of a series' "
            f"variance on average. Returns are in {units_in_words(fit)}."
        ),
        heading(f"The portfolio, with {whose}"),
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
        "Posterior means. The first factor is the market, and its loadings are betas."
        if fit.model.market
        else "Posterior means. The factor that explains most comes first, and its loadings have a positive sum.",
        table(series.rename(index=str)),
        picture(loadings, fit, "Each series' loading on each factor"),
        picture(volatility, fit, "Each factor's volatility: its median and 95% band"),
        heading(f"Correlations on {label(y.index, -1)}"),
        picture(matrix, fit.correlation(), "The posterior mean of the correlations"),
        heading("Diagnostics"),
        f"Sampler: {fit.describe_run()}. These mix slowest among the parameters and the covariances:",
        table(slowest),
    ]
    return Page(f"Risk of {fit.data.file.rsplit('.', 1)[0] if fit.data.file else 'a portfolio'}", body)


# Figures of a factor SV fit.


def _font_size(count: int) -> float:
    return float(np.clip(420 / count, 4, 9))


def loadings(figure: Figure, fit: FactorFit) -> None:
    means = fit.loadings()
    draws = fit.last_draws()[0]["loadings"]
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    places = np.arange(len(means))
    figure.set_size_inches(max(2.6 * means.shape[1], 5), float(np.clip(1.2 + 0.22 * len(means), 3, 12)))
    for number, axes in enumerate(figure.subplots(1, means.shape[1], sharey=True, squeeze=False)[0]):
        axes.axvline(0, color=GREY, linewidth=0.6)
        axes.hlines(places, lower[:, number], upper[:, number], color=INK, alpha=0.4, linewidth=3)
        axes.plot(means.iloc[:, number], places, "o", color=INK, markersize=3)
        axes.set(xlabel=f"{means.columns[number]}: mean and 95% interval", ylim=(len(means) - 0.5, -0.5))
    figure.axes[0].set_yticks(places, map(str, means.index), fontsize=_font_size(len(means)), **as_text())


def matrix(figure: Figure, correlations: pd.DataFrame) -> None:
    figure.set_size_inches(8, 7)
    axes = figure.subplots()
    places = np.arange(len(correlations))
    figure.colorbar(
        axes.imshow(correlations, cmap="RdBu_r", vmin=-1, vmax=1), label="correlation", shrink=0.7
    )
    style = {"fontsize": _font_size(len(places)), **as_text()}
    axes.set_xticks(places, map(str, correlations.columns), rotation=90, **style)
    axes.set_yticks(places, map(str, correlations.index), **style)


def _band(axes: Axes, bands: pd.DataFrame, name: str) -> None:
    time = time_axis(bands.index)
    axes.fill_between(time, bands["lower"], bands["upper"], color=INK, alpha=0.25, linewidth=0)
    axes.plot(time, bands["median"].to_numpy(), color=INK, linewidth=1)
    axes.set_ylabel(name, **as_text())


def through_time(figure: Figure, subject: tuple[pd.DataFrame, str]) -> None:
    figure.set_size_inches(10, 3.5)
    _band(figure.subplots(), *subject)


def volatility(figure: Figure, fit: FactorFit) -> None:
    names = fit.loadings().columns
    figure.set_size_inches(10, 1 + 2 * len(names))
    for name, axes in zip(
        names, figure.subplots(len(names), 1, sharex=True, squeeze=False)[:, 0], strict=True
    ):
        _band(axes, fit.volatility(name), f"volatility of {name}")
    title(figure.axes[0], fit.model, None)
