"""A VAR's structural shocks: responses to them, and their shares in the forecast errors and in history."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from svjax.api.results import bands
from svjax.data.labels import Name
from svjax.exceptions import LIMITS, InputError, check_count, check_seed, warn_all
from svjax.families.var.process import lag_matrices
from svjax.runtime.devices import check_fits

if TYPE_CHECKING:
    from svjax.families.var.fit import VARFit

Signs = Mapping[Any, Mapping[Any, int]]
_ROTATIONS = 20  # tried for each draw; each pair is kept or dropped by itself
_FEWEST_DRAWS = 10
_FEW_DRAWS = 100
_MOST_PAIRS = 2000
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

    def table(self, values: np.ndarray, first: int, can_explode: bool = True) -> pd.DataFrame:
        """Of (draw, horizon, series, shock) values, for the shocks that have names."""
        levels = [self.shocks, self.fit.data.y.columns, range(first, first + values.shape[1])]
        index = pd.MultiIndex.from_product(levels, names=["shock", "series", "horizon"])
        named = values[..., : len(self.shocks)].transpose(0, 3, 2, 1)
        return self._with_doubts(bands(named, index, can_explode and self.fit.largest_roots[self.draws] > 1))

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
        y = np.tile(fit.data.y.to_numpy(), (len(some), 1, 1))
        x = fit.model.series(fit.data, fit.data.days).x
        if np.isnan(y).any():
            y = np.where(np.isnan(y), fit.path_draws()[1][block.draws, count:].swapaxes(1, 2), y)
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
        names = [*self.shocks, *["other shocks"] * len(others), "baseline"]
        columns = pd.MultiIndex.from_product(
            [fit.data.y.columns, pd.Index(names, tupleize_cols=False)], names=["series", "shock"]
        )
        values = np.concatenate([parts[..., :named], *others, baseline], axis=2).reshape(len(parts), -1)
        return self._with_doubts(pd.DataFrame(values, fit.data.y.index[lags:], columns))


def _sign_table(fit: VARFit, signs: Signs | None) -> np.ndarray:
    """(series, shock), with 0 where a response is free."""
    if (
        not isinstance(signs, Mapping)
        or not signs
        or not all(isinstance(of_shock, Mapping) and of_shock for of_shock in signs.values())
    ):
        raise InputError(
            'signs must give each shock its signs by series, as in {"supply": {"gdp": 1, "inflation": -1}}'
        )
    if len(signs) > (count := len(fit.data.names)):
        raise InputError(f"signs names {len(signs)} shocks, but {count} series have only {count}")
    table = np.zeros((count, len(signs)))
    for column, of_shock in enumerate(signs.values()):
        for name, sign in of_shock.items():
            if sign not in (1, -1, "+", "-"):
                raise InputError(f"the sign of {name} must be 1 or -1, not {sign!r}")
            table[fit.place_of(name), column] = 1 if sign in (1, "+") else -1
    return table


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
    wanted = _sign_table(fit, signs)
    generator = np.random.default_rng(check_seed(seed))
    pairs = []
    plain = recursive.responses(check_count("sign_horizon", sign_horizon, 0, LIMITS["horizon"]), day)
    named = wanted.shape[1]
    for _ in range(_ROTATIONS):
        rotations, triangles = np.linalg.qr(generator.standard_normal((total, count, count)))
        rotations *= np.sign(np.einsum("dii->di", triangles))[:, None]
        agreement = (plain @ rotations[:, None, :, :named]) * wanted
        is_right, is_opposite = ((side * agreement >= 0).all(axis=(1, 2)) for side in (1, -1))
        rotations[..., :named] *= np.where(is_right, 1, -1)[:, None]
        kept = np.flatnonzero((is_right | is_opposite).all(axis=1))
        pairs.append((kept, rotations[kept]))
        if sum(len(kept) for kept, _ in pairs) >= _MOST_PAIRS:
            break
    draws, rotations = map(np.concatenate, zip(*pairs, strict=True))
    share = f"only {len(draws)} of {len(pairs) * total:,} pairs of a draw and a rotation meet the sign restrictions"
    if len(draws) < _FEWEST_DRAWS:
        raise InputError(f"{share}. The data may contradict them; drop some, or shorten sign_horizon")
    doubts = [f"{share}, so the bands are rough, and the data may contradict them"] * (
        len(draws) < _FEW_DRAWS
    )
    return Identified(fit, places, draws, rotations, list(signs), doubts)
