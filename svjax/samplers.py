"""Samplers with their options: `svjax.fit(model, y, sampler=Transport(target_acceptance=0.95))`."""

from svjax.inference.samplers.base import Sampler
from svjax.inference.samplers.transport import Transport

__all__ = ["Sampler", "Transport"]
