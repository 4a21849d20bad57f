"""The samplers that follow the gradient, in coordinates that make the posterior nearly N(0, I)."""

from dataclasses import dataclass
from typing import ClassVar

from svjax.data.series import Data
from svjax.exceptions import InputError, check_choice, check_count, check_number
from svjax.models.base import Model
from svjax.samplers.base import Sampler
from svjax_kernels.capabilities import HasDynamics, HasFilter, HasPaths
from svjax_kernels.samplers.transport import MAX_STEPS
from svjax_kernels.warmup.base import WarmUp
from svjax_kernels.warmup.gradient import NUTSWarmUp, TransportWarmUp


def has_gradient(model: Model) -> bool:
    return isinstance(model.process, HasFilter | HasPaths | HasDynamics)


@dataclass(frozen=True, kw_only=True)
class GradientSampler(Sampler):
    regimes: str = "summed"

    def __post_init__(self) -> None:
        check_choice("treatment of regimes", self.regimes, ("summed", "gibbs"))

    def refusal(self, model: Model, data: Data) -> str | None:
        if self.regimes == "gibbs" and model.chosen_options().get("dynamics") != "switching":
            raise InputError(f"{model} would ignore regimes='gibbs', which is for SV(dynamics='switching')")
        return None if has_gradient(model) else repr(model)


@dataclass(frozen=True, kw_only=True)
class Transport(GradientSampler):
    """HMC on the parameters and the path together, in coordinates that make them nearly N(0, I).

    Args:
        target_acceptance: the warm-up finds the fewest steps that reach this rate. Raise it if there
            are divergences.
        steps: gradients per draw, to override that search.
        regimes: in switching SV, "summed" out of the target, or drawn by "gibbs" steps between the moves.
    """

    target_acceptance: float = 0.85
    steps: int | None = None

    name: ClassVar = "transport"
    default_warmup: ClassVar = 300
    default_draws: ClassVar = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("target_acceptance", self.target_acceptance, 0, 1)
        if self.steps is not None:
            check_number("steps", check_count("steps", self.steps), 0, MAX_STEPS + 1)

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        return TransportWarmUp(self.target_acceptance, self.regimes == "gibbs", steps=self.steps)


@dataclass(frozen=True, kw_only=True)
class NUTS(GradientSampler):
    """BlackJAX's No-U-Turn sampler, with its leapfrog integrator, in the transport sampler's coordinates.

    Args:
        target_acceptance: the warm-up sets the step size for this rate. Raise it if there are divergences.
        max_depth: a draw takes at most 2**max_depth gradients.
        regimes: in switching SV, "summed" out of the target, or drawn by "gibbs" steps between the moves.
    """

    target_acceptance: float = 0.85
    max_depth: int = 10

    name: ClassVar = "nuts"
    default_warmup: ClassVar = 300
    default_draws: ClassVar = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("target_acceptance", self.target_acceptance, 0, 1)
        check_number("max_depth", check_count("max_depth", self.max_depth), 0, 21)

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        return NUTSWarmUp(self.target_acceptance, self.regimes == "gibbs", max_depth=self.max_depth)
