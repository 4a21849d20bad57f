"""The record of a factor SV posterior, and its covariances by name and date."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from svjax.data.series import Data
from svjax.diagnostics import r_hat
from svjax.exceptions import InputError
from svjax.models.base import Model
from svjax.results.health import MAX_R_HAT
from svjax.results.panel import PanelPosterior, bands, last_day_scalars
from svjax.results.posterior import Values
from svjax.results.summary import unless_too_short

_OF_FACTORS = ("factor_phi", "factor_sigma")
_SWALLOWED = 0.1  # the share of a series' variance that is still its own


def covariances(loadings: np.ndarray, h: np.ndarray) -> np.ndarray:
    """From (..., series, factor) loadings, and the (..., path) log variances of the series and then the factors."""
    count = loadings.shape[-2]
    variances = np.exp(h.astype(float))
    common = (loadings * variances[..., None, count:]) @ loadings.swapaxes(-1, -2)
    return common + variances[..., :count, None] * np.eye(count)


def _matched(standard: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order and signs that bring each (chain, draw) of loadings nearest to the reference."""
    from scipy.optimize import linear_sum_assignment

    cosines = (reference / np.linalg.norm(reference, axis=0)).T @ (
        standard / np.linalg.norm(standard, axis=2, keepdims=True)
    )
    order = np.array(
        [[linear_sum_assignment(-np.abs(draw))[1] for draw in chain] for chain in np.nan_to_num(cosines)]
    )
    return order, np.where(np.take_along_axis(cosines, order[..., None], axis=-1)[..., 0] < 0, -1, 1)


def _reordered(draws: Values, order: np.ndarray, signs: np.ndarray) -> Values:
    loadings = np.take_along_axis(draws["loadings"], order[:, :, None], axis=-1) * signs[:, :, None]
    return {**draws, "loadings": loadings} | {
        name: np.take_along_axis(draws[name], order, axis=-1) for name in _OF_FACTORS if name in draws
    }


def _alignment(draws: Values, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The likelihood leaves the factors' order and signs open, so a chain may change them from draw to draw."""
    standard = draws["loadings"] / scales[:, None]
    aligned = _reordered({"loadings": standard}, *_matched(standard, standard[0, -1]))["loadings"]
    return _matched(standard, aligned.mean(axis=(0, 1)))


def _paths_in_order(paths: np.ndarray, thin: int, order: np.ndarray, count: int) -> np.ndarray:
    """Of (chain, kept draw, path, ...) values."""
    kept = order[: len(paths), thin - 1 :: thin]
    factors = slice(count, count + order.shape[-1])
    paths = paths.copy()
    paths[:, :, factors] = np.take_along_axis(
        paths[:, :, factors], kept.reshape(kept.shape + (1,) * (paths.ndim - 3)), axis=2
    )
    return paths


def _relabelled(outcome: dict[str, Any], order: np.ndarray, signs: np.ndarray, count: int) -> dict[str, Any]:
    paths = {
        name: _paths_in_order(outcome[name], outcome[thin], order, count)
        for name, thin in (("ends", "thin"), ("paths", "path_thin"))
    }
    return {**outcome, **paths, "draws": _reordered(outcome["draws"], order, signs)}


def _has_open_order(draws: Values) -> bool:
    """Values that were fixed name the factors."""
    return {"loadings", "factor_phi", "factor_sigma"} <= set(draws)


def in_stated_order(outcome: dict[str, Any], scales: np.ndarray) -> dict[str, Any]:
    """The factor that explains most of the standardised variance first, each with a positive sum of loadings."""
    if not _has_open_order(outcome["draws"]):
        return outcome
    count = len(scales)
    outcome = _relabelled(outcome, *_alignment(outcome["draws"], scales), count)
    standard = outcome["draws"]["loadings"].mean(axis=(0, 1)) / scales[:, None]
    variances = np.exp(outcome["paths"][:, :, count : count + standard.shape[1]]).mean(
        axis=(0, 1, 3), dtype=float
    )
    order = np.argsort(-np.sum(standard**2, axis=0) * variances)
    signs = np.where(standard.sum(axis=0) < 0, -1, 1)[order]
    shape = outcome["draws"]["factor_phi"].shape
    return _relabelled(outcome, np.broadcast_to(order, shape), np.broadcast_to(signs, shape), count)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FactorPosterior(PanelPosterior):
    """Its paths are the series' own whole log variances, then the factors', and then any common level within them."""

    can_be_reweighted: ClassVar = True

    @staticmethod
    def identified(outcome: dict[str, Any], model: Model, data: Data) -> dict[str, Any]:
        return in_stated_order(outcome, data.scales)

    @staticmethod
    def to_judge(model: Model, data: Data, draws: Values, ends: np.ndarray | None, thin: int) -> Values:
        return _reordered(draws, *_alignment(draws, data.scales)) if _has_open_order(draws) else draws

    @property
    def _factors(self) -> pd.Index:
        return pd.Index(self.model.factor_names)  # type: ignore[attr-defined]

    @property
    def _last_day(self) -> np.ndarray:
        assert self.ends is not None
        return self.ends[..., : len(self._columns) + len(self._factors)]

    @cached_property
    def _with_paths(self) -> tuple[np.ndarray, np.ndarray]:
        params, paths = self.path_draws()
        return params["loadings"], paths[:, : self._last_day.shape[-1]]

    def _on(self, day: Any) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the loadings and of that day's log variances. The last day has more of them."""
        if (row := self.row_of(day)) < self.data.days - 1:
            return self._with_paths[0], self._with_paths[1][..., row]
        params, ends = self.last_draws()
        return params["loadings"], ends[:, : self._last_day.shape[-1]]

    def _mean_matrix(self, day: Any, standardised: bool) -> pd.DataFrame:
        """No draw's whole matrix is ever formed."""
        loadings, h = self._on(day)
        count = len(self._columns)
        variances = np.exp(h.astype(float))
        common = loadings * np.sqrt(variances[:, None, count:])
        own = variances[:, :count]
        totals = np.sum(common**2, axis=2) + own if standardised else np.ones_like(own)
        common = (common / np.sqrt(totals)[..., None]).swapaxes(0, 1).reshape(count, -1)
        return pd.DataFrame(
            common @ common.T / len(h) + np.diag(np.mean(own / totals, axis=0)), self._columns, self._columns
        )

    def covariance(self, day: Any = None) -> pd.DataFrame:
        """The posterior mean of the returns' covariance on `day`, by default the last."""
        return self._mean_matrix(day, False)

    def correlation(self, day: Any = None) -> pd.DataFrame:
        """The posterior mean of the returns' correlation on `day`, by default the last."""
        return self._mean_matrix(day, True)

    def covariance_draws(self) -> np.ndarray:
        """The last day's covariance, as (chain, draw, series, series), at every `thin`-th draw."""
        return covariances(*(part.reshape(self.shape[0], -1, *part.shape[1:]) for part in self._on(None)))

    def loadings(self) -> pd.DataFrame:
        """The posterior mean, with a row for each series and a column for each factor."""
        means = np.average(self.draws_at(1)["loadings"], axis=(0, 1), weights=self.weights)
        return pd.DataFrame(means, self._columns, self._factors)

    @cached_property
    def _factor_variances(self) -> np.ndarray:
        return np.exp(self._with_paths[1][:, len(self._columns) :].astype(float))

    def _common(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The factors' part of the covariance of two sets of (draw, factor) loadings, as (draw, day)."""
        return np.einsum("df,dft->dt", first * second, self._factor_variances)

    def _variances(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """A series' variance from the factors, and its whole variance."""
        loadings, paths = self._with_paths
        common = self._common(loadings[:, place], loadings[:, place])
        return common, common + np.exp(paths[:, place].astype(float))

    def _bands(self, draws: np.ndarray) -> pd.DataFrame:
        return bands(draws, self.data.y.index)

    def common_volatility(self) -> pd.DataFrame:
        """exp(c/2), the multiple of every standard deviation, which is 1 on the first day: its mean, median and
        band."""
        if (paths := self.path_draws()[1]).shape[1] == self._last_day.shape[-1]:
            raise InputError(f"{self.model} has no common level")
        return self._bands(np.exp(paths[:, -1].astype(float) / 2))

    def volatility(self, name: Any = None) -> pd.DataFrame:
        """Each series' posterior mean standard deviation on each day; or one series' or factor's, with its band."""
        if name is None:
            means = [np.sqrt(self._variances(place)[1]).mean(axis=0) for place in range(len(self._columns))]
            return pd.DataFrame(np.column_stack(means), self.data.y.index, self._columns)
        if name in self._factors and name not in self._columns:
            return self._bands(np.sqrt(self._factor_variances[:, self._factors.get_loc(name)]))
        return self._bands(np.sqrt(self._variances(self.place_of(name))[1]))

    def factor_volatility(self) -> pd.DataFrame:
        """Each factor's posterior mean standard deviation on each day."""
        return pd.DataFrame(np.sqrt(self._factor_variances).mean(axis=0).T, self.data.y.index, self._factors)

    def explained(self) -> pd.DataFrame:
        """The share of each series' variance that the factors explain on each day, as a posterior mean."""
        shares = [np.divide(*self._variances(place)).mean(axis=0) for place in range(len(self._columns))]
        return pd.DataFrame(np.column_stack(shares), self.data.y.index, self._columns)

    def correlation_path(self, first: Any, second: Any) -> pd.DataFrame:
        """The correlation of two series on each day: its mean, median and 95% band."""
        i = self.place_of(first)
        j = self.place_of(second)
        loadings = self._with_paths[0]
        product = np.sqrt(self._variances(i)[1] * self._variances(j)[1])
        return self._bands(
            np.ones_like(product) if i == j else self._common(loadings[:, i], loadings[:, j]) / product
        )

    def portfolio_volatility(self, weights: np.ndarray) -> pd.DataFrame:
        loadings, paths = self._with_paths
        held = np.flatnonzero(weights)
        own = sum(weights[place] ** 2 * np.exp(paths[:, place].astype(float)) for place in held)
        return self._bands(np.sqrt(own + self._common(weights @ loadings, weights @ loadings)))

    def scalar_draws(self) -> dict[str, np.ndarray]:
        """The parameters, and then the last day's log standard deviations and correlations."""
        own, shared = np.split(self._last_day, [len(self._columns)], axis=-1)
        common = self.draws_at(self.thin)["loadings"] * np.exp(shared[:, :, None] / 2)
        return {**super().scalar_draws(), **last_day_scalars(self.data.names, common, np.exp(own))}

    def _model_doubts(self) -> list[str]:
        """Chains that disagree about a series' own variance, some of which leave it almost none."""
        assert self.paths is not None
        if "mu" not in self.draws:
            return []
        shares = (
            np.exp(self.paths[:, :, : len(self._columns)].mean(axis=(1, 3), dtype=float))
            / self.data.scales**2
        )
        mixing = np.array([unless_too_short(r_hat, own) for own in np.moveaxis(self.draws["mu"], 2, 0)])
        lost = (
            (shares.min(axis=0) < _SWALLOWED)
            & (shares.max(axis=0) > 1.5 * shares.min(axis=0))
            & (mixing > MAX_R_HAT)
        )
        return [
            f"the chains disagree about {name}: in some of them a factor has become that series alone, and leaves it "
            f"{shares[:, self.place_of(name)].min():.1%} of its variance as its own. Try fewer factors, or drop it "
            "or a series that is pegged to it"
            for name in self._columns[lost]
        ]

    def __repr__(self) -> str:
        return self._shown(
            self.loadings().assign(
                explained=self.explained().mean(), volatility=np.sqrt(np.diag(self.covariance()))
            )
        )
