"""Matching a model with a sampler that can take it."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from svjax.data.series import Data
from svjax.exceptions import InputError, check_choice
from svjax.models.base import Model
from svjax.samplers import (
    ARMH,
    NUTS,
    Gibbs,
    GibbsHMC,
    Mixture,
    MultiMove,
    ParticleMH,
    Sampler,
    SingleMove,
    Transport,
)
from svjax_kernels.warmup.base import WarmUp

SAMPLERS: dict[str, type[Sampler]] = {
    cls.name: cls
    for cls in (Transport, NUTS, Gibbs, GibbsHMC, ParticleMH, ARMH, Mixture, MultiMove, SingleMove)
}


@dataclass(frozen=True, kw_only=True)
class SavedSampler(Sampler):
    """One whose code this svjax does not have. Where its fit must draw again, the model's default does."""

    name: str  # type: ignore[misc]
    saved: dict[str, Any]

    def options(self) -> dict[str, Any]:
        return dict(self.saved)

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        raise InputError(f"a saved fit holds no code of its sampler, {self.name!r}")


def saved_sampler(name: str, options: dict[str, Any]) -> Sampler:
    with suppress(KeyError, InputError):
        return SAMPLERS[name](**options)
    return SavedSampler(name=name, saved=options)


def _default(model: Model, data: Data, side_by_side: bool) -> Sampler:

    samplers = (SAMPLERS[name]() for name in (model.preferred_sampler(side_by_side), *SAMPLERS))
    return next(sampler for sampler in samplers if sampler.refusal(model, data) is None)


def choose_sampler(
    model: Model, data: Data, sampler: str | Sampler | None, side_by_side: bool = False
) -> Sampler:
    if sampler is None or isinstance(sampler, SavedSampler):
        return _default(model, data, side_by_side)
    if not isinstance(sampler, Sampler):
        if callable(sampler):
            raise InputError(
                "sampler is a class or a function; make a sampler of it, as in NUTS() or "
                "samplers.BlackJAX(blackjax.mala)"
            )
        check_choice("sampler", sampler, SAMPLERS)
        sampler = SAMPLERS[sampler]()
    if refusal := sampler.refusal(model, data):
        able = _default(model, data, False).name
        raise InputError(f"the {sampler.name!r} sampler cannot take {refusal}; sampler={able!r} can")
    return sampler
