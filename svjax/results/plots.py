"""Figures of a fit."""

import textwrap
from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from scipy import interpolate, ndimage

from svjax.data.labels import as_dates
from svjax.diagnostics import autocorrelation, ess_bulk
from svjax.exceptions import InputError, listed
from svjax.models.parameters import Parameter, by_label
from svjax.models.starts import draw_from_prior
from svjax.results.posterior import Posterior
from svjax.runtime.writing import check_writable, replacing
from svjax_kernels.platforms import T

INK = "#1f5c99"
GREY = "#777777"
_CJK_FONTS = ("Noto Sans CJK JP", "Hiragino Sans", "Yu Gothic", "Microsoft YaHei", "IPAexGothic", "IPAGothic")
_PRIOR_DRAWS = 10_000


def check_plot_path(path: str | PathLike[str]) -> None:
    check_writable(path)
    formats = sorted(FigureCanvasBase.get_supported_filetypes())
    if Path(path).suffix[1:].lower() not in formats:
        raise InputError(
            f"cannot tell the plot's format from {path}; end the name with one of {listed(formats)}"
        )


def painted(painter: Callable[[Figure, T], None], subject: T, figure: Figure | None = None) -> Figure:
    figure = figure or Figure(layout="constrained")
    painter(figure, subject)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def draw(painter: Callable[[Figure, T], None], subject: T, path: str | PathLike[str] | None) -> Figure:
    """Without a path the figure joins pyplot, so that `plt.show()` and notebooks display it."""
    if path is None:
        from matplotlib import pyplot

        return painted(painter, subject, pyplot.figure(layout="constrained"))
    check_plot_path(path)
    figure = painted(painter, subject)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=130, format=Path(path).suffix[1:].lower())
    return figure


def as_text() -> dict[str, Any]:
    """The style of a user's words: never a formula, and in an East Asian font where the usual one has no glyph."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return {
        "parse_math": False,
        "family": [*rcParams["font.family"], *(f for f in _CJK_FONTS if f in installed)],
    }


def time_axis(index: pd.Index) -> pd.Index:
    if not pd.api.types.is_integer_dtype(index) and (dates := as_dates(index)) is not None:
        return dates
    plottable = index.inferred_type in ("integer", "floating")
    return index if plottable else np.arange(len(index))


def title(axes: Axes, model: object, name: object) -> None:
    text = repr(model) if name is None else f"{name}: {model!r}"
    axes.set_title(textwrap.fill(text, 100), loc="left", **as_text())


def _shade_regimes(axes: Axes, fit: Posterior) -> None:
    if "regime 1" not in fit.daily:
        return
    likeliest = fit.regime_probabilities().to_numpy().argmax(axis=1)
    time = time_axis(fit.data.y.index)
    for regime in range(1, likeliest.max() + 1):
        style: dict[str, Any] = {
            "color": f"C{regime}",
            "alpha": 0.2,
            "linewidth": 0,
            "label": f"regime {regime}",
            "step": "mid",
        }
        axes.fill_between(time, 0, likeliest == regime, transform=axes.get_xaxis_transform(), **style)


def volatility(figure: Figure, fit: Posterior) -> None:
    y = fit.data.y
    bands = fit.smoothed_volatility()
    time = time_axis(y.index)
    figure.set_size_inches(10, 5.5)
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=[2, 3])
    title(top, fit.model, y.name if y.ndim == 1 else None)
    top.plot(time, y.to_numpy(), color=GREY, linewidth=0.5)
    top.set_ylabel(f"{fit.period} return" if fit.model.inputs.are_returns else "series")
    if "jump" in fit.daily and (likely := fit.daily["jump"].to_numpy() > 0.5).any():
        top.plot(time[likely], y.to_numpy()[likely], "o", color="C3", markersize=3, label="probably a jump")
        top.legend(frameon=False)
    _shade_regimes(top, fit)
    _shade_regimes(bottom, fit)
    bottom.fill_between(
        time, bands["lower"], bands["upper"], color=INK, alpha=0.25, linewidth=0, label="95% band"
    )
    first, *others = fit.model.volatility_names
    shown = f"volatility {first}" if others else "posterior median"
    bottom.plot(time, bands["median"].to_numpy(), color=INK, linewidth=1, label=shown)
    for place, name in enumerate(others, 1):
        median = fit.smoothed_volatility(name)["median"].to_numpy()
        bottom.plot(time, median, color=f"C{place}", linewidth=1, label=f"volatility {name}")
    bottom.set_ylabel(f"{fit.period} volatility")
    bottom.set_ylim(bottom=0)
    bottom.legend(frameon=False, ncols=3)


def states(figure: Figure, fit: Posterior) -> None:
    """The series, above each state or each regime's probability."""
    names = fit.model.state_names(fit.data)
    time = time_axis(fit.data.y.index)
    table = fit.states() if names else fit.regime_probabilities()
    figure.set_size_inches(10, 2.5 + 2 * max(len(names), 1))
    top, *others = figure.subplots(1 + max(len(names), 1), 1, sharex=True)
    title(top, fit.model, fit.data.y.name)
    top.plot(time, fit.data.y.to_numpy(), color=GREY, linewidth=0.8)
    _shade_regimes(top, fit)
    for name, axes in zip(names, others, strict=False):
        axes.fill_between(
            time, table[f"{name}_lower"], table[f"{name}_upper"], color=INK, alpha=0.25, linewidth=0
        )
        axes.plot(time, table[name].to_numpy(), color=INK, linewidth=1)
        axes.set_ylabel(name, **as_text())
    if not names:
        others[0].plot(time, table.to_numpy(), linewidth=1, label=[f"regime {j}" for j in table])
        others[0].set_ylabel("probability")
        figure.legend(
            *others[0].get_legend_handles_labels(), frameon=False, ncols=5, loc="outside lower center"
        )


def _density(values: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian kernel estimate, by smoothing a fine histogram."""
    heights, edges = np.histogram(values, 400, weights=weights, density=True)
    bandwidth = 1.5 * values.std() * values.size**-0.2 / (edges[1] - edges[0])
    return (edges[1:] + edges[:-1]) / 2, ndimage.gaussian_filter1d(heights, max(bandwidth, 1))


def _scalars(fit: Posterior) -> dict[str, np.ndarray]:
    if not (scalars := fit.scalar_draws()):
        raise InputError("there are no draws to plot: every parameter is fixed")
    return scalars


def draws(figure: Figure, fit: Posterior) -> None:
    """The papers' panel: a column for each parameter."""
    scalars = _scalars(fit)
    figure.set_size_inches(max(2.8 * len(scalars), 5), 7)
    grid = figure.subplots(3, len(scalars), squeeze=False)
    for (name, chains), (top, middle, bottom) in zip(scalars.items(), grid.T, strict=True):
        correlations = autocorrelation(
            chains, int(np.clip(4 * chains.size / np.nan_to_num(ess_bulk(chains), nan=1), 30, 2000))
        )
        top.set_title(name, **as_text())
        top.fill_between(np.arange(len(correlations)), correlations, step="mid", color=INK, linewidth=0)
        top.set(xlabel="lag", ylim=(min(-0.1, np.nan_to_num(correlations).min()), 1))
        shown = np.arange(0, chains.shape[1], max(chains.shape[1] // 2000, 1))
        middle.plot(shown, chains[:8, shown].T, linewidth=0.3, alpha=0.7)
        middle.set_xlabel("draw")
        bottom.plot(*_density(chains, fit.weights), color=INK)
        bottom.set_ylim(bottom=0)
    for axes, row in zip(grid[:, 0], ("autocorrelation", "trace", "density"), strict=True):
        axes.set_ylabel(row)


def _prior_cdfs(fit: Posterior) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    """By label. A parameter that is tied to others has no marginal prior in closed form, so that is simulated."""
    free = fit.model.free_parameters(fit.data)
    cdfs: dict[str, Callable[[np.ndarray], np.ndarray]] = {}
    constrained = {name for constraint in fit.model.constraints() for name in constraint.names}
    tied = [p for p in free if p.name in constrained or p.anchor or (p.lag_sign and p.shape != (1,))]
    sample = draw_from_prior(fit.model, fit.data, np.random.default_rng(0), _PRIOR_DRAWS) if tied else []

    def exact(parameter: Parameter, shift: float, stretch: float, x: np.ndarray) -> np.ndarray:
        return parameter.resolved_prior().cdf((x - shift) / stretch)

    def simulated(values: np.ndarray, x: np.ndarray) -> np.ndarray:
        levels = np.linspace(0, 1, 41)
        return interpolate.PchipInterpolator(edges := np.quantile(values, levels), levels)(
            np.clip(x, *edges[[0, -1]])
        )

    for p in free:
        if any(p is other for other in tied):
            columns = by_label([p], {p.name: np.array([draw[p.name] for draw in sample])})
            cdfs |= {name: partial(simulated, values) for name, values in columns.items()}
        else:
            lines = by_label(
                [p],
                {p.name: np.array([np.broadcast_to(part, p.shape) for part in (p.prior_loc, p.prior_scale)])},
            )
            cdfs |= {name: partial(exact, p, *line) for name, line in lines.items()}
    return cdfs


def priors(figure: Figure, fit: Posterior) -> None:
    """Each parameter's prior and posterior density, over the posterior's range and half as much on each side."""
    scalars = _scalars(fit)
    cdfs = _prior_cdfs(fit)
    columns = min(len(scalars), 3 if len(scalars) in (5, 6, 9) else 4)
    rows = -(-len(scalars) // columns)
    figure.set_size_inches(max(10 / 3.5 * columns, 4), 0.4 + 2.2 * rows)
    for place, (name, chains) in enumerate(scalars.items()):
        axes = figure.add_subplot(rows, columns, place + 1)
        points, heights = _density(chains, fit.weights)
        edges = np.linspace(points[0] - np.ptp(points) / 2, points[-1] + np.ptp(points) / 2, 200)
        prior = np.diff(cdfs[name](edges)) / np.diff(edges)
        axes.fill_between(points, heights, color=INK, alpha=0.5, linewidth=0, label="posterior")
        axes.plot((edges[1:] + edges[:-1])[prior > 0] / 2, prior[prior > 0], color="C1", label="prior")
        axes.set_title(name, **as_text())
        axes.set(yticks=[], ylim=(0, 1.15 * max(heights.max(), np.quantile(prior, 0.9))))
        axes.locator_params(axis="x", nbins=5)
    figure.legend(*axes.get_legend_handles_labels(), frameon=False, ncols=2, loc="outside lower center")


def usual_kind(fit: Posterior) -> str:
    if "median" in fit.daily and "state 0" not in fit.daily:
        return "volatility"
    return "states" if len(fit.daily.columns) else "draws"


KINDS = {"volatility": volatility, "states": states, "draws": draws, "priors": priors}
