"""Intercepts at the regressors' means, so that no result depends on where the zero of a series or a regressor lies."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from svjax_kernels.pytrees import Params


@dataclass(frozen=True)
class Anchor:
    """An intercept's prior and coordinate are those of the intercept less `shift`.

    Each field names parameters or constants, whose values may have leading axes for draws.

    Attributes:
        slopes, means: the coefficients of some regressors, and those regressors' means.
        lags: coefficients that add up to the persistence of the equation.
        level: the series' mean, if the intercept is a constant in the equation's step. Without it the intercept is the
            mean that the equation returns to.
        ones: where the slopes hold the intercept themselves, the combination of the regressors that is constant.
    """

    slopes: str | None = None
    means: str = "x_means"
    lags: tuple[str, ...] = ()
    level: str | None = None
    ones: str | None = None

    def shift(self, params: Mapping[str, Any]) -> Any:
        reversion = 1 - sum(params[name] for name in self.lags)
        push: Any = (params[self.means] * params[self.slopes]).sum(axis=-1) if self.slopes else 0 * reversion
        if self.ones:
            return -push[..., None] * params[self.ones]
        return reversion * params[self.level] - push if self.level else -push / reversion


@dataclass(frozen=True)
class FirstRowAnchor(Anchor):
    """Of a matrix of coefficients with a column for each equation, whose first row holds the intercepts."""

    def shift(self, params: Mapping[str, Any]) -> Any:
        means = params[self.means]
        return (
            -(np.arange(len(means)) == 0).astype(int)[:, None]
            * (means @ params[str(self.slopes)])[..., None, :]
        )


VAR_CONSTANTS = FirstRowAnchor("coefficients", "design_means")
LOG_VARIANCE = Anchor("gamma", "w_means", ("phi",))


def mean_level(params: Params) -> Array:
    """The mean of an SV model's log variance: μ + w̄'γ/(1 - φ)."""
    return params["mu"] - LOG_VARIANCE.shift(params) if "w_means" in params else params["mu"]


def mean_push(params: Params) -> Array | float:
    """What the regressors add to an SV model's step on average, which `mean_level` already counts."""
    return params["w_means"] @ params["gamma"] if "w_means" in params else 0.0
