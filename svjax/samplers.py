"""Samplers with their options: `svjax.fit(model, y, sampler=Mixture(components=7))`."""

from svjax.inference.samplers.base import Sampler
from svjax.inference.samplers.garch import ARMH, GibbsHMC
from svjax.inference.samplers.gibbs import MultiMove, SingleMove
from svjax.inference.samplers.mixture import Mixture
from svjax.inference.samplers.nuts import NUTS
from svjax.inference.samplers.transport import Transport

__all__ = ["ARMH", "NUTS", "GibbsHMC", "Mixture", "MultiMove", "Sampler", "SingleMove", "Transport"]
