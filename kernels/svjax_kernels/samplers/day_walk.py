"""Random-walk Metropolis moves of each day's log variance, under the exact density of SV with leverage."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.densities.dynamics.ar1 import has_next_day
from svjax_kernels.linalg.recurrences import lag, lead
from svjax_kernels.pytrees import Params
from svjax_kernels.samplers.sv_target import SVTarget

_PASSES = 4
_REACH = 3.0  # the widest step, in standard deviations of tomorrow's log variance given today's return


def log_terms(target: SVTarget, params: Params, y: Array, h: Array) -> Array:
    """Up to a constant. A day's term reads its own h and the next day's."""
    series, rho, x = target.series, params["rho"], h - params["mu"]
    shock, step = y * jnp.exp(-0.5 * h), (lead(x) - params["phi"] * x) / params["sigma"]
    surprise = (step - series.moves * rho * shock) ** 2 / (1 - series.moves * rho**2)
    first = (jnp.arange(len(h)) == 0) * x * x / target.autoregression.first_variance(params)
    return -0.5 * (series.observed * (h + shock * shock) + has_next_day(len(h)) * surprise + first)


def walk_days(key: Array, target: SVTarget, params: Params, y: Array, h: Array) -> Array:
    """`y` has normal errors. Every second day moves at once, since those are independent given the rest."""
    reach = _REACH * params["sigma"] * jnp.sqrt(1 - params["rho"] ** 2)

    def one_pass(number: Array, h: Array) -> Array:
        step_key, accept_key = jax.random.split(jax.random.fold_in(key, number))
        moving = (jnp.arange(len(h)) + number) % 2 == 0
        proposed = jnp.where(moving, h + reach * (2 * random.uniform(step_key, h.shape) - 1), h)
        gains = log_terms(target, params, y, proposed) - log_terms(target, params, y, h)
        return jnp.where(random.accept(accept_key, gains + lag(gains)), proposed, h)

    return lax.fori_loop(0, _PASSES, one_pass, h)
