"""Where the data put each parameter when its prior is the wide default one."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from svjax.data.series import Data
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.models.starts import starting_points
from svjax.runtime.precision import float64
from svjax.runtime.programs import Runner
from svjax_kernels.capabilities import HasRegimePath
from svjax_kernels.modes.newton import find_map

_REACH = 3.5  # standard deviations


def _about_the_mode(target: Any, starts: Any) -> dict[str, Array]:
    mapped, _ = find_map(target, starts)
    steps = _REACH * jnp.diag(jnp.linalg.norm(mapped.scale, axis=1))
    thetas = mapped.centre + jnp.vstack([0 * mapped.centre, steps, -steps])
    return jax.vmap(lambda theta: target.space.free(target.parameters(mapped.sites, theta)[0]))(thetas)


def plausible_values(model: Model, data: Data) -> Values:
    """Rows of parameters: the mode first, then the ends of a wide interval in each."""
    wide = replace(model, priors="default")
    if wide.needs_ordering:
        wide = replace(wide, ordered_by="mean")  # type: ignore[call-arg]
    if isinstance(wide.process, HasRegimePath):
        wide = replace(wide, form="klaassen")  # type: ignore[call-arg]
    with float64():
        problem = wide.target(data, wide.padded_length(data.days)), starting_points(wide, data)
        return jax.device_get(Runner().call(_about_the_mode, *problem, optimisation="light"))
