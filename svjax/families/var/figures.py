"""The figures of a VAR."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from svjax.results.check_plots import band, keep_to_the_bulk, panels
from svjax.results.plots import GREY, INK, as_text, time_axis

if TYPE_CHECKING:
    from svjax.families.var.fit import VARFit

_LABEL_WIDTH = 16  # characters


def _wrapped(name: object) -> str:
    return textwrap.fill(str(name).replace("_", "_ "), _LABEL_WIDTH).replace("_ ", "_")


def volatility(figure: Figure, fit: VARFit) -> None:
    for axes, name in zip(panels(figure, fit.data.names), fit.data.names, strict=True):
        table = fit.volatility(name)
        band(axes, time_axis(table.index), table)
        axes.set_ylim(bottom=0)
        if fit.model.outliers:
            chances = fit.outliers()
            its_own = chances[name] if name in chances else chances.max(axis=1)
            for date in time_axis(table.index)[its_own.to_numpy() > 0.5]:
                axes.axvline(date, color="C3", linewidth=0.7)
    outliers = "; a red line marks a likely outlier" * bool(fit.model.outliers)
    figure.supxlabel(f"sd of the shock: median and 95% band{outliers}", fontsize=9)


def response_grid(figure: Figure, table: pd.DataFrame) -> None:
    shocks, names = (table.index.unique(level) for level in ("shock", "series"))
    figure.set_size_inches(max(0.8 + 2.3 * len(shocks), 4.2), 0.8 + 1.5 * len(names))
    grid = figure.subplots(len(names), len(shocks), sharex=True, squeeze=False)
    for (shock, name), rows in table.groupby(level=["shock", "series"], sort=False):
        axes = grid[names.get_loc(name), shocks.get_loc(shock)]
        axes.axhline(0, color=GREY, linewidth=0.6)
        band(axes, rows.index.get_level_values("horizon"), rows)
        axes.tick_params(labelsize=8)
        axes.xaxis.get_major_locator().set_params(integer=True, nbins=4)
    for axes, shock in zip(grid[0], shocks, strict=True):
        axes.set_title(f"shock: {_wrapped(shock)}", fontsize=9, **as_text())
    for axes, name in zip(grid[:, 0], names, strict=True):
        axes.set_ylabel(_wrapped(name), fontsize=9, **as_text())
    figure.align_ylabels()
    figure.supxlabel(f"periods after the shock: median and {100 * table.attrs['level']:g}% band", fontsize=9)


def _colours(count: int) -> Any:
    return colormaps["tab10" if count <= 10 else "tab20"](np.arange(count) % 20)


def _legend(figure: Figure, handles: Sequence[Any], names: Sequence[object], title: str) -> None:
    columns = min(len(names), 4)
    figure.set_figheight(figure.get_figheight() + 0.4 + 0.2 * -(-len(names) // columns))
    legend = figure.legend(
        handles,
        ["-"] * len(names),
        title=title,
        ncols=columns,
        loc="outside lower center",
        frameon=False,
        fontsize=8,
    )
    # Given at once, a name that begins with an underscore would be dropped.
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=str(name), **as_text())


def variance_shares(figure: Figure, table: pd.DataFrame) -> None:
    shocks, names, horizons = (table.index.unique(level) for level in ("shock", "series", "horizon"))
    shares = table["mean"].to_numpy().reshape(len(shocks), len(names), -1)
    for place, axes in enumerate(panels(figure, list(names))):
        layers = zip(shares[:, place], shares[:, place].cumsum(axis=0), _colours(len(shocks)), strict=True)
        handles = [axes.bar(horizons, share, 0.9, top - share, color=colour) for share, top, colour in layers]
        axes.set_ylim(0, 1)
        axes.locator_params("x", integer=True, nbins=5)
    _legend(figure, handles, list(shocks), "each shock's share of the forecast error variance, by horizon")


def history(figure: Figure, table: pd.DataFrame) -> None:
    names, parts = (table.columns.unique(level) for level in ("series", "shock"))
    values = table.to_numpy().reshape(len(table), len(names), -1)[..., :-1]
    time = time_axis(table.index)
    for place, axes in enumerate(panels(figure, list(names), wide=True)):
        sides = values[:, place].clip(min=0), values[:, place].clip(max=0)
        stacks = np.sum(sides, axis=2)
        for signed in sides:
            handles = axes.stackplot(time, signed.T, colors=_colours(len(parts) - 1), linewidth=0)
        total = values[:, place].sum(axis=1)
        line = axes.plot(time, total, color="black", linewidth=0.8)
        keep_to_the_bulk(axes, total, np.quantile(stacks, [0.015, 0.985]))
    _legend(figure, [*handles, *line], [*parts[:-1], "all"], "each shock's part in the gap from the baseline")


def residuals(figure: Figure, normal: pd.DataFrame) -> None:
    for axes, (_, values) in zip(panels(figure, list(normal)), normal.items(), strict=True):
        axes.axhspan(-1.96, 1.96, color=GREY, alpha=0.15, linewidth=0)
        axes.plot(time_axis(normal.index), values.to_numpy(), color=INK, linewidth=0.8)
    figure.supxlabel("normal residuals, of which 95% should lie in the band", fontsize=9)
