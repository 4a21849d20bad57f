"""Factor stochastic volatility, for a panel of returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from svjax.data.series import Data
from svjax.exceptions import InputError, check_choice, check_count, check_flag
from svjax.families.factor.process import FactorProcess, Panel
from svjax.families.factor.target import CommonLevelTarget, FactorTarget
from svjax.models import catalogue
from svjax.models.base import RETURNS_PANEL, Inputs, Model, Outcome
from svjax.models.parameters import Numbers, Parameter, Values
from svjax.models.preparation import blank_panel
from svjax.priors import Beta, Gamma, Normal, Prior, Squared
from svjax.runtime.precision import float64, make_key
from svjax.runtime.programs import Runner
from svjax_kernels.adaptation.modes import Modes
from svjax_kernels.adaptation.templates import SIZE_OF_ZERO
from svjax_kernels.densities.errors import StudentTLaw
from svjax_kernels.pytrees import Method

if TYPE_CHECKING:
    from svjax.families.factor.fit import FactorFit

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
        from svjax.families.factor.fit import FactorFit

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
        initial = _initial_points(panel, self.factors)[0] if panel else {"mu": 0.0, "loadings": 0.5}
        by_series: dict[str, Any] = {"labels": names}
        shared: dict[str, Any] = {"labels": self.factor_names}
        each = scales[:, None] * np.ones(self.factors)
        parameters = [
            Parameter("mu", Normal(0, 5), initial["mu"], prior_loc=2 * np.log(scales) - 1, **by_series),
            Parameter("phi", Beta(5, 1.5), 0.85, -1, 1, **by_series),
            Parameter("sigma", Gamma(2, 4), 0.45, 0, **by_series),
            Parameter(
                "loadings",
                Normal(0, 0.7 / math.sqrt(self.factors)),
                initial["loadings"],
                unit=each,
                prior_scale=each,
                columns=self.factor_names,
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

        return _initial_points(data, self.factors)[1:]

    def constants(self, data: Data) -> Numbers:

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

    def series(self, data: Data, days: int) -> Panel:  # type: ignore[override]
        return self.panel(data.y.to_numpy(), (data.priors_from or data).scales, days)

    def target(self, data: Data, days: int) -> FactorTarget:
        kind = CommonLevelTarget if self.common else FactorTarget
        space = self.space(data)
        pegs = pegged_pairs(data.y) if {"mu", "phi", "sigma"} <= set(space.names) else ()
        return kind(self.process, space, self.series(data, days), shrinks=self.shrink, pegs=pegs)

    def simulate(self, params: dict[str, ArrayLike], n: int = 1000, *, seed: int = 0) -> FactorSimulation:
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


# What a panel's correlations say before it is fitted: its pegs, and initial loadings to search from.
# Factor SV has several modes, and each of those loadings leads to the best on some panel.

_SPAN = 21  # days of the local volatility
_ROUNDS = 50
_PEGGED = 0.99  # a correlation


def _correlations(frame: pd.DataFrame) -> np.ndarray:
    found = frame.corr(min_periods=10).fillna(0.0).to_numpy(copy=True)
    np.fill_diagonal(found, 1)
    return found


def pegged_pairs(frame: pd.DataFrame) -> tuple[tuple[int, int], ...]:
    """The places of each series that is all but a multiple of another, and of the closest such other."""
    sizes = np.abs(_correlations(frame)) - np.eye(frame.shape[1])
    closest = enumerate(sizes.argmax(axis=1).tolist())
    return tuple(sorted({(min(pair), max(pair)) for pair in closest if sizes[pair] > _PEGGED}))


def _leading(matrix: np.ndarray, count: int) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0.02)))[:, ::-1][:, :count]


def _principal_axes(correlations: np.ndarray, count: int) -> np.ndarray:
    uniqueness = np.full(len(correlations), 0.5)
    for _ in range(_ROUNDS):
        loadings = _leading(correlations - np.diag(uniqueness), count)
        uniqueness = np.clip(1 - np.sum(loadings**2, axis=1), 0.02, 1)
    return loadings


def _varimax(loadings: np.ndarray) -> np.ndarray:
    """Kaiser's (1958) rotation, towards columns whose loadings are either large or near zero."""
    rotated = loadings
    for _ in range(_ROUNDS):
        left, _, right = np.linalg.svd(loadings.T @ (rotated**3 - rotated * np.mean(rotated**2, axis=0)))
        rotated = loadings @ left @ right
    return rotated


def initial_loadings(frame: pd.DataFrame, factors: int) -> list[np.ndarray]:
    """In units of each series' size, and the likeliest first."""
    local = (frame**2).rolling(_SPAN, center=True, min_periods=1).mean() + 1e-3 * (frame**2).mean()
    calm = _principal_axes(_correlations(frame / np.sqrt(local)), factors)
    plain = _principal_axes(_correlations(frame), factors)
    if factors == 1:
        return [calm, plain]
    return [_varimax(calm), calm, _varimax(plain)]


# The order and signs of the factors, which the likelihood leaves open.

_OF_FACTORS = ("factor_phi", "factor_sigma")
_ALIKE = 0.9  # the cosine between two modes' columns
_CLOSE = 5.0  # their gap in log mass


def _matched(standard: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order and signs that bring each (chain, draw) of loadings nearest to the reference."""
    from scipy.optimize import linear_sum_assignment

    cosines = (reference / np.linalg.norm(reference, axis=0)).T @ (
        standard / np.linalg.norm(standard, axis=2, keepdims=True)
    )
    order = np.array(
        [[linear_sum_assignment(-np.abs(draw))[1] for draw in chain] for chain in np.nan_to_num(cosines)]
    )
    return order, np.where(np.take_along_axis(cosines, order[..., None], axis=-1)[..., 0] < 0, -1, 1)


def _reordered(draws: Values, order: np.ndarray, signs: np.ndarray) -> Values:
    loadings = np.take_along_axis(draws["loadings"], order[:, :, None], axis=-1) * signs[:, :, None]
    return {**draws, "loadings": loadings} | {
        name: np.take_along_axis(draws[name], order, axis=-1) for name in _OF_FACTORS if name in draws
    }


def _alignment(draws: Values, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The likelihood leaves the factors' order and signs open, so a chain may change them from draw to draw."""
    standard = draws["loadings"] / scales[:, None]
    matched = _reordered({"loadings": standard}, *_matched(standard, standard[0, -1]))["loadings"]
    return _matched(standard, matched.mean(axis=(0, 1)))


def _paths_in_order(paths: np.ndarray, thin: int, order: np.ndarray, count: int) -> np.ndarray:
    """Of (chain, kept draw, path, ...) values."""
    kept = order[: len(paths), thin - 1 :: thin]
    factors = slice(count, count + order.shape[-1])
    paths = paths.copy()
    paths[:, :, factors] = np.take_along_axis(
        paths[:, :, factors], kept.reshape(kept.shape + (1,) * (paths.ndim - 3)), axis=2
    )
    return paths


def _relabelled(outcome: Outcome, order: np.ndarray, signs: np.ndarray, count: int) -> Outcome:
    paths = {
        name: _paths_in_order(outcome[name], outcome[thin], order, count)
        for name, thin in (("ends", "thin"), ("paths", "path_thin"))
    }
    return {**outcome, **paths, "draws": _reordered(outcome["draws"], order, signs)}


def _has_open_order(draws: Values) -> bool:
    """Values that were fixed name the factors."""
    return {"loadings", "factor_phi", "factor_sigma"} <= set(draws)


def in_stated_order(outcome: Outcome, scales: np.ndarray) -> Outcome:
    """The factor that explains most of the standardised variance first, each with a positive sum of loadings."""
    if not _has_open_order(outcome["draws"]):
        return outcome
    count = len(scales)
    outcome = _relabelled(outcome, *_alignment(outcome["draws"], scales), count)
    standard = outcome["draws"]["loadings"].mean(axis=(0, 1)) / scales[:, None]
    variances = np.exp(outcome["paths"][:, :, count : count + standard.shape[1]]).mean(
        axis=(0, 1, 3), dtype=float
    )
    order = np.argsort(-np.sum(standard**2, axis=0) * variances)
    signs = np.where(standard.sum(axis=0) < 0, -1, 1)[order]
    shape = outcome["draws"]["factor_phi"].shape
    return _relabelled(outcome, np.broadcast_to(order, shape), np.broadcast_to(signs, shape), count)


def aligned(draws: Values, scales: np.ndarray) -> Values:
    """With every draw's factors in one order, whichever it is."""
    return _reordered(draws, *_alignment(draws, scales)) if _has_open_order(draws) else draws


def factor_mode_doubts(names: tuple[str, ...], scales: np.ndarray, modes: Modes) -> list[str]:
    """Modes that differ only in their factors' order and sign are the same one."""
    if "loadings" not in modes.params:
        return []
    columns = modes.params["loadings"] / scales[:, None]
    columns = columns / np.linalg.norm(columns, axis=1, keepdims=True)
    best = int(modes.log_mass.argmax())
    for rival in np.argsort(-modes.log_mass)[1:]:
        likeness = np.abs(columns[best].T @ columns[rival]).max(axis=0)
        gap = modes.log_mass[best] - modes.log_mass[rival]
        if gap < _CLOSE and likeness.min() < _ALIKE:
            leaders = np.argsort(-np.abs(columns[rival][:, likeness.argmin()]))[:3]
            return [
                f"the posterior has a second mode, only about {gap:.0f} lower in log mass, with a factor led by "
                f"{', '.join(names[place] for place in leaders)}. The draws leave it out; try one more factor"
            ]
    return []
