"""The search for a likelihood's highest point, from several starts."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from svjax.data.series import Data
from svjax.exceptions import InputError
from svjax.likelihood.evaluate import has_filter
from svjax.likelihood.grid import GridTooFine, run_grid
from svjax.likelihood.surface import Surface
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.models.starts import other_starts
from svjax.runtime.programs import Runner
from svjax_kernels.densities.space import Space

_REGRIDS = 4
_MAX_REFINEMENT = 3  # of a grid whose kernel is rebuilt every day, at a cost of the square of its points
_WORTH_A_CLIMB = 20  # how far below the best optimum a dear start may lie, and 0.02 more for each day
_SCATTER = 0.7
_FARTHEST = 30.0  # a coordinate beyond this would round its parameter onto a bound


class Search(NamedTuple):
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


def _best_of(surface: Surface, starts: list[np.ndarray], search: Search) -> Optimum:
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


def _by_filter(model: Model, data: Data, first: Values, search: Search) -> Optimum:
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


def _on_grid(model: Model, data: Data, first: Values, search: Search) -> Optimum:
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


def _best_on_grids(model: Model, data: Data, first: Values, search: Search) -> Optimum:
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


def find_optimum(model: Model, data: Data, first: Values, search: Search) -> Optimum:
    """Call it in float64."""
    if not np.isfinite(_coordinates(model.space(data, flat=True), first)).all():
        raise InputError("start must lie strictly inside each parameter's range")
    is_cheap = search.method == "quasi" or has_filter(model)
    return (_by_filter if is_cheap else _best_on_grids)(model, data, first, search)
