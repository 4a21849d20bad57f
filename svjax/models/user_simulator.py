"""Checking that a user's function for a day agrees with their likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax.exceptions import InputError
from svjax.models.parameters import Values
from svjax.models.user_code import takes
from svjax.runtime.precision import float64, make_key
from svjax.runtime.programs import Runner
from svjax.runtime.tracing import user_fingerprint
from svjax_kernels.densities.series import Series
from svjax_kernels.processes.custom import users_terms
from svjax_kernels.pytrees import Params

_DAYS = 4000  # simulated, at least
_MOST_SDS = 6.0


def with_simulator(
    series: Series, given: Callable[..., Array], lags: int, point: tuple[Values, Any]
) -> Series:
    """`point` is some parameters and (day, volatility) log variances."""
    assert series.code is not None
    if series.x and not takes(given, 5):
        raise InputError("simulate would ignore x; make it a function of (key, params, y, h, x)")

    def simulate(key: Array, params: Any, past: Array, h: Array, x: Array | None) -> Array:
        y = jnp.asarray(given(key, params, past, h, *[x] * (x is not None)), float)
        if y.size != 1:
            raise InputError(
                f"simulate must return one day's y, but it returned the shape {y.shape}. It gets the last {lags} "
                f"values of y, and today's h of shape {h.shape}"
            )
        return y.reshape(())

    day = point[0], np.ones(lags), point[1][0], np.ones(len(series.x)) if series.x else None
    advice = ", and be a function of (key, params, y, h)"
    known = user_fingerprint("simulate", lambda *own: simulate(jax.random.key(0), *own), *day, advice=advice)
    return series._replace(
        code=replace(series.code, simulate=simulate, fingerprint=series.code.fingerprint + known)
    )


@dataclass(frozen=True)
class _Agreement:
    process: Any

    def __call__(self, series: Series, params: Params, h: Array) -> tuple[Array, Array, dict[str, Array]]:
        """Some days' terms from the whole series and from their lags alone; and the scores of simulated days."""
        whole = series._replace(observed=series.live)
        lags = self.process.lags
        days: Any = np.unique(np.linspace(min(lags, len(h) - 1), len(h) - 1, 12).astype(int))

        def windowed(day: Array) -> Array:
            rows = day + jnp.arange(-lags, 1)
            return users_terms(params, whole.on(rows), h[rows])[-1]

        def scores(key: Array) -> dict[str, Array]:
            drawn = self.process.draw_series(key, params, whole)
            paths = jnp.zeros(h.shape) if drawn.h is None else drawn.h.reshape(h.shape)

            def terms(own: dict[str, Array]) -> Array:
                return users_terms(own, whole._replace(y=drawn.y), paths + own["h"])[lags:]

            return jax.jacfwd(terms)({**params, "h": jnp.zeros(h.shape[1])})

        keys = jax.random.split(make_key(0), -(-_DAYS // len(h)))
        return users_terms(params, whole, h)[days], jax.vmap(windowed)(days), jax.vmap(scores)(keys)


def check_simulator(process: Any, series: Series, point: tuple[Values, Any]) -> None:
    """Days that are drawn from the likelihood give its slope a mean of zero."""
    try:
        with float64():
            whole, windowed, scores = jax.device_get(
                Runner().call(_Agreement(process), series, *point, optimisation="none")
            )
    except (TypeError, ValueError, IndexError):
        whole = 0
        windowed = 1
        scores = {}
    if not np.allclose(whole, windowed, 1e-8, 1e-10, equal_nan=True):
        raise InputError(
            f"with simulate, a day's term may read only that day's h and x, and the last lags={process.lags} values of "
            "y, but log_likelihood reads more. Raise lags, and pass any array of its own as x"
        )
    for name, values in scores.items():
        values = values.reshape(np.prod(values.shape[:2]), -1)
        with np.errstate(all="ignore"):
            sds = np.abs(values.mean(axis=0)) / values.std(axis=0) * np.sqrt(len(values))
        if np.any(sds > _MOST_SDS):
            raise InputError(
                f"simulate does not draw from log_likelihood: on its days the slope in {name} is "
                f"{np.nanmax(sds):.0f} standard errors from zero. Remember that h is the log of a variance"
            )
