"""Figures of a VAR."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.figure import Figure

from svjax.results.check_plots import band, panels
from svjax.results.plots import GREY, as_text, time_axis

if TYPE_CHECKING:
    from svjax.results.var import VARFit


def volatility(figure: Figure, fit: VARFit) -> None:
    for axes, name in zip(panels(figure, fit.data.names), fit.data.names, strict=True):
        table = fit.volatility(name)
        band(axes, time_axis(table.index), table)
        axes.set_ylim(bottom=0)
    figure.supylabel("sd of the shock: median and 95% band", fontsize=9)


def responses(figure: Figure, table: pd.DataFrame) -> None:
    shocks, names = (table.index.unique(level) for level in ("shock", "series"))
    figure.set_size_inches(0.8 + 2.1 * len(shocks), 0.8 + 1.5 * len(names))
    grid = figure.subplots(len(names), len(shocks), sharex=True, sharey="row", squeeze=False)
    for (shock, name), own in table.groupby(level=["shock", "series"], sort=False):
        axes = grid[names.get_loc(name), shocks.get_loc(shock)]
        axes.axhline(0, color=GREY, linewidth=0.6)
        band(axes, own.index.get_level_values("horizon"), own)
        axes.tick_params(labelsize=8)
        axes.xaxis.get_major_locator().set_params(integer=True, nbins=4)
    for axes, shock in zip(grid[0], shocks, strict=True):
        axes.set_title(f"shock: {shock}", fontsize=9, **as_text())
    for axes, name in zip(grid[:, 0], names, strict=True):
        axes.set_ylabel(str(name), fontsize=9, **as_text())
    figure.supxlabel("periods after a shock of one sd: median and 95% band", fontsize=9)
