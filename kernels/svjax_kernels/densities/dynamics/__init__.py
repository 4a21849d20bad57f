"""Laws of motion for the log variance."""

from svjax_kernels.densities.dynamics.ar1 import AR1, RandomWalk, Unrestricted
from svjax_kernels.densities.dynamics.autoregression import Autoregression
from svjax_kernels.densities.dynamics.base import Dynamics, Factors, LevelSummary, Sites
from svjax_kernels.densities.dynamics.filtered import Filtered
from svjax_kernels.densities.dynamics.long_memory import LongMemory
from svjax_kernels.densities.dynamics.superposition import Superposition

__all__ = [
    "AR1",
    "Autoregression",
    "Dynamics",
    "Factors",
    "Filtered",
    "LevelSummary",
    "LongMemory",
    "RandomWalk",
    "Sites",
    "Superposition",
    "Unrestricted",
]
