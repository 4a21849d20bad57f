"""Rotations whose responses have given signs, and given zeros on impact.

They are uniform given those. Each shock's column is drawn in turn, orthogonal to the earlier ones and to its zeros,
as in Arias, Rubio-Ramírez and Waggoner (2018). The share of its candidates that have its signs enters the weight, so
the work adds up over the shocks, and does not multiply.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from svjax.exceptions import InputError

if TYPE_CHECKING:
    from svjax.families.var.fit import VARFit

Signs = Mapping[Any, Mapping[Any, int]]
_CANDIDATES = 100
_SIGNS = {1: 1, "+": 1, -1: -1, "-": -1, 0: 0}


def sign_table(fit: VARFit, signs: Signs) -> np.ndarray:
    """(series, shock), with NaN where a response is free."""
    if not (
        isinstance(signs, Mapping) and signs and all(isinstance(each, Mapping) for each in signs.values())
    ):
        raise InputError(
            'signs must give each shock its signs by series, as in {"supply": {"gdp": 1, "inflation": -1}}'
        )
    if len(signs) > (count := len(fit.data.names)):
        raise InputError(f"signs names {len(signs)} shocks, but {count} series have only {count}")
    table = np.full((count, len(signs)), np.nan)
    for column, (shock, of_shock) in enumerate(signs.items()):
        for name, sign in of_shock.items():
            if sign not in tuple(_SIGNS):
                raise InputError(f"the sign of {name} must be 1, -1 or 0, not {sign!r}")
            table[fit.place_of(name), column] = _SIGNS[sign]
        if not (np.abs(table[:, column]) == 1).any():
            raise InputError(f"the shock {shock!r} needs at least one sign of 1 or -1")
    zeros = np.sort(np.sum(table == 0, axis=0))[::-1]
    if (zeros + np.arange(len(zeros)) >= count).any():
        raise InputError(
            f"these zeros are too many: among {count} series one shock can have {count - 1}, the next {count - 2}, "
            "and so on"
        )
    return table


def weighted_rotations(
    generator: np.random.Generator, responses: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One for each draw of (draw, horizon, series, shock) responses, with the named shocks first; and its weight."""
    draws, _, count, _ = responses.shape
    order = np.argsort(-np.sum(wanted == 0, axis=0), kind="stable")
    columns = np.zeros((draws, count, 0))
    weights = np.ones(draws)
    for signs in wanted.T[order]:
        zeros = responses[:, 0, signs == 0].swapaxes(1, 2)
        basis, triangle = np.linalg.qr(
            np.dstack([columns, zeros / np.linalg.norm(zeros, axis=1, keepdims=True)])
        )
        weights /= np.abs(np.einsum("dii->di", triangle)).prod(
            axis=1
        )  # so that the shocks' order does not matter
        candidates = generator.standard_normal((draws, count, _CANDIDATES))
        candidates -= basis @ (basis.swapaxes(1, 2) @ candidates)
        signed = (responses * signs[:, None])[:, :, np.abs(signs) == 1].reshape(draws, -1, count) @ candidates
        sides = 1 * (signed >= 0).all(axis=1) - (signed < 0).all(axis=1)
        weights *= np.abs(sides).mean(axis=1)
        first = np.arange(draws), np.abs(sides).argmax(axis=1)
        column = candidates.swapaxes(1, 2)[first] * np.where(sides[first] < 0, -1, 1)[:, None]
        columns = np.dstack([columns, column / np.linalg.norm(column, axis=1, keepdims=True)])
    others = np.linalg.qr(columns, "complete")[0][..., len(order) :]
    return np.dstack([columns[..., np.argsort(order)], others]), weights
