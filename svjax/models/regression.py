"""The default priors of a regression. Beside an intercept they are centred, so that no origin matters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from svjax.data.series import Data
from svjax.models.parameters import Parameter, Values
from svjax.priors import Normal
from svjax_kernels.densities.anchors import Anchor
from svjax_kernels.densities.scaling import Scaling

LIKE_MEAN = Scaling(power=1, centred=True)
_WIDTH = 10  # of a prior, in the series' own spreads


class LeastSquares(NamedTuple):
    const: float
    slopes: np.ndarray
    spread: float  # the residuals' root mean square


class Centring(NamedTuple):
    """Where each regressor is measured from."""

    means: np.ndarray
    sizes: np.ndarray  # root mean squares about them
    ones: np.ndarray | None = (
        None  # the combination of the columns that is constant, if they hold the intercept
    )


def column_sizes(columns: pd.DataFrame | np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.mean(np.asarray(columns) ** 2, axis=0))
    return np.where(sizes > 0, sizes, 1.0)


def _observed_rows(data: Data, frame: pd.DataFrame) -> np.ndarray:
    return frame.to_numpy()[data.y.notna().to_numpy()]


def least_squares(data: Data, constant: bool) -> LeastSquares:
    if not data.observed.size:
        return LeastSquares(0.0, np.zeros(0 if data.x is None else data.x.shape[1]), data.scale)
    if data.x is None:
        centre = float(data.observed.mean()) * constant
        spread = float(np.sqrt(np.mean((data.observed - centre) ** 2)))
        return LeastSquares(centre, np.zeros(0), spread or data.scale)
    columns = _observed_rows(data, data.x) / column_sizes(data.x)
    design = np.column_stack([np.full(len(columns), float(constant)), columns])
    solution = np.linalg.lstsq(design, data.observed)[0]
    spread = float(np.sqrt(np.mean((data.observed - design @ solution) ** 2)))
    spread = spread if spread > 1e-12 * data.scale else data.scale
    return LeastSquares(float(solution[0]), solution[1:] / column_sizes(data.x), spread)


def _constant_combination(columns: np.ndarray) -> np.ndarray | None:
    """A column of ones does for an intercept, and so does a dummy for each season."""
    sizes = column_sizes(columns)
    weights = np.linalg.lstsq(columns / sizes, np.ones(len(columns)))[0]
    if not np.allclose(columns / sizes @ weights, 1, rtol=0, atol=1e-9):
        return None
    return np.where(np.abs(weights) > 1e-7, weights, 0) / sizes


def centring_of(data: Data, name: str, has_intercept: bool) -> Centring | None:
    """Of the regressors "x" or "w". None if nothing could take up a shift in them, so that their zero has a meaning."""
    data = data.priors_from or data
    if not data.centres_regressions or name not in data.extras or not data.observed.size:
        return None
    # A volatility moves on through a missing day, so its regressors count there.
    columns = _observed_rows(data, data.extras[name]) if name == "x" else data.extras[name].to_numpy()
    means = columns.mean(axis=0)
    if has_intercept:
        return Centring(means, column_sizes(columns - means))
    if (ones := _constant_combination(columns)) is None:
        return None
    means = np.where(ones == 0, means, 0)
    return Centring(means, column_sizes(columns - means), ones)


def centring_constants(data: Data, name: str, has_intercept: bool) -> Values:
    """What an `Anchor` reads."""
    if (centring := centring_of(data, name, has_intercept)) is None:
        return {}
    ones = {} if centring.ones is None else {f"{name}_ones": centring.ones}
    return {f"{name}_means": centring.means, **ones}


def coefficients(
    name: str, frame: pd.DataFrame | None, centring: Centring | None, sd: float, unit: float
) -> Parameter:
    """Each is N(0, sd²) once its regressor is scaled to a size of 1."""
    if frame is None:
        return Parameter(name, Normal(0, sd), 0.0, labels=("0",))
    per_unit = 1 / (column_sizes(frame) if centring is None else centring.sizes)
    return Parameter(
        name, Normal(0, sd), 0.0, unit=unit * per_unit, labels=tuple(frame.columns), stretch=per_unit
    )


def regression_parameters(data: Data | None, constant: bool) -> tuple[Parameter, Parameter, float]:
    """`const` and `delta`, and the spread of what they leave."""
    if data is None:
        const = Parameter("const", Normal(0, _WIDTH), 0.0, scaling=LIKE_MEAN)
        return const, coefficients("delta", None, None, _WIDTH, 1.0), 1.0
    fitted = least_squares(data, constant)
    centring = centring_of(data, "x", constant)
    centre = 0.0
    size = data.scale
    is_centred = data.centres_regressions and (constant or centring is not None)
    if is_centred:
        centre, _, size = least_squares(Data(data.y), True)
    const = Parameter(
        "const",
        Normal(centre, _WIDTH * size),
        centre if is_centred else fitted.const,
        unit=fitted.spread,
        anchor=Anchor("delta") if constant and centring else None,
        scaling=LIKE_MEAN,
        prior_scaling=None if is_centred else Scaling("size", 1),
    )
    delta = coefficients("delta", data.x, centring, _WIDTH * size, fitted.spread)
    if centring is not None and centring.ones is not None:
        start = fitted.slopes + centring.ones * (centring.means @ fitted.slopes)
        anchor = Anchor("delta", ones="x_ones")
        return const, replace(delta, start=start, shift=centre * centring.ones, anchor=anchor), fitted.spread
    return const, delta if data.x is None else replace(delta, start=fitted.slopes), fitted.spread
