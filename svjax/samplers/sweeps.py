"""The Gibbs sampler for models of many series."""

from dataclasses import dataclass
from typing import ClassVar

from svjax.data.series import Data
from svjax.models.base import Model
from svjax.samplers.base import Sampler
from svjax_kernels.processes.var import VARProcess
from svjax_kernels.warmup.base import WarmUp


@dataclass(frozen=True, kw_only=True)
class Gibbs(Sampler):
    """For a VAR: the coefficients by Gibbs steps, and the paths by transport moves."""

    name: ClassVar = "gibbs"
    default_warmup: ClassVar = 300
    default_draws: ClassVar = 1000
    wanted_ess: ClassVar = 400

    def refusal(self, model: Model, data: Data) -> str | None:
        return None if isinstance(model.process, VARProcess) else repr(model)

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        from svjax_kernels.warmup.sweeps import SweepWarmUp

        return SweepWarmUp()
