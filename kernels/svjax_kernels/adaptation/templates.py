"""A target made for a stand-in series, and rescaled for a real one that never visits the host."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.capabilities import CanSimulate, Drawn
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Block, Space
from svjax_kernels.mcmc.targets import Target
from svjax_kernels.pytrees import Params, pytree, static
from svjax_kernels.random import key_from_words

# Default priors and starting values that follow a series' scale, for series that never visit the host.


class Scaling(NamedTuple):
    """How a quantity moves with a `measure` of the series: it is multiplied by a power of it, or gains its log."""

    measure: str = "spread"  # about the model's mean; or the root mean square "size", or that of a "step"
    power: float = 0
    logs: float = 0
    centred: bool = False  # whether it gains the series' mean as well


def measures(series: Series, has_mean: bool) -> Params:
    y = series.y
    observed = series.observed
    count = jnp.sum(observed)
    mean = jnp.sum(y) / count
    latest = lax.cummax(jnp.where(observed > 0, jnp.arange(len(y)), -1))[:-1]
    steps = jnp.where((latest >= 0) & (observed[1:] > 0), y[1:] - y[latest], 0)
    return {
        "mean": mean,
        "size": jnp.sqrt(jnp.sum(y**2) / count),
        "spread": jnp.sqrt(jnp.sum(observed * (y - has_mean * mean) ** 2) / count),
        "step": jnp.sqrt(jnp.sum(steps**2) / (count - 1)),
    }


def _line(scaling: Scaling, old: Params, new: Params) -> tuple[Array, Array]:
    """The factor and the shift."""
    ratio = new[scaling.measure] / old[scaling.measure]
    factor = ratio**scaling.power
    return factor, scaling.logs * jnp.log(ratio) + scaling.centred * (new["mean"] - factor * old["mean"])


def _moved_prior(block: Block, factor: Array, shift: Array) -> Block:
    prior = block.prior
    places: dict[str, Any] = {
        name: factor * getattr(prior, name) + shift for name in ("origin", "low", "high", "median")
    }
    widths: dict[str, Any] = {"width": factor * prior.width, "spread": factor * prior.spread}
    return replace(
        block, prior=replace(prior, **places, **widths, log_constant=prior.log_constant - jnp.log(factor))
    )


def rescaled(
    space: Space,
    starts: Params,
    values: dict[str, Scaling],
    priors: dict[str, Scaling],
    old: Params,
    new: Params,
) -> tuple[Space, Params]:
    """A space and rows of starting values that were made for a series with the `old` measures.

    `values` says how each parameter and constant moves, and `priors` how those priors do that follow the series.
    """
    blocks = []
    shifts = jnp.zeros(space.size)
    for block in space.blocks:
        if block.name in priors:
            block = _moved_prior(block, *_line(priors[block.name], old, new))
        if block.name in values:
            factor, shift = _line(values[block.name], old, new)
            block = replace(block, unit=factor * block.unit)
            if not any(block.prior.bounded):
                shifts = shifts.at[space.where(block.name)].set(shift / block.unit)
        blocks.append(block)
    lines = {name: _line(values[name], old, new) for name in space.fixed if name in values}
    fixed = {
        **space.fixed,
        **{name: factor * space.fixed[name] + shift for name, (factor, shift) in lines.items()},
    }
    moved = replace(space, blocks=tuple(blocks), fixed=fixed)
    # The same coordinates stay inside whatever priors and constraints there are.
    return moved, jax.vmap(lambda start: moved.constrain(space.unconstrain(start) + shifts)[0])(starts)


# A target made for a stand-in series, and fitted out for a real one on the device.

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

    def fitted_out(self, y: Array, measured: Array | None = None) -> tuple[Target, Params]:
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


def fit_out_each(template: Template, y: Array, measured: Array | None) -> tuple[Target, Params]:
    return jax.vmap(template.fitted_out)(y, measured)
