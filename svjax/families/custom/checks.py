"""Checking the functions that the user wrote, before any long work rests on them."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax.data.labels import label
from svjax.data.series import Data
from svjax.exceptions import InputError, listed
from svjax.families.custom.dynamics import Dynamics, dynamics_of
from svjax.families.custom.process import ParticleProcess, estimated_terms, users_terms
from svjax.models.parameters import Values
from svjax.runtime.precision import float64, make_key
from svjax.runtime.programs import Runner
from svjax.runtime.tracing import crossed_days, user_fingerprint, within_bounds
from svjax_kernels.densities.series import Series, UserCode
from svjax_kernels.filters.particle import Nonlinear
from svjax_kernels.pytrees import Params

# Checking a function that the user wrote, before any long work rests on it.

_TRIAL_PARTICLES = 64
_ELSEWHERE = "Give other values with start=, or a prior that keeps the parameter in its range"


def takes(function: Callable[..., object], count: int, **keywords: object) -> bool:
    """Whether it can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*range(count), **keywords)
    except TypeError:
        return False
    except ValueError:  # it has no signature to read
        pass
    return True


def as_function(given: Any, volatilities: int, has_x: bool) -> Callable[..., Array]:
    """Of (params, y, h, x); or for a `Nonlinear` model, of (params, y, key, particles)."""
    if isinstance(given, Nonlinear):
        return lambda params, y, key, particles: estimated_terms(given, params, y, key, particles)
    if not has_x:
        if volatilities or takes(given, 3):
            return lambda params, y, h, _: given(params, y, h)
        return lambda params, y, *_: given(params, y)
    if takes(given, 3, x=0):
        return lambda params, y, h, x: given(params, y, h, x=x)
    if takes(given, 4):
        return given
    if not volatilities and takes(given, 2, x=0):
        return lambda params, y, _, x: given(params, y, x=x)
    raise InputError("log_likelihood would ignore x; make it a function of (params, y, h, x)")


class Point(NamedTuple):
    params: Values
    h: np.ndarray


class _Tried(NamedTuple):
    terms: Any
    slopes: dict[str, Any]  # of their sum, in the parameters and in h
    within_bounds: Any  # the terms again, with NaN for any read past an array's end


def _with_dynamics(terms: Array, params: Params, series: Series, h: Array) -> Array:
    dynamics = dynamics_of(series)
    return terms if dynamics is None else terms + dynamics.log_terms(params, series, h[:, 0])


@dataclass(frozen=True)
class _Try:
    by_particles: bool

    def __call__(self, series: Series, params: Params, h: Array) -> _Tried:
        if self.by_particles:

            def estimate(params: Params) -> Array:
                return ParticleProcess().estimate_terms(make_key(0), params, series, _TRIAL_PARTICLES)

            return _Tried(estimate(params), {}, within_bounds(estimate, params))

        def total(params: Params, h: Array) -> tuple[Array, Array]:
            terms = users_terms(params, series, h)
            if getattr(terms, "shape", None) != (len(h),) or not jnp.issubdtype(terms.dtype, jnp.floating):
                found = f"the shape {terms.shape}" if hasattr(terms, "shape") else f"a {type(terms).__name__}"
                raise InputError(
                    f"log_likelihood must return a float for each day, of shape {(len(h),)}, but it returned {found}. "
                    f"y has the shape {series.y.shape} and h {h.shape}, so the first log variance is h[:, 0]"
                )
            terms = _with_dynamics(terms, params, series, h)
            return jnp.sum(terms), terms

        (slopes, path_slopes), terms = jax.grad(total, (0, 1), has_aux=True)(params, h)
        return _Tried(
            terms,
            {**slopes, "h": path_slopes},
            within_bounds(
                lambda params, h: _with_dynamics(users_terms(params, series, h), params, series, h), params, h
            ),
        )


def _differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~np.isclose(first, second, 1e-10, 0, equal_nan=True))


@dataclass(frozen=True)
class Trial:
    """The user's function, and the points at which it is tried. The first is the start, where it must be finite.

    One point would not do: a coefficient that starts at zero hides whatever it multiplies.
    """

    function: Callable[..., Array]
    data: Data
    points: list[Point]
    by_particles: bool
    dynamics: Dynamics | None

    def _series(self, stand_in: float, code: UserCode) -> Series:
        y = self.data.y.to_numpy()
        parts: list[Any] = [np.nan_to_num(y, nan=stand_in), 1.0 * ~np.isnan(y), *[np.ones(len(y))] * 2]
        x: Any = () if self.data.x is None else tuple(self.data.x.to_numpy().T)
        return Series(parts[0], parts[1], parts[2], parts[3], x, code=code)

    def _code(self) -> UserCode:
        series = self._series(0, UserCode(self.function, "", dynamics=self.dynamics))
        params, h = self.points[0]
        x = None if self.data.x is None else self.data.x.to_numpy()

        def fresh(y: Array, observed: Array, x: tuple[Array, ...], params: Params, h: Array) -> Any:
            return _Try(self.by_particles)(series._replace(y=y, observed=observed, x=x), params, h)

        shapes = f"y of shape {series.y.shape} and h of shape {h.shape}"
        advice = f", and gets the parameters {listed(params)}, {shapes}"
        arguments = (series.y, series.observed, series.x)
        known = user_fingerprint("the likelihood", fresh, *arguments, params, h, advice=advice)
        with float64():
            crossed = not self.by_particles and crossed_days(
                lambda y, params, h: self.function(params, y, h, None if x is None else jnp.asarray(x)),
                series.y,
                params,
                h,
            )
        if crossed:
            raise InputError(
                f"log_likelihood broadcasts the shape {crossed[0]} against {crossed[1]}, which sets each day's y "
                f"against every other day. y has the shape {series.y.shape} and h {h.shape}, so the first log "
                "variance is h[:, 0]"
            )
        return UserCode(self.function, known, dynamics=self.dynamics)

    def _run(self, series: Series) -> list[_Tried]:
        with float64():
            program = Runner().compile(_Try(self.by_particles), series, *self.points[0], optimisation="none")
            return jax.device_get([program(series, *point) for point in self.points])

    def _soundness(self, series: Series) -> np.ndarray:
        return np.array(
            [
                all(np.isfinite(part).all() for part in jax.tree.leaves(trial[:2]))
                for trial in self._run(series)
            ]
        )

    def series(self) -> Series:
        """A function that cannot take NaN is spared it, provided that no other day's term reads the missing value."""
        code = self._code()
        observed = self.data.observed
        plain = self._series(0, code)
        if self.by_particles or observed.size == self.data.y.size:
            return plain
        stand_ins = observed.min(), np.median(observed), observed.max()
        low, *others = (self._series(value, replace(code, sees_gaps=False)) for value in stand_ins)
        takes_nan = self._soundness(plain)
        takes_stand_in = self._soundness(low)
        if takes_nan[0] and np.all(takes_nan >= takes_stand_in):
            return plain
        for other in others if takes_stand_in[0] else ():
            for ours, theirs in zip(self._run(low), self._run(other), strict=True):
                if (moved := _differ(ours.terms, theirs.terms)).size:
                    raise InputError(
                        f"y has missing values, and log_likelihood's term at {label(self.data.y.index, moved[0])} "
                        "depends on one. Drop or fill those days, or handle NaN in the function: replace it with "
                        "jnp.where before it is used, and leave its term out"
                    )
        return low

    def _check(self, tried: list[_Tried]) -> None:
        terms, slopes, _ = tried[0]
        index = self.data.y.index
        start = ", ".join(f"{name} = {np.round(value, 4)}" for name, value in self.points[0].params.items())
        if (bad := np.flatnonzero(~np.isfinite(terms))).size:
            raise InputError(
                f"the log likelihood{', with the density of h,' if self.dynamics else ''} is not finite at "
                f"the start, {start}: it is {terms[bad[0]]} at "
                f"{label(index, bad[0])} ({bad.size} such days). {_ELSEWHERE}"
            )
        if broken := [name for name, slope in slopes.items() if not np.isfinite(slope).all()]:
            raise InputError(
                f"the log likelihood's gradient in {listed(broken)} is not finite at the start, {start}. A NaN in the "
                f"branch that jnp.where leaves out does this. {_ELSEWHERE}"
            )
        for trial in tried:
            if (bad := _differ(trial.terms, trial.within_bounds)).size:
                shapes = {"y": self.data.y, "h": self.points[0].h, **self.points[0].params}
                raise InputError(
                    f"the likelihood reads an index past the end of an array, first for {label(index, bad[0])}, and "
                    "JAX would take the last element in its place. The shapes are "
                    + ", ".join(
                        f"{name} {np.shape(value)}" for name, value in shapes.items() if np.ndim(value)
                    )
                )

    def code_fingerprint(self, series: Series) -> tuple[float, ...]:
        """For each point, the terms and their slopes in one number, by which the same function is known again."""
        first, *others = tried = self._run(series)
        self._check(tried)
        # Uneven weights, so that the same terms on other days give another sum.
        weights = np.random.default_rng(0).uniform(1, 2, self.data.days)
        return (
            float(sum(np.abs(part).sum() for part in (first.terms, *first.slopes.values()))),
            *(float(weights @ np.arcsinh(np.nan_to_num(np.abs(trial.terms)))) for trial in others),
        )


# Checking that a user's function for a day agrees with their likelihood.

_DAYS = 4000  # simulated, at least
_MOST_SDS = 6.0


def with_simulator(
    series: Series, given: Callable[..., Array], lags: int, point: tuple[Values, Any]
) -> Series:
    """`point` is some parameters and (day, volatility) log variances."""
    assert series.code is not None
    if series.x and not takes(given, 5):
        raise InputError("simulate would ignore x; make it a function of (key, params, y, h, x)")

    def simulate(key: Array, params: Params, past: Array, h: Array, x: Array | None) -> Array:
        y = jnp.asarray(given(key, params, past, h, *[x] * (x is not None)), float)
        if y.size != 1:
            raise InputError(
                f"simulate must return one day's y, but it returned the shape {y.shape}. It gets the last {lags} "
                f"values of y, and today's h of shape {h.shape}"
            )
        return y.reshape(())

    day = point[0], np.ones(lags), point[1][0], np.ones(len(series.x)) if series.x else None
    advice = ", and be a function of (key, params, y, h)"
    known = user_fingerprint(
        "simulate", lambda *arguments: simulate(jax.random.key(0), *arguments), *day, advice=advice
    )
    return series._replace(
        code=replace(series.code, simulate=simulate, fingerprint=series.code.fingerprint + known)
    )


@dataclass(frozen=True)
class _Agreement:
    process: Any

    def __call__(self, series: Series, params: Params, h: Array) -> tuple[Array, Array, dict[str, Array]]:
        """Some days' terms from the whole series and from their lags alone; and the scores of simulated days."""
        whole = series._replace(observed=series.live)
        simulated = whole._replace(y=self.process.draw_series(make_key(0), params, whole).y)
        lags = self.process.lags
        days: Any = np.unique(np.linspace(min(lags, len(h) - 1), len(h) - 1, 12).astype(int))

        def windowed(day: Array) -> Array:
            rows = day + jnp.arange(-lags, 1)
            others = h[rows].at[:-1].add(0.5)  # `simulate` never sees these, so the term may not read them
            return users_terms(params, simulated.on(rows), others)[-1]

        def scores(key: Array) -> dict[str, Array]:
            drawn = self.process.draw_series(key, params, whole)
            paths = jnp.zeros(h.shape) if drawn.h is None else drawn.h.reshape(h.shape)

            def terms(point: dict[str, Array]) -> Array:
                return users_terms(point, whole._replace(y=drawn.y), paths + point["h"])[lags:]

            return jax.jacfwd(terms)({**params, "h": jnp.zeros(h.shape[1])})

        keys = jax.random.split(make_key(0), -(-_DAYS // len(h)))
        return users_terms(params, simulated, h)[days], jax.vmap(windowed)(days), jax.vmap(scores)(keys)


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
            "y, but log_likelihood reads more. Raise lags, and pass any array of its own as x. A law of your own for "
            "h goes in dynamics=svjax.Dynamics(...), or the simulated series would not follow it"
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
