"""Factor stochastic volatility, for a panel of returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from svjax.data.series import Data
from svjax.exceptions import InputError, check_choice, check_count, check_flag
from svjax.models import catalogue
from svjax.models.base import Model, Outcome
from svjax.models.factor_analysis import pegged_pairs, rough_loadings
from svjax.models.inputs import RETURNS_PANEL, Inputs
from svjax.models.labelling import aligned, factor_mode_doubts, in_stated_order
from svjax.models.parameters import Parameter, Values
from svjax.models.preparation import blank_panel
from svjax.priors import Beta, Gamma, Normal, Prior, Squared
from svjax.runtime.precision import float64, make_key
from svjax.runtime.programs import Runner
from svjax_kernels.densities.errors import StudentT
from svjax_kernels.fitting.templates import SIZE_OF_ZERO
from svjax_kernels.modes.newton import Modes
from svjax_kernels.processes.factor import FactorProcess, Panel
from svjax_kernels.pytrees import Method
from svjax_kernels.targets.common_level import CommonLevelTarget
from svjax_kernels.targets.factor import FactorTarget

if TYPE_CHECKING:
    from svjax.results.factors import FactorFit


MAX_FACTORS = 10
_KASTNER: dict[str, Prior] = {
    "mu": Normal(0, 10),
    "loadings": Normal(0, 1),
    **dict.fromkeys(("phi", "factor_phi"), Beta(10, 3)),
    **dict.fromkeys(("sigma", "factor_sigma"), Squared(Gamma(0.5, 0.5))),
}


@dataclass(frozen=True, eq=False)
class FactorSimulation:
    """Returns `y`, the series' own log variances `h`, and the factors' `g`, each with a row a day, and any common
    level."""

    y: np.ndarray
    h: np.ndarray
    g: np.ndarray


def most_factors(series: int) -> int:
    """Ledermann's bound: beyond it, a covariance matrix has fewer entries than the model has parameters."""
    return int((2 * series + 1 - math.sqrt(8 * series + 1)) / 2)


@lru_cache(maxsize=2)
def _rough_points(data: Data, factors: int) -> list[dict[str, np.ndarray]]:
    # The mean of a log variance lies below the log of the mean variance.
    sizes = np.sqrt(
        np.exp(np.log((data.y**2).rolling(10, min_periods=1).mean() + 1e-3 * data.scales**2).mean())
    ).to_numpy()
    return [
        {
            "loadings": sizes[:, None] * own,
            "mu": np.log(sizes**2 * np.clip(1 - np.sum(own**2, axis=1), 0.02, 1)),
        }
        for own in rough_loadings(data.y, factors)
    ]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FactorSV(Model):
    """y_t = const + Λ f_t + e_t, where each factor and each series' error has an AR(1) log variance of its own.

    Args:
        factors: how many. docs/portfolios.md has the equations.
        mean: "zero" or "constant".
        common: multiply every variance by exp(c_t), for a random walk c. It lets a crisis raise them all and keep
            them up.
        errors: "normal", or "t" for a multivariate t.
        leverage: let the market's fall raise the common level on the next day.
        shrink: draw loadings that are small beside the rest of their column towards zero.
        priors: "default", which follow each series' scale; "kastner"; or a dict that replaces some default priors.
        fixed: values at which to hold parameters, with one for each series or factor.
    """

    factors: int = 1
    mean: str = "zero"
    shrink: bool = False
    common: bool = False
    errors: str = "normal"
    leverage: bool = False

    prior_sets: ClassVar = ("default", "kastner")
    summary_paths: ClassVar = 400

    def __post_init__(self) -> None:
        if check_count("factors", self.factors) > MAX_FACTORS:
            raise InputError(f"factors must be at most {MAX_FACTORS}, since their algebra is unrolled")
        check_choice("mean", self.mean, ("zero", "constant"))
        check_choice("errors", self.errors, ("normal", "t"))
        for name in ("shrink", "common", "leverage"):
            object.__setattr__(self, name, check_flag(name, getattr(self, name)))
        if self.leverage and not self.common:
            raise InputError("FactorSV's leverage moves the common level, so leverage=True needs common=True")
        super().__post_init__()
        if not isinstance(self.replaced_priors.get("loadings", Normal(0, 1)), Normal):
            raise InputError("the prior of loadings must be a Normal; shrink=True adds a peak at zero")
        if self.replaced_priors.get("loadings", Normal(0, 1)).mean:  # type: ignore[attr-defined]
            raise InputError(
                "the prior of loadings must have a mean of 0, since a factor has no sign of its own"
            )

    @property
    def process(self) -> FactorProcess:
        return FactorProcess(self.factors, self.common, self.errors == "t", self.leverage)

    @property
    def factor_names(self) -> tuple[str, ...]:
        return tuple(f"factor {number + 1}" for number in range(self.factors))

    def log_variances(self, data: Data) -> int:
        return len(data.names) + self.factors + self.common

    @property
    def inputs(self) -> Inputs:
        return RETURNS_PANEL

    @property
    def fit_class(self) -> type[FactorFit]:
        from svjax.results.factors import FactorFit

        return FactorFit

    def monitored(self, data: Data, draws: Values, ends: np.ndarray | None, thin: int) -> Values:
        return aligned(draws, data.scales)

    def identify(self, outcome: Outcome, data: Data) -> Outcome:
        return in_stated_order(outcome, data.scales)

    def mode_doubts(self, data: Data, modes: Modes) -> list[str]:
        return factor_mode_doubts(data.names, data.scales, modes)

    def why_no_mle(self) -> str | None:
        return "its state is more than one number, so no grid gives its likelihood"

    def declare(self, data: Data | None) -> list[Parameter]:
        panel = data
        names, scales = (panel.names, panel.scales) if panel else (("0",), np.ones(1))
        rough = _rough_points(panel, self.factors)[0] if panel else {"mu": 0.0, "loadings": 0.5}
        own: dict[str, Any] = {"labels": names}
        shared: dict[str, Any] = {"labels": self.factor_names}
        each = scales[:, None] * np.ones(self.factors)
        parameters = [
            Parameter("mu", Normal(0, 5), rough["mu"], shift=2 * np.log(scales) - 1, **own),
            Parameter("phi", Beta(5, 1.5), 0.85, -1, 1, **own),
            Parameter("sigma", Gamma(2, 4), 0.45, 0, **own),
            Parameter(
                "loadings",
                Normal(0, 0.7 / math.sqrt(self.factors)),
                rough["loadings"],
                unit=each,
                stretch=each,
                columns=self.factor_names,
                **own,
            ),
            Parameter("factor_phi", Beta(5, 1.5), 0.96, -1, 1, **shared),
            Parameter("factor_sigma", Gamma(2, 4), 0.25, 0, **shared),
        ]
        if self.mean == "constant":
            start = panel.y.mean().to_numpy() if panel else 0.0
            parameters.append(Parameter("const", Normal(0, 10), start, unit=scales, stretch=scales, **own))
        parameters += [Parameter("sigma_common", Gamma(2, 20), 0.1, 0)] * self.common
        parameters += [Parameter("rho", Beta(4, 4), -0.3, -1, 1)] * self.leverage
        parameters += catalogue.shared_parameters(StudentT())[:1] * (self.errors == "t")
        named = _KASTNER if self._prior_set == "kastner" else {}
        return [p.with_prior(named[p.name]) if p.name in named else p for p in parameters]

    def rivals(self, data: Data, usual: Values) -> list[dict[str, Any]]:

        return _rough_points(data, self.factors)[1:]

    def constants(self, data: Data) -> dict[str, Any]:

        return {"scales": data.scales}

    def check_frame(self, y: pd.DataFrame) -> None:
        count = y.shape[1]
        if self.factors > most_factors(count):
            advice = "use svjax.fit_many" if count < 3 else "ask for fewer"
            raise InputError(
                f"{count} series can identify at most {most_factors(count)} factors, not {self.factors}; {advice}"
            )

    def panel(self, y: np.ndarray, scales: np.ndarray, days: int) -> Panel:
        """From (day, series) returns, padded to `days` by missing ones."""
        values = np.pad(
            np.where(y == 0, SIZE_OF_ZERO * scales, y).T, ((0, 0), (0, days - len(y))), constant_values=np.nan
        )
        parts: list[Any] = [np.nan_to_num(values), 1.0 * ~np.isnan(values), 1.0 * (np.arange(days) < len(y))]
        return Panel(*parts)

    def series(self, data: Data, days: int) -> Any:
        return self.panel(data.y.to_numpy(), (data.priors_from or data).scales, days)

    def target(self, data: Data, days: int) -> FactorTarget:
        kind = CommonLevelTarget if self.common else FactorTarget
        space = self.space(data)
        pegs = pegged_pairs(data.y) if {"mu", "phi", "sigma"} <= set(space.names) else ()
        return kind(self.process, space, self.series(data, days), shrinks=self.shrink, pegs=pegs)

    def simulate(self, params: dict[str, Any], n: int = 1000, *, seed: int = 0) -> FactorSimulation:
        """Draw `n` days of as many series as `params["loadings"]` has rows."""
        count = len(np.atleast_2d({**self.fixed_values, **params}.get("loadings", [[0]])))
        blank = blank_panel(self, n := check_count("n", n), {"mu": np.zeros(count)})
        values = replace(self, priors=None).complete(params, blank)
        panel = self.series(blank.rows(slice(n)), n)
        with float64():
            y, h, _ = Runner().call(Method(self.process, "draw_series"), make_key(seed), values, panel)
        return FactorSimulation(
            np.array(y), *np.split(np.array(h), [count, count + self.factors], axis=1)[:2]
        )
