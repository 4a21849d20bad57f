"""Figures of a study, and of a comparison of samplers."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from svjax.results.plots import GREY, INK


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
                x = np.array([designs.index(own) for own in rows["design"]]) + 0.5 * (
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
