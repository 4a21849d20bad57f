"""What every kind of fit can do. Each method imports what it needs, so that a fit does not wait for xarray."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, Self

from svjax.exceptions import warn_all
from svjax.results.posterior import Posterior


class Face(Posterior):
    def with_warnings(self, but: Sequence[str] = ()) -> Self:
        warn_all(doubt for doubt in self.doubts() if doubt not in but)
        return self

    def to_arviz(self) -> Any:
        """The draws as ArviZ's own container: `InferenceData` before ArviZ 1, and a `DataTree` since."""
        from svjax.results.storage import to_arviz

        return to_arviz(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a netCDF file that `svjax.load` and ArviZ can read. A failed write leaves `path` as it was."""
        from svjax.results.storage import save

        save(self, path)

    def _repr_html_(self) -> str:
        from svjax.report.notebook import card

        return card(self._heading(), self.summary(), self.doubts())
