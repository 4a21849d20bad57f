"""The record of a VAR's posterior, and its coefficients and covariances by name and date."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from svjax.data.labels import label
from svjax.data.series import Data
from svjax.exceptions import InputError
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.results.panel import PanelPosterior, bands, last_day_scalars

_COLLAPSED = 1 / 30  # a shock's sd, against its usual one


def impact_matrices(impact: np.ndarray, count: int, is_triangular: bool) -> np.ndarray:
    """B, for each draw."""
    if not is_triangular:
        return impact
    matrices = np.zeros((*impact.shape[:-1], count, count)) + np.eye(count)
    matrices[(..., *np.tril_indices(count, -1))] = impact
    return matrices


def lag_matrices(coefficients: np.ndarray, lags: int) -> np.ndarray:
    """As (draw, lag, equation, series)."""
    count = coefficients.shape[-1]
    return coefficients[:, 1 : 1 + lags * count].reshape(-1, lags, count, count).swapaxes(2, 3)


def largest_roots(coefficients: np.ndarray, lags: int) -> np.ndarray:
    """Of each draw's companion matrix, in modulus. Above 1 the draw is explosive."""

    def largest(lagged: np.ndarray) -> float:
        count = lagged.shape[-1]
        companion = np.eye(count * lags, k=-count)
        companion[:count] = np.hstack(list(lagged))
        return np.abs(np.linalg.eigvals(companion)).max()

    return np.array([largest(lagged) for lagged in lag_matrices(coefficients, lags)])


def _last_day(model: Model, data: Data, impact: np.ndarray, ends: np.ndarray) -> dict[str, np.ndarray]:
    count = len(data.names)
    inverses = np.linalg.inv(impact_matrices(impact, count, model.process.is_triangular))
    return last_day_scalars(data.names, inverses * np.exp(ends[:, :, None, :count] / 2))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VARPosterior(PanelPosterior):
    """Its paths are the structural errors' log variances, with the completed series below them if any cell is missing.

    Its last day's state is those log variances, and then the last `lags` rows of the series.
    """

    @staticmethod
    def to_judge(model: Model, data: Data, draws: Values, ends: np.ndarray | None, thin: int) -> Values:
        assert ends is not None
        identified = {p.name: draws[p.name] for p in model.free_parameters(data) if p.is_identified}
        return identified | (
            _last_day(model, data, draws["impact"][:, thin - 1 :: thin], ends) if "impact" in draws else {}
        )

    @property
    def lags(self) -> int:
        return self.model.process.lags

    def impacts(self, params: Values) -> np.ndarray:
        return impact_matrices(params["impact"], len(self._columns), self.model.process.is_triangular)

    @cached_property
    def with_paths(self) -> tuple[Values, np.ndarray, np.ndarray]:
        """The draws that have whole paths: their parameters, their B⁻¹, and (draw, shock, day) log variances."""
        params, paths = self.path_draws()
        return params, np.linalg.inv(self.impacts(params)), paths[:, : len(self._columns), self.lags :]

    def roots_on(self, day: Any) -> np.ndarray:
        """For each of those draws, a matrix R with R R' the covariance of that day's residuals."""
        if (row := self.row_of(day)) < self.lags:
            raise InputError(
                f"the first {self.lags} rows are conditioned on, so the first with a covariance is "
                f"{label(self.data.y.index, self.lags)}"
            )
        _, inverses, h = self.with_paths
        return inverses * np.exp(h[:, None, :, row - self.lags].astype(float) / 2)

    def coefficients(self) -> pd.DataFrame:
        """The posterior mean, with a row for each regressor and a column for each equation."""
        labels = next(p.labels for p in self.model.every_parameter(self.data) if p.name == "coefficients")
        return pd.DataFrame(self.draws_at(1)["coefficients"].mean(axis=(0, 1)), labels, self._columns)

    def _mean_matrix(self, roots: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(np.einsum("dik,djk->ij", roots, roots) / len(roots), self._columns, self._columns)

    def covariance(self, day: Any = None) -> pd.DataFrame:
        """The posterior mean of the reduced-form shocks' covariance on `day`, by default the last."""
        return self._mean_matrix(self.roots_on(day))

    def correlation(self, day: Any = None) -> pd.DataFrame:
        """As `covariance`, for their correlation."""
        roots = self.roots_on(day)
        return self._mean_matrix(roots / np.linalg.norm(roots, axis=2, keepdims=True))

    def volatility(self, name: Any = None) -> pd.DataFrame:
        """Each reduced-form shock's posterior mean standard deviation by date; or one series', with its band."""
        _, inverses, h = self.with_paths
        index = self.data.y.index[self.lags :]
        sds = np.sqrt(inverses**2 @ np.exp(h.astype(float)))
        return (
            pd.DataFrame(sds.mean(axis=0).T, index, self._columns)
            if name is None
            else bands(sds[:, self.place_of(name)], index)
        )

    @cached_property
    def largest_roots(self) -> np.ndarray:
        """For the draws of `with_paths`."""
        return largest_roots(self.with_paths[0]["coefficients"], self.lags)

    @property
    def explosive_share(self) -> float:
        """The share of draws whose companion matrix has a root outside the unit circle.

        Quantiles count them all. A mean leaves out those that have run away.
        """
        return float(np.mean(self.largest_roots > 1))

    def scalar_draws(self) -> dict[str, np.ndarray]:
        """The identified parameters, and then the last day's log standard deviations and correlations."""
        assert self.ends is not None
        own = _last_day(self.model, self.data, self.draws_at(self.thin)["impact"], self.ends)
        return {**super().scalar_draws(), **{name: values for name, values in own.items() if np.ptp(values)}}

    def _model_doubts(self) -> list[str]:
        _, inverses, h = self.with_paths
        # The smallest direction of a day's covariance may be one that no single series shows.
        sds = np.sqrt(1 / (np.linalg.inv(inverses).swapaxes(1, 2) ** 2 @ np.exp(-h.astype(float)))).mean(
            axis=0
        )
        shares = sds / np.quantile(sds, 0.75, axis=1, keepdims=True)
        return [
            f"the volatility of {name}, given the other series, falls to {own.min():.1%} of its usual size at "
            f"{label(self.data.y.index, self.lags + int(own.argmin()))}, as a rate's does at its lower bound. Those "
            "periods then dominate its equation. Mark them with NaN, or use a shadow rate"
            for name, own in zip(self._columns, shares, strict=True)
            if own.min() < _COLLAPSED
        ]

    def __repr__(self) -> str:
        first_lags = np.diag(self.coefficients().iloc[1 : 1 + len(self._columns)])
        table = pd.DataFrame({"own first lag": first_lags, "last volatility": self.volatility().iloc[-1]})
        return self._shown(table).replace(
            "\n\n", f"; {self.explosive_share:.1%} of the draws are explosive\n\n", 1
        )
