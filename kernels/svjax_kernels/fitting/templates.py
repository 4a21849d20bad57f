"""A target made for a stand-in series, and fitted out for a real one on the device."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels.capabilities import CanSimulate, Drawn
from svjax_kernels.densities.scaling import Scaling, measures, rescaled
from svjax_kernels.densities.series import Series
from svjax_kernels.pytrees import Params, pytree, static
from svjax_kernels.random import key_from_words

Scalings = tuple[tuple[str, Scaling], ...]
# An exact zero rewards h → -∞ without bound. Read as this share of the data's scale, it cannot.
SIZE_OF_ZERO = 1e-5


@pytree
class Template:
    target: Any
    starts: Params
    values: Scalings = static()
    priors: Scalings = static()
    has_mean: bool = static()
    shuns_zeros: bool = static()

    def fitted_out(self, y: Array, measured: Array | None = None) -> tuple[Any, Params]:
        """The target and starting points for `y`, in which NaN is a missing day. It may be short of the padding."""
        blank: Series = self.target.series
        y = jnp.pad(y, (0, len(blank.y) - len(y)), constant_values=jnp.nan)
        observed = blank.live * ~jnp.isnan(y)
        series = blank._replace(
            y=jnp.where(observed > 0, y, 0), observed=observed, moves=observed * jnp.append(blank.live[1:], 0)
        )
        if measured is not None:
            series = series._replace(
                measured=jnp.pad(
                    jnp.nan_to_num(measured, nan=1), (0, len(y) - len(measured)), constant_values=1
                ),
                has_measured=jnp.pad(1.0 * ~jnp.isnan(measured), (0, len(y) - len(measured))),
            )
        old = measures(blank, self.has_mean)
        new = measures(series, self.has_mean)
        if self.shuns_zeros:
            series = series._replace(
                y=jnp.where(series.y == 0, SIZE_OF_ZERO * new["size"] * observed, series.y)
            )
        space, starts = rescaled(
            self.target.space, self.starts, dict(self.values), dict(self.priors), old, new
        )
        return replace(self.target, space=space, series=series), starts


@dataclass(frozen=True)
class Simulate:
    """Several series, each from its own key and true values."""

    process: CanSimulate

    def __call__(self, words: Array, truths: Params, blank: Series) -> Drawn:
        return jax.vmap(lambda words, truth: self.process.draw_series(key_from_words(words), truth, blank))(
            words, truths
        )


def fit_out_each(template: Template, y: Array, measured: Array | None) -> tuple[Any, Params]:
    return jax.vmap(template.fitted_out)(y, measured)
