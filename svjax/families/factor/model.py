"""Factor stochastic volatility, for a panel of returns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from svjax.api.results import last_day_scalars
from svjax.data.series import Data
from svjax.engine.samplers import Gibbs
from svjax.exceptions import InputError, check_choice, check_count, check_flag, listed
from svjax.families.factor.analysis import initial_loadings, most_factors, pegged_pairs
from svjax.families.factor.covariances import Covariances
from svjax.families.factor.market import GJR_NAMES
from svjax.families.factor.market_gibbs import EARLIER_DRAWS, Earlier, MarketSweep
from svjax.families.factor.market_priors import market_constants, market_parameters, usual_factors
from svjax.families.factor.market_process import MarketProcess
from svjax.families.factor.ordering import aligned, factor_mode_doubts, in_stated_order
from svjax.families.factor.process import FactorProcess, Panel
from svjax.families.factor.target import CommonLevelTarget, FactorTarget
from svjax.models import catalogue
from svjax.models.base import RETURNS_PANEL, Inputs, Model, Outcome
from svjax.models.parameters import Numbers, Parameter, Values, by_label
from svjax.models.preparation import blank_panel
from svjax.priors import Beta, Gamma, Normal, Prior, Squared
from svjax.runtime.precision import float64, make_key
from svjax.runtime.programs import Runner
from svjax_kernels.adaptation.modes import Modes
from svjax_kernels.adaptation.templates import SIZE_OF_ZERO
from svjax_kernels.adaptation.warm_up import ADAPTATION_CHAINS
from svjax_kernels.densities.errors import StudentTLaw
from svjax_kernels.densities.space import Constraint
from svjax_kernels.pytrees import Method

if TYPE_CHECKING:
    from svjax.families.factor.fit import FactorFit

MAX_FACTORS = 10
_SPARE_DAYS = 25  # so that a month of updates compiles nothing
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


@lru_cache(maxsize=2)
def _initial_points(data: Data, factors: int) -> list[dict[str, np.ndarray]]:
    # The mean of a log variance lies below the log of the mean variance.
    sizes = np.sqrt(
        np.exp(np.log((data.y**2).rolling(10, min_periods=1).mean() + 1e-3 * data.scales**2).mean())
    ).to_numpy()
    return [
        {
            "loadings": sizes[:, None] * loadings,
            "mu": np.log(sizes**2 * np.clip(1 - np.sum(loadings**2, axis=1), 0.02, 1)),
        }
        for loadings in initial_loadings(data.y, factors)
    ]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FactorSV(Model):
    """A panel of returns: an observed market, and latent factors and errors whose log variances are AR(1)s.

    docs/portfolios.md has the equations.

    Args:
        factors: how many, with the market. By default they follow the panel's width, and the plain model has one.
        market: False gives the plain model, in which every factor is latent. So does any option that only it has:
            `shrink`, `common`, normal `errors`, the "kastner" priors, and a prior or a fixed value for the loadings.
        mean: "zero" or "constant".
        errors: of the plain model: "normal", or "t" for a multivariate t.
        common: multiply every variance of the plain model by exp(c_t), for a random walk c.
        leverage: let a fall raise that common level on the next day.
        shrink: draw the plain model's loadings that are small beside the rest of their column towards zero.
        priors: "default", which follow each series' scale; "kastner"; or a dict that replaces some default priors.
        fixed: values at which to hold parameters, with one for each series or factor.
    """

    factors: int | None = None
    market: bool | None = None
    mean: str = "zero"
    shrink: bool = False
    common: bool = False
    errors: str | None = None
    leverage: bool = False

    prior_sets: ClassVar = ("default", "kastner")
    summary_paths: ClassVar = 400

    def _plain_options(self) -> list[str]:
        named = [*(self.priors if isinstance(self.priors, Mapping) else ()), *(self.fixed or ())]
        chosen = {
            "shrink=True": self.shrink,
            "common=True": self.common,
            "errors='normal'": self.errors == "normal",
            "priors='kastner'": "kastner" in (self.priors, self._prior_set),
            **{f"what it is told of {name}": name in named for name in ("loadings", "nu")},
        }
        return [option for option, is_chosen in chosen.items() if is_chosen]

    def __post_init__(self) -> None:
        check_choice("mean", self.mean, ("zero", "constant"))
        check_choice("errors", self.errors, (None, "normal", "t"))
        for name in ("shrink", "common", "leverage"):
            object.__setattr__(self, name, check_flag(name, getattr(self, name)))
        plain_options = self._plain_options()
        market = not plain_options if self.market is None else check_flag("market", self.market)
        if market and plain_options:
            raise InputError(f"FactorSV can use {plain_options[0]} only with market=False")
        # The market model has t errors and leverage in any case.
        settled = {"errors": None, "leverage": False} if market else {"errors": self.errors or "normal"}
        factors = (None if market else 1) if self.factors is None else check_count("factors", self.factors)
        for name, value in {"market": market, "factors": factors, **settled}.items():
            object.__setattr__(self, name, value)
        if factors and factors > MAX_FACTORS:
            raise InputError(f"factors must be at most {MAX_FACTORS}")
        if self.leverage and not self.common:
            raise InputError(
                "the plain model's leverage moves the common level, so leverage=True needs common=True"
            )
        super().__post_init__()
        for name in ("loadings", *["const"] * market):
            if not isinstance(self.replaced_priors.get(name, Normal(0, 1)), Normal):
                raise InputError(f"the prior of {name} must be a Normal")
        if self.replaced_priors.get("loadings", Normal(0, 1)).mean:  # type: ignore[attr-defined]
            raise InputError(
                "the prior of loadings must have a mean of 0, since a factor has no sign of its own"
            )

    def chosen_options(self) -> dict[str, object]:
        implied: dict[str, object] = {"errors": "normal", "factors": None if self.market else 1}
        chosen = super().chosen_options()
        is_told = bool(self.shrink or self.common or self._prior_set == "kastner")
        implied["market"] = self.market if self.market or is_told else None
        return {name: value for name, value in chosen.items() if implied.get(name) != value}

    @property
    def process(self) -> Any:
        if self.market:
            return MarketProcess()
        return FactorProcess(self.factors or 1, self.common, self.errors == "t", self.leverage)

    def factor_names(self, data: Data | None) -> tuple[str, ...]:
        count = self.factors or (2 if data is None else usual_factors(data, MAX_FACTORS))
        return tuple(f"factor {number + 1}" for number in range(count))

    def settled(self, data: Data) -> Self:
        return replace(self, factors=len(self.factor_names(data)))

    def log_variances(self, data: Data) -> int:
        return len(data.names) + len(self.factor_names(data)) + self.common

    def padded_length(self, days: int) -> int:
        return super().padded_length(days + _SPARE_DAYS * bool(self.market))

    def preferred_sampler(self, vmapped: bool) -> str:
        return Gibbs.name if self.market else super().preferred_sampler(vmapped)

    def constraints(self) -> tuple[Constraint, ...]:
        return catalogue.gjr_constraints("market_") if self.market else ()

    @property
    def inputs(self) -> Inputs:
        return RETURNS_PANEL

    @property
    def fit_class(self) -> type[FactorFit]:
        from svjax.families.factor.fit import FactorFit

        return FactorFit

    def monitored(self, data: Data, draws: Values, ends: np.ndarray | None, thin: int) -> Values:
        """Of the default model, what users read. Which path holds a variance that two could hold matters to none of
        it."""
        if not self.market:
            return aligned(draws, data.scales)
        assert ends is not None
        params: Any = {**self.constants(data), "loadings": draws["loadings"][:, thin - 1 :: thin]}
        last_day = Covariances.of(params, np.exp(ends[..., : self.log_variances(data)]))
        read = [p for p in self.free_parameters(data) if p.name in (*GJR_NAMES, "const")]
        betas = {
            f"loadings[{name}, factor 1]": draws["loadings"][..., i, 0] for i, name in enumerate(data.names)
        }
        return betas | by_label(read, draws) | last_day_scalars(data.names, last_day.between)

    def identify(self, outcome: Outcome, data: Data) -> Outcome:
        return in_stated_order(outcome, data.scales)

    def mode_doubts(self, data: Data, modes: Modes) -> list[str]:
        return factor_mode_doubts(data.names, data.scales, modes)

    def why_no_mle(self) -> str | None:
        return "its state is more than one number, so no grid gives its likelihood"

    def declare(self, data: Data | None) -> list[Parameter]:
        if self.market:
            return market_parameters(data, self.factor_names(data), self.mean == "constant")
        factor_names = self.factor_names(data)
        panel = data
        names, scales = (panel.names, panel.scales) if panel else (("0",), np.ones(1))
        initial = _initial_points(panel, len(factor_names))[0] if panel else {"mu": 0.0, "loadings": 0.5}
        by_series: dict[str, Any] = {"labels": names}
        shared: dict[str, Any] = {"labels": factor_names}
        each = scales[:, None] * np.ones(len(factor_names))
        parameters = [
            Parameter("mu", Normal(0, 5), initial["mu"], prior_loc=2 * np.log(scales) - 1, **by_series),
            Parameter("phi", Beta(5, 1.5), 0.85, -1, 1, **by_series),
            Parameter("sigma", Gamma(2, 4), 0.45, 0, **by_series),
            Parameter(
                "loadings",
                Normal(0, 0.7 / math.sqrt(len(factor_names))),
                initial["loadings"],
                unit=each,
                prior_scale=each,
                columns=factor_names,
                **by_series,
            ),
            Parameter("factor_phi", Beta(5, 1.5), 0.96, -1, 1, **shared),
            Parameter("factor_sigma", Gamma(2, 4), 0.25, 0, **shared),
        ]
        if self.mean == "constant":
            start = panel.y.mean().to_numpy() if panel else 0.0
            parameters.append(
                Parameter("const", Normal(0, 10), start, unit=scales, prior_scale=scales, **by_series)
            )
        parameters += [Parameter("sigma_common", Gamma(2, 20), 0.1, 0)] * self.common
        parameters += [Parameter("rho", Beta(4, 4), -0.3, -1, 1)] * self.leverage
        parameters += catalogue.shared_parameters(StudentTLaw())[:1] * (self.errors == "t")
        named = _KASTNER if self._prior_set == "kastner" else {}
        return [p.with_prior(named[p.name]) if p.name in named else p for p in parameters]

    def starts(self, data: Data, usual: Values) -> Sequence[Numbers]:
        return [] if self.market else _initial_points(data, self.factors)[1:]

    def constants(self, data: Data) -> Numbers:
        return market_constants(data) if self.market else {"scales": data.scales}

    def check_frame(self, y: pd.DataFrame) -> None:
        count = y.shape[1]
        if count < 2:
            raise InputError("FactorSV needs two or more series; for one, use svjax.SV")
        # An observed market needs no identifying.
        if (self.factors or 1) > (most := max(most_factors(count), bool(self.market))):
            advice = "ask for fewer" if most else "leave market=False out"
            raise InputError(
                f"{count} series can identify at most {most:d} factors, not {self.factors}; {advice}"
            )

    def panel(self, y: np.ndarray, scales: np.ndarray, days: int) -> Panel:
        """From (day, series) returns, padded to `days` by missing ones."""
        values = np.pad(
            np.where(y == 0, SIZE_OF_ZERO * scales, y).T, ((0, 0), (0, days - len(y))), constant_values=np.nan
        )
        parts: list[Any] = [np.nan_to_num(values), 1.0 * ~np.isnan(values), 1.0 * (np.arange(days) < len(y))]
        return Panel(*parts)

    def series(self, data: Data, days: int) -> Panel:  # type: ignore[override]
        return self.panel(data.y.to_numpy(), (data.priors_from or data).scales, days)

    def target(self, data: Data, days: int) -> Any:
        if self.market:
            blanks = {p.name: np.zeros((EARLIER_DRAWS, *p.shape)) for p in self.free_parameters(data)}
            earlier: list[Any] = [
                np.False_,
                blanks,
                np.zeros((ADAPTATION_CHAINS, self.log_variances(data) - 1, days)),
            ]
            return MarketSweep(self.space(data), self.series(data, days), Earlier(*earlier))
        kind = CommonLevelTarget if self.common else FactorTarget
        space = self.space(data)
        pegs = pegged_pairs(data.y) if {"mu", "phi", "sigma"} <= set(space.names) else ()
        return kind(self.process, space, self.series(data, days), shrinks=self.shrink, pegs=pegs)

    def simulate(self, params: dict[str, ArrayLike], n: int = 1000, *, seed: int = 0) -> FactorSimulation:
        """Draw `n` days of as many series as `params["loadings"]` has rows."""
        count, factors = np.atleast_2d({**self.fixed_values, **params}.get("loadings", [[0]])).shape
        if self.market and "market_omega" not in {**self.fixed_values, **params}:
            raise InputError(
                f"params has no values for {listed(GJR_NAMES)}; the plain model is FactorSV(market=False)"
            )
        blank = blank_panel(self, n := check_count("n", n), {"mu": np.zeros(count)})
        values = replace(self, priors=None, factors=self.factors or factors).complete(params, blank)
        panel = self.series(blank.rows(slice(n)), n)
        with float64():
            y, h, _ = Runner().call(Method(self.process, "draw_series"), make_key(seed), values, panel)
        return FactorSimulation(
            np.array(y), *np.split(np.array(h), [count, count + values["loadings"].shape[1]], axis=1)[:2]
        )
