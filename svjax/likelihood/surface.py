"""Maximising a likelihood in unconstrained coordinates, by BFGS or by EM, and its curvature at the top."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax.runtime.programs import Runner
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Space
from svjax_kernels.modes.ascent import ascend
from svjax_kernels.platforms import batched

_NUDGE = 1e-6
_FLAT = 1e-4  # a change in the log likelihood too small to matter


class Point(NamedTuple):
    value: float
    gradient: np.ndarray
    params: np.ndarray  # the free ones, flattened
    terms: np.ndarray


class Slopes(NamedTuple):
    """Derivatives in the coordinates, by differencing the exact gradient. A compiled Hessian would be dearer."""

    information: np.ndarray
    jacobian: np.ndarray  # (parameter, coordinate)
    scores: np.ndarray  # (day, coordinate)


@dataclass(frozen=True)
class _Evaluate:
    process: Any

    def __call__(self, theta: Array, space: Space, series: Series) -> Array:
        def total(theta: Array) -> tuple[Array, list[Array]]:
            params, _ = space.constrain(theta)
            terms = self.process.log_likelihood_terms(params, series)
            return jnp.sum(terms), [*(jnp.ravel(params[name]) for name in space.names), terms]

        (value, rest), gradient = jax.value_and_grad(total, has_aux=True)(theta)
        return jnp.concatenate([value[None], gradient, *rest])


@dataclass(frozen=True)
class _Explore:
    process: Any

    def __call__(self, thetas: Array, space: Space, series: Series) -> Array:
        def total(theta: Array) -> Array:
            return jnp.sum(self.process.log_likelihood_terms(space.constrain(theta)[0], series))

        return batched(lambda theta: ascend(total, theta)[0], thetas)


@dataclass(frozen=True)
class _Expect:
    process: Any

    def __call__(self, theta: Array, space: Space, series: Series) -> Any:
        return self.process.expectations(space.constrain(theta)[0], series)


@dataclass(frozen=True)
class _Expected:
    process: Any

    def __call__(self, theta: Array, space: Space, series: Series, expectations: Any) -> tuple[Array, Array]:
        return jax.value_and_grad(
            lambda theta: self.process.expected_log_density(space.constrain(theta)[0], series, expectations)
        )(theta)


def positive_inverse(matrix: np.ndarray, least: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix + matrix.T, posinf=0, neginf=0) / 2)
    return (vectors / np.maximum(np.abs(values), least)) @ vectors.T


def _bfgs(
    function: Any, theta: np.ndarray, inverse: np.ndarray, iterations: int, tolerance: float
) -> np.ndarray:
    """It works in coordinates whitened by `inverse`, so that the tolerance is in standard errors."""
    from scipy import optimize

    root = np.linalg.cholesky(inverse)

    def downhill(white: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(theta + root @ white)[:2]
        if not np.isfinite(value + np.sum(gradient)):
            return 1e100, np.zeros_like(white)
        return -float(value), -root.T @ np.asarray(gradient)

    options = {"gtol": tolerance, "maxiter": iterations}
    return theta + root @ optimize.minimize(downhill, 0 * theta, jac=True, method="BFGS", options=options).x


class Surface:
    """A log likelihood as a function of the coordinates. Make and use it in float64."""

    def __init__(self, process: Any, space: Space, series: Series) -> None:
        self.process = process
        self.size = space.size
        self._clock = Runner()
        self.space, self._series = jax.device_put((space, series))
        self._program = self._clock.compile(_Evaluate(process), np.zeros(self.size), self.space, self._series)

    def __call__(self, theta: np.ndarray) -> Point:
        flat = np.asarray(self._program(theta, self.space, self._series))
        size = self.size
        return Point(float(flat[0]), flat[1 : 1 + size], flat[1 + size : 1 + 2 * size], flat[1 + 2 * size :])

    def slopes(self, theta: np.ndarray, point: Point) -> Slopes:
        moved = [self(theta + _NUDGE * axis) for axis in np.eye(self.size)]
        hessian, jacobian, scores = (
            np.array([(other[part] - point[part]) / _NUDGE for other in moved])
            .reshape(self.size, np.size(point[part]))
            .T  # type: ignore[operator]
            for part in (1, 2, 3)
        )
        return Slopes(-(hessian + hessian.T) / 2, jacobian, scores)

    def climb(self, theta: np.ndarray, iterations: int) -> np.ndarray:
        scores = self.slopes(theta, self(theta)).scores
        return _bfgs(self, theta, positive_inverse(scores.T @ scores, 1.0), iterations, 1e-5)

    def explore(self, thetas: np.ndarray) -> np.ndarray:
        """A rough climb from each row, all in one call."""
        return np.asarray(
            self._clock.call(_Explore(self.process), thetas, self.space, self._series, optimisation="light")
        )

    def expect_and_maximise(self, theta: np.ndarray, iterations: int) -> np.ndarray:
        """EM, with a numerical second step. Pairs of steps are extrapolated (Varadhan and Roland, 2008)."""
        fixed = (self.space, self._series)
        scores = self.slopes(theta, self(theta)).scores
        inverse = positive_inverse(scores.T @ scores, 1.0)

        def step(theta: np.ndarray) -> np.ndarray:
            expectations = self._clock.call(_Expect(self.process), theta, *fixed)
            expected = self._clock.compile(_Expected(self.process), theta, *fixed, expectations)
            return _bfgs(
                lambda at: jax.device_get(expected(at, *fixed, expectations)), theta, inverse, 20, 1e-6
            )

        value = self(theta).value
        for _ in range(iterations):
            once = step(theta)
            twice = step(once)
            first = once - theta
            bend = twice - 2 * once + theta
            best = self(twice).value
            stride = max(float(np.linalg.norm(first) / (np.linalg.norm(bend) + 1e-300)), 1.0)
            leap = step(theta + np.clip(2 * stride * first + stride**2 * bend, -3, 3))
            theta = leap if self(leap).value > best else twice
            gain = -value
            value = self(theta).value
            if not gain + value > 1e-9:
                break
        return theta

    def flat_coordinates(self, theta: np.ndarray, point: Point, information: np.ndarray) -> np.ndarray:
        """Those that can run on to a bound at no cost: the estimate is on that boundary, or is not identified."""
        flat = np.zeros(self.size, bool)
        for place in np.flatnonzero(~(np.diag(information) > 0.1)):
            axis = np.eye(self.size)[place]
            flat[place] = any(not self(theta + side * axis).value < point.value - _FLAT for side in (-4, 4))
        return flat
