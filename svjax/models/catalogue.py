"""The range, the default prior and the named priors of each parameter of the SV family."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from svjax.data.series import Data
from svjax.models.parameters import Parameter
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
from svjax_kernels.densities.errors import ErrorLaw
from svjax_kernels.densities.scaling import Scaling

LIKE_RETURNS, LIKE_VARIANCE, LIKE_LOG_VARIANCE = Scaling(power=1), Scaling(power=2), Scaling(logs=2)
LIKE_MEAN = Scaling(power=1, centred=True)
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


def least_squares(data: Data, constant: bool) -> tuple[float, np.ndarray, float]:
    """The constant, the coefficients of x, and the residuals' root mean square."""
    if not data.observed.size:
        return 0.0, np.zeros(0 if data.x is None else data.x.shape[1]), data.scale
    if data.x is None:
        centre = float(data.observed.mean()) * constant
        return centre, np.zeros(0), float(np.sqrt(np.mean((data.observed - centre) ** 2))) or data.scale
    columns = data.x.to_numpy()[data.y.notna().to_numpy()]
    design = np.column_stack([np.full(len(columns), float(constant)), columns / column_sizes(data.x)])
    solution = np.linalg.lstsq(design, data.observed)[0]
    spread = float(np.sqrt(np.mean((data.observed - design @ solution) ** 2)))
    return (
        float(solution[0]),
        solution[1:] / column_sizes(data.x),
        spread if spread > 1e-12 * data.scale else data.scale,
    )


def column_sizes(frame: pd.DataFrame) -> np.ndarray:
    sizes = np.sqrt(np.mean(frame.to_numpy() ** 2, axis=0))
    return np.where(sizes > 0, sizes, 1.0)


def coefficients(
    name: str, frame: pd.DataFrame | None, sd: float, unit: float, start: np.ndarray | float = 0.0
) -> Parameter:
    """Each is N(0, sd²) once its regressor is scaled to a root mean square of 1."""
    if frame is None:
        return Parameter(name, Normal(0, sd), 0.0, labels=("0",))
    per_unit = 1 / column_sizes(frame)
    return Parameter(
        name, Normal(0, sd), start, unit=unit * per_unit, labels=tuple(frame.columns), stretch=per_unit
    )


def lag_polynomial(name: str, order: int) -> Parameter:
    labels = tuple(str(lag + 1) for lag in range(order))
    return Parameter(name, Beta(2, 2), 0.0, -1, 1, labels=labels, lag_sign=1 if name == "ar" else -1)


def mean_parameters(
    data: Data | None, constant: bool, arma: tuple[int, int]
) -> tuple[list[Parameter], float]:
    """And the scale of what the regression leaves."""
    scale = data.scale if data else 1.0
    const, delta, spread = least_squares(data, constant) if data else (0.0, np.zeros(0), 1.0)
    return [
        Parameter(
            "const",
            Normal(0, 10 * scale),
            const,
            unit=spread,
            scaling=LIKE_MEAN,
            prior_scaling=Scaling("size", 1),
        ),
        coefficients("delta", data.x if data else None, 10 * scale, spread, delta),
        Parameter("b", Normal(0, 1 / spread), 0.0, unit=1 / spread, scaling=Scaling(power=-1)),
        lag_polynomial("ar", arma[0]),
        lag_polynomial("ma", arma[1]),
    ], spread


def shared_parameters(errors: ErrorLaw) -> list[Parameter]:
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
    size, mean = (
        float(np.median(np.abs(measured)) or np.mean(np.abs(measured)) or 1),
        float(np.mean(measured)),
    )
    noise = float(np.sqrt(np.mean(np.diff(measured) ** 2) / 2) or size) if len(measured) > 1 else size
    return [
        Parameter("mu_v", LogNormal(math.log(size), 2), size, 0),
        Parameter("sigma_v", LogNormal(math.log(noise), 1.5), 0.7 * noise, 0),
        Parameter("m0", Gamma(1.5, 2 / size), 0.3 * size, 0, includes_low=True),
        Parameter("m1", LogNormal(math.log(size), 2), 0.7 * size, 0, includes_low=True),
        Parameter("xi", Normal(0, 2), float(np.clip(mean - level + 0.3, -6, 6))),
        Parameter("sigma_u", Gamma(2, 4), 0.5, 0),
    ]


def volatility_parameters(data: Data | None, scale: float) -> list[Parameter]:
    level = 2 * math.log(scale)
    # Priors that vanish at zero keep the sampler out of the funnel there when volatility barely moves.
    return [
        Parameter("mu", Normal(level, 5), level, scaling=LIKE_LOG_VARIANCE),
        Parameter("phi", Beta(5, 1.5), 0.95, -1, 1),
        Parameter("sigma", Gamma(2, 4), 0.25, 0),
        Parameter("rho", Beta(2, 2), 0.0, -1, 1),
        coefficients("gamma", data.w if data else None, 1.0, 0.1),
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
