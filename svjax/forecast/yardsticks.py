"""The forecasts that a risk desk has already, to set beside a model's in a backtest."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from svjax.data.series import MIN_OBSERVATIONS
from svjax.exceptions import CheckedOptions, check_count, check_number
from svjax.forecast.one_step import Scoring, scored
from svjax.runtime.precision import float64
from svjax_kernels.filters.predictive import OneStep
from svjax_kernels.linalg.recurrences import lag, linear_recurrence

# Engle's (2002) dynamic conditional correlations, over GARCH(1, 1) variances that target each series' mean square.
# Arrays are (day, series). On a missing day a square or a product takes its expected value.


def weights_of(theta: Array) -> tuple[Array, Array]:
    """Of the news and of the past, which are positive and add up to less than 1."""
    persistence, share = jax.nn.sigmoid(theta)
    return persistence * share, persistence * (1 - share)


def smoothed(theta: Array, products: Array, seen: Array, usual: Array) -> Array:
    """Each day's expectation of the `products`, given the days before it."""
    news, past = weights_of(theta)
    return usual + linear_recurrence(lag(past + news * (1 - seen)), lag(news * seen * (products - usual)))


def variance_loss(theta: Array, y: Array, seen: Array) -> Array:
    """The negative normal quasi-likelihood of every series at once, each with a mean square of 1."""
    variances = smoothed(theta.reshape(2, -1), y**2, seen, jnp.ones(()))
    return jnp.sum(seen * (jnp.log(variances) + y**2 / variances)) / 2


def correlation_loss(theta: Array, z: Array, seen: Array, usual: Array) -> Array:
    """The composite likelihood of all pairs (Pakel, Shephard, Sheppard and Engle, 2021), so that no order matters."""
    count = z.shape[1]
    scales = jnp.sqrt(smoothed(theta, z**2, seen, jnp.ones(())))

    def pairs_apart(distance: Array) -> Array:
        """Each series with the one so many columns on, round a circle."""
        partners = (jnp.arange(count) + distance) % count
        other = z[:, partners]
        both = seen * seen[:, partners]
        rho = smoothed(theta, z * other, both, usual[jnp.arange(count), partners]) / (
            scales * scales[:, partners]
        )
        rest = jnp.maximum(1 - rho**2, 1e-8)
        terms = both * (jnp.log(rest) + (z**2 + other**2 - 2 * rho * z * other) / rest)
        return jnp.sum(terms) / jnp.where(2 * distance == count, 2, 1)  # opposite columns meet twice

    return jnp.sum(jax.lax.map(jax.checkpoint(pairs_apart), jnp.arange(1, count // 2 + 1))) / count


_QUANTILES = special.ndtri((np.arange(10_000) + 0.5) / 10_000)


@dataclass(frozen=True, kw_only=True)
class Yardstick(metaclass=CheckedOptions):
    """It is fitted inside a backtest alone."""

    least_series: ClassVar[int] = 1

    @abstractmethod
    def forecast_through(
        self, y: np.ndarray, fitted: int, weights: np.ndarray, totals: pd.Series, scoring: Scoring
    ) -> pd.DataFrame:
        """`y` is (day, series). Its days after the first `fitted` are forecast, and have the `totals`."""


def _normal_log_density(y: np.ndarray, covariance: np.ndarray) -> float:
    seen = ~np.isnan(y)
    values, vectors = np.linalg.eigh(covariance[np.ix_(seen, seen)])
    if not seen.any() or values[0] <= 0:
        return np.nan
    return -0.5 * float(np.sum(np.log(2 * np.pi * values) + (y[seen] @ vectors) ** 2 / values))


def _normal_returns(covariance: np.ndarray, weights: np.ndarray, seed: int) -> np.ndarray:
    """(draw, series), given that the portfolio's return is at each of its evenly spaced quantiles."""
    generator = np.random.default_rng(seed)
    free = generator.multivariate_normal(0 * weights, covariance, len(_QUANTILES), "ignore", method="eigh")
    variance = weights @ covariance @ weights
    return free + np.outer(np.sqrt(variance) * _QUANTILES - free @ weights, covariance @ weights / variance)


@dataclass(frozen=True, kw_only=True)
class _NormalYardstick(Yardstick):
    @abstractmethod
    def covariances(
        self, y: np.ndarray, fitted: int, horizon: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each day after the `fitted` ones: its own, and that of the sum over the horizon."""

    def forecast_through(
        self, y: np.ndarray, fitted: int, weights: np.ndarray, totals: pd.Series, scoring: Scoring
    ) -> pd.DataFrame:
        joint = []
        variances = []
        gains = []
        for returns, (first, whole) in zip(
            y[fitted:], self.covariances(y, fitted, scoring.horizon), strict=True
        ):
            joint.append(_normal_log_density(returns, first))
            variances.append(weights @ whole @ weights)
            if scoring.held is not None:
                gains.append(scoring.held.gain(_normal_returns(whole, weights, scoring.seed)) @ weights)
        sds = np.sqrt(variances)
        scores = -0.5 * (np.log(2 * np.pi * sds**2) + (totals.to_numpy() / sds) ** 2)
        parts: list[Any] = [sds[:, None] * _QUANTILES, 0 * sds, sds**2, sds, scores]
        table = scored(totals, OneStep(*parts), scoring, gains=np.array(gains))
        return table.assign(joint_log_score=joint) if len(weights) > 1 else table


def _second_moments(y: np.ndarray) -> np.ndarray:
    """With gaps read as zeros and then allowed for, which keeps the matrix positive definite."""
    scaled = np.nan_to_num(y) / np.sqrt(np.maximum(np.sum(~np.isnan(y), axis=0), 1))
    return scaled.T @ scaled


def _updated(matrix: np.ndarray, y: np.ndarray, usual: np.ndarray, news: float, past: float) -> np.ndarray:
    """The products with a missing value are their expectations, given the values that were seen."""
    seen = ~np.isnan(y)
    gain = (
        np.eye(len(y))
        if seen.all()
        else matrix[:, seen] @ np.linalg.pinv(matrix[np.ix_(seen, seen)], hermitian=True)
    )
    products = np.outer(filled := gain @ y[seen], filled) + matrix - gain @ matrix[seen]
    return (1 - news - past) * usual + news * products + past * matrix


@dataclass(frozen=True, kw_only=True)
class EWMA(_NormalYardstick):
    """RiskMetrics: normal returns, whose covariance is an exponentially weighted mean of their past products.

    Args:
        decay: the weight that yesterday's covariance keeps.
    """

    decay: float = 0.94

    def __post_init__(self) -> None:
        check_number("decay", self.decay, 0, 1)

    def covariances(
        self, y: np.ndarray, fitted: int, horizon: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        matrix = _second_moments(y[:fitted])
        for day, returns in enumerate(y):
            if day >= fitted:
                yield matrix, horizon * matrix
            matrix = _updated(matrix, returns, matrix, 1 - self.decay, self.decay)


def _minimised(loss: Callable[..., Array], start: np.ndarray, *arguments: object) -> np.ndarray:
    from scipy.optimize import minimize

    both = jax.jit(jax.value_and_grad(loss))
    return minimize(
        lambda at: jax.device_get(both(at, *arguments)),
        start,
        method="L-BFGS-B",
        jac=True,
        bounds=[(-10, 10)] * len(start),
    ).x


@dataclass(frozen=True, kw_only=True)
class DCC(_NormalYardstick):
    """Engle's DCC-GARCH(1, 1) with normal errors, for a panel, by two steps of quasi-maximum likelihood.

    Over a horizon each variance follows its own forecast, and the correlations stay at the first day's.
    """

    least_series: ClassVar = 2

    def covariances(
        self, y: np.ndarray, fitted: int, horizon: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        sizes = np.sqrt(np.diag(_second_moments(y[:fitted])))
        seen = 1.0 * ~np.isnan(y)
        plain: Any = np.nan_to_num(y / sizes)
        with float64():
            theta: Any = _minimised(
                variance_loss, np.repeat([3.0, -2.5], len(sizes)), plain[:fitted], seen[:fitted]
            ).reshape(2, -1)
            variances = np.asarray(smoothed(theta, plain**2, seen, np.ones(())))  # type: ignore[arg-type]
            usual = _second_moments((z := y / sizes / np.sqrt(variances))[:fitted])
            usual /= np.sqrt(np.outer(np.diag(usual), np.diag(usual)))
            shared: Any = _minimised(
                correlation_loss, np.array([3.0, -3.5]), np.nan_to_num(z[:fitted]), seen[:fitted], usual
            )
            news, past = map(float, weights_of(shared))
        matrix = usual
        fading = special.expit(theta[0]) ** np.arange(horizon)[:, None]
        for day, standardised in enumerate(z):
            if day >= fitted:
                sds = sizes * np.sqrt((1 + fading * (variances[day] - 1)) / np.diag(matrix))
                yield matrix * np.outer(sds[0], sds[0]), matrix * (sds.T @ sds)
            matrix = _updated(matrix, standardised, usual, news, past)


@dataclass(frozen=True, kw_only=True)
class HistoricalSimulation(Yardstick):
    """Tomorrow's return is one of the latest, scaled by the root of the horizon. Its log score is a kernel density's.

    Args:
        window: how many of the latest.
    """

    window: int = 250

    def __post_init__(self) -> None:
        check_count("window", self.window, MIN_OBSERVATIONS)

    def forecast_through(
        self, y: np.ndarray, fitted: int, weights: np.ndarray, totals: pd.Series, scoring: Scoring
    ) -> pd.DataFrame:
        held = np.sqrt(scoring.horizon) * y[:, weights != 0]
        returns = held @ weights[weights != 0]
        past_gains = returns if scoring.held is None else scoring.held.gain(held) @ weights[weights != 0]
        days = []
        gains = []
        for day, total in enumerate(totals.to_numpy(), fitted):
            rows = np.flatnonzero(~np.isnan(returns[:day]))[-self.window :]
            if len(past := returns[rows]) < MIN_OBSERVATIONS:
                raise ValueError(f"the portfolio has only {len(past)} earlier returns")
            width = 1.06 * past.std() * len(past) ** -0.2  # Silverman's
            score = special.logsumexp(-0.5 * ((total - past) / width) ** 2) - np.log(
                len(past) * width * np.sqrt(2 * np.pi)
            )
            drawn = rows[np.arange(len(_QUANTILES)) * len(past) // len(_QUANTILES)]
            days.append((returns[drawn], past.mean(), past.var(), past.std(), score))
            gains.append(past_gains[drawn])
        expected: Any = map(np.array, zip(*days, strict=True))
        return scored(totals, OneStep(*expected), scoring, gains=np.array(gains))
