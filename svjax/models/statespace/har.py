"""The heterogeneous autoregression of realised variance."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from svjax.data.labels import label
from svjax.data.series import MIN_OBSERVATIONS, Data
from svjax.exceptions import InputError
from svjax.models.inputs import Inputs
from svjax.models.parameters import Parameter
from svjax.models.statespace.ready import ReadyModel
from svjax.priors import Gamma, Normal
from svjax_kernels.densities.anchors import Anchor
from svjax_kernels.densities.scaling import Scaling
from svjax_kernels.processes.har import MEMORY, SPANS, HARProcess


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HAR(ReadyModel):
    """Corsi's (2009) regression of the log realised variance on the logs of its means over the last 1, 5 and 22 days.

    Fit it to the realised variance itself. Its parameters are `const`, `daily`, `weekly`, `monthly`, and the normal
    error's sd `sigma`. The likelihood is of the logarithm, given the first 22 values.

    Args:
        priors: a dict that replaces some default priors.
        fixed: values at which to hold parameters, by name.
    """

    least_days: ClassVar = MEMORY + MIN_OBSERVATIONS

    @property
    def process(self) -> HARProcess:
        return HARProcess()

    def preferred_sampler(self, side_by_side: bool) -> str:
        return "transport"

    def sentences(self) -> list[str]:
        return [
            "The log realised variance is regressed on the logs of its means over the last 1, 5 and 22 days."
        ]

    @property
    def inputs(self) -> Inputs:
        return Inputs("variance", is_conditional=True)

    def declare(self, data: Data | None) -> list[Parameter]:
        slopes = [Parameter(name, Normal(1 / 3, 1), 1 / 3) for name in SPANS]
        anchor = Anchor(lags=tuple(SPANS), level="log_size") if data and data.centres_regressions else None
        const = Parameter("const", Normal(0, 10), 0.0, anchor=anchor)
        return [const, *slopes, Parameter("sigma", Gamma(2, 2), 0.6, 0)]

    def constants(self, data: Data) -> dict[str, Any]:
        return {"log_size": np.log((data.priors_from or data).scale)} if data.centres_regressions else {}

    def constant_scalings(self) -> dict[str, Scaling]:
        return {"log_size": Scaling("size", logs=1)}

    def check_data(self, data: Data) -> None:
        if (bad := np.flatnonzero(data.y.to_numpy() <= 0)).size:
            raise InputError(
                f"HAR takes a realised variance, which is positive, but y is {data.y.iloc[bad[0]]:.3g} at "
                f"{label(data.y.index, bad[0])} ({bad.size} such days). Pass neither returns nor logs, and mark a day "
                "without trades as NaN"
            )
        if len(data.observed) < self.least_days:
            raise InputError(f"HAR needs at least {self.least_days} values, since its lags use up {MEMORY}")
