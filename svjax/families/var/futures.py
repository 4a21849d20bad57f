"""A VAR's simulated futures. Given their variances they are normal, so conditions move them by the usual update."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from svjax.families.var.process import VARProcess
from svjax_kernels import random
from svjax_kernels.pytrees import Params


class Outset(NamedTuple):
    """With a row for each draw. A draw that was made given the conditions also has the steps up to the last of them."""

    params: Params
    h: Array  # (shock, day), from the fit's last day
    y: Array  # (day, series), from its last `lags` days
    wanted: Array  # the conditions' values


class Scenario(NamedTuple):
    x: Array  # (step, regressor)
    steps: Array  # of each condition
    columns: Array
    may_move: Array  # 1 for each shock that helps to meet them


class _Law(NamedTuple):
    """Of one future's (step, shock) errors."""

    variances: Array
    path: Callable[[Array], Array]
    misses: Callable[[Array], Array]  # of the conditions

    def covariance_root(self, variances: Array) -> tuple[Array, Array]:
        """The conditions', and their loads on the errors."""
        loads = -jax.jacrev(self.misses)(0 * variances).reshape(-1, variances.size)
        return jnp.linalg.cholesky((loads * variances.ravel()) @ loads.T), loads


@dataclass(frozen=True)
class Futures:
    """A future's number sets its variances, and its origin is its draw."""

    process: VARProcess

    def _law(self, key: Array, outset: Outset, scenario: Scenario) -> _Law:
        process = self.process
        params, h, y, wanted = outset
        keys = jax.random.split(key, 5)
        drawn = h[:, 1:]
        x = jnp.pad(scenario.x[: drawn.shape[1]], ((process.lags, 0), (0, 0)))
        errors = process.impact(params) @ process.residuals(params, y, x).T
        chances = process.kind_chances(
            params, errors, drawn, process.draw_upheavals(keys[4], params, errors, drawn)
        )
        shifts = process.draw_outlier_shifts(keys[0], chances, drawn.shape)
        known = 1 / process.draw_precisions(keys[1], params, errors, drawn + shifts)
        later = process.later_log_variances(keys[2], params, h[:, -1], len(scenario.x) - drawn.shape[1])

        def path(errors: Array) -> Array:
            return process.driven(params, y[: process.lags], scenario.x, errors)

        variances = jnp.hstack([known, process.draw_variances(keys[3], params, later)]).T
        return _Law(variances, path, lambda errors: wanted - path(errors)[scenario.steps, scenario.columns])

    def _laws(self, number: Array, origin: Array, key: Array, outsets: Outset, scenario: Scenario) -> _Law:
        return self._law(
            jax.random.fold_in(key, 2 * number), jax.tree.map(lambda rows: rows[origin], outsets), scenario
        )

    def log_weights(
        self, numbers: Array, origins: Array, key: Array, outsets: Outset, scenario: Scenario
    ) -> Array:
        """The conditions' log densities, up to a constant."""

        def one(number: Array, origin: Array) -> Array:
            law = self._laws(number, origin, key, outsets, scenario)
            root = law.covariance_root(law.variances)[0]
            misses = law.misses(0 * law.variances)
            return -misses @ cho_solve((root, True), misses) / 2 - jnp.sum(jnp.log(jnp.diag(root)))

        return jax.vmap(one)(numbers, origins)

    def paths(
        self, places: Array, numbers: Array, origins: Array, key: Array, outsets: Outset, scenario: Scenario
    ) -> Array:
        """As (place, step, series), with no floor. Places that share a number differ in their errors."""

        def one(place: Array, number: Array, origin: Array) -> Array:
            law = self._laws(number, origin, key, outsets, scenario)
            white = random.normal(jax.random.fold_in(key, 2 * place + 1), law.variances.shape)
            errors = jnp.sqrt(law.variances) * white
            if len(scenario.steps):
                root, loads = law.covariance_root(variances := law.variances * scenario.may_move)
                errors += variances * (cho_solve((root, True), law.misses(errors)) @ loads).reshape(
                    errors.shape
                )
            return law.path(errors)

        return jax.vmap(one)(places, numbers, origins)
