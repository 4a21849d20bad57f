"""Random-walk Metropolis moves of each day's log variance, under the exact density of SV with leverage."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.linalg.recurrences import lag, lead
from svjax_kernels.processes.sv import leverage_coupling
from svjax_kernels.pytrees import Params
from svjax_kernels.targets.sv import SVTarget

_PASSES = 4
_REACH = 3.0  # the widest step, in standard deviations of tomorrow's log variance given today's return


def log_terms(target: SVTarget, params: Params, y: Array, h: Array) -> Array:
    """Up to a constant. A day's term reads its own h and the next day's."""
    series = target.series
    dynamics = target.autoregression
    rho = params["rho"]
    x = h - params["mu"]
    shock = y * jnp.exp(-0.5 * h)
    (step,) = dynamics.innovations(params, series, (x,))[1]
    first = (jnp.arange(len(h)) == 0) * x * x / dynamics.first_variance(params)
    own = series.observed * (h + shock * shock) + step * step + first
    return series.moves * leverage_coupling(shock, rho * step, rho**2) - 0.5 * own


def walk_days(key: Array, target: SVTarget, params: Params, y: Array, h: Array) -> Array:
    """`y` has normal errors. Every second day moves at once, since those are independent given the rest."""
    reach = _REACH * params["sigma"] * jnp.sqrt(1 - params["rho"] ** 2)

    def one_pass(number: Array, path: tuple[Array, Array]) -> tuple[Array, Array]:
        h, terms = path
        step_key, accept_key = jax.random.split(jax.random.fold_in(key, number))
        moving = (jnp.arange(len(h)) + number) % 2 == 0
        proposed = jnp.where(moving, h + reach * (2 * random.uniform(step_key, h.shape) - 1), h)
        new_terms = log_terms(target, params, y, proposed)
        moved = moving & random.accept(accept_key, new_terms - terms + lag(new_terms - terms))
        return jnp.where(moved, proposed, h), jnp.where(moved | lead(moved, False), new_terms, terms)

    return lax.fori_loop(0, _PASSES, one_pass, (h, log_terms(target, params, y, h)))[0]
