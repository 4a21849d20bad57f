"""Fitting the quadratic that stands in for a map, and judging whether it will do."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels.platforms import batched
from svjax_kernels.targets.expansion import Expansion, LowRank, MapSample, monomials
from svjax_kernels.targets.mapped import CanExpand, MappedTarget

_REACH = 1.3  # of the design, in posterior standard deviations
_POINTS_A_TERM = 4
_MAX_INPUTS = 9
_MAX_MISFIT = 0.3
_MAX_SD_OF_LOG_SIGMA = 0.2  # beyond it the posterior has a long tail towards σ = 0, outside the design
_MIN_DAYS = 700  # on fewer the quadratic seldom fits, and finding that out costs compiling


def _low_rank(terms: Array, arrays: tuple[Array, ...], rank: int) -> tuple[LowRank, list[Array]]:
    """Reduced-rank regression of (point, day) arrays on the terms. Also gives the residuals."""
    basis, triangle = jnp.linalg.qr(terms - terms.mean(axis=0))
    fitted = [basis.T @ array for array in arrays]
    leading = jnp.linalg.eigh(sum(part @ part.T for part in fitted))[1][:, ::-1][:, :rank]
    combinations = jax.scipy.linalg.solve_triangular(triangle, leading).T
    weights = terms @ combinations.T
    slopes = tuple(leading.T @ part for part in fitted)
    intercepts = tuple(a.mean(axis=0) - weights.mean(axis=0) @ s for a, s in zip(arrays, slopes, strict=True))
    residuals = [
        a - first - weights @ rest for a, first, rest in zip(arrays, intercepts, slopes, strict=True)
    ]
    return LowRank(combinations, intercepts, slopes), residuals


def fit_expansion(samples: MapSample) -> tuple[Expansion, Array]:
    """The misfit is about the squared distance, in white coordinates, from a point to where the exact map puts it."""
    centre = samples.inputs.mean(axis=0)
    spread = samples.inputs.std(axis=0)
    size = samples.inputs.shape[1]
    terms = monomials((samples.inputs - centre) / spread)
    means, (shift,) = _low_rank(terms, samples.means, size + 2)
    root, errors = _low_rank(terms, samples.root, size)
    squares = [0.5 * shift**2, 20 * jnp.diff(shift) ** 2, *(3 * error**2 for error in errors)]
    return Expansion(centre, 1 / spread, means, root), sum(map(jnp.sum, squares), jnp.zeros(())) / len(terms)


def has_expansion(mapped: MappedTarget) -> bool:
    return isinstance(mapped.target, CanExpand) and mapped.sites.expansion is not None


def with_exact_map(mapped: MappedTarget) -> MappedTarget:
    return replace(mapped, sites=mapped.sites._replace(expansion=None)) if has_expansion(mapped) else mapped


def expand(mapped: MappedTarget) -> tuple[MappedTarget, Array]:
    """With an expansion of its map if it can have one, and whether that is nearly as good as the map."""
    target = mapped.target
    if not isinstance(target, CanExpand) or not 0 < (size := target.map_input_size) <= _MAX_INPUTS:
        return mapped, jnp.array(False)
    if len(target.series.y) < _MIN_DAYS:
        return mapped, jnp.array(False)
    points = _POINTS_A_TERM * (size + 1) * (size + 2) // 4
    half = np.random.default_rng(0).standard_normal((points, target.space.size))
    thetas = mapped.centre + _REACH * jnp.asarray(np.vstack([half, -half])) @ mapped.scale.T
    expansion, misfit = fit_expansion(batched(lambda theta: target.sample_map(mapped.sites, theta), thetas))
    is_close = misfit < _MAX_MISFIT
    if "sigma" in target.space.names:
        is_close &= jnp.linalg.norm(mapped.scale[target.space.where("sigma")]) <= _MAX_SD_OF_LOG_SIGMA
    return replace(mapped, sites=mapped.sites._replace(expansion=expansion)), is_close
