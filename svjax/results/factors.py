"""The record of a factor SV posterior, and its covariances by name and date."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from svjax.data.labels import as_dates, label
from svjax.data.series import Data
from svjax.diagnostics.daily import BANDS
from svjax.exceptions import InputError, check_choice
from svjax.models.base import Model
from svjax.results.posterior import Posterior

_MOST_FOR_EVERY_PAIR = 12  # series; beyond that, each is checked with the next one alone


def covariances(loadings: np.ndarray, h: np.ndarray) -> np.ndarray:
    """From (..., series, factor) loadings, and the (..., path) log variances of the series and then the factors."""
    count, variances = loadings.shape[-2], np.exp(h.astype(float))
    common = (loadings * variances[..., None, count:]) @ loadings.swapaxes(-1, -2)
    return common + variances[..., :count, None] * np.eye(count)


def in_stated_order(outcome: dict[str, Any], scales: np.ndarray) -> dict[str, Any]:
    """The factor that explains most of the standardised variance first, each with a positive sum of loadings."""
    draws, count = dict(outcome["draws"]), len(scales)
    if not {"loadings", "factor_phi", "factor_sigma"} <= set(draws):
        return outcome  # values that were fixed have named the factors
    standard = draws["loadings"].mean(axis=(0, 1)) / scales[:, None]
    variances = np.exp(outcome["paths"][:, :, count:]).mean(axis=(0, 1, 3), dtype=float)
    order = np.argsort(-np.sum(standard**2, axis=0) * variances)
    draws["loadings"] = draws["loadings"] * np.where(standard.sum(axis=0) < 0, -1, 1)
    draws |= {name: draws[name][..., order] for name in ("loadings", "factor_phi", "factor_sigma")}
    paths = np.r_[np.arange(count), count + order]
    return {
        **outcome,
        "draws": draws,
        "ends": outcome["ends"][..., paths],
        "paths": outcome["paths"][:, :, paths],
    }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FactorPosterior(Posterior):
    """Its `paths` are (chain, draw, path, day), at every `path_thin`-th draw: the series' own, then the factors'."""

    @staticmethod
    def identified(outcome: dict[str, Any], model: Model, data: Data) -> dict[str, Any]:
        return in_stated_order(outcome, data.scales)

    @property
    def _columns(self) -> pd.Index:
        return self.data.y.columns

    @property
    def _factors(self) -> pd.Index:
        return pd.Index(self.model.factor_names)  # type: ignore[attr-defined]

    @cached_property
    def _with_paths(self) -> tuple[np.ndarray, np.ndarray]:
        """Loadings and paths, with the chains pooled."""
        assert self.paths is not None
        loadings = self.draws_at(self.path_thin, len(self.paths))["loadings"]
        return loadings.reshape(-1, *loadings.shape[2:]), self.paths.reshape(-1, *self.paths.shape[2:])

    def _row(self, day: Any) -> int:
        index, dates = self.data.y.index, as_dates(self.data.y.index)
        try:
            if dates is None or isinstance(day, int | np.integer):
                return int(index.get_loc(day)) if day in index else range(len(index))[day]
            moment = pd.Timestamp(day)
            return int(dates.get_loc(moment.tz_localize(dates.tz) if moment.tz is None else moment))
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError(
                f"the fit has no day {day!r}; its days run from {label(index, 0)} to {label(index, -1)}"
            ) from None

    def _on(self, day: Any) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the loadings and of that day's log variances. The last day has more of them."""
        if day is not None and (row := self._row(day)) < self.data.days - 1:
            return self._with_paths[0], self._with_paths[1][..., row]
        assert self.ends is not None
        return np.concatenate(list(self.draws_at(self.thin)["loadings"])), np.concatenate(list(self.ends))

    def _mean_matrix(self, day: Any, standardised: bool) -> pd.DataFrame:
        """No draw's whole matrix is ever formed."""
        (loadings, h), count = self._on(day), len(self._columns)
        variances = np.exp(h.astype(float))
        common, own = loadings * np.sqrt(variances[:, None, count:]), variances[:, :count]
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
        assert self.ends is not None
        return covariances(self.draws_at(self.thin)["loadings"], self.ends)

    def loadings(self) -> pd.DataFrame:
        """The posterior mean, with a row for each series and a column for each factor."""
        return pd.DataFrame(self.draws_at(1)["loadings"].mean(axis=(0, 1)), self._columns, self._factors)

    def _place(self, name: Any) -> int:
        check_choice("series", str(name), self._columns.astype(str))
        return list(self._columns.astype(str)).index(str(name))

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
        bands = np.quantile(draws, list(BANDS.values()), axis=0)
        return pd.DataFrame(
            np.column_stack([draws.mean(axis=0), *bands]), self.data.y.index, ["mean", *BANDS]
        )

    def volatility(self, name: Any = None) -> pd.DataFrame:
        """Each series' posterior mean standard deviation on each day; or one series' or factor's, with its band."""
        if name is None:
            means = [np.sqrt(self._variances(place)[1]).mean(axis=0) for place in range(len(self._columns))]
            return pd.DataFrame(np.column_stack(means), self.data.y.index, self._columns)
        if name in self._factors and name not in self._columns:
            return self._bands(np.sqrt(self._factor_variances[:, self._factors.get_loc(name)]))
        return self._bands(np.sqrt(self._variances(self._place(name))[1]))

    def factor_volatility(self) -> pd.DataFrame:
        """Each factor's posterior mean standard deviation on each day."""
        return pd.DataFrame(np.sqrt(self._factor_variances).mean(axis=0).T, self.data.y.index, self._factors)

    def explained(self) -> pd.DataFrame:
        """The share of each series' variance that the factors explain on each day, as a posterior mean."""
        shares = [np.divide(*self._variances(place)).mean(axis=0) for place in range(len(self._columns))]
        return pd.DataFrame(np.column_stack(shares), self.data.y.index, self._columns)

    def correlation_path(self, first: Any, second: Any) -> pd.DataFrame:
        """The correlation of two series on each day: its mean, median and 95% band."""
        i, j, loadings = self._place(first), self._place(second), self._with_paths[0]
        product = np.sqrt(self._variances(i)[1] * self._variances(j)[1])
        return self._bands(
            np.ones_like(product) if i == j else self._common(loadings[:, i], loadings[:, j]) / product
        )

    def portfolio_volatility(self, weights: np.ndarray) -> pd.DataFrame:
        (loadings, paths), held = self._with_paths, np.flatnonzero(weights)
        own = sum(weights[place] ** 2 * np.exp(paths[:, place].astype(float)) for place in held)
        return self._bands(np.sqrt(own + self._common(weights @ loadings, weights @ loadings)))

    def scalar_draws(self) -> dict[str, np.ndarray]:
        """The parameters, and then the last day's log standard deviations and correlations."""
        assert self.ends is not None
        names, count = self._columns.astype(str), len(self._columns)
        common = self.draws_at(self.thin)["loadings"] * np.exp(self.ends[..., None, count:] / 2)
        sds = np.sqrt(np.sum(common**2, axis=3) + np.exp(self.ends[..., :count]))
        pairs = (
            np.triu_indices(count, 1)
            if count <= _MOST_FOR_EVERY_PAIR
            else (range(count - 1), range(1, count))
        )
        last_day = {f"log_sd[{name}]": np.log(sds[..., place]) for place, name in enumerate(names)}
        for i, j in zip(*pairs, strict=True):
            last_day[f"correlation[{names[i]}, {names[j]}]"] = np.sum(
                common[:, :, i] * common[:, :, j], axis=2
            ) / (sds[..., i] * sds[..., j])
        return {**super().scalar_draws(), **last_day}

    def _heading(self) -> str:
        return super()._heading().replace("\ndata     ", f"\ndata     {len(self._columns)} series of ", 1)

    def __repr__(self) -> str:
        table = self.loadings().assign(
            explained=self.explained().mean(), volatility=np.sqrt(np.diag(self.covariance()))
        )
        worst = self.summary()
        mixing = f"R-hat at most {worst['r_hat'].max():.3f}; effective draws at least {worst['ess_bulk'].min():.0f}"
        return f"{self._heading()}\nmixing   {mixing}\n\n{table.round(3).to_string()}{self._footing()}"
