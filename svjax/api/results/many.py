"""The result of `svjax.fit_many`."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Self

import pandas as pd

from svjax.api.results.series import Fit
from svjax.exceptions import warn_all
from svjax.report.markup import card
from svjax.results.summary import format_table


class Fits(Mapping[Hashable, Fit]):
    """A `Fit` for each series, by its column's name.

    Attributes:
        failures: for each series that has no fit, the reason.
    """

    def __init__(self, fits: dict[Hashable, Fit], failures: dict[Hashable, str]) -> None:
        self._fits = fits
        self.failures = failures

    def __getitem__(self, name: Hashable) -> Fit:
        if name in self.failures:
            raise KeyError(f"{name!r} was not fitted: {self.failures[name]}")
        return self._fits[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def _stacked(self, tables: list[pd.DataFrame], inner: str | None) -> pd.DataFrame:
        names = pd.Index(list(self), tupleize_cols=False)
        return pd.concat(tables, keys=names, names=["series", inner])

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """`Fit.summary`, with a row for each series and parameter."""
        return self._stacked([fit.summary(level=level) for fit in self.values()], "parameter")

    def volatility(self) -> pd.DataFrame:
        """Each day's posterior mean volatility, with a column for each series."""
        return pd.DataFrame({name: fit.volatility()["mean"] for name, fit in self.items()})

    def doubts(self) -> list[str]:
        """The failures and each fit's doubts, with the series' names."""
        failed = [f"{name} was not fitted: {cause}" for name, cause in self.failures.items()]
        return failed + [f"{name}: {doubt}" for name, fit in self.items() for doubt in fit.doubts()]

    def with_warnings(self) -> Self:
        warn_all(self.doubts())
        return self

    def _heading(self) -> str:
        failed = "".join(f"\nfailed   {name}: {cause}" for name, cause in self.failures.items())
        return f"Fits of {next(iter(self.values())).model!r} to {len(self):,} series{failed}"

    def __repr__(self) -> str:
        return f"{self._heading()}\n\n{format_table(self.summary())}"

    def _repr_html_(self) -> str:
        return card(self._heading(), self.summary(), self.doubts())
