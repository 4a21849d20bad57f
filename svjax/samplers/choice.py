"""Matching a model with a sampler that can take it."""

from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from svjax.data.series import Data
from svjax.exceptions import InputError, check_choice
from svjax.models.base import Model
from svjax.samplers.base import SAMPLERS, Sampler
from svjax_kernels.warmup.base import WarmUp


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

    def options(self) -> dict[str, Any]:
        return dict(self.saved)

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        raise InputError(f"a saved fit holds no code of its sampler, {self.name!r}")


def saved_sampler(name: str, options: dict[str, Any]) -> Sampler:
    with suppress(InputError):
        return sampler_class(name)(**options)
    return SavedSampler(name=name, saved=options)


def choose_sampler(
    model: Model, data: Data, sampler: str | Sampler | None, side_by_side: bool = False
) -> Sampler:
    if sampler is None or isinstance(sampler, SavedSampler):
        sampler = model.preferred_sampler(side_by_side)
    if not isinstance(sampler, Sampler):
        if callable(sampler):
            raise InputError(
                "sampler is a class or a function; make a sampler of it, as in NUTS() or "
                "samplers.BlackJAX(blackjax.mala)"
            )
        sampler = sampler_class(sampler)()
    if refusal := sampler.refusal(model, data):
        able = model.preferred_sampler(False)
        raise InputError(f"the {sampler.name!r} sampler cannot take {refusal}; sampler={able!r} can")
    return sampler
