"""The sampler for a likelihood that only a particle filter can estimate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from svjax.data.series import Data
from svjax.exceptions import check_count
from svjax.models.base import Model
from svjax.samplers.base import Sampler
from svjax_kernels.capabilities import HasEstimate
from svjax_kernels.warmup.base import WarmUp

# The sd of the log likelihood's estimate that costs least for each effective draw (Doucet and others, 2015).
_BEST_NOISE = 1.2
_MOST_NOISE = 2.0


@dataclass(frozen=True, kw_only=True)
class ParticleMH(Sampler):
    """Particle marginal Metropolis-Hastings, for a `Custom` model of a `statespace.Nonlinear`.

    Args:
        particles: in each filter. Any number gives exact draws, but with too few the chains stick. The printed fit
            says how many would be most efficient.
    """

    particles: int = 250

    name: ClassVar = "particle"
    default_warmup: ClassVar = 750
    default_draws: ClassVar = 2000
    wanted_ess: ClassVar = 400

    def __post_init__(self) -> None:
        check_count("particles", self.particles, 2)

    def refusal(self, model: Model, data: Data) -> str | None:
        return None if isinstance(model.process, HasEstimate) else repr(model)

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        from svjax_kernels.warmup.particle import ParticleWarmUp

        return ParticleWarmUp(self.particles)

    def remark(self, stats: Mapping[str, np.ndarray]) -> str:
        """The estimate's variance falls as the reciprocal of the number of particles."""
        if not (noise := float(stats["likelihood_noise"].mean())):
            return "with no warm-up, the noise of its log likelihood was not measured"
        best = 10 * math.ceil(self.particles * (noise / _BEST_NOISE) ** 2 / 10)
        return (
            f"with {self.particles:,} particles the log likelihood has an sd of {noise:.2g}, so about {best:,} would "
            "be most efficient"
        )

    def doubts(self, stats: Mapping[str, np.ndarray]) -> list[str]:
        if not stats or stats["likelihood_noise"].mean() <= _MOST_NOISE:
            return []
        return [
            f"{self.remark(stats)}. The chains stick on lucky estimates; pass sampler=ParticleMH(particles=...)"
        ]
