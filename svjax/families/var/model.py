"""Vector autoregressions with stochastic volatility."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from svjax.data.calendar import check_even_steps, slower_series_doubts
from svjax.data.extras import check_independent
from svjax.data.labels import label
from svjax.data.panel import check_not_collinear
from svjax.data.series import MIN_OBSERVATIONS, Data, check_informative
from svjax.engine.samplers import Gibbs
from svjax.exceptions import (
    LIMITS,
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_number,
    listed,
    suggestion,
)
from svjax.families.var.floors import find_floor
from svjax.families.var.gibbs import VARSweep
from svjax.families.var.identities import find_identity
from svjax.families.var.process import MOST_GAPS, VARProcess, VARSeries, last_covariance
from svjax.models import catalogue
from svjax.models.base import Inputs, Model
from svjax.models.catalogue import column_sizes
from svjax.models.parameters import Numbers, Parameter, Values
from svjax.priors import Beta, Gamma, InverseGamma, Normal, Prior, Squared, Truncated
from svjax_kernels.densities.errors import StudentTLaw
from svjax_kernels.densities.space import VAR_CONSTANTS

if TYPE_CHECKING:
    from svjax.families.var.fit import VARFit

_CHAN: dict[str, Prior] = {
    "kappa_own": Gamma(1, 25),
    "kappa_other": Gamma(1, 25),
    "mu": Normal(0, 10),
    "phi": Truncated(Normal(0.98, 0.05)),
    "sigma": Squared(InverseGamma(3, 0.2)),
}
# the second in robust standard deviations
_SCALE_LAGS = 4
_OUTLYING = 4.0
_LONG_STANDSTILL = 8  # periods
_GAPS_A_SHAPE = 48  # the windows of a backtest have a multiple of this, so that they share a program


def _filled(data: Data) -> np.ndarray:
    return data.y.reset_index(drop=True).interpolate(limit_direction="both").to_numpy()


def _lagged(y: np.ndarray, lags: int) -> np.ndarray:
    return np.column_stack(
        [np.ones(len(y) - lags), *(y[lags - lag : len(y) - lag] for lag in range(1, lags + 1))]
    )


@lru_cache(maxsize=4)
def _scales(data: Data, is_robust: bool) -> np.ndarray:
    """The root mean square residual of each series' own autoregression. A robust one is fitted without its outliers."""
    found = []
    for y in (column.dropna().to_numpy() for _, column in data.y.items()):
        lags = min(_SCALE_LAGS, len(y) // 5)
        design, y, kept = _lagged(y / y.std(), lags), y[lags:], np.ones(len(y) - lags, bool)
        for _ in range(3 if is_robust else 1):
            residuals = y - design @ np.linalg.lstsq(design[kept], y[kept])[0]
            limit = _OUTLYING * np.quantile(np.abs(residuals), 0.9) / 1.645 if is_robust else np.inf
            kept = np.abs(residuals) <= limit
        found.append(max(np.sqrt(np.mean(residuals.clip(-limit, limit) ** 2)), 1e-4 * y.std()))
    return np.array(found)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class VAR(Model):
    """y_t = Π'x_t + u_t and B u_t = e_t, where each element of e has a stochastic volatility. See docs/var.md.

    Args:
        lags: how many. The first so many rows are conditioned on.
        levels: the names of the series that are in levels, or True for all. Their first own lag has a prior mean of 1.
        impact: "triangular", in which the order of the columns matters, or "order-invariant".
        errors: "normal" or "t".
        outliers: let a rare shock be 2 to 20 times its usual size, so that it is not read as lasting volatility. It is
            the default, except with constant volatility or the "chan" priors.
        floor: lower bounds by series, as in `{"rate": 0.25}`, or None. "auto" finds them, but for the "chan" priors.
        volatility: "stochastic", or "constant" for a yardstick.
        priors: "default", which follow each series' scale; "chan"; or a dict that replaces some default priors.
        fixed: values at which to hold parameters, by name. One number holds every series' mu, phi or sigma.
    """

    lags: int = 4
    levels: bool | Sequence[Any] = False
    impact: str = "triangular"
    errors: str = "normal"
    volatility: str = "stochastic"
    outliers: bool | None = None
    floor: Mapping[Any, float] | str | None = "auto"

    prior_sets: ClassVar = ("default", "chan")
    is_padded_in_backtests: ClassVar = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "lags", check_count("lags", self.lags))
        check_choice("impact", self.impact, ("triangular", "order-invariant"))
        check_choice("errors", self.errors, ("normal", "t"))
        check_choice("volatility", self.volatility, ("stochastic", "constant"))
        if not isinstance(self.levels, bool):
            object.__setattr__(self, "levels", tuple(map(str, np.atleast_1d(self.levels))))  # type: ignore[arg-type]
        if self.volatility == "constant" and self.impact != "triangular":
            raise InputError(
                "VAR cannot combine impact='order-invariant' with constant volatility, which leaves B unidentified"
            )
        outliers = self._usual_outliers if self.outliers is None else check_flag("outliers", self.outliers)
        object.__setattr__(self, "outliers", outliers)
        object.__setattr__(self, "floor", self._checked_floor())
        super().__post_init__()
        for name in {"coefficients", "impact"} & set(self.replaced_priors):
            raise InputError(
                f"the prior of {name} is the Minnesota one; set the priors of its kappas, or fix them"
            )

    @property
    def _is_chans(self) -> bool:
        return "chan" in (self.priors, self._prior_set)

    @property
    def _usual_outliers(self) -> bool:
        return self.volatility == "stochastic" and not self._is_chans

    def _checked_floor(self) -> dict[str, float] | str | None:
        if isinstance(self.floor, Mapping | pd.Series):
            return {
                str(name): check_number(f"the floor of {name}", at) for name, at in self.floor.items()
            } or None
        if self.floor not in ("auto", None):
            raise InputError(
                f'floor must be "auto", None, or a dict such as {{"rate": 0.25}}, not {self.floor!r}'
            )
        return None if self._is_chans else self.floor

    def chosen_options(self) -> dict[str, object]:
        implied = {"outliers": self._usual_outliers, "floor": None if self._is_chans else "auto"}
        return {
            name: value for name, value in super().chosen_options().items() if implied.get(name, ()) != value
        }

    def settled(self, data: Data) -> Self:
        """Until a floor is found, each update looks for one."""
        if self.floor != "auto":
            return self
        found = {str(name): floor for name, y in data.y.items() if (floor := find_floor(y)) is not None}
        return replace(self, floor=found or "auto")

    def floors(self, data: Data) -> np.ndarray:
        """Of a settled model, for each series. It is -inf for one that has none."""
        named = self.floor if isinstance(self.floor, Mapping) else {}
        return np.array([named.get(name, -np.inf) for name in data.names])

    @property
    def process(self) -> VARProcess:
        return VARProcess(
            self.lags,
            self.impact == "triangular",
            self.errors == "t",
            self.volatility == "constant",
            bool(self.outliers),
        )

    @property
    def inputs(self) -> Inputs:
        return Inputs(least_series=2, most_series=math.inf, optional=("x",), is_conditional=True)

    @property
    def fit_class(self) -> type[VARFit]:
        from svjax.families.var.fit import VARFit

        return VARFit

    def preferred_sampler(self, vmapped: bool) -> str:
        return Gibbs.name

    def monitored(self, data: Data, draws: Values, ends: np.ndarray | None, thin: int) -> Values:
        assert ends is not None
        identified = {p.name: draws[p.name] for p in self.free_parameters(data) if p.is_identified}
        if "impact" not in draws:
            return identified
        return identified | last_covariance(self, data, draws["impact"][:, thin - 1 :: thin], ends)

    def sentences(self) -> list[str]:
        shocks = f"{'normal' if self.errors == 'normal' else 'Student t'} shocks whose volatility is {self.volatility}"
        return [
            f"Each series is regressed on the last {self.lags} values of them all, under a Minnesota prior, with "
            f"{shocks}{', and rare outliers' * bool(self.outliers)}."
        ]

    def constant_beside(self, regressors: str) -> str:
        return "the constant"

    def log_variances(self, data: Data) -> int:
        return len(data.names)

    def padded_length(self, days: int) -> int:
        return days

    def why_no_mle(self) -> str:
        return "no filter gives its likelihood exactly"

    def scales(self, data: Data) -> np.ndarray:
        return _scales(data, self._prior_set != "chan")

    def _design(self, data: Data) -> np.ndarray:
        x = np.zeros((data.days, 0)) if data.x is None else data.x.to_numpy(float)
        return np.column_stack([_lagged(_filled(data), self.lags), x[self.lags :]])

    def _is_centred(self, data: Data) -> bool:
        return data.centres_regressions and self._prior_set != "chan"

    def constants(self, data: Data) -> Numbers:
        if not self._is_centred(data):
            return {"scales": self.scales(data)}
        return {"scales": self.scales(data), "design_means": np.r_[0, self._design(data)[:, 1:].mean(axis=0)]}

    def _coefficients(self, data: Data) -> Parameter:
        """The constant's prior is that of the series' mean, where the lags and x are at theirs. The start is a ridge
        regression."""
        names = data.names
        scales = self.scales(data)
        y = _filled(data)
        x = pd.DataFrame(index=data.y.index) if data.x is None else data.x
        lags = [f"{name} lag {lag}" for lag in range(1, self.lags + 1) for name in names]
        design_means = self.constants(data).get("design_means", np.zeros(1 + len(lags) + x.shape[1]))
        y_means = y.mean(axis=0) * self._is_centred(data)
        sizes = 10 * column_sizes(y - y_means)
        widths = np.vstack(
            [
                np.full(len(names), 10.0) if self._prior_set == "chan" else sizes,
                *(scales / scales[:, None] / lag for lag in range(1, self.lags + 1)),
                sizes / column_sizes(x.to_numpy(float) - np.asarray(design_means)[1 + len(lags) :])[:, None],
            ]
        )
        means = np.zeros_like(widths)
        means[0] = y_means
        means[1 : 1 + len(names)] = np.diag(
            [self.levels is True or name in (self.levels or ()) for name in names]
        )  # type: ignore[operator]

        def ridge() -> np.ndarray:
            design = self._design(data) - design_means
            start = means.copy()
            for place, column in enumerate(widths.T * 0.2):
                scaled = design * column / scales[place]
                misfit = (y[self.lags :, place] - design @ means[:, place]) / scales[place]
                start[:, place] += column * np.linalg.solve(
                    scaled.T @ scaled + np.eye(len(column)), scaled.T @ misfit
                )
            return start

        labels = ("const", *lags, *map(str, x.columns))
        return Parameter(
            "coefficients",
            Normal(0, 1),
            ridge,
            labels=labels,
            columns=names,
            prior_scale=widths,
            prior_loc=means,
            anchor=VAR_CONSTANTS if self._is_centred(data) else None,
            shrunk_by="a kappa, for a lag",
        )

    def _impact(self, data: Data) -> Parameter:
        names = data.names
        scales = self.scales(data)
        shared: dict[str, Any] = {"shrunk_by": "kappa_impact"}
        if self.impact == "triangular":
            rows, columns = np.tril_indices(len(names), -1)
            labels = tuple(
                f"{names[row]}, {names[column]}" for row, column in zip(rows, columns, strict=True)
            )
            return Parameter(
                "impact",
                Normal(0, 1),
                0.0,
                labels=labels,
                prior_scale=scales[rows] / scales[columns],
                **shared,
            )
        shocks = self.shock_names(data)
        widths = np.tile(1 / scales, (len(names), 1))
        return Parameter(
            "impact",
            Normal(0, 1),
            np.diag(1 / scales),
            labels=shocks,
            columns=names,
            prior_scale=widths,
            is_identified=False,
            **shared,
        )

    def shock_names(self, data: Data) -> tuple[str, ...]:
        return (
            data.names
            if self.impact == "triangular"
            else tuple(f"shock {number + 1}" for number in range(len(data.names)))
        )

    def declare(self, data: Data | None) -> list[Parameter]:
        data = data or Data(pd.DataFrame(np.random.default_rng(0).normal(size=(50 + self.lags, 2))))
        is_triangular = self.impact == "triangular"
        level = 2 * np.log(self.scales(data))
        by_shock: dict[str, Any] = {
            "labels": self.shock_names(data),
            "takes_one_for_all": True,
            "is_identified": is_triangular,
        }
        parameters = [
            self._coefficients(data),
            self._impact(data),
            Parameter("kappa_own", Gamma(1, 5), 0.1, 0),
            Parameter("kappa_other", Gamma(1, 25), 0.01, 0),
            Parameter("kappa_impact", Gamma(1, 1), 0.3, 0),
            *[Parameter("mu", Normal(0, 3), level - 0.5, prior_loc=level, **by_shock)] * is_triangular,
        ]
        if self.volatility == "stochastic":
            parameters += [
                Parameter("phi", Beta(20, 1.5), 0.9, -1, 1, **by_shock),
                Parameter("sigma", Gamma(2, 6), 0.3, 0, **by_shock),
            ]
        if self.outliers:
            parameters.append(Parameter("outlier_chance", Beta(1.5, 75), 0.02, 0, 1, **by_shock))
            parameters.append(Parameter("upheaval_chance", Beta(1.5, 300), 0.005, 0, 1))
        parameters += catalogue.shared_parameters(StudentTLaw())[:1] * (self.errors == "t")
        named = _CHAN if self._prior_set == "chan" else {}
        return [p.with_prior(named[p.name]) if p.name in named else p for p in parameters]

    def every_parameter(self, data: Data | None) -> list[Parameter]:
        """A kappa whose coefficients are fixed has nothing to shrink."""
        idle = {"kappa_own": "coefficients", "kappa_other": "coefficients", "kappa_impact": "impact"}
        return [p for p in super().every_parameter(data) if idle.get(p.name) not in self.fixed_values]

    def check_frame(self, y: pd.DataFrame) -> None:
        names = list(map(str, y.columns))
        if len(names) < 2:
            raise InputError("a VAR needs two or more series; for one, use svjax.SV(arma=(p, 0))")
        if len(y) < (least := self.lags + max(2 * MIN_OBSERVATIONS, 2 * self.lags)):
            raise InputError(f"{len(y)} rows are too few for {self.lags} lags; at least {least} are needed")
        coefficients = len(names) * (1 + self.lags * len(names))
        check_count("the number of coefficients", coefficients, most=LIMITS["coefficients"])
        for option, given in {"levels": self.levels, "floor": self.floor}.items():
            for name in given if isinstance(given, tuple | Mapping) else ():
                if name not in names:
                    raise InputError(
                        f"{option} names {name!r}, but the series are {listed(names)}{suggestion(name, names)}"
                    )
        for name, floor in self.floor.items() if isinstance(self.floor, Mapping) else ():
            if (y.iloc[:, names.index(name)] > floor).sum() < MIN_OBSERVATIONS:
                raise InputError(
                    f"{name!r} has fewer than {MIN_OBSERVATIONS} values above its floor of {floor:g}"
                )
        for name, column in y.items():
            try:
                check_informative(column)
            except InputError as error:
                raise InputError(f"in column {name!r}, {error}") from None
        if (gaps := y.isna().to_numpy().sum()) > MOST_GAPS:
            raise InputError(
                f"{gaps:,} cells are missing, and at most {MOST_GAPS:,} can be drawn; start later, or drop a series"
            )
        check_even_steps(y.index)
        if (identity := find_identity(y, self.lags)) and identity.is_exact:
            raise InputError(str(identity))
        check_not_collinear(y)

    def check_data(self, data: Data) -> None:
        if data.y.ndim == 2 and data.x is not None:
            check_independent(data.x, data.y.iloc[:, 0].fillna(0), "x", self.constant_beside("x"))

    def data_doubts(self, data: Data) -> list[str]:
        doubts = slower_series_doubts(data)
        if identity := find_identity(data.y, self.lags):
            doubts.append(str(identity))
        floors = self.settled(data).floors(data)
        for name, y in data.y.where(data.y > floors).items():
            runs = y.groupby((y.diff() != 0).cumsum().to_numpy()).transform("size").to_numpy()
            if runs.max() >= _LONG_STANDSTILL:
                doubts.append(
                    f"{name} stands at {y.iloc[runs.argmax()]:g} for {runs.max()} periods from "
                    f"{label(y.index, int(runs.argmax()))}. Its volatility collapses there, and those periods then "
                    "dominate its equation. If it is a lower bound, name it in floor=; or else mark them with NaN"
                )
        return doubts

    def series(self, data: Data, days: int) -> VARSeries:  # type: ignore[override]
        floors = self.floors(data)
        is_censored = (data.y.to_numpy() <= floors) & (np.arange(data.days) >= self.lags)[:, None]
        gaps = np.argwhere(data.y.isna().to_numpy() | is_censored)
        # A shadow rate that set out flat would start its volatility in a collapse.
        depths = self.scales(data) * (1 + np.cos(2 * np.arange(data.days)))[:, None] / 2
        y = np.where(is_censored, floors - depths, _filled(data))
        x = np.zeros((data.days, 0)) if data.x is None else data.x.to_numpy()
        precisions = (gaps[:, 0] < self.lags) / data.y.var().to_numpy()[gaps[:, 1]]
        ceilings = np.where(is_censored, floors, np.inf)[*gaps.T]
        parts: list[Any] = [y, x, gaps, precisions, ceilings if is_censored.any() else None]
        if days > data.days:
            # Spare gaps lie on the last padded day, which nothing reads.
            spare = _GAPS_A_SHAPE - len(gaps) % _GAPS_A_SHAPE if self.floor or len(gaps) else 0
            parts = [
                *(np.pad(table, ((0, days - data.days), (0, 0)), "edge") for table in (y, x)),
                np.vstack([gaps, np.tile([days - 1, 0], (spare, 1))]),
                np.r_[precisions, np.ones(spare)],
                np.r_[ceilings, np.full(spare, np.inf)] if self.floor else None,
                1.0 * (np.arange(days) < data.days),
            ]
        return VARSeries(*parts)

    def target(self, data: Data, days: int) -> VARSweep:  # type: ignore[override]
        return VARSweep(self.process, self.space(data), self.series(data, days))
