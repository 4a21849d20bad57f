"""Pure functions of keys and arrays, for your own `jit`, `grad`, `vmap` and `scan`. They work in the caller's
precision."""

from svjax.pure.densities import Target, log_likelihood, prior, simulator, target
from svjax.pure.sampling import sampler, sv_step

__all__ = ["Target", "log_likelihood", "prior", "sampler", "simulator", "sv_step", "target"]
