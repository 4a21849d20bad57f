"""Matching a model with a sampler that can take it."""

from svjax import samplers
from svjax.data.series import Data
from svjax.exceptions import InputError, check_choice
from svjax.models.base import Model
from svjax.samplers import Sampler

SAMPLERS: dict[str, type[Sampler]] = {
    cls.name: cls for cls in (getattr(samplers, name) for name in samplers.__all__) if cls is not Sampler
}


def choose_sampler(
    model: Model, data: Data, sampler: str | Sampler | None, side_by_side: bool = False
) -> Sampler:
    able = [name for name in model.samplers if SAMPLERS[name]().refusal(model, data) is None]
    if sampler is None:
        # Chains that run side by side would all wait for the deepest of their NUTS trees.
        return SAMPLERS["transport" if side_by_side and "transport" in able else able[0]]()
    if not isinstance(sampler, Sampler):
        check_choice("sampler", sampler, SAMPLERS)
        sampler = SAMPLERS[sampler]()
    refusal = sampler.refusal(model, data) if sampler.name in model.samplers else repr(model)
    if refusal:
        raise InputError(f"the {sampler.name!r} sampler cannot take {refusal}; sampler={able[0]!r} can")
    return sampler
