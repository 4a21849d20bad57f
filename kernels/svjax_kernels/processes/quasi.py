"""Harvey, Ruiz and Shephard's quasi-likelihood of SV: the Kalman filter on log y², as if log ε² were normal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from svjax_kernels.densities.anchors import mean_level
from svjax_kernels.densities.series import Series
from svjax_kernels.elementary import log, normal_log_density
from svjax_kernels.filters import scalar_kalman
from svjax_kernels.pytrees import Params

if TYPE_CHECKING:
    from svjax_kernels.processes.sv import SVProcess


@dataclass(frozen=True)
class QuasiLikelihood:
    process: SVProcess

    def log_likelihood_terms(self, params: Params, series: Series) -> Array:
        dynamics = self.process.autoregression  # type: ignore[attr-defined]
        shift, noise = self.process.errors.log_square_moments(params)  # type: ignore[attr-defined]

        z = log(jnp.where(series.observed > 0, series.y**2, 1)) - shift - mean_level(params)
        precision = series.observed / noise
        gains = scalar_kalman.gains(
            dynamics.first_variance(params), dynamics.persistence(params), params["sigma"] ** 2, precision
        )
        predicted = scalar_kalman.predict(gains, 0.0, dynamics.drift(params, series), precision * z)
        return series.observed * normal_log_density(z, predicted, gains.variance + noise)
