"""What `fit` asks of a sampler."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from svjax.data.series import Data
from svjax.engine.runner import Runner
from svjax.exceptions import CheckedOptions
from svjax.models.base import Model
from svjax_kernels.samplers.chain import Kernel


@dataclass(frozen=True, kw_only=True)
class Sampler(metaclass=CheckedOptions):
    name: ClassVar[str]
    default_warmup: ClassVar[int]
    default_draws: ClassVar[int]
    wanted_ess: ClassVar[int] = 1000  # a default run goes on until every parameter has these
    tunes: ClassVar[bool] = False  # whether the warm-up needs the pilot chains

    def refusal(self, model: Model, data: Data) -> str | None:
        """The part or prior of the model that this sampler cannot take, if there is one."""
        return None

    @abstractmethod
    def warm_up(
        self, runner: Runner, model: Model, data: Data, chains: int, warmup: int
    ) -> tuple[Kernel, list[Any]]:
        """A tuned kernel, and each chain's state after `warmup` draws."""
