"""Samplers with their options: `svjax.fit(model, y, sampler=Mixture(components=7))`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax.data.series import Data
from svjax.engine.samplers import NUTS, Sampler, Transport, has_gradient
from svjax.exceptions import InputError, check_choice, check_flag, check_number
from svjax.families.custom.particle_mh import ParticleMH
from svjax.families.garch.samplers import ARMH, GibbsHMC
from svjax.families.sv.samplers import Mixture, MultiMove, SingleMove
from svjax.families.var.gibbs import Gibbs
from svjax.models.base import Model
from svjax.runtime.precision import float64
from svjax.runtime.tracing import user_fingerprint
from svjax_kernels.adaptation.external import Algorithm, first_state
from svjax_kernels.adaptation.warm_up import WarmUp
from svjax_kernels.mcmc.targets import COORDINATES

__all__ = [
    "ARMH",
    "NUTS",
    "BlackJAX",
    "Gibbs",
    "GibbsHMC",
    "Mixture",
    "MultiMove",
    "ParticleMH",
    "Sampler",
    "SingleMove",
    "Transport",
]


# Any BlackJAX algorithm as a sampler.

_SHAPE = "build(log_density, step_size) must give a BlackJAX algorithm, with init and step"


class _TriedStep(NamedTuple):
    algorithm: Algorithm
    signature: str


_signatures: dict[tuple[str, float], str] = {}


def _one_step(algorithm: Algorithm, size: int, step_size: Array) -> tuple[Any, Array | None]:
    """The state and any acceptance rate, on a standard normal density."""

    def log_density(position: Array) -> Array:
        return -0.5 * jnp.sum(position**2)

    built = algorithm.of(log_density, size, step_size)
    key = jax.random.key(0)
    if not all(callable(getattr(built, name, None)) for name in ("init", "step")):
        raise InputError(f"{_SHAPE}, but it gave {type(built).__name__}")
    state, info = built.step(key, first_state(built, key, jnp.sin(jnp.arange(size, dtype=float))))
    if np.shape(getattr(state, "position", 0)) != (size,):
        raise InputError(f"{_SHAPE}, whose state has a position of the shape that init got")
    return state, getattr(info, "acceptance_rate", None)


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

    def _try(self, model: Model, data: Data) -> _TriedStep:
        target = model.target(data, data.days)
        algorithm = Algorithm(self.build)
        size = target.space.size + sum(int(np.prod(shape)) for shape in target.latent_shapes)
        if not size:
            raise InputError(f"{model} has nothing free to sample")
        step_size = np.float64(self.step_size)
        one_step = partial(_one_step, algorithm, size)
        known = user_fingerprint("build", one_step, step_size, advice=f": {_SHAPE}")
        with float64():
            if self.target_acceptance is not None and jax.eval_shape(one_step, step_size)[1] is None:
                raise InputError(
                    f"{self.name!r} reports no acceptance_rate to tune by; leave target_acceptance out"
                )
            if (known, self.step_size) not in _signatures:
                state, rate = jax.jit(one_step)(step_size)
                if not (np.isfinite(state.position).all() and np.isfinite(getattr(state, "logdensity", 0))):
                    raise InputError(
                        f"{self.name!r} has a NaN position or density after one step on a normal density"
                    )
                number = float(np.sum(np.asarray(state.position) ** 3)) + float(rate or 0)
                _signatures[known, self.step_size] = f"{number:.6g}"
        return _TriedStep(replace(algorithm, fingerprint=known), _signatures[known, self.step_size])

    def refusal(self, model: Model, data: Data) -> str | None:
        return None if has_gradient(model) and self._try(model, data) else repr(model)

    def code_fingerprint(self, model: Model, data: Data) -> list[str]:
        return [self._try(model, data).signature]

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        from svjax_kernels.adaptation.external import ExternalWarmUp

        return ExternalWarmUp(
            self._try(model, data).algorithm, self.coordinates, self.step_size, self.target_acceptance
        )

    def doubts(self, stats: Mapping[str, np.ndarray]) -> list[str]:
        if self.exact and ("energy_change" not in stats or "acceptance_rate" in stats):
            return []
        return [
            f"the sampler {self.name!r} is not exact, so its draws are biased by an amount that grows with the step "
            "size. svjax.compare_samplers shows whether that matters here"
        ]
