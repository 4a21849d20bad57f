"""The ready linear Gaussian models. docs/statespace.md has their equations."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from svjax.data.series import Data
from svjax.exceptions import check_choice, check_count, check_flag
from svjax.models import catalogue
from svjax.models.inputs import Inputs
from svjax.models.parameters import Parameter
from svjax.models.regression import LIKE_MEAN, centring_constants, column_sizes, regression_parameters
from svjax.models.returns import check_orders
from svjax.models.statespace.ready import ReadyModel
from svjax.priors import Beta, Gamma, Normal
from svjax_kernels.densities.anchors import Anchor
from svjax_kernels.densities.scaling import Scaling
from svjax_kernels.processes import structural
from svjax_kernels.processes.trend import SVRegressionProcess
from svjax_kernels.targets.paths import PathsTarget

_LONGEST_PERIOD = 366


def _variance(name: str, scale: float, share: float, measure: str = "spread") -> Parameter:
    """Its root has a prior that is flat at zero but for a factor of itself, and fades beyond `scale`."""
    return Parameter(
        name, Gamma(1, 1 / scale**2), share * scale**2, 0, unit=scale**2, scaling=Scaling(measure, 2)
    )


def step_size(data: Data | None) -> float:
    """The root mean square change."""
    changes = np.diff(data.observed) if data else np.zeros(0)
    return float(np.sqrt(np.mean(changes**2))) if changes.any() else 1.0


def _regression(data: Data | None, constant: bool = True) -> tuple[list[Parameter], float]:
    const, delta, spread = regression_parameters(data, constant)
    return [const] * constant + [delta] * (data is None or data.x is not None), spread


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LocalLevel(ReadyModel):
    """A random walk seen with noise: `var_obs` and `var_level`."""

    @property
    def process(self) -> structural.LinearProcess:
        return structural.LocalLevelProcess()

    @property
    def inputs(self) -> Inputs:
        return Inputs(is_conditional=True)

    def state_names(self, data: Data) -> tuple[str, ...]:
        return ("level",)

    def declare(self, data: Data | None) -> list[Parameter]:
        return [
            _variance("var_obs", step_size(data), 0.35, "step"),
            _variance("var_level", step_size(data), 0.3, "step"),
        ]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TimeVaryingRegression(ReadyModel):
    """A regression on `x` whose coefficients are random walks: `var_obs`, and `var_coef` for each.

    Args:
        constant: add a coefficient that multiplies 1.
        reverting: each coefficient is a stationary AR(1) about zero, with its own `phi_coef`.
        errors: "normal"; or "sv", for noise whose log variance is an AR(1) with `mu`, `phi` and `sigma`, in place
            of `var_obs`.
    """

    constant: bool = True
    reverting: bool = False
    errors: str = "normal"

    usual_starts: ClassVar = 3

    def __post_init__(self) -> None:
        check_flag("constant", self.constant)
        object.__setattr__(self, "reverting", check_flag("reverting", self.reverting))
        check_choice("errors", self.errors, ("normal", "sv"))
        super().__post_init__()

    @property
    def process(self) -> Any:
        linear = structural.TimeVaryingProcess(self.constant)
        return SVRegressionProcess(linear) if self.errors == "sv" else linear

    @property
    def has_mean(self) -> bool:
        return self.constant

    @property
    def volatility_names(self) -> tuple[Any, ...]:
        return ("noise",) if self.errors == "sv" else ()

    def why_no_mle(self) -> str | None:
        return "no filter gives its likelihood exactly" if self.errors == "sv" else None

    def target(self, data: Data, days: int) -> Any:
        if self.errors == "sv":
            return PathsTarget(self.process, self.space(data), self.series(data, days))
        return super().target(data, days)

    @property
    def inputs(self) -> Inputs:
        return Inputs(required=("x",), is_conditional=True)

    def constant_beside(self, regressors: str) -> str | None:
        return "the constant" if self.constant else None

    def state_names(self, data: Data | None) -> tuple[str, ...]:
        return ("const",) * self.constant + (() if data is None or data.x is None else tuple(data.x.columns))

    def declare(self, data: Data | None) -> list[Parameter]:
        spread = _regression(data, self.constant)[1]
        sizes = np.ones(int(self.constant))
        stretch = np.r_[sizes, [] if data is None or data.x is None else column_sizes(data.x)] ** -2
        each = _variance("var_coef", spread, 0.01)
        each = replace(each, start=each.start * stretch, unit=each.unit * stretch, stretch=stretch)
        noise = [_variance("var_obs", spread, 0.5)]
        labels = self.state_names(data)
        if self.errors == "sv":
            noise = catalogue.volatility_parameters(spread)[:3]
        reverting = (
            [Parameter("phi_coef", Beta(10, 1.5), 0.95, -1, 1, labels=labels)] if self.reverting else []
        )
        return [*noise, replace(each, labels=labels), *reverting]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ARMA(ReadyModel):
    """A regression with stationary ARMA errors, by the exact likelihood: `const`, `delta`, `ar`, `ma`, `var_shock`."""

    order: tuple[int, int] = (1, 0)
    constant: bool = True

    usual_starts: ClassVar = 5

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", check_orders("order", self.order))
        check_flag("constant", self.constant)
        super().__post_init__()

    @property
    def process(self) -> structural.LinearProcess:
        return structural.ARMAProcess()

    @property
    def has_mean(self) -> bool:
        return self.constant

    def constant_beside(self, regressors: str) -> str | None:
        return "const" if self.constant else None

    def state_names(self, data: Data) -> tuple[str, ...]:
        return ("deviation",)

    def constants(self, data: Data) -> dict[str, Any]:
        return centring_constants(data, "x", self.constant)

    def declare(self, data: Data | None) -> list[Parameter]:
        regression, spread = _regression(data, self.constant)
        lags = [
            catalogue.lag_polynomial(name, n) for name, n in zip(("ar", "ma"), self.order, strict=True) if n
        ]
        return [*regression, *lags, _variance("var_shock", spread, 0.7)]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CycleSeasonal(ReadyModel):
    """A constant, an AR(1) cycle that `x` drives, a season that repeats every `period` days, and noise."""

    period: int = 4

    usual_starts: ClassVar = 5

    def __post_init__(self) -> None:
        check_count("period", self.period, 2, _LONGEST_PERIOD)
        super().__post_init__()

    @property
    def process(self) -> structural.LinearProcess:
        return structural.CycleSeasonalProcess(self.period)

    def state_names(self, data: Data) -> tuple[str, ...]:
        return ("cycle", "season")

    def constants(self, data: Data) -> dict[str, Any]:
        return centring_constants(data, "x", True)

    def declare(self, data: Data | None) -> list[Parameter]:
        regression, spread = _regression(data)
        if regression[0].anchor:
            regression[0] = replace(regression[0], anchor=Anchor("delta", lags=("phi_cycle",)))
        persistences = [Parameter(f"phi_{name}", Beta(3, 1.5), 0.8, -1, 1) for name in ("cycle", "season")]
        return (
            regression
            + persistences
            + [_variance(f"var_{name}", spread, 0.1) for name in ("obs", "cycle", "season")]
        )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PreliminaryFinal(ReadyModel):
    """Preliminary figures `y` as noisy readings of final ones, which follow an AR(1) driven by `x`.

    Final figures that are already known go in `measured`, with NaN for the rest. Only they identify the
    loading `gamma`; without them it is 1.
    """

    usual_starts: ClassVar = 3

    @property
    def process(self) -> structural.LinearProcess:
        return structural.PreliminaryFinalProcess()

    @property
    def inputs(self) -> Inputs:
        return Inputs(optional=("x", "measured"), is_conditional=True)

    def state_names(self, data: Data) -> tuple[str, ...]:
        return ("final",)

    def constants(self, data: Data) -> dict[str, Any]:
        level = {"level": (data.priors_from or data).observed.mean()} if data.centres_regressions else {}
        return centring_constants(data, "x", True) | level

    def constant_scalings(self) -> dict[str, Scaling]:
        return {"level": LIKE_MEAN}

    def declare(self, data: Data | None) -> list[Parameter]:
        (const, *delta), _ = _regression(data)
        starts: list[Any] = [replace(p, start=0.2 * p.start) for p in (const, *delta)]
        if data and data.centres_regressions:
            anchor = Anchor("delta" if delta else None, lags=("phi",), level="level")
            prior = replace(const.prior, mean=0.0)  # type: ignore[type-var]
            starts[0] = replace(const, prior=prior, start=0.0, anchor=anchor, scaling=Scaling(power=1))
        loading = [Parameter("gamma", Normal(1, 1), 1.0)] * (data is None or data.measured is not None)
        variances = [_variance(name, step_size(data), 0.3, "step") for name in ("var_obs", "var_final")]
        return [*starts, Parameter("phi", Normal(0, 1), 0.8, unit=0.3), *loading, *variances]
