"""The range, the default prior and the named priors of each parameter of the SV family."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from svjax.data.series import Data
from svjax.models.parameters import Parameter
from svjax.models.regression import Centring, coefficients, regression_parameters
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
from svjax_kernels.densities.anchors import LOG_VARIANCE
from svjax_kernels.densities.errors import ErrorLaw
from svjax_kernels.densities.scaling import Scaling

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
