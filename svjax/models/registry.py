"""The models that a saved fit may name."""

from svjax.models.base import Model
from svjax.models.sv import SV

MODELS: dict[str, type[Model]] = {cls.__name__: cls for cls in (SV,)}
