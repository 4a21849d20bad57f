"""Figures of a factor SV fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from svjax.results.plots import GREY, INK, as_text, time_axis, title

if TYPE_CHECKING:
    from svjax.results.factors import FactorFit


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


def _band(axes: Any, bands: pd.DataFrame, name: str) -> None:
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
