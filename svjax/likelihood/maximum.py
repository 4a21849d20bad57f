"""The search for a likelihood's highest point, by BFGS or by EM, from several starts."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax.data.series import Data
from svjax.exceptions import InputError
from svjax.likelihood.evaluate import GridTooFine, has_filter, run_grid
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.models.starts import other_starts, starting_values
from svjax.runtime.precision import float64
from svjax.runtime.programs import Runner
from svjax_kernels.adaptation.modes import ascend
from svjax_kernels.capabilities import HasFilter
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Space
from svjax_kernels.platforms import batched

if TYPE_CHECKING:
    from svjax.families.sv.grid import Grid


# Maximising a likelihood in unconstrained coordinates, by BFGS or by EM, and its curvature at the top.

_NUDGE = 1e-6
_FLAT = 1e-4  # a change in the log likelihood too small to matter


class Evaluation(NamedTuple):
    value: float
    gradient: np.ndarray
    params: np.ndarray  # the free ones, flattened
    terms: np.ndarray


class Slopes(NamedTuple):
    """Derivatives in the coordinates, by differencing the exact gradient. A compiled Hessian would be dearer."""

    information: np.ndarray
    jacobian: np.ndarray  # (parameter, coordinate)
    scores: np.ndarray  # (day, coordinate)


@dataclass(frozen=True)
class _Evaluate:
    process: Any

    def __call__(self, theta: Array, space: Space, series: Series) -> Array:
        def total(theta: Array) -> tuple[Array, list[Array]]:
            params, _ = space.constrain(theta)
            terms = self.process.log_likelihood_terms(params, series)
            return jnp.sum(terms), [*(jnp.ravel(params[name]) for name in space.names), terms]

        (value, rest), gradient = jax.value_and_grad(total, has_aux=True)(theta)
        return jnp.concatenate([value[None], gradient, *rest])


@dataclass(frozen=True)
class _Explore:
    process: Any

    def __call__(self, thetas: Array, space: Space, series: Series) -> Array:
        def total(theta: Array) -> Array:
            return jnp.sum(self.process.log_likelihood_terms(space.constrain(theta)[0], series))

        return batched(lambda theta: ascend(total, theta)[0], thetas)


@dataclass(frozen=True)
class _Expect:
    process: Any

    def __call__(self, theta: Array, space: Space, series: Series) -> Any:
        return self.process.expectations(space.constrain(theta)[0], series)


@dataclass(frozen=True)
class _Expected:
    process: Any

    def __call__(self, theta: Array, space: Space, series: Series, expectations: Any) -> tuple[Array, Array]:
        return jax.value_and_grad(
            lambda theta: self.process.expected_log_density(space.constrain(theta)[0], series, expectations)
        )(theta)


def positive_inverse(matrix: np.ndarray, least: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix + matrix.T, posinf=0, neginf=0) / 2)
    return (vectors / np.maximum(np.abs(values), least)) @ vectors.T


def _bfgs(
    function: Callable[[np.ndarray], tuple],
    theta: np.ndarray,
    inverse: np.ndarray,
    iterations: int,
    tolerance: float,
) -> np.ndarray:
    """It works in coordinates whitened by `inverse`, so that the tolerance is in standard errors."""
    from scipy import optimize

    root = np.linalg.cholesky(inverse)

    def downhill(white: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(theta + root @ white)[:2]
        if not np.isfinite(value + np.sum(gradient)):
            return 1e100, np.zeros_like(white)
        return -float(value), -root.T @ np.asarray(gradient)

    options = {"gtol": tolerance, "maxiter": iterations}
    return theta + root @ optimize.minimize(downhill, 0 * theta, jac=True, method="BFGS", options=options).x


class Surface:
    """A log likelihood as a function of the coordinates. Make and use it in float64."""

    def __init__(self, process: HasFilter | Grid, space: Space, series: Series) -> None:
        self.process = process
        self.size = space.size
        self._clock = Runner()
        self.space, self._series = jax.device_put((space, series))
        self._program = self._clock.compile(_Evaluate(process), np.zeros(self.size), self.space, self._series)

    def __call__(self, theta: np.ndarray) -> Evaluation:
        flat = np.asarray(self._program(theta, self.space, self._series))
        size = self.size
        return Evaluation(
            float(flat[0]), flat[1 : 1 + size], flat[1 + size : 1 + 2 * size], flat[1 + 2 * size :]
        )

    def slopes(self, theta: np.ndarray, point: Evaluation) -> Slopes:
        moved = [self(theta + _NUDGE * axis) for axis in np.eye(self.size)]
        hessian, jacobian, scores = (
            np.array([(other[part] - point[part]) / _NUDGE for other in moved])
            .reshape(self.size, np.size(point[part]))
            .T  # type: ignore[operator]
            for part in (1, 2, 3)
        )
        return Slopes(-(hessian + hessian.T) / 2, jacobian, scores)

    def climb(self, theta: np.ndarray, iterations: int) -> np.ndarray:
        scores = self.slopes(theta, self(theta)).scores
        return _bfgs(self, theta, positive_inverse(scores.T @ scores, 1.0), iterations, 1e-5)

    def explore(self, thetas: np.ndarray) -> np.ndarray:
        """A rough climb from each row, all in one call."""
        return np.asarray(
            self._clock.call(_Explore(self.process), thetas, self.space, self._series, optimisation="light")
        )

    def expect_and_maximise(self, theta: np.ndarray, iterations: int) -> np.ndarray:
        """EM, with a numerical second step. Pairs of steps are extrapolated (Varadhan and Roland, 2008)."""
        fixed = (self.space, self._series)
        scores = self.slopes(theta, self(theta)).scores
        inverse = positive_inverse(scores.T @ scores, 1.0)

        def step(theta: np.ndarray) -> np.ndarray:
            expectations = self._clock.call(_Expect(self.process), theta, *fixed)
            expected = self._clock.compile(_Expected(self.process), theta, *fixed, expectations)
            return _bfgs(
                lambda at: jax.device_get(expected(at, *fixed, expectations)), theta, inverse, 20, 1e-6
            )

        value = self(theta).value
        for _ in range(iterations):
            once = step(theta)
            twice = step(once)
            first = once - theta
            bend = twice - 2 * once + theta
            best = self(twice).value
            stride = max(float(np.linalg.norm(first) / (np.linalg.norm(bend) + 1e-300)), 1.0)
            leap = step(theta + np.clip(2 * stride * first + stride**2 * bend, -3, 3))
            theta = leap if self(leap).value > best else twice
            gain = -value
            value = self(theta).value
            if not gain + value > 1e-9:
                break
        return theta

    def flat_coordinates(self, theta: np.ndarray, point: Evaluation, information: np.ndarray) -> np.ndarray:
        """Those that can run on to a bound at no cost: the estimate is on that boundary, or is not identified."""
        flat = np.zeros(self.size, bool)
        for place in np.flatnonzero(~(np.diag(information) > 0.1)):
            axis = np.eye(self.size)[place]
            flat[place] = any(not self(theta + side * axis).value < point.value - _FLAT for side in (-4, 4))
        return flat


# Several starts, and for SV a grid that follows the estimate.

_REGRIDS = 4
_MAX_REFINEMENT = 3  # of a grid whose kernel is rebuilt every day, at a cost of the square of its points
_WORTH_A_CLIMB = 20  # how far below the best optimum a dear start may lie, and 0.02 more for each day
_SCATTER = 0.7
_FARTHEST = 30.0  # a coordinate beyond this would round its parameter onto a bound


class SearchOptions(NamedTuple):
    method: str
    starts: int | None  # by default, the model's own
    iterations: int
    seed: int


class Optimum(NamedTuple):
    surface: Surface
    theta: np.ndarray
    others: list[np.ndarray]  # where the other climbs ended
    is_precise: bool = True


def values_of(space: Space, flat: np.ndarray) -> Values:
    return {block.name: flat[space.where(block.name)].reshape(block.shape) for block in space.blocks}


def _coordinates(space: Space, values: Values) -> np.ndarray:
    return np.asarray(Runner().call(Space.unconstrain, space, values))


def _scattered(theta: np.ndarray, count: int, seed: int) -> list[np.ndarray]:
    return list(theta + _SCATTER * np.random.default_rng(seed).normal(size=(count + 1, len(theta)))[1:])


def _best_of(surface: Surface, starts: list[np.ndarray], search: SearchOptions) -> Optimum:
    """An optimum on a boundary may be a spike of an unbounded likelihood, so it wins only if it is stationary."""
    if not surface.size:
        return Optimum(surface, starts[0], [])
    climb = surface.expect_and_maximise if search.method == "em" else surface.climb
    tops = [climb(start, search.iterations) for start in starts if np.isfinite(surface(start).value)]
    if not tops:
        raise InputError("the likelihood is not finite at the starting values; give others with start=")
    if tops[1:]:
        points = map(surface, tops)
        ranks = [
            (np.abs(p.gradient).max() < 0.1, np.nan_to_num(p.value, nan=-np.inf).round(6)) for p in points
        ]
        tops.insert(0, tops.pop(ranks.index(max(ranks))))
    bounded = np.concatenate(
        [np.full(block.size, any(block.prior.bounded)) for block in surface.space.blocks]
    )
    return Optimum(surface, np.where(bounded, tops[0].clip(-_FARTHEST, _FARTHEST), tops[0]), tops[1:])


def _by_filter(model: Model, data: Data, first: Values, search: SearchOptions) -> Optimum:
    space = model.space(data, flat=True)
    series = model.series(data, model.padded_length(data.days))
    surface = Surface(
        model.process.quasi_likelihood() if search.method == "quasi" else model.process, space, series
    )
    theta = _coordinates(space, first)
    starts = [theta, *_scattered(theta, (search.starts or model.usual_starts) - 1, search.seed)]
    if search.starts != 1 and space.size and (others := other_starts(model, data, flat=True)):
        starts += [_coordinates(space, values) for values in others]
        # Adam's small steps end in other basins than BFGS's long ones.
        starts += list(surface.explore(np.array(starts)))
    return _best_of(surface, starts, search)


def _on_grid(model: Model, data: Data, first: Values, search: SearchOptions) -> Optimum:
    """The grid that suits the start may not hold the estimate, so it is chosen again until it does."""
    space = model.space(data, flat=True)
    planned = run_grid(model, data, first)
    theta = _coordinates(space, first)
    starts = [theta, *_scattered(theta, (search.starts or 1) - 1, search.seed)]
    rebuilt = model.process.dynamics.leverage or data.w is not None
    most_points = _MAX_REFINEMENT * planned.grid.points if rebuilt else np.inf
    for _ in range(_REGRIDS):
        place: Any = {name: planned.values[name] for name in ("grid_centre", "grid_widest")}
        surface = Surface(planned.grid, replace(space, fixed={**space.fixed, **place}), planned.series)
        optimum = _best_of(surface, starts, search)
        top = surface(optimum.theta)
        starts = [optimum.theta]
        try:
            planned = run_grid(model, data, {**first, **values_of(space, top.params)}, planned.grid.points)
        except GridTooFine:
            break
        if abs(planned.result.log_likelihood_terms.sum() - top.value) < 1e-3:
            return optimum
        if planned.grid.points > most_points:
            break
    return optimum._replace(is_precise=False)


def _best_on_grids(model: Model, data: Data, first: Values, search: SearchOptions) -> Optimum:
    best = _on_grid(model, data, first, search)
    for start in other_starts(model, data, flat=True) if search.starts != 1 else []:
        height = best.surface(best.theta).value
        with suppress(GridTooFine):
            at_start = run_grid(model, data, start).result.log_likelihood_terms.sum()
            if at_start > height - _WORTH_A_CLIMB - 0.02 * data.days:
                other = _on_grid(model, data, start, search._replace(starts=1))
                if other.surface(other.theta).value > height + 1e-3:
                    best, other = other, best
                best = best._replace(others=[*best.others, other.theta])
    return best


def find_optimum(model: Model, data: Data, first: Values, search: SearchOptions) -> Optimum:
    """Call it in float64."""
    if not np.isfinite(_coordinates(model.space(data, flat=True), first)).all():
        raise InputError("start must lie strictly inside each parameter's range")
    is_cheap = search.method == "quasi" or has_filter(model)
    return (_by_filter if is_cheap else _best_on_grids)(model, data, first, search)


# Choosing what numbers a Markov model's regimes, so that the ordering does not cut the posterior.


def ordered_for(model: Model, data: Data) -> Model:
    """The model with its ordering settled at the likelihood's highest point. Most models come back as they are."""
    if not model.needs_ordering:
        return model
    first = starting_values(model, data, flat=True)
    with float64(), np.errstate(all="ignore"):
        surface, theta, *_ = find_optimum(model, data, first, SearchOptions("bfgs", None, 200, 0))
        params = {**first, **values_of(surface.space, surface(theta).params)}
    return model.ordered_at(model.at_the_means(params, data), len(data.observed))
