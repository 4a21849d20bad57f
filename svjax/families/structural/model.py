"""The ready linear Gaussian models, and a trend with stochastic volatility. docs/statespace.md has their equations."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from svjax.data.labels import TableLike
from svjax.data.series import Data
from svjax.data.suspects import find_stale
from svjax.exceptions import check_choice, check_count, check_flag
from svjax.families.structural.process import (
    ARMAProcess,
    CycleSeasonalProcess,
    LinearProcess,
    LocalLevelProcess,
    PreliminaryFinalProcess,
    SVRegressionProcess,
    TimeVaryingProcess,
    TrendProcess,
)
from svjax.models import catalogue
from svjax.models.base import Inputs, Model
from svjax.models.catalogue import LIKE_MEAN, centring_constants, column_sizes, regression_parameters
from svjax.models.parameters import Numbers, Parameter, Values
from svjax.models.preparation import blank_data
from svjax.models.returns import check_orders
from svjax.priors import Beta, Gamma, InverseGamma, Normal, Squared
from svjax.runtime.precision import float64, make_key
from svjax.runtime.programs import Runner
from svjax_kernels.adaptation.templates import Scaling
from svjax_kernels.densities.space import Anchor
from svjax_kernels.mcmc.paths import PathsTarget
from svjax_kernels.mcmc.targets import Target
from svjax_kernels.pytrees import Method

# What the ready state-space models share.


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
        self,
        params: Mapping[str, ArrayLike],
        n: int | None = None,
        *,
        x: TableLike | None = None,
        seed: int = 0,
    ) -> StateSimulation:
        """Draw `n` days: by default one for each row of `x`, or else 1,000. A diffuse state starts at zero."""
        data = blank_data(self, n, x=x)
        with float64():
            arguments = make_key(seed), self.complete(params, data), self.series(data, data.days)
            return StateSimulation(
                *map(np.array, Runner().call(Method(self.process, "simulate"), *arguments))
            )


# The ready linear Gaussian models. docs/statespace.md has their equations.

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
    def process(self) -> LinearProcess:
        return LocalLevelProcess()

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
        linear = TimeVaryingProcess(self.constant)
        return SVRegressionProcess(linear) if self.errors == "sv" else linear

    @property
    def has_mean(self) -> bool:
        return self.constant

    @property
    def volatility_names(self) -> tuple[Hashable, ...]:
        return ("noise",) if self.errors == "sv" else ()

    def why_no_mle(self) -> str | None:
        return "no filter gives its likelihood exactly" if self.errors == "sv" else None

    def target(self, data: Data, days: int) -> Target:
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
        each = replace(each, start=each.start * stretch, unit=each.unit * stretch, prior_scale=stretch)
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
    def process(self) -> LinearProcess:
        return ARMAProcess()

    @property
    def has_mean(self) -> bool:
        return self.constant

    def constant_beside(self, regressors: str) -> str | None:
        return "const" if self.constant else None

    def state_names(self, data: Data) -> tuple[str, ...]:
        return ("deviation",)

    def constants(self, data: Data) -> Numbers:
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
    def process(self) -> LinearProcess:
        return CycleSeasonalProcess(self.period)

    def state_names(self, data: Data) -> tuple[str, ...]:
        return ("cycle", "season")

    def constants(self, data: Data) -> Numbers:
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
    def process(self) -> LinearProcess:
        return PreliminaryFinalProcess()

    @property
    def inputs(self) -> Inputs:
        return Inputs(optional=("x", "measured"), is_conditional=True)

    def state_names(self, data: Data) -> tuple[str, ...]:
        return ("final",)

    def constants(self, data: Data) -> Numbers:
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
    def volatility_names(self) -> tuple[Hashable, ...]:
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

    def starts(self, data: Data, usual: Values) -> Sequence[Numbers]:
        """A turbulent spell can be put down to either shock."""
        return [{"sigma_noise": 0.4, "sigma_trend": 0.08}, {"sigma_noise": 0.08, "sigma_trend": 0.4}]

    def constants(self, data: Data) -> Numbers:
        """The means and variances of the three states on the day before the first."""
        source = data.priors_from or data
        numbers = (0.0, 0.0, _FIRST_VARIANCE)
        if self._prior_set != "chan":
            numbers = (
                math.log(step_size(source) ** 2 / 3),
                source.observed.mean(),
                100 * source.observed.var(),
            )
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
