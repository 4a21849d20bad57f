"""What the steps of a VAR's Gibbs sampler share: its data, its errors and its priors."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax.families.var.process import VARProcess, VARSeries
from svjax_kernels.densities.space import VAR_CONSTANTS, Space
from svjax_kernels.linalg.small import thin_product
from svjax_kernels.platforms import apart
from svjax_kernels.pytrees import Params, pytree, static


def at_the_means(params: Params, coefficients: Array, sign: int) -> Array:
    """The coefficients of the centred design; or with a sign of -1, the way back."""
    if "design_means" not in params:
        return coefficients
    return coefficients - sign * VAR_CONSTANTS.shift({**params, "coefficients": coefficients})


@pytree
class VARPosterior:
    """The priors of the coefficients and of B in `space` are those at kappas of 1, and of the centred design."""

    process: VARProcess = static()
    space: Space
    series: VARSeries

    @property
    def live(self) -> Array:
        live = jnp.ones(len(self.series.y)) if self.series.live is None else self.series.live
        return live[self.process.lags :]

    def completed(self, filled: Array) -> Array:
        return self.series.y.at[self.series.gaps[:, 0], self.series.gaps[:, 1]].set(filled)

    def errors(self, params: Params, y: Array) -> Array:
        design = apart(self.process.design(y, self.series.x).T)
        residuals = y[self.process.lags :].T - thin_product(params["coefficients"].T, design)
        return thin_product(self.process.impact(params), apart(residuals))

    def shrunk_by(self, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Which coefficients each kappa shrinks."""
        count = shape[1]
        row = np.arange(shape[0])[:, None] - 1
        is_lag = (row >= 0) & (row < count * self.process.lags)
        is_own = row % count == np.arange(count)
        return {"kappa_own": is_lag & is_own, "kappa_other": is_lag & ~is_own}

    def coefficient_precisions(self, params: Params) -> Array:
        precisions = 1 / self.space.prior("coefficients").width ** 2
        for name, is_shrunk in self.shrunk_by(params["coefficients"].shape).items():
            precisions = jnp.where(is_shrunk, precisions / params[name], precisions)
        return precisions

    def impact_precisions(self, params: Params) -> Array:
        return 1 / (params["kappa_impact"] * self.space.prior("impact").width ** 2)

    def centred_design(self, params: Params, y: Array) -> Array:
        return self.process.design(y, self.series.x) - params.get("design_means", 0)

    def to_prior_means(self, params: Params) -> Array:
        """From the coefficients to their prior means, as (equation, regressor)."""
        return (self.space.prior("coefficients").origin - at_the_means(params, params["coefficients"], 1)).T

    def equation_weights(self, impact: Array) -> Array:
        """How each structural error (row) loads on each equation's residual (column)."""
        return impact
