"""Convergence and efficiency diagnostics for any `(chain, draw)` array."""

from svjax.diagnostics.ranks import ess_bulk, ess_tail, mcse, r_hat
from svjax.diagnostics.joint import JointTest, joint_distribution_test

__all__ = ["JointTest", "ess_bulk", "ess_tail", "joint_distribution_test", "mcse", "r_hat"]
