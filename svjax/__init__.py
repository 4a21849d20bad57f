"""Exact, fast Bayesian volatility models on JAX."""

import lazy_loader as _lazy_loader

from svjax.runtime.process import collector_paused as _collector_paused

# __init__.pyi lists the names. They load on first use, so that `import svjax` and `svjax --help` do not wait for JAX.
_load, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
__getattr__ = _collector_paused()(_load)
