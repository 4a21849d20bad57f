"""What `fit` asks of a sampler, those that several families share, and the choice among them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from importlib import import_module
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from svjax.data.series import Data
from svjax.exceptions import CheckedOptions, InputError, check_choice, check_count, check_number
from svjax.models.base import Model
from svjax.runtime.devices import Cost
from svjax.runtime.writing import Plain
from svjax_kernels.adaptation.collapsed import CollapsedWarmUp
from svjax_kernels.adaptation.gradient import NUTSWarmUp, TransportWarmUp
from svjax_kernels.adaptation.warm_up import WarmUp
from svjax_kernels.capabilities import HasDynamics, HasFilter, HasPaths
from svjax_kernels.mcmc.transport import MAX_STEPS

SAMPLERS: dict[str, type[Sampler]] = {}
_MOST_COLLAPSED = 9  # parameters, beyond which a mixture learns the posterior too slowly
_MOST_UNRESOLVED = 0.02  # of the draws


@dataclass(frozen=True, kw_only=True)
class Sampler(metaclass=CheckedOptions):
    """The base of every sampler. To run your own, wrap it in `BlackJAX` or `Kernel`, as in docs/extending.md.

    A subclass of any sampler here may set another `name` and other defaults, and add `doubts` of its own. A saved
    fit keeps its sampler's name and options, and opens without its code.
    """

    name: ClassVar[str]
    default_warmup: ClassVar[int]
    default_draws: ClassVar[int]
    wanted_ess: ClassVar[int] = 1000  # a default run goes on until every parameter has these
    # Days past a series' end would tie a Gibbs sampler's parameters to a path that no data hold in place.
    takes_padding: ClassVar[bool] = True
    cost: ClassVar = Cost(190, 0, 80)  # by which device="auto" chooses
    cpu_batch: ClassVar[int | None] = None  # the chains side by side on a CPU, if not one

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("svjax.") and vars(cls).get("name") not in (None, "blackjax", "kernel"):
            SAMPLERS[cls.name] = cls

    def refusal(self, model: Model, data: Data) -> str | None:
        """The part or prior of the model that this sampler cannot take, if there is one."""
        return None

    @abstractmethod
    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        """The kernels' form of this sampler, for a run with at most `warmup` draws before the kept ones."""

    def options(self) -> Plain:
        """What a saved fit or a checkpoint keeps of it."""
        values = {option.name: getattr(self, option.name) for option in fields(self) if option.repr}
        return {
            name: value if isinstance(value, str | Real | None) else repr(value)
            for name, value in values.items()
        }

    def extra_numbers(self, model: Model, data: Data) -> int:
        """The most that it keeps in a draw beside the parameters."""
        return 0

    def code_fingerprint(self, model: Model, data: Data) -> list[str]:
        """Numbers by which a checkpoint knows the user's code again."""
        return []

    def doubts(self, stats: Mapping[str, np.ndarray]) -> list[str]:
        """Reasons not to trust a run with these `sample_stats`. They stay with the fit. A study has no stats."""
        return []

    def remark(self, stats: Mapping[str, np.ndarray]) -> str | None:
        return None


# The samplers that follow the gradient, in coordinates that make the posterior nearly N(0, I).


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


@dataclass(frozen=True, kw_only=True)
class Gibbs(Sampler):
    """For `FactorSV` and `VAR`: the coefficients by Gibbs steps, and each log variance by a transport move."""

    name: ClassVar = "gibbs"
    cost: ClassVar = Cost(660, 0, 400)
    default_warmup: ClassVar = 300
    default_draws: ClassVar = 1000
    wanted_ess: ClassVar = 400

    def refusal(self, model: Model, data: Data) -> str | None:
        return None if model.preferred_sampler(False) == self.name else repr(model)

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        from svjax_kernels.adaptation.sweeps import SweepWarmUp

        return SweepWarmUp()


@dataclass(frozen=True, kw_only=True)
class Collapsed(Sampler):
    """For switching SV and MS-GARCH: independent proposals for the parameters, with all else summed out."""

    name: ClassVar = "collapsed"
    cost: ClassVar = Cost(200, 15, 1200)
    default_warmup: ClassVar = 1500
    default_draws: ClassVar = 700
    wanted_ess: ClassVar = 400

    def refusal(self, model: Model, data: Data) -> str | None:
        if model.summed_form(data) is None:
            return repr(model) + " with w" * (data.w is not None)
        return None if 0 < model.space(data).size <= _MOST_COLLAPSED else "so many free parameters, or none"

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        kind = model.summed_form(data)
        assert kind is not None
        return CollapsedWarmUp(kind)

    def doubts(self, stats: Mapping[str, np.ndarray]) -> list[str]:
        if (share := np.mean(stats.get("unresolved", 0))) <= _MOST_UNRESOLVED:
            return []
        return [
            f'in {share:.0%} of the draws the grid was too coarse or too narrow for the path; try sampler="transport"'
        ]


# Matching a model with a sampler that can take it.


def sampler_class(name: str) -> type[Sampler]:
    if name not in SAMPLERS:
        import_module("svjax.samplers")  # it defines those of every family
    check_choice("sampler", name, SAMPLERS)
    return SAMPLERS[name]


@dataclass(frozen=True, kw_only=True)
class SavedSampler(Sampler):
    """One whose code this svjax does not have. Where its fit must draw again, the model's default does."""

    name: str  # type: ignore[misc]
    saved: dict[str, Any]

    def options(self) -> Plain:
        return dict(self.saved)

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        raise InputError(f"a saved fit holds no code of its sampler, {self.name!r}")


def saved_sampler(name: str, options: Plain) -> Sampler:
    with suppress(InputError):
        return sampler_class(name)(**options)
    return SavedSampler(name=name, saved=options)


def _default(model: Model, data: Data, vmapped: bool) -> Sampler:
    preferred = sampler_class(model.preferred_sampler(vmapped))()
    if not preferred.refusal(model, data):
        return preferred
    return Transport() if has_gradient(model) else sampler_class(model.preferred_sampler(True))()


def choose_sampler(
    model: Model, data: Data, sampler: str | Sampler | None, vmapped: bool = False, begun: str | None = None
) -> Sampler:
    """A run goes on with the sampler that it has `begun` with, which may be another device's or release's default."""
    if sampler is None and begun is not None:
        with suppress(InputError):  # the checkpoint is then of another run, and says how it differs
            return choose_sampler(model, data, begun)
    if sampler is None or isinstance(sampler, SavedSampler):
        sampler = _default(model, data, vmapped)
    if not isinstance(sampler, Sampler):
        if callable(sampler):
            raise InputError(
                "sampler is a class or a function; make a sampler of it, as in NUTS() or "
                "samplers.BlackJAX(blackjax.mala)"
            )
        sampler = sampler_class(sampler)()
    if refusal := sampler.refusal(model, data):
        able = _default(model, data, False).name
        raise InputError(f"the {sampler.name!r} sampler cannot take {refusal}; sampler={able!r} can")
    return sampler
