"""Figures of a fit."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from svjax.exceptions import InputError, listed
from svjax.results.writing import check_writable, replacing

if TYPE_CHECKING:
    from svjax.results.fit import Fit

INK, GREY = "#1f5c99", "#777777"


def check_plot_path(path: str | PathLike[str]) -> None:
    check_writable(path)
    formats = sorted(FigureCanvasBase.get_supported_filetypes())
    if Path(path).suffix[1:].lower() not in formats:
        raise InputError(
            f"cannot tell the plot's format from {path}; end the name with one of {listed(formats)}"
        )


def draw(painter: Callable[[Figure, Any], None], subject: Any, path: str | PathLike[str] | None) -> Figure:
    """Without a path the figure joins pyplot, so that `plt.show()` and notebooks display it."""
    if path is None:
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
    else:
        check_plot_path(path)
        figure = Figure(layout="constrained")
    painter(figure, subject)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    if path is not None:
        with replacing(path) as scratch:
            figure.savefig(scratch, dpi=130, format=Path(path).suffix[1:].lower())
    return figure


def time_axis(index: pd.Index) -> Any:
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    plottable = index.inferred_type in ("datetime64", "date", "integer", "floating")
    return index if plottable else np.arange(len(index))


def volatility(figure: Figure, fit: "Fit") -> None:
    y, bands = fit.data.y, fit.volatility()
    time = time_axis(y.index)
    figure.set_size_inches(10, 5.5)
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=[2, 3])
    # Matplotlib would read a name with two dollar signs as a formula.
    top.set_title(
        repr(fit.model) if y.name is None else f"{y.name}: {fit.model!r}", parse_math=False, loc="left"
    )
    top.plot(time, y.to_numpy(), color=GREY, linewidth=0.5)
    top.set_ylabel("return")
    bottom.fill_between(
        time, bands["lower"], bands["upper"], color=INK, alpha=0.25, linewidth=0, label="95% band"
    )
    bottom.plot(time, bands["median"].to_numpy(), color=INK, linewidth=1, label="posterior median")
    bottom.set_ylabel("volatility")
    bottom.set_ylim(bottom=0)
    bottom.legend(frameon=False, ncols=2)
