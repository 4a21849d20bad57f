"""A linear Gaussian model as the user writes it, and its prediction, filtering and smoothing."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from svjax.exceptions import LIMITS, CheckedOptions, InputError, check_choice, check_count
from svjax.likelihood.calling import as_array, as_observations, dated, index_of, is_known, run
from svjax_kernels.filters import kalman, kalman_smoothers
from svjax_kernels.filters.kalman import Belief, Matrices, System
from svjax_kernels.linalg.small import stationary_covariance
from svjax_kernels.pytrees import Params

# A linear Gaussian model as the user writes it, and its checks.

# Each argument's axes, apart from an optional leading one for time.
_AXES = {
    "design": ("observations", "states"),
    "transition": ("states", "states"),
    "observation_intercept": ("observations",),
    "state_intercept": ("states",),
    "observation_loading": ("observations", "observation shocks"),
    "state_loading": ("states", "state shocks"),
    "observation_cov": ("observation shocks", "observation shocks"),
    "state_cov": ("state shocks", "state shocks"),
    "initial_mean": ("states",),
    "initial_cov": ("states", "states"),
}


def _check_covariance(name: str, cov: np.ndarray) -> None:
    # Correlations, so that a large variance cannot hide a fault among the small ones.
    sds = np.sqrt(np.abs(np.diagonal(cov, axis1=-2, axis2=-1)))
    sds = np.where(sds > 0, sds, 1)
    scaled = cov / sds[..., None] / sds[..., None, :]
    if np.abs(scaled - np.swapaxes(scaled, -1, -2)).max() > 1e-8:
        raise InputError(f"{name} is not symmetric")
    if np.linalg.eigvalsh(scaled).min() < -1e-8:
        raise InputError(
            f"{name} is not positive semi-definite: it has the eigenvalue {np.linalg.eigvalsh(cov).min():g}"
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class LinearGaussian(metaclass=CheckedOptions):
    """y_t = Z α_t + d + S ε_t and α_t = T α_{t-1} + c + R η_t, with ε ~ N(0, H) and η ~ N(0, Q).

    Every matrix may have a leading axis for time. A number stands for a 1×1 matrix.

    Args:
        design, transition: Z and T.
        observation_cov, state_cov: H and Q.
        observation_intercept, state_intercept: d and c; zero by default.
        observation_loading, state_loading: S and R; the identity by default.
        start: "known", for α_0 ~ N(initial_mean, initial_cov); "stationary"; or "diffuse". By default
            "known" if `initial_cov` is given, and otherwise "diffuse".
        diffuse: flags for the states that start diffuse, beside a "known" or "stationary" start for the rest.
    """

    design: Any
    transition: Any
    observation_cov: Any
    state_cov: Any
    observation_intercept: Any = None
    state_intercept: Any = None
    observation_loading: Any = None
    state_loading: Any = None
    start: str | None = None
    initial_mean: Any = None
    initial_cov: Any = None
    diffuse: Any = None

    def __post_init__(self) -> None:
        sizes: dict[str, int] = {}
        for name, axes in _AXES.items():
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, self._checked(name, given, axes, sizes))
            elif name.endswith("loading"):
                sizes[axes[1]] = sizes[axes[0]]
            elif next(field.default for field in fields(self) if field.name == name) is not None:
                raise InputError(f"{name} must be given")
        start = self.start or ("diffuse" if self.initial_cov is None else "known")
        check_choice("start", start, ("known", "stationary", "diffuse"))
        if start == "known" and self.initial_cov is None:
            raise InputError("start='known' needs initial_cov, which may be zero")
        for name in ("initial_mean", "initial_cov") * (start != "known") + ("diffuse",) * (
            start == "diffuse"
        ):
            if getattr(self, name) is not None:
                raise InputError(f"start={start!r} would ignore {name}")
        flags = (
            np.full(sizes["states"], start == "diffuse") if self.diffuse is None else np.asarray(self.diffuse)
        )
        if flags.shape != (sizes["states"],) or flags.dtype != bool:
            raise InputError(f"diffuse must be True or False for each of the {sizes['states']} states")
        object.__setattr__(self, "_first", (start, tuple(flags.tolist())))
        object.__setattr__(self, "_sizes", sizes)
        if start == "stationary" and is_known(self.transition) and not flags.all():
            block = (self.transition[0] if self.transition.ndim == 3 else self.transition)[~flags][:, ~flags]
            if (radius := np.abs(np.linalg.eigvals(block)).max()) >= 1:
                raise InputError(
                    f"transition has an eigenvalue of size {radius:g}, so there is no stationary start"
                )

    @staticmethod
    def _checked(name: str, given: Any, axes: tuple[str, ...], sizes: dict[str, int]) -> Any:
        array = as_array(given, name)
        array = array.reshape((1,) * (len(axes) - array.ndim) + array.shape)
        timed = array.ndim == len(axes) + 1 and not name.startswith("initial")
        named = ("days", *axes) if timed else axes
        if (
            array.ndim != len(named)
            or not array.size
            or any(
                sizes.setdefault(axis, size) != size for axis, size in zip(named, array.shape, strict=True)
            )
        ):
            wanted = ", ".join(f"{sizes[axis]} {axis}" if axis in sizes else axis for axis in named)
            raise InputError(f"{name} has shape {array.shape}, but should have ({wanted})")
        if is_known(array) and not np.isfinite(array).all():
            raise InputError(f"{name} must be finite")
        if is_known(array) and name.endswith("cov"):
            _check_covariance(name, array)
        return array

    def arguments(
        self, days: int, elements: int | None = None
    ) -> tuple[dict[str, Array], tuple[str, tuple[bool, ...]]]:
        """Those of `build_system`, once the model is known to cover `days` days."""
        sizes = self.__dict__["_sizes"]
        if sizes.get("days", days) != days:
            name = next(n for n, axes in _AXES.items() if np.ndim(getattr(self, n)) > len(axes))
            raise InputError(f"{name} covers {sizes['days']} days, but {days} are needed")
        if elements not in (None, sizes["observations"]):
            raise InputError(f"y has {elements} columns, but design has {sizes['observations']} rows")
        return {name: getattr(self, name) for name in _AXES}, self.__dict__["_first"]

    def simulate(self, n: int, *, seed: int | Array = 0) -> tuple[Any, Any]:
        """The states and the observations of `n` days. Diffuse states start at zero."""
        return run(_simulate, *self.arguments(check_count("n", n)), n, seed=seed)


def build_system(arrays: Params, first: tuple[str, tuple[bool, ...]]) -> System:
    start, flags = first
    elements, size = arrays["design"].shape[-2:]

    def given(name: str, length: int) -> Any:
        return jnp.zeros(length) if arrays[name] is None else arrays[name]

    def noise(side: str) -> Any:
        loading = arrays[f"{side}_loading"]
        cov = arrays[f"{side}_cov"]
        return cov if loading is None else loading @ cov @ jnp.swapaxes(loading, -1, -2)

    observation = arrays["design"], given("observation_intercept", elements), noise("observation")
    matrices = Matrices(*observation, arrays["transition"], given("state_intercept", size), noise("state"))
    day = matrices.on(jnp.asarray(0))
    proper = 1 - jnp.asarray(flags, float)
    both = jnp.outer(proper, proper)
    if start == "known":
        mean, cov, _ = kalman.predict(day, Belief(given("initial_mean", size), arrays["initial_cov"]))
    else:
        mean = jnp.linalg.solve(jnp.eye(size) - both * day.transition, proper * day.state_intercept)
        cov = stationary_covariance(both * day.transition, both * day.state_cov)
    return System(matrices, Belief(proper * mean, both * cov, jnp.diag(1 - proper) if any(flags) else None))


@partial(jax.jit, static_argnums=(2, 3))
def _simulate(
    key: Array, arrays: Params, first: tuple[str, tuple[bool, ...]], days: int
) -> tuple[Array, Array]:
    return kalman_smoothers.simulate(key, build_system(arrays, first), days)


# Prediction, filtering and smoothing of a `LinearGaussian` model.


class Moments(NamedTuple):
    """A row of `mean` and a matrix of `cov` for each day. What is still diffuse has an infinite variance."""

    mean: Any
    cov: Any


class KalmanFilter(NamedTuple):
    log_likelihood: Any
    log_likelihood_terms: Any
    predicted: Moments  # each day's state, given the days before
    filtered: Moments
    forecast: Moments  # each day's observation, given the days before


class KalmanForecast(NamedTuple):
    states: Moments
    observations: Moments


def moments(belief: Belief) -> Moments:
    if belief.diffuse is None:
        return Moments(belief.mean, belief.cov)
    vague = jnp.abs(belief.diffuse) > jnp.finfo(belief.cov.dtype).eps ** 0.5
    return Moments(belief.mean, jnp.where(vague, jnp.copysign(jnp.inf, belief.diffuse), belief.cov))


def _arguments(model: LinearGaussian, y: ArrayLike, more_days: int = 0) -> tuple[Any, ...]:
    if not isinstance(model, LinearGaussian):
        raise InputError(f"model must be a LinearGaussian, not {type(model).__name__}")
    rows = as_observations(y)
    if rows.ndim > 2:
        raise InputError(f"y must be (day,) or (day, observation), but its shape is {rows.shape}")
    rows = rows.reshape(len(rows), -1)
    return *model.arguments(len(rows) + more_days, rows.shape[1]), rows


@partial(jax.jit, static_argnums=1)
def _log_likelihood(arrays: Params, first: tuple[str, tuple[bool, ...]], y: Array) -> Array:
    return jnp.sum(kalman.log_likelihood_terms(build_system(arrays, first), y))


def kalman_log_likelihood(model: LinearGaussian, y: ArrayLike) -> Any:
    """It stores nothing for the days. With a diffuse start it is Durbin and Koopman's diffuse likelihood."""
    return run(_log_likelihood, *_arguments(model, y))


@partial(jax.jit, static_argnums=1)
def _filter(arrays: Params, first: tuple[str, tuple[bool, ...]], y: Array) -> KalmanFilter:
    system = build_system(arrays, first)
    predicted, filtered, updates = kalman.run_filter(system, y)
    forecast = jax.vmap(lambda day, belief: kalman.observation_moments(system.matrices.on(day), belief))
    terms = jnp.sum(updates.log_density, axis=1)
    return KalmanFilter(
        jnp.sum(terms), terms, *map(moments, (predicted, filtered, forecast(jnp.arange(len(y)), predicted)))
    )


def kalman_filter(model: LinearGaussian, y: ArrayLike) -> KalmanFilter:
    """`y` is (day,) or (day, observation), with NaN for each missing element."""
    return dated(run(_filter, *_arguments(model, y)), index_of(y))


@partial(jax.jit, static_argnums=(1, 3, 4))
def _smooth(
    arrays: Params, first: tuple[str, tuple[bool, ...]], y: Array, lag: int | None, point: int | None
) -> Moments:
    system = build_system(arrays, first)
    if point is not None:
        return moments(kalman_smoothers.fixed_point(system, y, point))
    return moments(
        kalman_smoothers.fixed_interval(system, y)
        if lag is None
        else kalman_smoothers.fixed_lag(system, y, lag)
    )


def kalman_smoother(
    model: LinearGaussian, y: ArrayLike, *, lag: int | None = None, point: int | None = None
) -> Moments:
    """Each day's state given every day.

    Args:
        lag: use only the days up to this many later.
        point: instead give the state at this position, as known on that day and on each later one.
    """
    arguments = _arguments(model, y)
    index = index_of(y)
    days = len(arguments[-1])
    if lag is not None and point is not None:
        raise InputError("give lag or point, not both")
    if point is not None and check_count("point", point, 0) >= days:
        raise InputError(f"point must be a position below {days}, not {point}")
    lag = None if lag is None else min(check_count("lag", lag, 0), days)
    return dated(run(_smooth, *arguments, lag, point), None if index is None else index[point:])


@partial(jax.jit, static_argnums=(1, 3))
def _forecast(arrays: Params, first: tuple[str, tuple[bool, ...]], y: Array, steps: int) -> KalmanForecast:
    return KalmanForecast(*map(moments, kalman.forecast(build_system(arrays, first), y, steps)))


def kalman_forecast(model: LinearGaussian, y: ArrayLike, steps: int) -> KalmanForecast:
    """The `steps` days after `y`. Matrices that vary with time must cover those days too."""
    steps = check_count("steps", steps, most=LIMITS["horizon"])
    return run(_forecast, *_arguments(model, y, steps), steps)


@partial(jax.jit, static_argnums=(2, 4))
def _draw(key: Array, arrays: Params, first: tuple[str, tuple[bool, ...]], y: Array, draws: int) -> Array:
    system = build_system(arrays, first)
    return jax.vmap(lambda key: kalman_smoothers.draw_states(key, system, y))(jax.random.split(key, draws))


def simulation_smoother(model: LinearGaussian, y: ArrayLike, *, draws: int = 1, seed: int | Array = 0) -> Any:
    """Paths of the state given every day, as (draw, day, state). `seed` may be a JAX key."""
    return run(_draw, *_arguments(model, y), check_count("draws", draws), seed=seed)
