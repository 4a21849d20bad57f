"""What a saved fit keeps of a user's own model, so that it opens without the class."""

import json
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np

from svjax import priors
from svjax.data.series import Data
from svjax.exceptions import InputError
from svjax.models.base import MODELS, Model
from svjax.models.inputs import Inputs
from svjax.models.parameters import Parameter

_FACTS = ("name", "low", "high", "labels", "columns", "stretch", "shift", "lag_sign", "is_identified")


def outline_of(model: Model, data: Data) -> dict[str, Any]:
    """In JSON's own types, so that two can be compared."""
    if isinstance(model, SavedModel):
        return dict(model.outline)
    parameters = [
        {"prior": priors.to_plain(p.prior), **{fact: getattr(p, fact) for fact in _FACTS}}
        for p in model.free_parameters(data)
    ]
    outline = {
        "class": model.saved_name(),
        "text": repr(model),
        "kind": model.inputs.kind,
        "least_series": model.inputs.least_series,
        "parameters": parameters,
        "volatilities": model.volatility_names,
        "states": model.state_names(data),
    }
    return json.loads(json.dumps(outline, default=lambda array: array.tolist()))


def _parameter(plain: Mapping[str, Any]) -> Parameter:
    axes = {name: plain[name] and tuple(plain[name]) for name in ("labels", "columns")}
    arrays = {name: np.asarray(plain[name]) for name in ("stretch", "shift")}
    return Parameter(**{**plain, **axes, **arrays, "prior": priors.from_plain(plain["prior"]), "start": 0.0})


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SavedModel(Model):
    """It names the draws and gives their priors, but has no equations."""

    plain: Mapping[str, Any]
    outline: Mapping[str, Any]

    def declare(self, data: Data | None) -> list[Parameter]:
        return [_parameter(plain) for plain in self.outline["parameters"]]

    @property
    def process(self) -> NoReturn:
        raise InputError(
            f"a saved fit holds no code, and this needs that of {self}; load it with svjax.load(path, model=...)"
        )

    @property
    def inputs(self) -> Inputs:
        return Inputs(self.outline["kind"], least_series=self.outline["least_series"])

    @property
    def volatility_names(self) -> tuple[Hashable, ...]:
        return tuple(self.outline["volatilities"])

    def state_names(self, data: Data) -> tuple[str, ...]:
        return tuple(self.outline["states"])

    def to_plain(self) -> dict[str, Any]:
        return dict(self.plain)

    def __reduce__(self) -> tuple[object, ...]:
        return partial(SavedModel, plain=self.plain, outline=self.outline), ()

    def __repr__(self) -> str:
        return self.outline["text"]


def saved_model(plain: Mapping[str, Any], outline: Mapping[str, Any] | None, data: Data) -> Model:
    """A user's model has an `outline`. Its class serves only if it is defined, and still declares the same."""
    if outline is None:
        return MODELS[plain["class"]].from_plain(plain)
    with suppress(KeyError, TypeError, InputError):
        model = MODELS[outline["class"]].from_plain(plain)
        if outline_of(model, data) == outline:
            return model
    return SavedModel(plain=plain, outline=outline)
