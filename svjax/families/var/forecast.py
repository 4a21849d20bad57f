"""A VAR's forecasts, with conditions or without, and its scores through later periods."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy import special

from svjax.data.calendar import future_dates
from svjax.data.labels import TableLike, as_dates, as_pandas, label
from svjax.data.series import Data, to_floats
from svjax.diagnostics.summaries import is_tame, tame_mean
from svjax.engine.batch import take
from svjax.exceptions import InputError, warn_all
from svjax.families.var.process import VARProcess, conditional_mean, lag_matrices, largest_roots
from svjax.families.var.structural import propagated, responses
from svjax.forecast.ahead import Forecast
from svjax.forecast.one_step import Scoring
from svjax.forecast.paths import check_size, chosen, future_regressors, gram, solved
from svjax.models.parameters import Values
from svjax.runtime.precision import float64
from svjax.runtime.programs import Runner
from svjax_kernels.densities.errors import t_mixing_variance
from svjax_kernels.pytrees import Method, Params

if TYPE_CHECKING:
    from svjax.families.var.fit import VARFit

# the second for each of the first
_SCORED_DRAWS = 200
_MIXED_PATHS = 20
_PATHS_AT_ONCE = 1000


def _next_variances(
    generator: np.random.Generator, process: VARProcess, params: Values, h: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of (draw, path, shock) log variances: the next ones, and the variances under any t's mixing variables."""
    if not process.is_constant:
        motion = take(process.motion(cast(Params, params)), np.s_[:, None])
        h = motion.step(h, generator.standard_normal(h.shape))
    if not process.has_t_errors:
        return h, np.exp(h)
    nu = params["nu"][:, None, None]
    return h, np.exp(h) * t_mixing_variance(nu, generator.gamma(nu / 2, size=h.shape))


def _future_variances(
    generator: np.random.Generator, process: VARProcess, params: Values, h: np.ndarray, horizon: int
) -> np.ndarray:
    """As (draw, path, step, shock)."""
    steps = []
    for _ in range(horizon):
        h, variances = _next_variances(generator, process, params, h)
        steps.append(variances)
    return np.stack(steps, axis=2)


def _mean_paths(coefficients: np.ndarray, recent: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(draw, step, series), with no shocks. `recent` is (draw, lag, series), oldest first."""
    means = []
    for regressors in x:
        means.append(conditional_mean(coefficients, recent, regressors))
        recent = np.concatenate([recent[:, 1:], means[-1][:, None]], axis=1)
    return np.stack(means, axis=1)


def _checked_conditions(fit: VARFit, conditions: TableLike, horizon: int) -> np.ndarray:
    """As (step, series), with NaN where free. Rows are dates, steps from 1, or in order."""
    try:
        frame = pd.DataFrame(as_pandas(conditions))
    except ValueError:
        raise InputError(
            "conditions must be a DataFrame with a column for each series that is given, and NaN where it is free"
        ) from None
    if isinstance(conditions, np.ndarray) and frame.shape[1] == len(fit.data.names):
        frame.columns = fit.data.y.columns
    given = as_dates(frame.index)
    dates = future_dates(fit.data, horizon)
    if pd.api.types.is_integer_dtype(frame.index):
        rows = frame.index.to_numpy() - (0 not in frame.index)
    elif given is not None and dates is not None:
        unit = {"monthly": "M", "quarterly": "Q", "yearly": "Y"}.get(fit.period, "D")
        ours, theirs = (
            pd.DatetimeIndex(index).tz_localize(None).to_period(unit) for index in (as_dates(dates), given)
        )
        rows = ours.get_indexer(theirs)
    else:
        raise InputError(
            "the rows of conditions must be steps, or the dates of a monthly, quarterly or yearly series"
        )
    values = to_floats(frame, "conditions")
    table = np.full((horizon, len(fit.data.names)), np.nan)
    is_used = ~np.isnan(values).all(axis=1)
    places = [fit.place_of(name) for name in frame.columns]
    for row in np.flatnonzero(is_used & ((rows < 0) | (rows >= horizon))).tolist():
        raise InputError(
            f"conditions gives {label(frame.index, row)}, which is outside the horizon of {horizon} steps after "
            f"{label(fit.data.y.index, -1)}"
        )
    if np.isinf(values).any() or len(set(rows[is_used])) < is_used.sum():
        raise InputError("conditions must be finite, with one row for each step")
    table[np.ix_(rows[is_used], places)] = values[is_used]
    return table


def forecast_vector(
    fit: VARFit, horizon: int, x: TableLike, conditions: TableLike, draws: int, seed: int
) -> Forecast:
    count = len(fit.data.names)
    horizon, draws = check_size(horizon, draws, count)
    regressors, doubts = future_regressors(fit, horizon, x=x)
    generator = np.random.default_rng(fit.data.stream(seed))
    wanted = (
        np.full((horizon, count), np.nan)
        if conditions is None
        else _checked_conditions(fit, conditions, horizon)
    )
    params, ends = fit.last_draws()
    some = np.unique(np.arange(draws) * len(ends) // draws)
    params = {name: values[some] for name, values in params.items()}
    ends = ends[some]
    each = -(-draws // len(some))
    ahead = regressors["x"].to_numpy() if regressors else np.zeros((horizon, 0))
    means = _mean_paths(params["coefficients"], ends[:, count:].reshape(len(ends), -1, count), ahead)
    lagged = lag_matrices(params["coefficients"], fit.lags)
    inverses = np.linalg.inv(fit.impacts(params))
    variances = _future_variances(
        generator, fit.model.process, params, np.repeat(ends[:, None, :count], each, axis=1), horizon
    )
    variances = variances.reshape(-1, horizon * count)
    origins = np.arange(len(ends)).repeat(each)
    steps, columns = np.nonzero(~np.isnan(wanted))
    if len(steps):
        effects = responses(lagged, inverses, steps.max())
        ages = steps[:, None] - np.arange(horizon)
        loads = (effects[:, ages.clip(0), columns[:, None]] * (ages >= 0)[..., None]).reshape(
            len(ends), len(steps), -1
        )
        gaps = wanted[steps, columns] - means[:, steps, columns]
        covariances = np.stack(
            [gram(loads, variances[number::each]) for number in range(each)], axis=1
        ).reshape(-1, len(steps), len(steps))
        logs = -0.5 * (
            np.sum(gaps[origins] * solved(covariances, gaps[origins]), axis=1)
            + np.linalg.slogdet(covariances)[1]
        )
        places, collapsed = chosen(logs, draws, generator, origins)
        warn_all(collapsed)
        doubts += collapsed
    else:
        places = np.arange(draws) * len(origins) // draws
    origins = origins[places]
    variances = variances[places]
    shocks = np.sqrt(variances) * generator.standard_normal(variances.shape)
    if len(steps):
        misses = gaps[origins] - np.column_stack(
            [np.sum(loads[origins, row] * shocks, axis=1) for row in range(len(steps))]
        )
        gradients = solved(covariances[places], misses)
        shocks += variances * sum(loads[origins, row] * gradients[:, row, None] for row in range(len(steps)))
    paths = means[origins]
    shocks = shocks.reshape(draws, horizon, count)
    for block in np.array_split(np.arange(draws), -(-draws // _PATHS_AT_ONCE)):
        residuals = shocks[block] @ inverses[origins[block]].swapaxes(1, 2)
        paths[block] += propagated(lagged[origins[block]], residuals[..., None])[..., 0]

    @cache
    def mean_paths() -> np.ndarray:
        return tame_mean(paths, largest_roots(params["coefficients"], fit.lags)[origins] > 1)

    return Forecast(fit, paths, means=mean_paths, input_doubts=tuple(doubts))


def _log_mean(logs: np.ndarray, axis: tuple[int, ...] | None = None) -> Any:
    return special.logsumexp(logs, axis) - np.log(
        logs.size if axis is None else np.prod(np.take(logs.shape, axis))
    )


def _error_densities(process: VARProcess, params: Values, errors: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Of (draw, shock) errors, at (draw, particle, shock) log variances."""
    tails = {"nu": params["nu"][:, None, None]} if process.has_t_errors else {}
    with float64():
        return np.asarray(Runner().call(Method(process, "error_log_densities"), tails, errors[:, None], h))


def _resampled(generator: np.random.Generator, h: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """Systematically, for each draw and shock of (draw, particle, shock) values."""
    values = h.swapaxes(1, 2)
    weights = special.softmax(log_weights, axis=1).swapaxes(1, 2)
    particles = values.shape[2]
    reached = np.floor(particles * weights.cumsum(axis=2) + generator.random((*values.shape[:2], 1)))
    reached[..., -1] = particles
    copies = np.diff(reached.clip(max=particles).astype(int), prepend=0)
    return values.ravel().repeat(copies.ravel()).reshape(values.shape).swapaxes(1, 2)


def vectors_through(fit: VARFit, data: Data, targets: pd.DataFrame, scoring: Scoring) -> pd.DataFrame:
    """Scores of each period's forecast of the `targets`, from the periods before it. `data` begins on the fit's last.

    Given the parameters the errors are known, so each one's log variance is carried on by particles of its own.
    """
    params, ends = fit.last_draws()
    count = len(fit.data.names)
    horizon = scoring.horizon
    some = np.linspace(0, len(ends) - 1, _SCORED_DRAWS).astype(int)
    generator = np.random.default_rng(fit.data.stream(scoring.seed))
    params = {name: values[some] for name, values in params.items()}
    ends = ends[some]
    rows = list[np.ndarray]()
    impacts = fit.impacts(params)
    particles = max(scoring.particles // _SCORED_DRAWS, _MIXED_PATHS)
    effects = responses(lag_matrices(params["coefficients"], fit.lags), np.linalg.inv(impacts), horizon - 1)[
        :, ::-1
    ]
    h = np.repeat(ends[:, None, :count], particles, axis=1)
    recent = ends[:, count:].reshape(len(ends), -1, count)
    explosive = largest_roots(params["coefficients"], fit.lags) > 1
    x = np.zeros((data.days, 0)) if data.x is None else data.x.to_numpy()
    for y, target, regressors in zip(data.y.to_numpy()[1:], targets.to_numpy()[1:], x[1:], strict=True):
        means = _mean_paths(params["coefficients"], recent, np.tile(regressors, (horizon, 1)))
        seen = ~np.isnan(target)
        variances = _future_variances(generator, fit.model.process, params, h, horizon)
        gaps = target - means[:, -1]
        spreads = np.einsum("dpsk,dsnk->dpn", variances, effects**2)
        singles = _log_mean(-0.5 * (np.log(2 * np.pi * spreads) + gaps[:, None] ** 2 / spreads), (0, 1))
        h = _next_variances(generator, fit.model.process, params, h)[0]
        y = np.where(np.isnan(y), means[:, 0], y)
        logs = _error_densities(
            fit.model.process, params, np.einsum("dkn,dn->dk", impacts, y - means[:, 0]), h
        )
        if horizon == 1 and seen.all():
            joint = _log_mean(_log_mean(logs, (1,)).sum(axis=1) + np.linalg.slogdet(impacts)[1])
        else:
            loads = effects[:, :, seen].transpose(0, 2, 1, 3).reshape(len(ends), seen.sum(), horizon * count)
            covariances = np.stack(
                [gram(loads, variances[:, path].reshape(len(ends), -1)) for path in range(_MIXED_PATHS)]
            )
            forms = np.sum(gaps[:, seen] * solved(covariances, gaps[:, seen]), axis=2)
            joint = (
                _log_mean(-0.5 * (forms + np.linalg.slogdet(2 * np.pi * covariances)[1]))
                if seen.any()
                else np.nan
            )
        if not np.isnan(data.y.to_numpy()[len(rows) + 1]).any():
            h = _resampled(generator, h, logs)
        recent = np.concatenate([recent[:, 1:], y[:, None]], axis=1)
        mean = tame_mean(means[:, -1], explosive)
        squares = spreads.mean(axis=1) + (means[:, -1] - mean) ** 2
        rows.append(
            np.r_[
                joint,
                joint,
                target,
                mean,
                np.mean(squares, axis=0, where=is_tame(np.sqrt(squares), explosive)),
                singles,
            ]
        )
    each = [
        f"{what}[{name}]" for what in ("realized", "mean", "variance", "log_score") for name in fit.data.names
    ]
    return pd.DataFrame(rows, data.y.index[1:], ["log_score", "joint_log_score", *each])
