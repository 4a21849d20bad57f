"""Samplers with their options: `svjax.fit(model, y, sampler=Mixture(components=7))`."""

from svjax.samplers.base import Sampler
from svjax.samplers.external import BlackJAX
from svjax.samplers.garch import ARMH, GibbsHMC
from svjax.samplers.gibbs import Mixture, MultiMove, SingleMove
from svjax.samplers.gradient import NUTS, Transport
from svjax.samplers.particle import ParticleMH
from svjax.samplers.sweeps import Gibbs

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
