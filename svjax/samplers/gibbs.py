"""The single-move and multi-move samplers, which have nothing to tune."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from svjax.data.series import Data
from svjax.engine.runner import Runner
from svjax.exceptions import InputError, check_count
from svjax.models.base import Model
from svjax.models.sv import SV
from svjax.runtime.precision import make_key
from svjax.samplers.base import Sampler
from svjax_kernels.samplers import multi_move, single_move
from svjax_kernels.samplers.chain import Kernel
from svjax_kernels.samplers.gibbs import GibbsState, dispersed_start
from svjax_kernels.samplers.sv_target import SVTarget

_DAYS_PER_KNOT = 40


def unsupported_part(model: Model, data: Data, supported: set[str]) -> str | None:
    """`supported` holds whole options, such as "errors='t'", or the names of those that may take any value."""
    assert isinstance(model, SV)
    parts = [f"{name}={value!r}" for name, value in model.chosen_options().items()] + list(data.extras)
    return next((part for part in parts if not {part, part.partition("=")[0]} & supported), None)


def starting_key(runner: Runner, chain: int, stream: int = 0) -> Array:
    return make_key(int(runner.generator(chain).integers(2**63, size=2)[stream]))


def starting_points(
    runner: Runner, model: Model, data: Data, chains: int
) -> tuple[SVTarget, Any, list[GibbsState]]:
    """The posterior, typical parameters, and a dispersed start for each chain."""
    # No padding: days past the end would tie the parameters to a path that no data hold in place.
    target, anchor = jax.device_put((model.target(data, data.days), runner.starting_values(model, data)))
    states = [
        runner.clock.call(dispersed_start, target, starting_key(runner, chain), anchor)
        for chain in range(chains)
    ]
    return target, anchor, states


def typical_values(anchor: Any, draws: dict[str, np.ndarray]) -> Any:
    """Medians. A lag polynomial takes a draw instead, since the median of stationary ones need not be so."""
    typical = {
        name: v[0, -1] if name in ("ar", "ma") else np.median(v, axis=(0, 1)) for name, v in draws.items()
    }
    return {**anchor, **typical}


@dataclass(frozen=True, kw_only=True)
class _GibbsSampler(Sampler):
    wanted_ess: ClassVar = 400

    @abstractmethod
    def kernel(self, target: SVTarget, anchor: Any, settling: bool) -> Kernel: ...

    def warm_up(
        self, runner: Runner, model: Model, data: Data, chains: int, warmup: int
    ) -> tuple[Kernel, list[Any]]:
        target, anchor, states = starting_points(runner, model, data, chains)
        # The tailored steps climb from the anchor, so it moves to where the chains have settled.
        for draws, settling in ((warmup // 4, True), (warmup - warmup // 4, False)):
            if draws:
                states, params, _, _ = runner.run(self.kernel(target, anchor, settling), states, draws)
                anchor = typical_values(
                    anchor, {name: values[:1, draws // 2 :] for name, values in params.items()}
                )
        return self.kernel(target, anchor, False), states


@dataclass(frozen=True, kw_only=True)
class SingleMove(_GibbsSampler):
    """Each h_t by accept-reject given its neighbours, and the parameters by Gibbs and MH steps."""

    name: ClassVar = "single-move"
    default_warmup: ClassVar = 5000
    default_draws: ClassVar = 25000

    def refusal(self, model: Model, data: Data) -> str | None:
        return unsupported_part(model, data, {"errors", "mean", "arma", "stationary", "x", "w"})

    def kernel(self, target: SVTarget, anchor: Any, settling: bool) -> Kernel:
        return single_move.SingleMove(target, anchor)


@dataclass(frozen=True, kw_only=True)
class MultiMove(_GibbsSampler):
    """Watanabe and Omori's block sampler.

    Args:
        knots: how many random knots cut the path into blocks. By default, one for every 40 days.
    """

    knots: int | None = None

    name: ClassVar = "multi-move"
    default_warmup: ClassVar = 1000
    default_draws: ClassVar = 10000

    def __post_init__(self) -> None:
        if self.knots is not None:
            check_count("knots", self.knots, 0)

    def refusal(self, model: Model, data: Data) -> str | None:
        if self.knots is not None and self.knots > data.days - 2:
            raise InputError(
                f"{self.knots} knots are too many for {data.days} days; the most is {data.days - 2}"
            )
        return unsupported_part(model, data, {"errors"})

    def kernel(self, target: SVTarget, anchor: Any, settling: bool) -> Kernel:
        knots = max(len(target.series.y) // _DAYS_PER_KNOT, 1) if self.knots is None else self.knots
        return multi_move.MultiMove(target, anchor, knots, settling=np.bool_(settling))
