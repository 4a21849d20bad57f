"""Figures of a VAR."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from svjax.results.plots import GREY, INK, as_text, time_axis
from svjax.results.var import VARPosterior

_MOST_COLUMNS = 3


def _panels(figure: Figure, names: Any) -> list[Any]:
    columns = min(len(names), _MOST_COLUMNS + (len(names) > 9))
    rows = -(-len(names) // columns)
    figure.set_size_inches(3.4 * columns, 2.3 * rows)
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(len(names))]
    for axes, name in zip(panels, names, strict=True):
        axes.set_title(str(name), fontsize=10, **as_text())
        axes.tick_params(labelsize=8)
    return panels


def _band(axes: Any, x: Any, table: pd.DataFrame) -> None:
    axes.fill_between(x, table["lower"], table["upper"], color=INK, alpha=0.22, linewidth=0)
    axes.plot(x, table["median"].to_numpy(), color=INK, linewidth=1.3)


def volatility(figure: Figure, fit: VARPosterior) -> None:
    for axes, name in zip(_panels(figure, fit.data.names), fit.data.names, strict=True):
        table = fit.volatility(name)
        _band(axes, time_axis(table.index), table)
        axes.set_ylim(bottom=0)
    figure.supylabel("sd of the shock: median and 95% band", fontsize=9)


def responses(figure: Figure, table: pd.DataFrame) -> None:
    shocks, names = (table.index.unique(level) for level in ("shock", "series"))
    figure.set_size_inches(0.8 + 2.1 * len(shocks), 0.8 + 1.5 * len(names))
    grid = figure.subplots(len(names), len(shocks), sharex=True, sharey="row", squeeze=False)
    for (shock, name), own in table.groupby(level=["shock", "series"], sort=False):
        axes = grid[names.get_loc(name), shocks.get_loc(shock)]
        axes.axhline(0, color=GREY, linewidth=0.6)
        _band(axes, own.index.get_level_values("horizon"), own)
        axes.tick_params(labelsize=8)
        axes.xaxis.get_major_locator().set_params(integer=True, nbins=4)
    for axes, shock in zip(grid[0], shocks, strict=True):
        axes.set_title(f"shock: {shock}", fontsize=9, **as_text())
    for axes, name in zip(grid[:, 0], names, strict=True):
        axes.set_ylabel(str(name), fontsize=9, **as_text())
    figure.supxlabel("periods after a shock of one sd: median and 95% band", fontsize=9)


def fans(figure: Figure, subject: tuple[VARPosterior, np.ndarray, pd.Index | None]) -> None:
    fit, paths, dates = subject
    past = fit.data.y.iloc[-max(3 * paths.shape[1], 16) :]
    before = np.arange(1 - len(past), 1)
    after = np.arange(1, paths.shape[1] + 1)
    if dates is not None:
        before, after = (own.year + (own.month - 1) / 12 for own in map(time_axis, (past.index, dates)))
    for axes, (_, y), draws in zip(
        _panels(figure, fit.data.names), past.items(), np.moveaxis(paths, 2, 0), strict=True
    ):
        axes.plot(before, y.to_numpy(), color="black", linewidth=1)
        for mass in (0.9, 0.68, 0.4):
            axes.fill_between(
                after,
                *np.quantile(draws, [0.5 - mass / 2, 0.5 + mass / 2], axis=0),
                color=INK,
                alpha=0.2,
                linewidth=0,
            )
        axes.plot(after, np.median(draws, axis=0), color=INK, linewidth=1.3)
        axes.xaxis.get_major_locator().set_params(integer=True, nbins=5)
    figure.supxlabel("the median forecast, with its 40%, 68% and 90% bands", fontsize=9)


def backtest(figure: Figure, forecasts: pd.DataFrame) -> None:
    names = [name[len("mean[") : -1] for name in forecasts.filter(regex=r"^mean\[")]
    time = time_axis(forecasts.index)
    for axes, name in zip(_panels(figure, names), names, strict=True):
        mean = forecasts[f"mean[{name}]"]
        reach = 2 * np.sqrt(forecasts[f"variance[{name}]"])
        _band(axes, time, pd.DataFrame({"lower": mean - reach, "median": mean, "upper": mean + reach}))
        axes.plot(time, forecasts[f"realized[{name}]"].to_numpy(), ".", color="black", markersize=3)
    figure.supxlabel("each outcome, against its forecast's mean and two standard deviations", fontsize=9)
