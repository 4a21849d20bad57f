"""What every kind of fit can do. Each method imports what it needs, so that a fit does not wait for xarray."""

from collections.abc import Sequence
from dataclasses import fields, replace
from os import PathLike
from typing import Any, Self

from svjax.exceptions import InputError, check_flag, warn_all
from svjax.results.posterior import Posterior
from svjax.runtime.devices import Device


class BaseFit(Posterior):
    """What `fit` and `load` return, for one series or several: the draws, their summary and doubts, and `save`."""

    def with_warnings(self, but: Sequence[str] = ()) -> Self:
        warn_all(doubt for doubt in self.doubts() if doubt not in but)
        return self

    def update(
        self,
        new_y: Any,
        *,
        x: Any = None,
        w: Any = None,
        measured: Any = None,
        draws: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
        device: Device = "auto",
    ) -> Self:
        """A new fit with the days of `new_y` appended. It is exact, and short: it sets out from this posterior, and
        by default stops at 400 effective draws. Factor SV only reweights the draws it has, while enough of them count.

        `new_y` may repeat days that the fit has, as a refreshed file does, if their values agree. It may
        fill in a value that was missing.
        """
        from svjax.api.runs.update import update

        longer = update(self, new_y, draws, seed, progress, device, x=x, w=w, measured=measured)
        longer = type(self)(**{field.name: getattr(longer, field.name) for field in fields(longer)})
        longer = replace(longer, loaded_from=self.loaded_from)
        return longer.with_warnings(but=longer.data.doubts)

    def to_arviz(self, *, predictive: bool = False, draws: int | None = None) -> Any:
        """The draws as ArviZ's own container: `InferenceData` before ArviZ 1, and a `DataTree` since.

        Args:
            predictive: add the groups `log_likelihood` and `posterior_predictive`, which docs/workflow.md defines.
            draws: with those, the most draws to keep. By default 4,000, or 1,000 where each costs a filter.
        """
        from svjax.api.runs.predictive import to_predictive_arviz
        from svjax.results.storage import arviz_groups, as_arviz

        if check_flag("predictive", predictive):
            return to_predictive_arviz(self.with_warnings(), draws)
        if draws is not None:
            raise InputError("to_arviz would ignore draws without predictive=True")
        return as_arviz(arviz_groups(self))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a netCDF file that `svjax.load` and ArviZ can read. A failed write leaves `path` as it was.

        A fit that came from `path` does not replace days that another update has saved there since.
        """
        from svjax.results.storage import save

        save(self, path)

    def _repr_html_(self) -> str:
        from svjax.report.notebook import card

        return card(self._heading(), self.summary(), self.doubts())
