"""The range, the default prior and the named priors of each parameter of the SV family."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from svjax.data.series import Data
from svjax.models.parameters import Parameter, Values
from svjax.priors import (
    Beta,
    Exponential,
    Gamma,
    InverseGamma,
    LogNormal,
    Normal,
    Prior,
    Squared,
    Truncated,
    Uniform,
    from_plain,
)
from svjax_kernels.adaptation.templates import Scaling
from svjax_kernels.densities.errors import Law
from svjax_kernels.densities.space import LOG_VARIANCE, Anchor, Constraint

LIKE_RETURNS = Scaling(power=1)
LIKE_VARIANCE = Scaling(power=2)
LIKE_LOG_VARIANCE = Scaling(logs=2)
_OMORI_SIGMA = Squared(InverseGamma(2.5, 0.025))
_SECOND_FACTOR: dict[str, Prior] = {"phi2": Beta(10, 10), "rho2": Beta(10, 10), "sigma2": _OMORI_SIGMA}
NAMED_PRIORS: dict[str, dict[str, Prior]] = {
    "default": {},
    "omori": {
        "mu": Normal(0, 1),
        "phi": Beta(20, 1.5),
        "sigma": _OMORI_SIGMA,
        "rho": Beta(1, 1),
        "nu": Truncated(Gamma(16, 0.8), low=2),
        "lam": Uniform(),
        **_SECOND_FACTOR,
    },
    "stochvol": {
        "mu": Normal(0, 100),
        "phi": Beta(5, 1.5),
        "sigma": Squared(Gamma(0.5, 0.5)),
        "rho": Beta(4, 4),
        "nu": Exponential(0.1, shift=2),
        "lam": Uniform(),
        **_SECOND_FACTOR,
    },
}


def lag_polynomial(name: str, order: int) -> Parameter:
    labels = tuple(str(lag + 1) for lag in range(order))
    return Parameter(name, Beta(2, 2), 0.0, -1, 1, labels=labels, lag_sign=1 if name == "ar" else -1)


def mean_parameters(
    data: Data | None, constant: bool, arma: tuple[int, int]
) -> tuple[list[Parameter], float]:
    """And the scale of what the regression leaves."""
    const, delta, spread = regression_parameters(data, constant)
    return [
        const,
        delta,
        Parameter("b", Normal(0, 1 / spread), 0.0, unit=1 / spread, scaling=Scaling(power=-1)),
        lag_polynomial("ar", arma[0]),
        lag_polynomial("ma", arma[1]),
    ], spread


def shared_parameters(errors: Law) -> list[Parameter]:
    return [
        *(
            Parameter(s.name, from_plain(s.prior), s.start, s.low, s.high, False, s.includes_high)
            for s in errors.shapes
        ),
        # A regime is a spell of days. Regimes that flip daily would only stand in for heavy tails.
        Parameter("p00", Beta(50, 1.5), 0.99, 0, 1),
        Parameter("p11", Beta(50, 1.5), 0.98, 0, 1),
    ]


def measurement_parameters(measured: np.ndarray, level: float) -> list[Parameter]:
    """`measured` is in the units that the law reads, with no gaps."""
    size = float(np.median(np.abs(measured)) or np.mean(np.abs(measured)) or 1)
    mean = float(np.mean(measured))
    noise = float(np.sqrt(np.mean(np.diff(measured) ** 2) / 2) or size) if len(measured) > 1 else size
    return [
        Parameter("mu_v", LogNormal(math.log(size), 2), size, 0),
        Parameter("sigma_v", LogNormal(math.log(noise), 1.5), 0.7 * noise, 0),
        Parameter("m0", Gamma(1.5, 2 / size), 0.3 * size, 0, includes_low=True),
        Parameter("m1", LogNormal(math.log(size), 2), 0.7 * size, 0, includes_low=True),
        Parameter("xi", Normal(0, 2), float(np.clip(mean - level + 0.3, -6, 6))),
        Parameter("sigma_u", Gamma(2, 4), 0.5, 0),
    ]


def volatility_parameters(
    scale: float, w: pd.DataFrame | None = None, centring: Centring | None = None
) -> list[Parameter]:
    level = 2 * math.log(scale)
    # Priors that vanish at zero keep the sampler out of the funnel there when volatility barely moves.
    return [
        Parameter(
            "mu",
            Normal(level, 5),
            level,
            anchor=LOG_VARIANCE if centring else None,
            scaling=LIKE_LOG_VARIANCE,
        ),
        Parameter("phi", Beta(5, 1.5), 0.95, -1, 1),
        Parameter("sigma", Gamma(2, 4), 0.25, 0),
        Parameter("rho", Beta(2, 2), 0.0, -1, 1),
        coefficients("gamma", w, centring, 1.0, 0.1),
        Parameter("phi1", Beta(20, 1.5), 0.98, -1, 1),
        Parameter("phi2", Beta(3, 2), 0.6, -1, 1),
        Parameter("sigma1", Gamma(3, 12), 0.12, 0),
        Parameter("sigma2", Gamma(3, 8), 0.3, 0),
        Parameter("rho1", Beta(2, 2), 0.0, -1, 1),
        Parameter("rho2", Beta(2, 2), 0.0, -1, 1),
        Parameter("mu_shift", Gamma(3, 2), 1.2, 0, includes_low=True),
        Parameter("d", Beta(2, 2), 0.45, 0, 1, includes_low=True),
        Parameter("kappa", Beta(2, 100), 0.015, 0, 1, includes_low=True),
        # Past 1, exp(h) has no mean.
        Parameter("h_jump", Truncated(Gamma(3, 6), high=1), 0.4, 0),
        Parameter("jump_slope", Normal(0, 2 * scale), 0.0, unit=scale, scaling=LIKE_RETURNS),
        Parameter("mu_jump", Normal(0, 2 * scale), 0.0, unit=scale, scaling=LIKE_RETURNS),
        Parameter(
            "sigma_jump", LogNormal(math.log(3 * scale), 0.5), 3 * scale, 0, unit=scale, scaling=LIKE_RETURNS
        ),
    ]


def by_name(parameters: list[Parameter], prior_set: str) -> dict[str, Parameter]:
    named = NAMED_PRIORS[prior_set]
    # The first of two factors takes the priors of a single one.
    priors = {**named, **{f"{name}1": named[name] for name in ("phi", "sigma", "rho") if name in named}}
    return {
        p.name: replace(p, prior=priors[p.name], prior_follows=False) if p.name in priors else p
        for p in parameters
    }


# The default priors of a regression. Beside an intercept they are centred, so that no origin matters.

LIKE_MEAN = Scaling(power=1, centred=True)
_WIDTH = 10  # of a prior, in the series' own spreads


class LeastSquares(NamedTuple):
    const: float
    slopes: np.ndarray
    spread: float  # the residuals' root mean square


class Centring(NamedTuple):
    """Where each regressor is measured from."""

    means: np.ndarray
    sizes: np.ndarray  # root mean squares about them
    ones: np.ndarray | None = (
        None  # the combination of the columns that is constant, if they hold the intercept
    )


def column_sizes(columns: pd.DataFrame | np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.mean(np.asarray(columns) ** 2, axis=0))
    return np.where(sizes > 0, sizes, 1.0)


def _observed_rows(data: Data, frame: pd.DataFrame) -> np.ndarray:
    return frame.to_numpy()[data.y.notna().to_numpy()]


def least_squares(data: Data, constant: bool) -> LeastSquares:
    if not data.observed.size:
        return LeastSquares(0.0, np.zeros(0 if data.x is None else data.x.shape[1]), data.scale)
    if data.x is None:
        centre = float(data.observed.mean()) * constant
        spread = float(np.sqrt(np.mean((data.observed - centre) ** 2)))
        return LeastSquares(centre, np.zeros(0), spread or data.scale)
    columns = _observed_rows(data, data.x) / column_sizes(data.x)
    design = np.column_stack([np.full(len(columns), float(constant)), columns])
    solution = np.linalg.lstsq(design, data.observed)[0]
    spread = float(np.sqrt(np.mean((data.observed - design @ solution) ** 2)))
    spread = spread if spread > 1e-12 * data.scale else data.scale
    return LeastSquares(float(solution[0]), solution[1:] / column_sizes(data.x), spread)


def _constant_combination(columns: np.ndarray) -> np.ndarray | None:
    """A column of ones does for an intercept, and so does a dummy for each season."""
    sizes = column_sizes(columns)
    weights = np.linalg.lstsq(columns / sizes, np.ones(len(columns)))[0]
    if not np.allclose(columns / sizes @ weights, 1, rtol=0, atol=1e-9):
        return None
    return np.where(np.abs(weights) > 1e-7, weights, 0) / sizes


def centring_of(data: Data, name: str, has_intercept: bool) -> Centring | None:
    """Of the regressors "x" or "w". None if nothing could take up a shift in them, so that their zero has a meaning."""
    data = data.priors_from or data
    if not data.centres_regressions or name not in data.extras or not data.observed.size:
        return None
    # A volatility moves on through a missing day, so its regressors count there.
    columns = _observed_rows(data, data.extras[name]) if name == "x" else data.extras[name].to_numpy()
    means = columns.mean(axis=0)
    if has_intercept:
        return Centring(means, column_sizes(columns - means))
    if (ones := _constant_combination(columns)) is None:
        return None
    means = np.where(ones == 0, means, 0)
    return Centring(means, column_sizes(columns - means), ones)


def centring_constants(data: Data, name: str, has_intercept: bool) -> Values:
    """What an `Anchor` reads."""
    if (centring := centring_of(data, name, has_intercept)) is None:
        return {}
    ones = {} if centring.ones is None else {f"{name}_ones": centring.ones}
    return {f"{name}_means": centring.means, **ones}


def coefficients(
    name: str, frame: pd.DataFrame | None, centring: Centring | None, sd: float, unit: float
) -> Parameter:
    """Each is N(0, sd²) once its regressor is scaled to a size of 1."""
    if frame is None:
        return Parameter(name, Normal(0, sd), 0.0, labels=("0",))
    per_unit = 1 / (column_sizes(frame) if centring is None else centring.sizes)
    return Parameter(
        name, Normal(0, sd), 0.0, unit=unit * per_unit, labels=tuple(frame.columns), prior_scale=per_unit
    )


def regression_parameters(data: Data | None, constant: bool) -> tuple[Parameter, Parameter, float]:
    """`const` and `delta`, and the spread of what they leave."""
    if data is None:
        const = Parameter("const", Normal(0, _WIDTH), 0.0, scaling=LIKE_MEAN)
        return const, coefficients("delta", None, None, _WIDTH, 1.0), 1.0
    fitted = least_squares(data, constant)
    centring = centring_of(data, "x", constant)
    centre = 0.0
    size = data.scale
    is_centred = data.centres_regressions and (constant or centring is not None)
    if is_centred:
        centre, _, size = least_squares(Data(data.y), True)
    const = Parameter(
        "const",
        Normal(centre, _WIDTH * size),
        centre if is_centred else fitted.const,
        unit=fitted.spread,
        anchor=Anchor("delta") if constant and centring else None,
        scaling=LIKE_MEAN,
        prior_scaling=None if is_centred else Scaling("size", 1),
    )
    delta = coefficients("delta", data.x, centring, _WIDTH * size, fitted.spread)
    if centring is not None and centring.ones is not None:
        start = fitted.slopes + centring.ones * (centring.means @ fitted.slopes)
        anchor = Anchor("delta", ones="x_ones")
        return (
            const,
            replace(delta, start=start, prior_loc=centre * centring.ones, anchor=anchor),
            fitted.spread,
        )
    return const, delta if data.x is None else replace(delta, start=fitted.slopes), fitted.spread


def quadratic_parameters(variance: float) -> list[Parameter]:
    """Of GARCH and its relatives, for a series of this variance."""
    return [
        Parameter(
            "omega",
            LogNormal(math.log(0.05 * variance), 1.5),
            0.04 * variance,
            0,
            unit=variance,
            scaling=LIKE_VARIANCE,
        ),
        Parameter(
            "omega_shift",
            LogNormal(math.log(0.3 * variance), 1.2),
            0.2 * variance,
            0,
            includes_low=True,
            unit=variance,
            scaling=LIKE_VARIANCE,
        ),
        Parameter("alpha", Beta(1.5, 5), 0.08, 0, 1, includes_low=True),
        Parameter("gamma", Truncated(Normal(0, 0.3)), 0.04, -1, 2),
        Parameter("beta", Beta(2, 1), 0.85, 0, 1, includes_low=True),
    ]


def gjr_parameters(variance: float) -> list[Parameter]:
    return [p for p in quadratic_parameters(variance) if p.name != "omega_shift"]


INTEGRATED = "at 1 the variance is integrated (IGARCH), with no long-run level to return to"


def gjr_constraints(prefix: str = "") -> tuple[Constraint, ...]:
    alpha, gamma, beta = (prefix + name for name in ("alpha", "gamma", "beta"))
    return (
        Constraint((alpha, gamma), (-1, -1), 1e-300, f"{alpha} + {gamma} ≥ 0"),
        Constraint(
            (alpha, gamma, beta), (1, 0.5, 1), 1, f"{alpha} + {gamma}/2 + {beta} < 1", reason=INTEGRATED
        ),
    )
