"""Figures of forecasts, backtests, residuals and studies."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from scipy import special

from svjax.data.calendar import future_dates
from svjax.diagnostics.convergence import correlations
from svjax.results.plots import GREY, INK, as_text, time_axis, title

if TYPE_CHECKING:
    from svjax.evidence.residuals import Residuals
    from svjax.forecast.ahead import Forecast
    from svjax.forecast.scored import Backtest


_MOST_COLUMNS = 3
_FAN = (0.98, 0.9, 0.5)


def _fan(axes: Axes, draws: np.ndarray) -> None:
    steps = np.arange(draws.shape[1] + 1) + 0.5
    for depth, mass in enumerate(_FAN):
        low, high = np.quantile(draws, [(1 - mass) / 2, (1 + mass) / 2], axis=0)
        axes.stairs(
            high, steps, baseline=low, fill=True, color=INK, alpha=0.15 + 0.1 * depth, label=f"{mass:.0%}"
        )
    axes.stairs(np.median(draws, axis=0), steps, baseline=None, color=INK, linewidth=1.2, label="median")
    axes.axvline(0.5, color=GREY, linewidth=0.5)


def fan(figure: Figure, forecast: Forecast) -> None:
    figure.set_size_inches(10, 5.5)
    fit = forecast.fit
    top, bottom = figure.subplots(2, 1, sharex=True)
    shown = min(max(3 * forecast.returns.shape[1], 40), fit.data.days)
    past = np.arange(1 - shown, 1)
    y = np.nan_to_num(fit.data.y.to_numpy()[-shown:])
    before = y.cumsum() - y.sum()
    title(top, fit.model, fit.data.y.name)
    top.plot(past, before if forecast.held is None else forecast.held.gain(before), color=GREY)
    _fan(top, forecast.cumulative_returns)
    top.set_ylabel("cumulative return" if forecast.value is None else "cumulative gain")
    bottom.plot(
        past, abs(forecast.worth) * fit.smoothed_volatility()["median"].to_numpy()[-shown:], color=GREY
    )
    _fan(bottom, forecast.volatility_draws)
    bottom.set(
        ylabel=f"{fit.period} volatility",
        xlabel=f"{fit.data.period.noun}s from the last one seen",
        ylim=(0, None),
    )
    figure.legend(*bottom.get_legend_handles_labels(), frameon=False, ncols=4, loc="outside lower center")


def panels(figure: Figure, names: Sequence[Hashable], wide: bool = False) -> list[Axes]:
    columns = 1 + (len(names) > 6) if wide else min(len(names), _MOST_COLUMNS + (len(names) > 9))
    rows = -(-len(names) // columns)
    figure.set_size_inches((10 if wide else 3.4 * columns, 2.3 * rows + 0.3) if len(names) > 1 else (10, 4))
    grid = [figure.add_subplot(rows, columns, place + 1) for place in range(len(names))]
    for axes, name in zip(grid, names, strict=True):
        axes.set_title(str(name), fontsize=10, **as_text())
        axes.tick_params(labelsize=8)
    return grid


def band(axes: Axes, x: pd.Index, table: pd.DataFrame) -> None:
    axes.fill_between(x, table["lower"], table["upper"], color=INK, alpha=0.22, linewidth=0)
    axes.plot(x, table["median"].to_numpy(), color=INK, linewidth=1.3)


def keep_to_the_bulk(axes: Axes, values: np.ndarray, shown: np.ndarray) -> None:
    """So that a few wild `values`, such as those of 2020, leave the picture and do not flatten what must be `shown`."""
    low, high = np.nanquantile(np.append(values, shown.mean()), [0.25, 0.75])
    reach = 3 * max(high - low, np.ptp(shown) / 4)
    kept = np.append(shown, values[(values >= low - reach) & (values <= high + reach)])
    if margin := 0.08 * np.ptp(kept):
        axes.set_ylim(kept.min() - margin, kept.max() + margin)


def level_fans(figure: Figure, forecast: Forecast) -> None:
    fit = forecast.fit
    horizon = forecast.returns.shape[1]
    past = pd.DataFrame(fit.data.y).iloc[-max(3 * horizon, 16) :]
    dates = future_dates(fit.data, horizon)
    before = np.arange(1 - len(past), 1) if dates is None else time_axis(past.index).tz_localize(None)
    after = np.arange(1, horizon + 1) if dates is None else time_axis(dates).tz_localize(None)
    paths = np.moveaxis(np.atleast_3d(forecast.returns), 2, 0)
    for axes, (_, y), draws in zip(panels(figure, fit.data.names), past.items(), paths, strict=True):
        axes.plot(before, y.to_numpy(), color="black", linewidth=1)
        if forecast.trend_draws is not None:
            axes.plot(before, fit.trend()["median"].to_numpy()[-len(past) :], color="C1", label="trend")
            axes.legend(frameon=False)
        for mass in (0.9, 0.68, 0.4):
            low, high = np.quantile(draws, [0.5 - mass / 2, 0.5 + mass / 2], axis=0)
            axes.fill_between(after, low, high, color=INK, alpha=0.2, linewidth=0)
        axes.plot(after, np.median(draws, axis=0), color=INK, linewidth=1.3)
        keep_to_the_bulk(axes, y.to_numpy(), np.quantile(draws, [0.05, 0.95], axis=0))
        if dates is not None:
            axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=6))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    figure.supxlabel("the median forecast, with its 40%, 68% and 90% bands", fontsize=9)


def panel_backtest(figure: Figure, forecasts: pd.DataFrame) -> None:
    names = [name[len("mean[") : -1] for name in forecasts.filter(regex=r"^mean\[")]
    time = time_axis(forecasts.index)
    for axes, name in zip(panels(figure, names), names, strict=True):
        mean = forecasts[f"mean[{name}]"]
        reach = 2 * np.sqrt(forecasts[f"variance[{name}]"])
        band(axes, time, pd.DataFrame({"lower": mean - reach, "median": mean, "upper": mean + reach}))
        axes.plot(time, forecasts[f"realized[{name}]"].to_numpy(), ".", color="black", markersize=3)
        edges = np.r_[(mean - reach).quantile(0.05), (mean + reach).quantile(0.95)]
        keep_to_the_bulk(axes, forecasts[f"realized[{name}]"].to_numpy(), edges)
    figure.supxlabel("each outcome, against its forecast's mean and two standard deviations", fontsize=9)


def variances(figure: Figure, result: Backtest) -> None:
    figure.set_size_inches(10, 4.5)
    axes = figure.subplots()
    table = result.forecasts
    title(axes, result.model, None)
    axes.semilogy(
        time_axis(table.index),
        table["proxy"].to_numpy(),
        color=GREY,
        linewidth=0.5,
        label="realised variance",
    )
    axes.semilogy(
        time_axis(table.index), table["variance"].to_numpy(), color=INK, linewidth=1, label="forecast"
    )
    axes.legend(frameon=False)


def backtest(figure: Figure, result: Backtest) -> None:
    figure.set_size_inches(10, 4.5)
    axes = figure.subplots()
    table = result.forecasts
    time = time_axis(table.index)
    y = table["realized"].to_numpy()
    title(axes, result.model, None)
    axes.plot(time, y, color=GREY, linewidth=0.5)
    for place, level in enumerate(sorted(result.levels, reverse=True)):
        line = -table[f"var_{level:g}"].to_numpy()
        text = f"{100 * level:g}% value at risk, passed {np.sum(y < line)} times"
        axes.plot(time, line, color=f"C{3 * place}", linewidth=0.9, label=text)
        axes.plot(time[y < line], y[y < line], "o", color=f"C{3 * place}", markersize=3)
    axes.set_ylabel("return")
    figure.legend(frameon=False, ncols=3, loc="outside lower center")


def residuals(figure: Figure, result: Residuals) -> None:
    figure.set_size_inches(10, 6)
    (over_time, quantiles), (histogram, lagged) = figure.subplots(2, 2)
    normal = result.normal
    scores = result.normal.dropna().to_numpy()
    over_time.plot(time_axis(normal.index), normal.to_numpy(), color=INK, linewidth=0.4)
    over_time.locator_params(axis="y", nbins=6)
    over_time.tick_params(axis="x", labelrotation=30)
    over_time.set_ylabel("normal residual")
    quantiles.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    quantiles.plot(
        special.ndtri((np.arange(len(scores)) + 0.5) / len(scores)),
        np.sort(scores),
        ".",
        color=INK,
        markersize=3,
    )
    quantiles.set(xlabel="normal quantile", ylabel="residual's quantile")
    histogram.hist(result.uniform.dropna(), bins=20, range=(0, 1), density=True, color=INK, alpha=0.6)
    histogram.axhline(1, color=GREY, linewidth=0.8)
    histogram.set(xlabel="predictive distribution value", ylabel="density")
    for shift, values, text in ((-0.2, scores, "residuals"), (0.2, scores**2, "their squares")):
        found = correlations(values)
        lagged.bar(np.arange(1, len(found) + 1) + shift, found, 0.4, label=text)
    lagged.axhspan(*np.array([-1.96, 1.96]) / np.sqrt(len(scores)), color=GREY, alpha=0.15, linewidth=0)
    lagged.set(xlabel="lag", ylabel="autocorrelation")
    lagged.locator_params(axis="x", integer=True)
    lagged.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))


# Figures of a study, and of a comparison of samplers.


def bias_and_coverage(figure: Figure, subject: tuple[pd.DataFrame, float]) -> None:
    summary, level = subject
    table = summary.dropna(subset="bias").reset_index()
    table = table if "design" in table else table.assign(design="", n=0)
    names, designs, lengths = (list(dict.fromkeys(table[column])) for column in ("parameter", "design", "n"))
    figure.set_size_inches(max(2.6 * len(names), 4), 5)
    grid = figure.subplots(2, max(len(names), 1), sharex=True, squeeze=False)
    for name, column in zip(names, grid.T, strict=False):
        column[0].set_title(name)
        column[1].set_xticks(range(len(designs)), list(map(str, designs)))
        column[1].set(xlabel="design", xlim=(-0.5, len(designs) - 0.5))
        for axes, measure, ideal in zip(column, ("bias", "coverage"), (0, level), strict=True):
            axes.axhline(ideal, color=GREY, linewidth=0.8)
            for place, days in enumerate(lengths):
                rows = table[(table["parameter"] == name) & (table["n"] == days)]
                x = np.array([designs.index(design) for design in rows["design"]]) + 0.5 * (
                    (place + 0.5) / len(lengths) - 0.5
                )
                axes.errorbar(
                    x, rows[measure], 2 * rows[f"{measure}_se"], fmt="o", markersize=4, label=f"n = {days:,}"
                )
    grid[0, 0].set_ylabel("bias of the posterior mean")
    grid[1, 0].set_ylabel(f"coverage of {100 * level:g}% intervals")
    if len(lengths) > 1:
        figure.legend(
            *grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
        )


def efficiencies(figure: Figure, table: pd.DataFrame) -> None:
    figure.set_size_inches(8, 1.2 + 0.35 * len(table))
    names = [f"{name}{'' if agrees else ' (does not agree)'}" for name, agrees in table["agrees"].items()]
    places = np.arange(len(table))[::-1]
    for axes, unit in zip(figure.subplots(1, 2, sharey=True), ("second", "gradient"), strict=True):
        rates = table[f"ess_per_{unit}"]
        axes.scatter(rates, places, color=np.where(table["agrees"], INK, GREY), zorder=2)
        axes.set(xlabel=f"effective draws a {unit}", xscale="log" if rates.notna().any() else "linear")
        axes.set_yticks(places, names)
        axes.grid(axis="y", color="#dddddd")
