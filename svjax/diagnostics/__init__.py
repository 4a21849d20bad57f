"""Convergence and efficiency diagnostics for any `(chain, draw)` array."""

from svjax.diagnostics.ranks import ess_bulk, ess_tail, mcse, r_hat

__all__ = ["ess_bulk", "ess_tail", "mcse", "r_hat"]
