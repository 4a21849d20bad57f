"""Factor SV (Kastner, Frühwirth-Schnatter and Lopes, 2017), with the factors summed out by Woodbury's identity.

The paths are the series' own log variances, the factors', and any common level. The data fix a factor's log variance
only together with the length of its loadings, so here each column has unit length, and its log squared length is its
path's mean.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from svjax.families.factor.days import Conditions, ShockLaw, exposures
from svjax_kernels import random
from svjax_kernels.capabilities import Drawn
from svjax_kernels.densities.errors import t_mixing_variance
from svjax_kernels.densities.motion import (
    AR1Params,
    PathsProcess,
    draw_paths,
    stationary,
    sum_over_paths,
    variance_derivatives,
)
from svjax_kernels.elementary import LOG_2PI, log
from svjax_kernels.linalg.small import combined_rows
from svjax_kernels.platforms import split_rows, stored
from svjax_kernels.pytrees import Params

_AT_ZERO = 1e-8  # the variance of the common level's first day
# Of a series' variance, that is its own. Less changes no likelihood, but leaves Woodbury's identity no digits.
_LOG_LEAST_SHARE = float(np.log(1e-11))
Matrix = dict[tuple[int, int], Array]  # a lower triangle, with each entry an array over the days


class Panel(NamedTuple):
    y: Array  # (series, day), zero where missing
    observed: Array
    live: Array  # 0 on the days that only pad the panel


class _Solved(NamedTuple):
    """The factors given a day's returns have precision root root', and mean root'⁻¹ white."""

    precisions: Array  # of each series, and zero for a missing return
    errors: Array
    root: Matrix
    white: list[Array]


class Pair(NamedTuple):
    """Two series given all the others, by day: their errors have covariance diag(exp h) + C."""

    observed: Array  # this and the next two have a row for each of the two
    squares: Array  # of the errors
    shared: Array  # C's diagonal
    determinant: Array  # C's
    adjugate_form: Array  # the errors' in C
    others_form: Array
    seen: Array  # the series observed, these two included


def directions(params: Params) -> tuple[Array, Array]:
    """The loadings' columns at unit length, and their log squared lengths. `scales` are the series' usual sizes."""
    squares = jnp.mean((params["loadings"] / params["scales"][:, None]) ** 2, axis=0)
    squares = jnp.maximum(squares, jnp.finfo(squares.dtype).tiny ** 0.5)  # a column of zeros can be simulated
    return params["loadings"] / jnp.sqrt(squares), jnp.log(squares)


def path_params(params: Mapping[str, Any], factor_means: Array | np.ndarray) -> AR1Params:
    """Of the series' log variances and then the factors'. The parameters may be NumPy's, with a row for each draw."""
    xp = factor_means.__array_namespace__()
    phi, sigma = (xp.concat([params[name], params[f"factor_{name}"]], axis=-1) for name in ("phi", "sigma"))
    return stationary(xp.concat([params["mu"], factor_means], axis=-1), phi, sigma)


def _forward(root: Matrix, values: list[Array]) -> list[Array]:
    solved: list[Array] = []
    for i, value in enumerate(values):
        solved.append((value - sum(root[i, j] * solved[j] for j in range(i))) / root[i, i])
    return solved


def _solve(loadings: Array, params: Params, panel: Panel, h: Array, g: Array) -> _Solved:
    """The algebra on the factors is unrolled, so that every step of it is a vector operation over the days."""
    factors = len(g)
    precisions = panel.observed * jnp.exp(-h)
    errors = deviations(params, panel)
    pairs = [(i, j) for i in range(factors) for j in range(i + 1)]
    products = combined_rows([loadings[:, i] * loadings[:, j] for i, j in pairs], precisions)
    root: Matrix = {}
    for (i, j), entry in zip(pairs, products, strict=True):
        rest = entry - sum(root[i, k] * root[j, k] for k in range(j))
        root[i, j] = jnp.sqrt(rest + jnp.exp(-g[i])) if i == j else rest / root[j, j]
    white = _forward(root, combined_rows(list(loadings.T), precisions * errors))
    return _Solved(precisions, errors, root, white)


def deviations(params: Params, panel: Panel) -> Array:
    return panel.y - panel.observed * params["const"][:, None] if "const" in params else panel.y


@dataclass(frozen=True)
class FactorProcess(PathsProcess):
    factors: int
    common: bool = False
    has_t_errors: bool = False
    leverage: bool = False

    suits_float32 = True
    usual_common = 1.0

    @property
    def quarter_turns(self) -> float:  # type: ignore[override]
        # A slow swing can be put down to the common level or to all the other paths.
        return 3.0 if self.common else 1.5

    def paths(self, panel: Panel) -> int:
        return len(panel.y) + self.factors + self.common

    def motion(self, params: Params) -> AR1Params:
        motion = path_params(params, directions(params)[1])
        if not self.common:
            return motion
        return jax.tree.map(
            jnp.append, motion, AR1Params(*map(jnp.asarray, (0.0, 1.0, params["sigma_common"], _AT_ZERO)))
        )

    def _totals(self, h: Array) -> Array:
        return h[:-1] + h[-1] if self.common else h

    def _series_and_factors(self, params: Params, h: Array) -> list[Array]:
        """The series' and the factors' whole log variances."""
        idiosyncratic, shared, level = split_rows(
            h, [len(h) - self.factors - self.common, len(h) - self.common]
        )
        idiosyncratic, shared = (
            (idiosyncratic + level, shared + level) if self.common else (idiosyncratic, shared)
        )
        floor = stored(jnp.log(params["scales"]) * 2 + _LOG_LEAST_SHARE)[:, None]
        return [jnp.where(idiosyncratic < floor, floor, idiosyncratic), shared]

    def _quadratic_form(self, solved: _Solved) -> Array:
        idiosyncratic = sum_over_paths(solved.precisions * solved.errors**2)
        return jnp.maximum(idiosyncratic - sum(white**2 for white in solved.white), 0)

    def terms_and_form(self, params: Params, panel: Panel, h: Array) -> tuple[Array, Array]:
        """Each day's log density, and y'Σ⁻¹y."""
        h, g = self._series_and_factors(params, h)
        count = len(panel.y)
        solved = _solve(directions(params)[0], params, panel, h, g)
        shared = sum(g[j] + 2 * log(solved.root[j, j]) for j in range(self.factors))
        log_determinant = sum_over_paths(panel.observed * h) + shared
        form = self._quadratic_form(solved)
        seen = sum_over_paths(panel.observed)
        if not self.has_t_errors:
            return -0.5 * (log_determinant + seen * LOG_2PI + form), form
        nu = params["nu"]
        constants = (gammaln((nu + np.arange(count + 1)) / 2) - gammaln(nu / 2))[seen.astype(int)]
        return constants - 0.5 * (
            log_determinant + seen * jnp.log(jnp.pi * (nu - 2)) + (nu + seen) * log(1 + form / (nu - 2))
        ), form

    def terms_given(self, params: Params, panel: Panel, h: Array) -> Array:
        return self.terms_and_form(params, panel, h)[0]

    def pair(self, params: Params, panel: Panel, h: Array, places: Array) -> Pair:
        """It does not depend on those two series' own paths."""
        loadings = directions(params)[0]
        observed = panel.observed[places]
        others = panel._replace(observed=panel.observed.at[places].set(0))
        solved = _solve(loadings, params, others, *self._series_and_factors(params, h))
        whitened = _forward(solved.root, [observed * column[places, None] for column in loadings.T])
        fitted = sum(part * white for part, white in zip(whitened, solved.white, strict=True))
        errors = deviations(params, panel)[places] - fitted
        # As sums of squares, since under a peg C is all but singular. A missing series gets a variance of 1.
        missing = 1 - observed
        columns: list[Any] = [*whitened, missing * np.array([[1], [0]]), missing * np.array([[0], [1]])]

        def crossed(first: Array, second: Array) -> Array:
            return (first[0] * second[1] - first[1] * second[0]) ** 2

        return Pair(
            observed,
            errors**2,
            reduce(add, (column**2 for column in columns)),
            reduce(add, (crossed(first, second) for first, second in combinations(columns, 2))),
            reduce(add, (crossed(errors, column) for column in columns)),
            self._quadratic_form(solved),
            sum_over_paths(panel.observed),
        )

    def pair_terms(self, params: Params, pair: Pair, h: Array) -> Array:
        """Each day's log density, up to a constant, at the two series' whole log variances."""
        first, second = split_rows(pair.observed * jnp.exp(h), [1])
        determinant = pair.determinant + first * (second + pair.shared[1]) + second * pair.shared[0]
        form = (pair.adjugate_form + first * pair.squares[1] + second * pair.squares[0]) / determinant
        if self.has_t_errors:
            form = (params["nu"] + pair.seen) * log(1 + (pair.others_form + form) / (params["nu"] - 2))
        return -0.5 * (log(determinant) + form)[0]

    def _market(self, params: Params, panel: Panel, h: Array, deviations: Array) -> Array:
        """The sum of the observed series, each over its usual size, in its own standard deviations."""
        weights = panel.observed / params["scales"][:, None]
        idiosyncratic, shared = map(jnp.exp, self._series_and_factors(params, h))
        loads = combined_rows(list(directions(params)[0].T), weights)
        variance = sum_over_paths(weights**2 * idiosyncratic) + sum(
            load**2 * part for load, part in zip(loads, shared, strict=True)
        )
        return sum_over_paths(weights * deviations) * jax.lax.rsqrt(jnp.where(variance > 0, variance, 1))

    def mixing_shape(self, params: Params, panel: Panel) -> Array:
        """Of a gamma variable that, with the returns, gives a t day's normal shocks."""
        return (params["nu"] + sum_over_paths(panel.observed)) / 2

    def market_shocks(
        self, params: Params, panel: Panel, h: Array, form: Array, mixing: Array | None = None
    ) -> Array:
        """The normal shocks that move the common level. Without the `mixing` variables, those at their means."""
        shocks = self._market(params, panel, h, deviations(params, panel))
        if not self.has_t_errors:
            return shocks
        mixing = self.mixing_shape(params, panel) if mixing is None else mixing
        return shocks * jnp.sqrt(2 * mixing / (params["nu"] - 2 + form))

    def slope_and_curvature(self, params: Params, panel: Panel, h: Array) -> tuple[Array, Array]:
        """Under t errors the curvature in a single path is that of a normal with the day's weight."""
        loadings = directions(params)[0]
        unit = jnp.eye(self.factors)
        h, g = self._series_and_factors(params, h)
        solved = _solve(loadings, params, panel, h, g)
        precisions = jnp.vstack([solved.precisions, jnp.exp(-g)])
        # Each component's loadings on the factors, whitened.
        whitened = _forward(solved.root, [column[:, None] for column in jnp.vstack([loadings, unit]).T])
        fitted = sum(part * white for part, white in zip(whitened, solved.white, strict=True))
        residuals = jnp.pad(solved.errors, ((0, self.factors), (0, 0))) - fitted
        seen = jnp.vstack([panel.observed, jnp.tile(panel.observed.max(axis=0), (self.factors, 1))])
        shares = seen * (1 - precisions * sum(part**2 for part in whitened))
        form = self._quadratic_form(solved)
        count = sum_over_paths(panel.observed)
        weight = (params["nu"] + count) / (params["nu"] - 2 + form) if self.has_t_errors else 1
        slope, curvature = variance_derivatives(shares, weight * precisions * residuals**2)
        if not self.common:
            return slope, curvature
        flattening = 1 + form / (params["nu"] - 2) if self.has_t_errors else 1
        return jnp.vstack([slope, (weight * form - count) / 2]), jnp.vstack(
            [curvature, weight * form / 2 / flattening]
        )

    def describe(self, key: Array, params: Params, panel: Panel, h: Array) -> dict[str, Array]:
        """Each series' and factor's whole log variance, as the model states them, and then any common level."""
        count = len(panel.y)
        whole = self._totals(h).at[count:].add(-directions(params)[1][:, None])
        whole = jnp.vstack([whole, h[-1]]) if self.common else whole
        return {"h": whole, "end": whole[:, jnp.sum(panel.live > 0) - 1]}

    def as_paths(self, params: Params, h: Array) -> Array:
        """From the log variances that `describe` gives."""
        count = len(params["loadings"])
        h = h.at[count : count + self.factors].add(directions(params)[1][:, None])
        return h.at[:-1].add(-h[-1]) if self.common else h

    def _returns(self, key: Array, params: Params, h: Array, shocks: Array) -> Array:
        """From standard normal `shocks`, as (series, day), less their means."""
        idiosyncratic, factors = jnp.split(jnp.exp(self._totals(h) / 2) * shocks, [len(params["loadings"])])
        returns = idiosyncratic + directions(params)[0] @ factors
        if not self.has_t_errors:
            return returns
        return returns * jnp.sqrt(
            t_mixing_variance(params["nu"], random.gamma(key, params["nu"] / 2, h.shape[1:]))
        )

    def replicate_given(self, key: Array, params: Params, panel: Panel, h: Array) -> Array:
        """As (day, series)."""
        key, mixing_key = jax.random.split(key)
        shocks = random.normal(key, self._totals(h).shape)
        return self._returns(mixing_key, params, h, shocks).T + params.get("const", 0)

    def draw_series(self, key: Array, params: Params, panel: Panel) -> Drawn:
        keys = jax.random.split(key, 3)
        h = draw_paths(keys[0], self.motion(params), len(panel.live))
        shocks = random.normal(keys[1], self._totals(h).shape)
        if self.leverage:
            normal = replace(self, has_t_errors=False)._returns(key, params, h, shocks)
            market = self._market(params, panel, h, normal)
            has_any = panel.observed.max(axis=0)
            steps = jnp.diff(h[-1]) * jnp.sqrt(1 - has_any * params["rho"] ** 2)[:-1]
            h = h.at[-1].set(
                jnp.append(0, jnp.cumsum(steps + params["sigma_common"] * params["rho"] * market[:-1]))
            )
        y = self._returns(keys[2], params, h, shocks).T + params.get("const", 0)
        return Drawn(y, self.describe(key, params, panel, h)["h"].T)

    # As a `DayProcess`. An opening is the whole log variances and then any common level, or else 0. The common
    # variable is what multiplies every variance under t errors.

    def first_end(self, params: Params, h: Array) -> Array:
        return jnp.pad(h, (0, int(self.leverage)))

    def opened(self, key: Array, params: Params, end: Array) -> Array:
        motion = path_params(params, 0 * params["factor_phi"])
        count = len(motion.mu)
        noise = random.normal(key, (count + 1,))
        level = end[count] if self.common else jnp.zeros(())
        h = motion.step(end[:count] - level, noise[:count])
        rho = params["rho"] * (end[-1] != 0) if self.leverage else 0  # the shock is zero after an empty day
        level += params.get("sigma_common", 0) * (rho * end[-1] + jnp.sqrt(1 - rho**2) * noise[-1])
        return jnp.append(h + level, level)

    def closed(self, params: Params, opening: Array, law: ShockLaw, shocks: Array, y: Array) -> Array:
        if not self.leverage:
            return opening
        market = exposures(params, 1 / params["scales"])
        return jnp.append(opening, market @ shocks * jax.lax.rsqrt(market**2 @ law.variances))

    def expected_variances(self, params: Params, opening: Array) -> Array:
        return jnp.exp(opening[:-1])

    def draw_common(self, key: Array, params: Params, shape: tuple[int, ...]) -> Array:
        if not self.has_t_errors:
            return jnp.ones(shape)
        return t_mixing_variance(params["nu"], random.gamma(key, params["nu"] / 2, shape))

    def law(self, key: Array, params: Params, opening: Array, common: Array) -> ShockLaw:
        return ShockLaw(0 * opening[:-1], common * self.expected_variances(params, opening))

    def propose_common(
        self, key: Array, params: Params, opening: Array, law: ShockLaw, conditions: Conditions
    ) -> tuple[Array, Array]:
        """From its exact law given the conditions."""
        if not self.has_t_errors:
            return jnp.ones(()), jnp.zeros(())
        nu = params["nu"]
        form = conditions.values @ law.solved(conditions, conditions.values)
        shape = (nu + len(conditions.values)) / 2
        mixing = t_mixing_variance(nu, random.gamma(key, shape, ()), form)

        def log_density(shape: Array, rate: Array) -> Array:
            return shape * jnp.log(rate / mixing) - rate / mixing - gammaln(shape)

        return mixing, log_density(nu / 2, (nu - 2) / 2) - log_density(shape, (nu - 2 + form) / 2)
