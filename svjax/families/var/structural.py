"""A VAR's structural shocks: responses to them, and their shares in the forecast errors and in history."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import starmap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from svjax.api.results import bands
from svjax.data.labels import Name
from svjax.diagnostics.summaries import spaced
from svjax.exceptions import LIMITS, InputError, check_choice, check_count, check_number, check_seed, warn_all
from svjax.families.var.process import lag_matrices
from svjax.families.var.rotations import Signs, sign_table, weighted_rotations
from svjax.runtime.devices import check_fits

if TYPE_CHECKING:
    from svjax.families.var.fit import VARFit

_ROTATIONS = 30  # at most, for each draw
_FEWEST_DRAWS = 10
_FEW_DRAWS = 100
_PAIRS = 2000
_HISTORY_PAIRS = 200


def propagated(lagged: np.ndarray, impulses: np.ndarray) -> np.ndarray:
    """(draw, step, series, column) values of the VAR that is driven by such `impulses`, from rest."""
    found = impulses.copy()
    lags = lagged.shape[1]
    for step in range(1, found.shape[1]):
        for lag in range(1, min(lags, step) + 1):
            found[:, step] += lagged[:, lag - 1] @ found[:, step - lag]
    return found


def responses(lagged: np.ndarray, impacts: np.ndarray, horizon: int) -> np.ndarray:
    """As (draw, 0 to horizon, series, shock)."""
    return propagated(lagged, np.pad(impacts[:, None], ((0, 0), (0, horizon), (0, 0), (0, 0))))


@dataclass(frozen=True)
class Identified:
    """Pairs of a posterior draw and a rotation. The shocks' impact on a day is a recursive root of its covariance,
    rotated."""

    fit: VARFit
    order: np.ndarray
    draws: np.ndarray
    rotations: np.ndarray
    shocks: list[Any]
    doubts: list[str]
    signs: np.ndarray | None = None

    def _lagged(self) -> np.ndarray:
        return lag_matrices(self.fit.with_paths[0]["coefficients"][self.draws], self.fit.lags)

    def impacts(self, roots: np.ndarray) -> np.ndarray:
        ordered = roots[self.draws][:, self.order]
        return (
            np.linalg.cholesky(ordered @ ordered.swapaxes(1, 2))[:, np.argsort(self.order)] @ self.rotations
        )

    def responses(self, horizon: int, day: Hashable) -> np.ndarray:
        check_fits(
            8 * 6 * horizon * self.rotations.size, f"the responses over {horizon:,} periods", "shorten them"
        )
        return responses(self._lagged(), self.impacts(self.fit.roots_on(day)), horizon)

    def _sized_series(self, name: Name, size: Any) -> tuple[int, int, float]:
        """A shock's place, a series' place, and that series' move on impact."""
        shocks = list(map(str, self.shocks))
        if isinstance(size, Mapping) and len(size) == 1:
            check_choice("shock", str(name), shocks)
            shock = shocks.index(str(name))
            ((name, size),) = size.items()
        elif self.signs is None:
            shock = list(self.order).index(self.fit.place_of(name))
        elif (
            str(name) in self.fit.data.names
            and np.sum(moves := np.abs(self.signs[self.fit.place_of(name)]) == 1) == 1
        ):
            shock = int(moves.argmax())
        else:
            raise InputError(
                'with these signs, size must name a shock and a series, as in {"policy": {"rate": 1}}'
            )
        series = self.fit.place_of(name)
        if not (self.order[shock] == series if self.signs is None else abs(self.signs[series, shock]) == 1):
            raise InputError(
                f"the shock {shocks[shock]!r} has no sign for {name!r}, so that cannot set its size"
            )
        return shock, series, check_number(f"the size of {name}", size)

    def sized(self, responses: np.ndarray, size: Mapping[Name, Any]) -> np.ndarray:
        """In each draw, so that the series moves by just that much."""
        if not isinstance(size, Mapping):
            raise InputError(f'size must be a dict such as {{"rate": 0.25}}, not {size!r}')
        for shock, series, move in starmap(self._sized_series, size.items()):
            responses[..., shock] *= move / responses[:, :1, series, shock, None]
        return responses

    def table(
        self, values: np.ndarray, first: int, level: float, is_wild: bool | None = None
    ) -> pd.DataFrame:
        """Of (draw, horizon, series, shock) values, for the shocks that have names.

        A mean leaves out the wild draws that have run away. By default those are the explosive ones.
        """
        levels = [self.shocks, self.fit.data.y.columns, range(first, first + values.shape[1])]
        index = pd.MultiIndex.from_product(levels, names=["shock", "series", "horizon"])
        named = values[..., : len(self.shocks)].transpose(0, 3, 2, 1)
        table = bands(
            named, index, self.fit.largest_roots[self.draws] > 1 if is_wild is None else is_wild, level
        )
        table.attrs["level"] = level
        return self._with_doubts(table)

    def _with_doubts(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs["doubts"] = [*self.fit.doubts(), *self.doubts]
        warn_all(table.attrs["doubts"])
        return table

    def history(self) -> pd.DataFrame:
        """Over a whole sample any explosive draw runs away, so the mean is of the stable ones, or the stabler half."""
        fit = self.fit
        roots = self.fit.largest_roots[self.draws]
        stable = np.flatnonzero(roots <= max(np.median(roots), 1))
        some = stable[np.unique(np.linspace(0, len(stable) - 1, _HISTORY_PAIRS).astype(int))]
        block = replace(self, draws=self.draws[some], rotations=self.rotations[some])
        params, inverses, h = fit.with_paths
        lags = fit.lags
        count = len(self.order)
        y = fit.completed()[block.draws]
        x = fit.model.series(fit.data, fit.data.days).x
        design = [
            np.ones_like(y[:, lags:, :1]),
            *(y[:, lags - lag : -lag] for lag in range(1, lags + 1)),
            np.tile(x[lags:], (len(y), 1, 1)),
        ]
        residuals = y[:, lags:] - np.concatenate(design, axis=2) @ params["coefficients"][block.draws]
        impulses = np.empty((*residuals.shape, count))
        for day in range(residuals.shape[1]):
            impacts = block.impacts(inverses * np.exp(h[:, None, :, day].astype(float) / 2))
            impulses[:, day] = impacts * np.linalg.solve(impacts, residuals[:, day, :, None]).swapaxes(1, 2)
        parts = propagated(block._lagged(), impulses).mean(axis=0)
        named = len(self.shocks)
        others = [parts[..., named:].sum(axis=2, keepdims=True)] * (named < count)
        baseline = (y[:, lags:].mean(axis=0) - parts.sum(axis=2))[..., None]
        floors = fit.model.floors(fit.data)
        shown = np.where(fit.data.y.isna(), np.maximum(y, floors), fit.data.y)
        lifts = [(shown - y)[:, lags:, :, None].mean(axis=0)] * bool(np.isfinite(floors).any())
        names = [*self.shocks, *["other shocks"] * len(others), *["floor"] * len(lifts), "baseline"]
        # from_product would sort the names, which can mix tuples with text.
        levels = [fit.data.y.columns.to_flat_index(), pd.Index(names, tupleize_cols=False)]
        codes = np.indices((count, len(names))).reshape(2, -1)
        columns = pd.MultiIndex(levels, codes, names=["series", "shock"])
        values = np.concatenate([parts[..., :named], *others, *lifts, baseline], axis=2).reshape(
            len(parts), -1
        )
        return self._with_doubts(pd.DataFrame(values, fit.data.y.index[lags:], columns))


def identify(
    fit: VARFit,
    day: Hashable,
    order: Sequence[Name] | None,
    signs: Signs | None,
    sign_horizon: int,
    seed: int,
) -> Identified:
    count = len(fit.data.names)
    total = len(fit.with_paths[1])
    places = np.arange(count) if order is None else np.array([fit.place_of(name) for name in order])
    if sorted(places) != list(range(count)):
        raise InputError("order must name each series once")
    recursive = Identified(
        fit,
        places,
        np.arange(total),
        np.tile(np.eye(count), (total, 1, 1)),
        list(fit.data.y.columns[places]),
        [],
    )
    if signs is None:
        return recursive
    if order is not None:
        raise InputError("give order or signs, not both")
    wanted = sign_table(fit, signs)
    generator = np.random.default_rng(check_seed(seed))
    plain = recursive.responses(check_count("sign_horizon", sign_horizon, 0, LIMITS["horizon"]), day)
    rounds = []
    for _ in range(_ROTATIONS):
        rounds.append(weighted_rotations(generator, plain, wanted))
        weights = np.concatenate([found for _, found in rounds])
        if (effective := weights.sum() ** 2 / (weights @ weights or 1)) >= _PAIRS / 2:
            break
    share = f"only about {effective:.0f} pairs of a draw and a rotation were found that meet the restrictions"
    if effective < _FEWEST_DRAWS:
        raise InputError(f"{share}. The data may contradict them; drop some, or shorten sign_horizon")
    doubts = [f"{share}, so the bands are rough, and the data may contradict them"] * bool(
        effective < _FEW_DRAWS
    )
    kept = spaced(weights, _PAIRS)
    rotations = np.concatenate([found for found, _ in rounds])[kept]
    return Identified(fit, places, kept % total, rotations, list(signs), doubts, wanted)
