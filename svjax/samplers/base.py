"""What `fit` asks of a sampler."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from svjax.data.series import Data
from svjax.exceptions import CheckedOptions
from svjax.models.base import Model
from svjax_kernels.warmup.base import WarmUp

SAMPLERS: dict[str, type["Sampler"]] = {}


@dataclass(frozen=True, kw_only=True)
class Sampler(metaclass=CheckedOptions):
    """The base of every sampler. To run your own, wrap it in `BlackJAX`; docs/extending.md shows how.

    A subclass of any sampler here may set another `name` and other defaults, and add `doubts` of its own. A saved
    fit keeps its sampler's name and options, and opens without its code.
    """

    name: ClassVar[str]
    default_warmup: ClassVar[int]
    default_draws: ClassVar[int]
    wanted_ess: ClassVar[int] = 1000  # a default run goes on until every parameter has these
    # Days past a series' end would tie a Gibbs sampler's parameters to a path that no data hold in place.
    takes_padding: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("svjax.") and vars(cls).get("name") not in (None, "blackjax"):
            SAMPLERS[cls.name] = cls

    def refusal(self, model: Model, data: Data) -> str | None:
        """The part or prior of the model that this sampler cannot take, if there is one."""
        return None

    @abstractmethod
    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        """The kernels' form of this sampler, for a run with at most `warmup` draws before the kept ones."""

    def options(self) -> dict[str, Any]:
        """What a saved fit or a checkpoint keeps of it."""
        values = {own.name: getattr(self, own.name) for own in fields(self) if own.repr}
        return {
            name: value if isinstance(value, str | Real | None) else repr(value)
            for name, value in values.items()
        }

    def signatures(self, model: Model, data: Data) -> list[str]:
        """Numbers by which a checkpoint knows the user's code again."""
        return []

    def doubts(self, stats: Mapping[str, np.ndarray]) -> list[str]:
        """Reasons not to trust a run with these `sample_stats`. They stay with the fit. A study has no stats."""
        return []

    def remark(self, stats: Mapping[str, np.ndarray]) -> str | None:
        return None
