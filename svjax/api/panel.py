"""What the records of several series share: draws that go with their paths, and results by name and date."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from svjax.api.results import Fit
from svjax.data.labels import as_dates, label, named_quarter
from svjax.diagnostics.summaries import effective_share, spaced, tame_mean
from svjax.exceptions import InputError, check_choice
from svjax.models.parameters import Values
from svjax_kernels.mcmc.summaries import BANDS

_MOST_FOR_EVERY_PAIR = 12  # series; beyond that, each is checked with the next one alone


def pooled(values: Values) -> Values:
    return {name: draws.reshape(-1, *draws.shape[2:]) for name, draws in values.items()}


def bands(draws: np.ndarray, index: pd.Index, is_explosive: np.ndarray | bool = False) -> pd.DataFrame:
    """Of (draw, ...) values, with a row for each. The mean leaves out the explosive draws that have run away."""
    draws = draws.reshape(len(draws), -1)
    return pd.DataFrame(
        np.column_stack([tame_mean(draws, is_explosive), *np.quantile(draws, list(BANDS.values()), axis=0)]),
        index,
        ["mean", *BANDS],
    )


def last_day_scalars(
    names: tuple[str, ...], shared: np.ndarray, idiosyncratic: np.ndarray | float = 0.0
) -> dict[str, np.ndarray]:
    """The log sds and correlations of the covariances shared shared' + diag(own), as (chain, draw)."""
    sds = np.sqrt(np.sum(shared**2, axis=3) + idiosyncratic)
    count = len(names)
    pairs = (
        np.triu_indices(count, 1) if count <= _MOST_FOR_EVERY_PAIR else (range(count - 1), range(1, count))
    )
    scalars = {f"log_sd[{name}]": np.log(sds[..., place]) for place, name in enumerate(names)}
    for i, j in zip(*pairs, strict=True):
        scalars[f"correlation[{names[i]}, {names[j]}]"] = np.sum(
            shared[:, :, i] * shared[:, :, j], axis=2
        ) / (sds[..., i] * sds[..., j])
    return scalars


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelFit(Fit):
    """Its `paths` are (chain, draw, path, day), at every `path_thin`-th draw."""

    @property
    def _columns(self) -> pd.Index:
        return self.data.y.columns

    def _equally_likely(self, thin: int, kept: np.ndarray | None) -> tuple[Values, np.ndarray]:
        """Every parameter, and what was `kept` at each `thin`-th draw: pooled, and picked by any weights."""
        assert kept is not None
        params = pooled(self.draws_at(thin, len(kept)))
        rows = kept.reshape(-1, *kept.shape[2:])
        if (weights := self.weights) is None:
            return params, rows
        places = spaced(weights[: len(kept), thin - 1 :: thin], len(rows))
        return {name: values[places] for name, values in params.items()}, rows[places]

    def last_draws(self) -> tuple[Values, np.ndarray]:
        """Every parameter, and the last day's state, with the chains pooled."""
        return self._equally_likely(self.thin, self.last_state)

    def path_draws(self) -> tuple[Values, np.ndarray]:
        """As `last_draws`, for the fewer draws whose whole paths were kept."""
        return self._equally_likely(self.path_thin, self.paths)

    def row_of(self, day: Hashable) -> int:
        index = self.data.y.index
        dates = as_dates(self.data.y.index)
        if day is None:
            return len(index) - 1
        day = named_quarter(day)
        try:
            if dates is None or isinstance(day, int | np.integer):
                return int(index.get_loc(day)) if day in index else range(len(index))[cast(int, day)]
            moment = day.start_time if isinstance(day, pd.Period) else pd.Timestamp(day)
            if (moment := moment.tz_localize(dates.tz) if moment.tz is None else moment) in dates:
                return int(dates.get_loc(moment))
            # A quarter may be dated by any of its days.
            period = day if isinstance(day, pd.Period) else pd.Period(day)
            (row,) = np.flatnonzero(dates.tz_localize(None).to_period(period.freq) == period)
            return int(row)
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError(
                f"the fit has no day {day!r}; its days run from {label(index, 0)} to {label(index, -1)}"
            ) from None

    def place_of(self, name: Hashable) -> int:
        check_choice("series", str(name), self.data.names)
        return self.data.names.index(str(name))

    def _heading(self) -> str:
        return super()._heading().replace("\ndata     ", f"\ndata     {len(self._columns)} series of ", 1)

    def _shown(self, table: pd.DataFrame) -> str:
        worst = self.summary()
        mixing = f"R-hat at most {worst['r_hat'].max():.3f}; effective draws at least {worst['ess_bulk'].min():.0f}"
        if (weights := self.weights) is not None:
            mixing += f"; the weights leave the worth of {effective_share(weights) * weights.size:.0f}"
        return f"{self._heading()}\nmixing   {mixing}\n\n{table.round(3).to_string()}{self._footing()}"
