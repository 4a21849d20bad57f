"""A trend with stochastic volatility."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from svjax.data.series import Data
from svjax.data.stale import find_stale
from svjax.models.inputs import Inputs
from svjax.models.parameters import Parameter, Values
from svjax.models.statespace.linear import step_size
from svjax.models.statespace.ready import ReadyModel
from svjax.priors import Gamma, InverseGamma, Squared
from svjax_kernels.densities.scaling import Scaling
from svjax_kernels.processes.trend import TrendProcess
from svjax_kernels.targets.paths import PathsTarget

_FIRST_VARIANCE = 10.0


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class UCSV(ReadyModel):
    """A random-walk trend seen with noise, where both shocks' log variances are random walks too.

    The model is Stock and Watson's (2007). Its parameters are the log variances' step sds, `sigma_noise` and
    `sigma_trend`. A simulation's `states` are the trend and those two log variances.

    Args:
        priors: "default", which follow the series' scale; "chan", for inflation in percent a year; or a dict that
            replaces some default priors.
        fixed: values at which to hold parameters, by name.
    """

    prior_sets: ClassVar = ("default", "chan")
    summary_paths: ClassVar = 4000  # its series are short, and its trend can be very uncertain

    @property
    def process(self) -> TrendProcess:
        return TrendProcess()

    @property
    def inputs(self) -> Inputs:
        return Inputs()

    @property
    def volatility_names(self) -> tuple[Any, ...]:
        return "noise", "trend"

    def state_names(self, data: Data) -> tuple[str, ...]:
        return ("trend",)

    def why_no_mle(self) -> str | None:
        return "its state is more than one number, so no grid gives its likelihood"

    def declare(self, data: Data | None) -> list[Parameter]:
        is_named = self._prior_set == "chan"
        prior = Squared(InverseGamma(3, 0.08)) if is_named else Gamma(4, 20)
        return [
            Parameter(f"sigma_{name}", prior, 0.2, 0, prior_follows=not is_named)
            for name in self.volatility_names
        ]

    def rivals(self, data: Data, usual: Values) -> list[dict[str, Any]]:
        """A turbulent spell can be put down to either shock."""
        return [{"sigma_noise": 0.4, "sigma_trend": 0.08}, {"sigma_noise": 0.08, "sigma_trend": 0.4}]

    def constants(self, data: Data) -> dict[str, Any]:
        """The means and variances of the three states on the day before the first."""
        own = data.priors_from or data
        numbers = (0.0, 0.0, _FIRST_VARIANCE)
        if self._prior_set != "chan":
            numbers = math.log(step_size(own) ** 2 / 3), own.observed.mean(), 100 * own.observed.var()
        names = "walk_start", "trend_start", "trend_variance"
        return {**dict(zip(names, numbers, strict=True)), "walk_variance": _FIRST_VARIANCE}

    def constant_scalings(self) -> dict[str, Scaling]:
        if self._prior_set == "chan":
            return {}
        return {
            "walk_start": Scaling("step", logs=2),
            "trend_start": Scaling(power=1, centred=True),
            "trend_variance": Scaling(power=2),
        }

    def data_doubts(self, data: Data) -> list[str]:
        doubts = []
        changes = data.y.dropna().diff().dropna()
        if (stale := find_stale(changes)).days.any():
            doubts.append(
                f"{stale.days.sum():,} of y's {len(changes):,} changes are one repeated value, as in a filled or "
                "interpolated series. Both volatilities collapse there; mark those values with NaN"
            )
        first = max(abs(data.observed[0]), abs(math.log(step_size(data) ** 2)))
        if self._prior_set == "chan" and (first > 5 * np.sqrt(_FIRST_VARIANCE) or step_size(data) < 0.03):
            doubts.append(
                f'priors="chan" is for inflation in percent a year, but y starts at {data.observed[0]:.3g} and moves '
                f"by about {step_size(data):.2g}; check its units, or use the default priors"
            )
        return doubts

    def target(self, data: Data, days: int) -> PathsTarget:
        return PathsTarget(self.process, self.space(data), self.series(data, days))
