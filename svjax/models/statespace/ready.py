"""What the ready state-space models share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from svjax.models.base import Model
from svjax.models.inputs import Inputs
from svjax.models.preparation import blank_data
from svjax.runtime.precision import float64, make_key
from svjax.runtime.programs import Runner
from svjax_kernels.pytrees import Method


@dataclass(frozen=True, eq=False)
class StateSimulation:
    """Observations `y`, and the true `states` behind them: (day, state), or each day's regime."""

    y: np.ndarray
    states: np.ndarray


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ReadyModel(Model):
    @property
    def inputs(self) -> Inputs:
        return Inputs(optional=("x",), is_conditional=True)

    def sentences(self) -> list[str]:
        kind = (
            "shocks have stochastic volatility"
            if self.volatility_names
            else "likelihood comes from an exact filter"
        )
        return [f"{type(self).__name__} is a state-space model, whose {kind}."]

    def constant_beside(self, regressors: str) -> str | None:
        return "the constant"

    def padded_length(self, days: int) -> int:
        """These series are short and their filters dear, so padding would cost more than it spares."""
        return days

    def simulate(
        self, params: Mapping[str, Any], n: int | None = None, *, x: Any = None, seed: int = 0
    ) -> StateSimulation:
        """Draw `n` days: by default one for each row of `x`, or else 1,000. A diffuse state starts at zero."""
        data = blank_data(self, n, x=x)
        with float64():
            arguments = make_key(seed), self.complete(params, data), self.series(data, data.days)
            return StateSimulation(
                *map(np.array, Runner().call(Method(self.process, "simulate"), *arguments))
            )
