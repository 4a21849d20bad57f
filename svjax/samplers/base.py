"""What `fit` asks of a sampler."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from svjax.data.series import Data
from svjax.exceptions import CheckedOptions
from svjax.models.base import Model
from svjax_kernels.warmup.base import WarmUp


@dataclass(frozen=True, kw_only=True)
class Sampler(metaclass=CheckedOptions):
    name: ClassVar[str]
    default_warmup: ClassVar[int]
    default_draws: ClassVar[int]
    wanted_ess: ClassVar[int] = 1000  # a default run goes on until every parameter has these
    # Days past a series' end would tie a Gibbs sampler's parameters to a path that no data hold in place.
    takes_padding: ClassVar[bool] = True

    def refusal(self, model: Model, data: Data) -> str | None:
        """The part or prior of the model that this sampler cannot take, if there is one."""
        return None

    @abstractmethod
    def warm_up(self, model: Model, warmup: int) -> WarmUp:
        """The kernels' form of this sampler, for a run with at most `warmup` draws before the kept ones."""
