"""Figures of forecasts, backtests and residuals."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from svjax.diagnostics.chains import correlations
from svjax.results.plots import GREY, INK, time_axis, title

_FAN = (0.98, 0.9, 0.5)


def _fan(axes: Any, draws: np.ndarray) -> None:
    steps = np.arange(draws.shape[1] + 1) + 0.5
    for depth, mass in enumerate(_FAN):
        low, high = np.quantile(draws, [(1 - mass) / 2, (1 + mass) / 2], axis=0)
        axes.stairs(
            high, steps, baseline=low, fill=True, color=INK, alpha=0.15 + 0.1 * depth, label=f"{mass:.0%}"
        )
    axes.stairs(np.median(draws, axis=0), steps, baseline=None, color=INK, linewidth=1.2, label="median")
    axes.axvline(0.5, color=GREY, linewidth=0.5)


def fan(figure: Figure, forecast: Any) -> None:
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


def level_fan(figure: Figure, forecast: Any) -> None:
    figure.set_size_inches(10, 4)
    fit = forecast.fit
    axes = figure.subplots()
    shown = min(max(3 * forecast.draws.shape[1], 40), fit.data.days)
    title(axes, fit.model, fit.data.y.name)
    axes.plot(np.arange(1 - shown, 1), fit.data.y.to_numpy()[-shown:], color=GREY)
    if "state 0" in fit.daily:
        axes.plot(
            np.arange(1 - shown, 1), fit.trend()["median"].to_numpy()[-shown:], color="C1", label="trend"
        )
    _fan(axes, forecast.draws)
    axes.set_xlabel(f"{fit.data.period.noun}s from the last one seen")
    axes.legend(frameon=False, ncols=5)


def variances(figure: Figure, result: Any) -> None:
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


def backtest(figure: Figure, result: Any) -> None:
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


def residuals(figure: Figure, result: Any) -> None:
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
