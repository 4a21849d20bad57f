"""Laws of motion for the log variance."""

from svjax_kernels.densities.dynamics.ar1 import AR1
from svjax_kernels.densities.dynamics.base import Dynamics, Factors, LevelSummary, Sites

__all__ = ["AR1", "Dynamics", "Factors", "LevelSummary", "Sites"]
