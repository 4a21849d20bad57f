"""The Gibbs sampler for models of many series."""

from dataclasses import dataclass
from typing import Any, ClassVar

from svjax.data.series import Data
from svjax.models.base import CanSweep, Model
from svjax.samplers.base import Sampler
from svjax_kernels.warmup.base import WarmUp


@dataclass(frozen=True, kw_only=True)
class Gibbs(Sampler):
    """For a VAR: the coefficients by Gibbs steps, and the paths by transport moves."""

    name: ClassVar = "gibbs"
    default_warmup: ClassVar = 300
    default_draws: ClassVar = 1000
    wanted_ess: ClassVar = 400

    def refusal(self, model: Model, data: Data) -> str | None:
        return model.sweep_refusal() if isinstance(model, CanSweep) else repr(model)

    def target(self, model: Model, data: Data, days: int) -> Any:
        assert isinstance(model, CanSweep)
        return model.sweep(data, days)

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        from svjax_kernels.warmup.sweeps import SweepWarmUp

        return SweepWarmUp()
