"""The range, the default prior and the named priors of each parameter of the SV family."""

import math
from dataclasses import replace

from svjax.data.series import Data
from svjax.models.parameters import Parameter
from svjax.priors import Beta, Exponential, Gamma, InverseGamma, Normal, Prior, Squared, Truncated, Uniform

NAMED_PRIORS: dict[str, dict[str, Prior]] = {
    "default": {},
    "omori": {
        "mu": Normal(0, 1),
        "phi": Beta(20, 1.5),
        "sigma": Squared(InverseGamma(2.5, 0.025)),
        "rho": Beta(1, 1),
        "nu": Truncated(Gamma(16, 0.8), low=2),
    },
    "stochvol": {
        "mu": Normal(0, 100),
        "phi": Beta(5, 1.5),
        "sigma": Squared(Gamma(0.5, 0.5)),
        "rho": Beta(4, 4),
        "nu": Exponential(0.1, shift=2),
    },
}


def catalogue(prior_set: str, data: Data | None) -> dict[str, Parameter]:
    level = 2 * math.log(data.scale) if data else 0.0
    parameters = [
        Parameter("mu", Normal(level, 5), level),
        Parameter("phi", Beta(5, 1.5), 0.95, -1, 1),
        # Vanishing at zero keeps the sampler out of the funnel there when volatility barely moves.
        Parameter("sigma", Gamma(2, 4), 0.25, 0),
        Parameter("rho", Beta(2, 2), 0.0, -1, 1),
        Parameter("nu", Gamma(2, 0.1, shift=2), 12.0, 2),
        Parameter("lam", Uniform(), 0.2, -1, 1, includes_high=True),
    ]
    named = NAMED_PRIORS[prior_set]
    return {p.name: replace(p, prior=named.get(p.name, p.prior)) for p in parameters}
