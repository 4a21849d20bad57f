"""Checking a function that the user wrote, before any long work rests on it."""

import hashlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax.data.labels import label
from svjax.data.series import Data
from svjax.exceptions import InputError, listed
from svjax.models.parameters import Values
from svjax.runtime.precision import float64, make_key
from svjax.runtime.programs import Clock
from svjax_kernels.densities.custom import CustomSeries, UserCode
from svjax_kernels.filters.nonlinear import Nonlinear
from svjax_kernels.samplers.particle_mh import estimated_terms

_TRIAL_PARTICLES = 64
_ELSEWHERE = "Give other values with start=, or a prior that keeps the parameter in its range"


def as_function(given: Any, volatilities: int) -> Callable[..., Array]:
    """Of (params, y, h); or for a `Nonlinear` model, of (params, y, key, particles)."""
    if isinstance(given, Nonlinear):
        return lambda params, y, key, particles: estimated_terms(given, params, y, key, particles)
    try:
        inspect.signature(given).bind(0, 0, 0)
    except TypeError:
        if not volatilities:
            return lambda params, y, _: given(params, y)
    except ValueError:  # it has no signature to read
        pass
    return given


@dataclass(frozen=True)
class _Try:
    """The terms at one point, and their sum's slope in the parameters and in h."""

    by_particles: bool

    def __call__(self, series: CustomSeries, params: Any, h: Array) -> tuple[Array, Any]:
        if self.by_particles:
            return series.call(params, make_key(0), _TRIAL_PARTICLES), {}

        def total(params: Any, h: Array) -> tuple[Array, Array]:
            terms = series.call(params, h)
            if getattr(terms, "shape", None) != (len(h),) or not jnp.issubdtype(terms.dtype, jnp.floating):
                found = f"the shape {terms.shape}" if hasattr(terms, "shape") else f"a {type(terms).__name__}"
                raise InputError(
                    f"log_likelihood must return a float for each day, of shape {(len(h),)}, but it returned {found}. "
                    f"y has the shape {series.y.shape} and h {h.shape}, so the first log variance is h[:, 0]"
                )
            return jnp.sum(terms), terms

        (slopes, path_slopes), terms = jax.grad(total, (0, 1), has_aux=True)(params, h)
        return terms, {**slopes, "h": path_slopes}


@dataclass(frozen=True)
class Trial:
    """The user's function, and the point at which it is tried."""

    function: Callable[..., Array]
    data: Data
    params: Values
    h: np.ndarray
    by_particles: bool

    def _series(self, stand_in: float, code: UserCode) -> CustomSeries:
        y = self.data.y.to_numpy()
        parts: list[Any] = [np.nan_to_num(y, nan=stand_in), 1.0 * ~np.isnan(y), *[np.ones(len(y))] * 2]
        return CustomSeries(parts[0], parts[1], parts[2], parts[3], code)

    def _code(self) -> UserCode:
        """Tracing finds most mistakes, and gives a text that holds every array which the function reads."""
        # JAX keeps its traces by their arguments' structure, and this one must be new.
        series, program = self._series(0, UserCode(self.function, "")), _Try(self.by_particles)

        def run(y: Array, observed: Array, params: Any, h: Array) -> Any:
            return program(series._replace(y=y, observed=observed), params, h)

        try:
            with float64():
                traced = jax.jit(run).trace(series.y, series.observed, self.params, self.h)
                digest = hashlib.sha256(traced.lower().as_text().encode())
        except InputError:
            raise
        except Exception as error:  # the user's code may raise anything
            cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
            raise InputError(
                f"the likelihood failed when JAX traced it, with {cause}. It must be written in jax.numpy, and gets "
                f"the parameters {listed(self.params)}, y of shape {series.y.shape} and h of shape {self.h.shape}"
            ) from error
        for constant in traced.jaxpr.consts:
            if not jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
                digest.update(np.asarray(constant).tobytes())
        return UserCode(self.function, digest.hexdigest())

    def _run(self, series: CustomSeries) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        with float64():
            return jax.device_get(
                Clock().call(_Try(self.by_particles), series, self.params, self.h, polish="none")
            )

    def _is_sound(self, series: CustomSeries) -> bool:
        return all(np.isfinite(part).all() for part in jax.tree.leaves(self._run(series)))

    def series(self) -> CustomSeries:
        """A function that cannot take NaN is spared it, provided that no other day's term reads the missing value."""
        code, gaps = self._code(), self.data.y.isna().to_numpy().reshape(self.data.days, -1)
        plain = self._series(0, code)
        if self.by_particles or not gaps.any() or self._is_sound(plain):
            return plain
        stand_ins = self.data.observed.min(), self.data.observed.max()
        low, high = (self._series(value, replace(code, sees_gaps=False)) for value in stand_ins)
        if self._is_sound(low) and (moved := np.flatnonzero(self._run(low)[0] != self._run(high)[0])).size:
            raise InputError(
                f"y has missing values, and log_likelihood's term at {label(self.data.y.index, moved[0])} depends on "
                "one. Drop or fill those days, or handle NaN in the function: replace it with jnp.where before it is "
                "used, and leave its term out"
            )
        return low

    def signature(self, series: CustomSeries) -> float:
        """The log likelihood here with its slopes, in one number by which the same function is known again."""
        terms, slopes = self._run(series)
        start = ", ".join(f"{name} = {np.round(value, 4)}" for name, value in self.params.items())
        if (bad := np.flatnonzero(~np.isfinite(terms))).size:
            raise InputError(
                f"the log likelihood is not finite at the start, {start}: it is {terms[bad[0]]} at "
                f"{label(self.data.y.index, bad[0])} ({bad.size} such days). {_ELSEWHERE}"
            )
        if broken := [name for name, slope in slopes.items() if not np.isfinite(slope).all()]:
            raise InputError(
                f"the log likelihood's gradient in {listed(broken)} is not finite at the start, {start}. A NaN in the "
                f"branch that jnp.where leaves out does this. {_ELSEWHERE}"
            )
        return float(sum(np.abs(part).sum() for part in (terms, *slopes.values())))
