"""Factor SV a day at a time, for many paths at once. A day's shocks are the series' own, and then the factors."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from svjax.forecast.conditioning import gram, solved
from svjax.models.parameters import Values


@dataclass(frozen=True)
class Day:
    """Each array has a row for each path. Given these the day's returns are normal."""

    posterior: Values
    origins: np.ndarray  # each path's row in the posterior
    h: np.ndarray  # without the common level
    level: np.ndarray
    mixing: np.ndarray  # what multiplies every variance under t errors
    known: np.ndarray | None = (
        None  # the places, among the series and then the factors, whose values are given
    )
    values: np.ndarray | None = None

    def _own(self, name: str, otherwise: float = 0.0) -> Any:
        return self.posterior[name][self.origins] if name in self.posterior else otherwise

    @cached_property
    def loadings(self) -> np.ndarray:
        return self._own("loadings")

    @cached_property
    def variances(self) -> np.ndarray:
        return np.exp(self.h + self.level[:, None]) * self.mixing[:, None]

    def rows(self, which: Any) -> Self:
        return replace(
            self,
            origins=self.origins[which],
            h=self.h[which],
            level=self.level[which],
            mixing=self.mixing[which],
        )

    def exposures(self, weights: np.ndarray) -> np.ndarray:
        """A portfolio's, to each shock."""
        return np.column_stack([np.broadcast_to(weights, self.loadings.shape[:2]), weights @ self.loadings])

    def returns(self, shocks: np.ndarray) -> np.ndarray:
        count = self.loadings.shape[1]
        return shocks[:, :count] + np.einsum("psf,pf->ps", self.loadings, shocks[:, count:])

    @cached_property
    def conditions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their loads on the shocks, their covariance, and their gaps from their means."""
        assert self.known is not None and self.values is not None
        count = self.loadings.shape[1]
        is_series = self.known < self.loadings.shape[1]
        loads = np.tile(np.eye(self.h.shape[1])[self.known], (len(self.h), 1, 1))
        loads[:, is_series, count:] = self.loadings[:, self.known[is_series]]
        gaps = np.tile(self.values, (len(self.h), 1))
        if "const" in self.posterior:
            gaps[:, is_series] -= self._own("const")[:, self.known[is_series]]
        return loads, gram(loads, self.variances), gaps

    def _pulled(self, gaps: np.ndarray) -> np.ndarray:
        loads, covariances, _ = self.conditions
        return self.variances * np.einsum("pck,pc->pk", loads, solved(covariances, gaps))

    def _without_conditions(self, shocks: np.ndarray) -> np.ndarray:
        return (
            shocks
            if self.known is None
            else shocks - self._pulled(np.einsum("pck,pk->pc", self.conditions[0], shocks))
        )

    @cached_property
    def mean_shocks(self) -> np.ndarray:
        return 0 * self.h if self.known is None else self._pulled(self.conditions[2])

    @property
    def mean_returns(self) -> np.ndarray:
        return self.series_returns(self.mean_shocks)

    def covariance_with(self, exposures: np.ndarray) -> np.ndarray:
        """Of each shock with a portfolio."""
        return self._without_conditions(self.variances * exposures)

    def moments(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A portfolio's mean and variance."""
        exposures = self.exposures(weights)
        mean = np.sum(exposures * self.mean_shocks, axis=1) + (
            self._own("const") @ weights if "const" in self.posterior else 0
        )
        return mean, np.maximum(np.sum(exposures * self.covariance_with(exposures), axis=1), 0)

    def draw_shocks(self, generator: np.random.Generator) -> np.ndarray:
        return self.mean_shocks + self._without_conditions(
            np.sqrt(self.variances) * generator.standard_normal(self.h.shape)
        )

    def shocks_given(
        self, generator: np.random.Generator, weights: np.ndarray, surprise: np.ndarray
    ) -> np.ndarray:
        """A draw, given how far a portfolio's return came out from its mean."""
        shocks = self.draw_shocks(generator)
        exposures = self.exposures(weights)
        covariance = self.covariance_with(exposures)
        gap = surprise - np.sum(exposures * (shocks - self.mean_shocks), axis=1)
        return (
            shocks + covariance * (gap / np.maximum(np.sum(exposures * covariance, axis=1), 1e-100))[:, None]
        )

    def series_returns(self, shocks: np.ndarray) -> np.ndarray:
        return self.returns(shocks) + self._own("const")

    def market_in(self, shocks: np.ndarray) -> np.ndarray:
        market = self.exposures(1 / self.posterior["scales"][0])
        return np.sum(market * shocks, axis=1) / np.sqrt(np.sum(market**2 * self.variances, axis=1))

    def with_mixing(self, generator: np.random.Generator) -> Self:
        """Drawn afresh, given any conditions."""
        plain = replace(self, mixing=np.ones(len(self.h)))
        if "nu" not in self.posterior:
            return plain
        nu = self._own("nu")
        count, form = (0, 0) if self.known is None else (len(self.known), plain.form())
        return replace(self, mixing=(nu - 2 + form) / (2 * generator.gamma((nu + count) / 2)))

    def form(self) -> np.ndarray:
        _, covariances, gaps = self.conditions
        return np.sum(gaps * solved(covariances, gaps), axis=1)

    def next(self, generator: np.random.Generator, market: np.ndarray | None) -> Self:
        mu, phi, sigma = (own[self.origins] for own in motion(self.posterior))
        h = mu + phi * (self.h - mu) + sigma * generator.standard_normal(self.h.shape)
        step = generator.standard_normal(len(mu))
        if market is not None:
            step = self._own("rho") * market + np.sqrt(1 - self._own("rho") ** 2) * step
        level = self.level + self._own("sigma_common") * step
        return replace(self, h=h, level=level, known=None, values=None).with_mixing(generator)


def motion(params: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    phi, sigma = (np.hstack([params[name], params[f"factor_{name}"]]) for name in ("phi", "sigma"))
    return np.hstack([params["mu"], 0 * params["factor_phi"]]), phi, sigma


def last_day(
    params: Values, ends: np.ndarray, origins: np.ndarray, was_seen: bool
) -> tuple[Day, np.ndarray | None]:
    """From a fit's last states; and under leverage the market's last shock, if any return `was_seen`."""
    count = sum(params["loadings"].shape[1:])
    level = ends[origins, count] if "sigma_common" in params else np.zeros(len(origins))
    market = ends[origins, -1] if "rho" in params and was_seen else None
    return Day(params, origins, ends[origins, :count] - level[:, None], level, np.ones(len(origins))), market


class PortfolioStep(NamedTuple):
    """Each has a row for each path."""

    y: np.ndarray  # the weighted sum of the log returns
    mean: np.ndarray
    variance: np.ndarray
    mixing: np.ndarray
    by_series: np.ndarray | None  # each series' own return


def portfolio_steps(
    day: Day,
    weights: np.ndarray,
    horizon: int,
    generator: np.random.Generator,
    first: np.ndarray | None = None,
    by_series: bool = False,
) -> Iterator[PortfolioStep]:
    """The portfolio's return is drawn first, or taken from `first`. The series' follow from it, if they are wanted."""
    # A stream of their own leaves the paths the same whether they are wanted or not.
    (shock_generator,) = generator.spawn(1)
    for step in range(horizon):
        mean, variance = day.moments(weights)
        y = (
            mean + np.sqrt(variance) * generator.standard_normal(len(mean))
            if step or first is None
            else first
        )
        goes_on = step < horizon - 1
        returns = market = None
        if by_series or (goes_on and "rho" in day.posterior):
            shocks = day.shocks_given(shock_generator, weights, y - mean)
            returns = day.series_returns(shocks) if by_series else None
            market = day.market_in(shocks) if "rho" in day.posterior else None
        yield PortfolioStep(y, mean, variance, day.mixing if day.known is None else np.ones(len(y)), returns)
        if goes_on:
            day = day.next(generator, market)


def as_paths(steps: Iterable[PortfolioStep]) -> tuple[np.ndarray, ...]:
    """The returns, their means, their variances and the mixing variables, each as (path, step)."""
    return tuple(map(np.column_stack, zip(*(step[:4] for step in steps), strict=True)))
