"""Factor SV (Kastner, Frühwirth-Schnatter and Lopes, 2017), with the factors summed out by Woodbury's identity.

The paths are the series' own log variances and then the factors'. The data fix a factor's log variance only together
with the length of its loadings, so here each column has unit length, and its log squared length is its path's mean.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels import random
from svjax_kernels.capabilities import Drawn
from svjax_kernels.densities.motion import Motion, PathsProcess, draw_paths, stationary, variance_derivatives
from svjax_kernels.elementary import LOG_2PI, log
from svjax_kernels.pytrees import Params

Matrix = dict[tuple[int, int], Array]  # a lower triangle, with each entry an array over the days


class Panel(NamedTuple):
    y: Array  # (series, day), zero where missing
    observed: Array
    live: Array  # 0 on the days that only pad the panel


class _Solved(NamedTuple):
    """The factors given a day's returns have precision root root', and mean root'⁻¹ white."""

    precisions: Array  # of each path, and zero for a missing return
    errors: Array
    root: Matrix
    white: list[Array]


def directions(params: Params) -> tuple[Array, Array]:
    """The loadings' columns at unit length, and their log squared lengths. `scales` are the series' usual sizes."""
    squares = jnp.mean((params["loadings"] / params["scales"][:, None]) ** 2, axis=0)
    squares = jnp.maximum(squares, jnp.finfo(squares.dtype).tiny ** 0.5)  # a column of zeros can be simulated
    return params["loadings"] / jnp.sqrt(squares), jnp.log(squares)


def _forward(root: Matrix, values: list[Array]) -> list[Array]:
    solved: list[Array] = []
    for i, value in enumerate(values):
        solved.append((value - sum(root[i, j] * solved[j] for j in range(i))) / root[i, i])
    return solved


def _solve(params: Params, panel: Panel, h: Array) -> _Solved:
    """The algebra on the factors is unrolled, so that every step of it is a vector operation over the days."""
    loadings, precisions = directions(params)[0], jnp.exp(-h)
    count, factors = loadings.shape
    own = panel.observed * precisions[:count]
    errors = panel.y - panel.observed * params["const"][:, None] if "const" in params else panel.y
    pairs = [(i, j) for i in range(factors) for j in range(i + 1)]
    products = jnp.stack([loadings[:, i] * loadings[:, j] for i, j in pairs]) @ own
    root: Matrix = {}
    for (i, j), entry in zip(pairs, products, strict=True):
        rest = entry - sum(root[i, k] * root[j, k] for k in range(j))
        root[i, j] = jnp.sqrt(rest + precisions[count + i]) if i == j else rest / root[j, j]
    white = _forward(root, list(loadings.T @ (own * errors)))
    return _Solved(jnp.concatenate([own, precisions[count:]]), errors, root, white)


@dataclass(frozen=True)
class FactorProcess(PathsProcess):
    factors: int

    def paths(self, panel: Panel) -> int:
        return len(panel.y) + self.factors

    def motion(self, params: Params) -> Motion:
        phi, sigma = (jnp.append(params[name], params[f"factor_{name}"]) for name in ("phi", "sigma"))
        return stationary(jnp.append(params["mu"], directions(params)[1]), phi, sigma)

    def terms_given(self, params: Params, panel: Panel, h: Array) -> Array:
        solved, count = _solve(params, panel, h), len(panel.y)
        own = panel.observed * (h[:count] + LOG_2PI) + solved.precisions[:count] * solved.errors**2
        shared = (
            h[count + j] + 2 * log(solved.root[j, j]) - solved.white[j] ** 2 for j in range(self.factors)
        )
        return -0.5 * (jnp.ones(count) @ own + sum(shared))

    def slope_and_curvature(self, params: Params, panel: Panel, h: Array) -> tuple[Array, Array]:

        solved, loadings, unit = _solve(params, panel, h), directions(params)[0], jnp.eye(self.factors)
        # Each component's loadings on the factors, whitened.
        whitened = _forward(solved.root, [column[:, None] for column in jnp.vstack([loadings, unit]).T])
        fitted = sum(part * white for part, white in zip(whitened, solved.white, strict=True))
        residuals = jnp.pad(solved.errors, ((0, self.factors), (0, 0))) - fitted
        s = 1 - solved.precisions * sum(part**2 for part in whitened)
        seen = jnp.vstack([panel.observed, jnp.tile(panel.observed.max(axis=0), (self.factors, 1))])
        return variance_derivatives(seen * s, solved.precisions * residuals**2)

    def describe(self, key: Array, params: Params, panel: Panel, h: Array) -> dict[str, Array]:
        """With the factors' log variances about their mean of zero, as in the model."""
        h = h.at[len(panel.y) :].add(-directions(params)[1][:, None])
        return {"h": h, "end": h[:, jnp.sum(panel.live > 0) - 1]}

    def as_paths(self, params: Params, h: Array) -> Array:
        """From the log variances that `describe` gives."""
        return h.at[-self.factors :].add(directions(params)[1][:, None])

    def replicate_given(self, key: Array, params: Params, panel: Panel, h: Array) -> Array:
        """As (day, series)."""
        own, factors = jnp.split(jnp.exp(h / 2) * random.normal(key, h.shape), [len(panel.y)])
        return (own + directions(params)[0] @ factors).T + params.get("const", 0)

    def draw_series(self, key: Array, params: Params, panel: Panel) -> Drawn:
        path_key, key = jax.random.split(key)
        h = draw_paths(path_key, self.motion(params), len(panel.live))
        return Drawn(self.replicate_given(key, params, panel, h), self.describe(key, params, panel, h)["h"].T)
