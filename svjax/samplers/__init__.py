"""Samplers with their options: `svjax.fit(model, y, sampler=Mixture(components=7))`."""

from svjax.samplers.base import Sampler
from svjax.samplers.garch import ARMH, GibbsHMC
from svjax.samplers.gibbs import MultiMove, SingleMove
from svjax.samplers.mixture import Mixture
from svjax.samplers.nuts import NUTS
from svjax.samplers.transport import Transport

__all__ = ["ARMH", "NUTS", "GibbsHMC", "Mixture", "MultiMove", "Sampler", "SingleMove", "Transport"]
