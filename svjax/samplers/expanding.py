"""Fitting the quadratic that stands in for a chart's map, and judging whether it will do."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from svjax.engine.stretch import stacked
from svjax.runtime.precision import Clock
from svjax_kernels.samplers.chart import Chart
from svjax_kernels.samplers.expansion import Expansion, LowRank, monomials
from svjax_kernels.samplers.sv_target import SVTarget

_REACH = 1.3  # of the design, in posterior standard deviations
_POINTS_A_TERM = 4
_MAX_INPUTS = 9
_MAX_MISFIT = 0.3
_MAX_SD_OF_LOG_SIGMA = 0.2  # beyond it the posterior has a long tail towards σ = 0, outside the design
_MIN_DAYS = 700  # on fewer the quadratic seldom fits, and finding that out costs a compilation


def _low_rank(
    terms: np.ndarray, arrays: tuple[np.ndarray, ...], rank: int
) -> tuple[LowRank, list[np.ndarray]]:
    """Reduced-rank regression of (point, day) arrays on the terms. Also gives the residuals."""
    basis, triangle = np.linalg.qr(terms - terms.mean(axis=0))
    fitted = [basis.T @ array for array in arrays]
    leading = np.linalg.eigh(sum(part @ part.T for part in fitted))[1][:, ::-1][:, :rank]
    leading *= np.sign(leading[np.abs(leading).argmax(axis=0), np.arange(leading.shape[1])])
    combinations: Any = np.linalg.solve(triangle, leading).T
    weights = terms @ combinations.T
    slopes: Any = tuple(leading.T @ part for part in fitted)
    intercepts: Any = tuple(
        a.mean(axis=0) - weights.mean(axis=0) @ s for a, s in zip(arrays, slopes, strict=True)
    )
    residuals = [
        a - first - weights @ rest for a, first, rest in zip(arrays, intercepts, slopes, strict=True)
    ]
    return LowRank(combinations, intercepts, slopes), residuals


def fit_expansion(samples: Any) -> tuple[Expansion, float]:
    """The misfit is about the squared distance, in the chart, from a point to where the exact map puts it."""
    centre, spread, size = samples.inputs.mean(axis=0), samples.inputs.std(axis=0), samples.inputs.shape[1]
    terms = monomials((samples.inputs - centre) / spread)
    (means, shifts), (root, errors) = (
        _low_rank(terms, samples.means, size + 2),
        _low_rank(terms, samples.root, size),
    )
    squares = [
        *(0.5 * shift**2 for shift in shifts),
        *(20 * np.diff(shift) ** 2 for shift in shifts),
        *(3 * error**2 for error in errors),
    ]
    return Expansion(centre, 1 / spread, means, root), float(
        np.mean(sum(part.sum(axis=1) for part in squares))
    )


def exact_chart(chart: Chart) -> Chart:
    return replace(chart, guide=chart.guide._replace(expansion=None))


def expand_chart(clock: Clock, chart: Chart) -> Chart | None:
    """The chart with its map expanded, if that is nearly as good."""
    target = chart.target
    if not isinstance(target, SVTarget) or not target.is_expandable or len(target.series.y) < _MIN_DAYS:
        return None
    space = target.space
    if "sigma" in space.names and np.linalg.norm(chart.scale[space.where("sigma")]) > _MAX_SD_OF_LOG_SIGMA:
        return None

    def sample(white: Any) -> Any:
        theta = chart.centre + _REACH * chart.scale @ white
        return jax.device_get(clock.prepare(SVTarget.sample_map, target, chart.guide, theta))

    if (size := len(sample(0 * chart.centre).inputs)) > _MAX_INPUTS:
        return None
    half = np.random.default_rng(0).standard_normal(
        (_POINTS_A_TERM * (size + 1) * (size + 2) // 4, len(chart.centre))
    )
    samples = stacked([sample(white) for white in (*half, *-half)])
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(samples)):
        return None
    expansion, misfit = fit_expansion(samples)
    return replace(chart, guide=chart.guide._replace(expansion=expansion)) if misfit < _MAX_MISFIT else None
