"""Samplers with their options: `svjax.fit(model, y, sampler=Mixture(components=7))`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax.data.series import Data
from svjax.engine.samplers import NUTS, Collapsed, Gibbs, Sampler, Transport, has_gradient
from svjax.exceptions import LIMITS, InputError, check_choice, check_count, check_flag, check_number
from svjax.families.custom.kernel import Kernel
from svjax.families.custom.particle_mh import ParticleMH
from svjax.families.garch.samplers import ARMH, GibbsHMC
from svjax.families.sv.samplers import Mixture, MultiMove, SingleMove
from svjax.models.base import Model
from svjax.runtime.precision import float64
from svjax.runtime.tracing import user_fingerprint
from svjax_kernels.adaptation.external import (
    Algorithm,
    CrossChainWarmUp,
    ExternalWarmUp,
    adapt_chees,
    adapt_meads,
    first_state,
    generalised_hmc,
    jittered_hmc,
)
from svjax_kernels.adaptation.warm_up import WarmUp
from svjax_kernels.mcmc.targets import COORDINATES
from svjax_kernels.pytrees import Params

__all__ = [
    "ARMH",
    "MEADS",
    "NUTS",
    "BlackJAX",
    "ChEES",
    "Collapsed",
    "Gibbs",
    "GibbsHMC",
    "Kernel",
    "Mixture",
    "MultiMove",
    "ParticleMH",
    "Sampler",
    "SingleMove",
    "Transport",
]


# Any BlackJAX algorithm as a sampler.

_SHAPE = "build(log_density, step_size) must give a BlackJAX algorithm, with init and step"


def _position_size(model: Model, data: Data) -> int:
    target = model.target(data, data.days)
    if not (size := target.space.size + sum(int(np.prod(shape)) for shape in target.latent_shapes)):
        raise InputError(f"{model} has nothing free to sample")
    return size


def _one_step(algorithm: Algorithm, size: int, step_size: Array) -> tuple[Array, Array, Array | None]:
    """The position, its log density and any acceptance rate, on a standard normal density."""

    def log_density(position: Array) -> Array:
        return -0.5 * jnp.sum(position**2)

    built = algorithm.of(log_density, size, step_size)
    key = jax.random.key(0)
    if not all(callable(getattr(built, name, None)) for name in ("init", "step")):
        raise InputError(f"{_SHAPE}, but it gave {type(built).__name__}")
    state, info = built.step(key, first_state(built, key, jnp.sin(jnp.arange(size, dtype=float))))
    if np.shape(getattr(state, "position", 0)) != (size,):
        raise InputError(f"{_SHAPE}, whose state has a position of the shape that init got")
    return state.position, getattr(state, "logdensity", jnp.zeros(())), getattr(info, "acceptance_rate", None)


_compiled_step = jax.jit(_one_step, static_argnums=(0, 1))


@dataclass(frozen=True)
class BlackJAX(Sampler):
    """Any MCMC algorithm with BlackJAX's `init` and `step`, on the whole engine. See docs/extending.md.

    Args:
        build: `(log_density, step_size)`, which gives the algorithm, as `blackjax.mala` does. A position is a flat
            array of `log_density.size` numbers.
        step_size: the first, or without a target the only one.
        target_acceptance: if given, the warm-up tunes the step size for this rate.
        name: for tables and saved fits.
        coordinates: "transport", in which the posterior is nearly N(0, I); or "centred" or "non-centred", each
            rescaled as a diagonal mass matrix would.
        exact: False for an algorithm with no accept step. The fit then carries a doubt.
    """

    build: Callable[..., Any] = field(repr=False)
    _: KW_ONLY
    step_size: float = 0.1
    target_acceptance: float | None = None
    name: str = "blackjax"  # type: ignore[misc]
    coordinates: str = "transport"
    exact: bool = True

    default_warmup: ClassVar = 500
    default_draws: ClassVar = 1000
    wanted_ess: ClassVar = 400
    takes_padding: ClassVar = False  # so that a position has the size that `pure.target` gives it

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise InputError(f"{_SHAPE}, but it is {self.build!r}")
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"name must be text, not {self.name!r}")
        check_choice("coordinates", self.coordinates, COORDINATES)
        object.__setattr__(self, "exact", check_flag("exact", self.exact))
        object.__setattr__(self, "step_size", check_number("step_size", self.step_size, 0))
        if self.target_acceptance is not None:
            rate = check_number("target_acceptance", self.target_acceptance, 0, 1)
            object.__setattr__(self, "target_acceptance", rate)

    def _try(self, model: Model, data: Data) -> tuple[Algorithm, str]:
        """And a number by which a checkpoint knows it again."""
        size = _position_size(model, data)
        step_size = np.float64(self.step_size)
        known = user_fingerprint(
            "build", partial(_one_step, Algorithm(self.build), size), step_size, advice=f": {_SHAPE}"
        )
        algorithm = Algorithm(self.build, known)
        with float64():
            position, log_density, rate = jax.device_get(_compiled_step(algorithm, size, step_size))
        if self.target_acceptance is not None and rate is None:
            raise InputError(
                f"{self.name!r} reports no acceptance_rate to tune by; leave target_acceptance out"
            )
        if not np.isfinite(position).all() or not np.isfinite(log_density):
            raise InputError(
                f"{self.name!r} has a NaN position or density after one step on a normal density"
            )
        return algorithm, f"{float(np.sum(position**3)) + float(rate or 0):.6g}"

    def refusal(self, model: Model, data: Data) -> str | None:
        return None if has_gradient(model) and self._try(model, data) else repr(model)

    def code_fingerprint(self, model: Model, data: Data) -> list[str]:
        return [self._try(model, data)[1]]

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:

        return ExternalWarmUp(
            self._try(model, data)[0], self.coordinates, self.step_size, self.target_acceptance
        )

    def doubts(self, stats: Mapping[str, np.ndarray]) -> list[str]:
        if self.exact and ("energy_change" not in stats or "acceptance_rate" in stats):
            return []
        return [
            f"the sampler {self.name!r} is not exact, so its draws are biased by an amount that grows with the step "
            "size. svjax.compare_samplers shows whether that matters here"
        ]


@dataclass(frozen=True, kw_only=True)
class _CrossChain(Sampler):
    ensemble: int = 64
    adaptation_steps: int = 200
    coordinates: str = "transport"
    default_warmup: ClassVar = 200
    default_draws: ClassVar = 1000
    wanted_ess: ClassVar = 400
    takes_padding: ClassVar = False

    def __post_init__(self) -> None:
        if check_count("ensemble", self.ensemble, 8, LIMITS["chains"]) % 4:
            raise InputError(f"ensemble must be a multiple of 4, not {self.ensemble}")
        check_count("adaptation_steps", self.adaptation_steps, 1, LIMITS["draws"])
        check_choice("coordinates", self.coordinates, COORDINATES)

    def refusal(self, model: Model, data: Data) -> str | None:
        return None if has_gradient(model) and _position_size(model, data) else repr(model)

    def _warm_up(self, build: Callable[..., object], adapt: Callable[..., Params]) -> WarmUp:
        algorithm = Algorithm(build, build.__name__)
        return CrossChainWarmUp(
            algorithm, self.coordinates, 1.0, None, adapt, self.ensemble, self.adaptation_steps
        )


@dataclass(frozen=True, kw_only=True)
class ChEES(_CrossChain):
    """HMC tuned by BlackJAX's ChEES (Hoffman, Radul and Sountsov 2021). All chains take the same number of steps.

    The tuning is found on an ensemble of its own. The fit's chains then start afresh, and `warmup` only lets them
    settle.

    Args:
        ensemble: how many chains adapt together.
        adaptation_steps: how many draws they take.
        coordinates: as in `BlackJAX`.
    """

    name: ClassVar = "chees"

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        return self._warm_up(jittered_hmc, adapt_chees)


@dataclass(frozen=True, kw_only=True)
class MEADS(_CrossChain):
    """Generalised HMC, one gradient a draw, tuned by BlackJAX's MEADS (Hoffman and Sountsov 2022).

    Its options are those of `ChEES`.
    """

    name: ClassVar = "meads"
    default_warmup: ClassVar = 500
    default_draws: ClassVar = 4000

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        return self._warm_up(generalised_hmc, adapt_meads)
