"""A VAR's forecast of each period from those before it, for one draw of the parameters.

Given the parameters the errors are known, so each one's log variance is carried on a grid of its own. A hidden cell is
summed out by importance sampling, and then drawn.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import log_sigmoid, logsumexp, softmax
from jax.scipy.special import log_ndtr, ndtr
from jax.scipy.stats import multivariate_normal, norm

from svjax.families.var.process import VARProcess
from svjax_kernels import random
from svjax_kernels.pytrees import Params

_NODES = np.arange(-28, 29)  # in sds of a step
_PROPOSALS = 12
_LOGISTIC_SCALE = 0.65
_MIXED_PATHS = 20  # in the joint density of several steps ahead


class Cells(NamedTuple):
    """One row of the series."""

    y: Array  # zero where it is hidden
    ceilings: Array  # NaN where it is seen, and infinite where it is missing
    order: Array  # the seen ones first


class Row(NamedTuple):
    x: Array
    now: Cells
    target: Cells  # the horizon's last row
    completed: Array | None  # this row as the posterior drew it, if it was fitted


class Scores(NamedTuple):
    """Of a target. A value at its floor has the log of the floor's chance."""

    joint: Array
    singles: Array
    chances_below: Array
    mean: Array
    variance: Array


def _summed_out(
    key: Array, cells: Cells, mean: Array, covariance: Array, log_density: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The log density of the seen cells with the hidden ones under their ceilings, and a draw of the whole row.

    Each hidden cell is proposed in turn from a cut logistic, as in the simulator of Geweke, Hajivassiliou and Keane.
    """
    y, ceilings, order = cells

    def with_hidden() -> tuple[Array, Array]:
        root = jnp.linalg.cholesky(covariance[order][:, order])

        def cell(white: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            place, column, uniform = row
            centre = mean[column] + root[place] @ white
            scale = _LOGISTIC_SCALE * root[place, place]
            log_room = log_sigmoid((ceilings[column] - centre) / scale)
            logistic = log_room + jnp.log(uniform) - jnp.log1p(-jnp.exp(log_room) * uniform)
            log_proposal = log_sigmoid(logistic) + log_sigmoid(-logistic) - log_room - jnp.log(scale)
            is_seen = jnp.isnan(ceilings[column])
            value = jnp.where(is_seen, y[column], centre + scale * logistic)
            white = white.at[place].set((value - centre) / root[place, place])
            return white, (value, jnp.where(is_seen, 0, log_proposal))

        shift_key, choice_key = jax.random.split(key)
        uniforms = (random.uniform(shift_key, y.shape)[:, None] + np.arange(_PROPOSALS) / _PROPOSALS) % 1
        values, log_proposals = lax.scan(cell, 0 * uniforms, (jnp.arange(len(y)), order, uniforms))[1]
        rows = jnp.zeros_like(values).at[order].set(values).T
        log_weights = jax.vmap(log_density)(rows) - log_proposals.sum(axis=0)
        choice = jnp.sum(jnp.cumsum(softmax(log_weights))[:-1] < random.uniform(choice_key, ()))
        return logsumexp(log_weights) - np.log(_PROPOSALS), rows[choice]

    return lax.cond(jnp.isnan(ceilings).all(), lambda: (log_density(y), y), with_hidden)


def _floored_moments(mean: Array, sds: Array, floors: Array) -> tuple[Array, Array]:
    """The mean and variance of max(y, floor), for an even mixture of normals along the first axis."""
    below = jnp.maximum((floors - mean) / sds, -40)
    first = jnp.mean(sds * (below * ndtr(below) + norm.pdf(below)), axis=0)
    second = jnp.mean(sds**2 * (below**2 * ndtr(below) + ndtr(-below) + below * norm.pdf(below)), axis=0)
    return mean + first, second - first**2


@dataclass(frozen=True)
class GridScores:
    process: VARProcess
    horizon: int
    paths: int  # of the variances, for each draw

    def _grid(self, params: Params, centre: Array) -> tuple[Array, Array]:
        """The (shock, node) log variances, and the chances of a step from each node to each."""
        if self.process.is_constant:
            return centre[:, None], jnp.ones((len(centre), 1, 1))
        motion = self.process.motion(params)
        grid = centre[:, None] + motion.sigma[:, None] * _NODES
        steps = (grid[:, None] - motion.step(grid.T, 0.0).T[..., None]) / motion.sigma[:, None, None]
        return grid, softmax(-(steps**2) / 2)

    def _variances(self, key: Array, params: Params, grid: Array, chances: Array) -> Array:
        """As (path, step, shock)."""

        def path(key: Array) -> Array:
            keys = jax.random.split(key, 3)
            nodes = jnp.sum(
                jnp.cumsum(chances, axis=1)[:, :-1] < random.uniform(keys[0], (len(grid), 1)), axis=1
            )
            first = jnp.take_along_axis(grid, nodes[:, None], axis=1)
            later = self.process.later_log_variances(keys[1], params, first[:, 0], self.horizon - 1)
            return self.process.draw_variances(keys[2], params, jnp.hstack([first, later])).T

        return jax.vmap(path)(jax.random.split(key, self.paths))

    def _one_draw(
        self, key: Array, params: Params, centre: Array, first: Array, recent: Array, rows: Row, floors: Array
    ) -> Scores:
        process = self.process
        grid, transitions = self._grid(params, centre)
        impact = process.impact(params)
        inverse = jnp.linalg.inv(impact)
        calm = jnp.zeros((self.horizon, len(impact)))
        no_x = jnp.zeros((self.horizon, rows.x.shape[1]))
        loads = jax.jacfwd(lambda errors: process.driven(params, recent, no_x, errors)[-1])(calm)
        loads = loads.reshape(len(impact), -1)
        log_volume = jnp.linalg.slogdet(impact)[1]

        def step(
            belief: tuple[Array, Array], inputs: tuple[Array, Row]
        ) -> tuple[tuple[Array, Array], Scores]:
            key, row = inputs
            keys = jax.random.split(key, 3)
            chances = jnp.sum(belief[0][..., None] * transitions, axis=1)
            recent = belief[1]
            means = process.driven(params, recent, row.x + no_x, calm)

            def learnt(y: Array) -> tuple[Array, Array]:
                """The row's log density, and the nodes' chances after it, taken as independent between shocks."""
                errors = impact @ (y - means[0])
                logs = jnp.log(chances + 1e-300) + process.log_densities(params, errors[:, None], grid)
                by_upheaval = process.upheaval_log_chances(params) + logsumexp(logs, axis=2).sum(axis=1)
                return log_volume + logsumexp(by_upheaval), jnp.tensordot(
                    softmax(by_upheaval), softmax(logs), 1
                )

            usual = (inverse * jnp.sum(chances * jnp.exp(grid), axis=1)) @ inverse.T
            joint, y = _summed_out(keys[0], row.now, means[0], usual, lambda y: learnt(y)[0])
            variances = self._variances(keys[1], params, grid, chances).reshape(self.paths, -1)
            if self.horizon > 1:
                covariances = (loads * variances[:_MIXED_PATHS, None]) @ loads.T

                def mixed(y: Array) -> Array:
                    return logsumexp(
                        multivariate_normal.logpdf(y, means[-1], covariances), b=1 / len(covariances)
                    )

                joint = _summed_out(keys[2], row.target, means[-1], covariances.mean(axis=0), mixed)[0]
            sds = jnp.sqrt(variances @ (loads**2).T)
            is_seen = jnp.isnan(row.target.ceilings)
            standard = (jnp.where(is_seen, row.target.y, row.target.ceilings) - means[-1]) / sds
            singles = jnp.where(is_seen, norm.logpdf(standard) - jnp.log(sds), log_ndtr(standard))
            scores = Scores(
                joint,
                logsumexp(singles, axis=0) - np.log(self.paths),
                ndtr(standard).mean(axis=0),
                *_floored_moments(means[-1], sds, floors),
            )
            y = y if row.completed is None else row.completed
            return (learnt(y)[1], jnp.vstack([recent[1:], y])), scores

        nearest = jax.nn.one_hot(
            jnp.argmin(jnp.abs(grid - first[:, None]), axis=1), grid.shape[1], dtype=grid.dtype
        )
        return lax.scan(step, (nearest, recent), (jax.random.split(key, len(rows.x)), rows))[1]

    def __call__(
        self,
        key: Array,
        params: Params,
        centres: Array,
        firsts: Array,
        recent: Array,
        rows: Row,
        floors: Array,
    ) -> Scores:
        """As (draw, row, ...). Each draw's grids lie about its `centres`, and its log variances start at `firsts`."""
        by_draw: Any = Row(None, None, None, None if rows.completed is None else 0)  # type: ignore[arg-type]
        keys = jax.random.split(key, len(centres))
        return jax.vmap(self._one_draw, (0, 0, 0, 0, 0, by_draw, None))(
            keys, params, centres, firsts, recent, rows, floors
        )
