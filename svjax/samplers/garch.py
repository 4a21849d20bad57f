"""The samplers that only the GARCH models use."""

from dataclasses import dataclass
from typing import ClassVar

from svjax.data.series import Data
from svjax.exceptions import InputError, check_count, check_number
from svjax.models.base import Model
from svjax.samplers.base import Sampler
from svjax_kernels.capabilities import HasRegimePath, HasVolatilities
from svjax_kernels.warmup.base import WarmUp

_MAX_K = 9


@dataclass(frozen=True, kw_only=True)
class GibbsHMC(Sampler):
    """For path-dependent MS-GARCH: exact O(T) updates of the regimes, and BlackJAX HMC for the parameters.

    Args:
        target_acceptance: the warm-up sets HMC's step size for this rate.
    """

    target_acceptance: float = 0.85

    name: ClassVar = "gibbs-hmc"
    default_warmup: ClassVar = 1000
    default_draws: ClassVar = 1500
    wanted_ess: ClassVar = 400

    def __post_init__(self) -> None:
        check_number("target_acceptance", self.target_acceptance, 0, 1)

    def refusal(self, model: Model, data: Data) -> str | None:
        return None if isinstance(model.process, HasRegimePath) else repr(model)

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        from svjax_kernels.warmup.garch import GibbsHMCWarmUp

        return GibbsHMCWarmUp(self.target_acceptance)


@dataclass(frozen=True, kw_only=True)
class ARMH(Sampler):
    """The MS-GARCH paper's sampler: accept-reject Metropolis-Hastings about the parameters' mode.

    Args:
        k: in the path-dependent form, regimes are drawn k + 1 days at a time. By default, 2.
    """

    k: int | None = None

    name: ClassVar = "ar-mh"
    default_warmup: ClassVar = 500
    default_draws: ClassVar = 2500
    wanted_ess: ClassVar = 400

    def __post_init__(self) -> None:
        if self.k is not None and check_count("k", self.k, 0) > _MAX_K:
            raise InputError(f"k must be at most {_MAX_K}, since each block has 2**(k + 1) paths to weigh")

    def refusal(self, model: Model, data: Data) -> str | None:
        if isinstance(model.process, HasRegimePath):
            return None
        if not (model.inputs.are_returns and isinstance(model.process, HasVolatilities)):
            return repr(model)
        if self.k is not None:
            raise InputError(f"{model} would ignore k: it has no path of regimes to draw")
        return None if model.free_parameters(data) else "a model with nothing free"

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        from svjax_kernels.warmup.garch import ARMHWarmUp, BlockGibbsWarmUp

        if not isinstance(model.process, HasRegimePath):
            return ARMHWarmUp()
        return BlockGibbsWarmUp(3 if self.k is None else self.k + 1)
