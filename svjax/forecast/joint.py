"""Forecasts of a panel, and of any portfolio of its series."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from svjax.data.panel import unit_doubts
from svjax.data.portfolio import (
    describe_weights,
    portfolio_returns,
    stopped_doubts,
    stopped_series,
    to_weights,
    weight_doubts,
)
from svjax.data.series import Data
from svjax.exceptions import InputError, check_count, check_flag, warn_all
from svjax.forecast.ahead import Forecast
from svjax.forecast.paths import CANDIDATES, evenly_spaced
from svjax.forecast.risk import check_level
from svjax.models.parameters import Values
from svjax.results.factors import FactorPosterior
from svjax.results.posterior import Posterior
from svjax.runtime.memory import available_bytes


def pooled_draws(fit: FactorPosterior) -> tuple[Values, np.ndarray]:
    """The parameters, and the last day's log variances that go with them."""
    assert fit.ends is not None
    params = {name: values.reshape(-1, *values.shape[2:]) for name, values in fit.draws_at(fit.thin).items()}
    return params, np.concatenate(list(fit.ends))


def exposures(loadings: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What multiplies each path's variance in a portfolio's, for each draw."""
    return np.column_stack([np.broadcast_to(weights**2, loadings.shape[:2]), (weights @ loadings) ** 2])


@dataclass(frozen=True, eq=False, repr=False)
class JointForecast:
    """Simulated futures of every series. Paths are made when they are asked for, and are the same each time."""

    fit: FactorPosterior
    horizon: int
    draws: int
    seed: int

    @cached_property
    def _posterior(self) -> tuple[Values, np.ndarray, np.ndarray]:
        """And the posterior draw that each path sets out from."""
        params, ends = pooled_draws(self.fit)
        return params, ends, np.arange(self.draws) * len(ends) // self.draws

    def _generator(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.fit.data.stream(self.seed), purpose])

    @cached_property
    def _motion(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        params = self._posterior[0]
        phi, sigma = (np.hstack([params[name], params[f"factor_{name}"]]) for name in ("phi", "sigma"))
        return np.hstack([params["mu"], 0 * params["factor_phi"]]), phi, sigma

    def _variances(self, kept: Any = slice(None)) -> Iterator[np.ndarray]:
        """Each step's, as (path, log variance). After the first step only the paths that are `kept` go on."""
        (_, ends, origins), generator = self._posterior, self._generator(0)
        h, (mu, phi, sigma) = ends[origins], (part[origins] for part in self._motion)
        for step in range(self.horizon):
            h = mu + phi * (h - mu) + sigma * generator.standard_normal(h.shape)
            if step == 0:
                h, mu, phi, sigma = (part[kept] for part in (h, mu, phi, sigma))
            yield np.exp(h)

    def doubts(self) -> list[str]:
        """The fit's, and any series that has stopped trading."""
        return self.fit.doubts() + stopped_doubts(self.fit.data)

    @cached_property
    def returns(self) -> np.ndarray:
        """As (path, step, series)."""
        (params, _, origins), generator, count = self._posterior, self._generator(1), self.fit.data.y.shape[1]
        if (needed := 16 * self.draws * self.horizon * count) > available_bytes():
            raise InputError(
                f"the joint paths need about {needed / 1e9:,.1f} GB of memory; ask for fewer draws"
            )
        paths = np.empty((self.draws, self.horizon, count))
        for step, variances in enumerate(self._variances()):
            shocks = np.sqrt(variances) * generator.standard_normal(variances.shape)
            paths[:, step] = shocks[:, :count] + np.einsum(
                "psf,pf->ps", params["loadings"][origins], shocks[:, count:]
            )
        return paths + params["const"][origins, None] if "const" in params else paths

    def covariance(self, step: int = 1) -> pd.DataFrame:
        """The expected covariance of the returns `step` days ahead."""
        if check_count("step", step) > self.horizon:
            raise InputError(f"step must be at most the horizon, {self.horizon}")
        (params, ends, _), (mu, phi, sigma), columns = self._posterior, self._motion, self.fit.data.y.columns
        variances = np.exp(
            mu + phi**step * (ends - mu) + sigma**2 * (1 - phi ** (2 * step)) / (1 - phi**2) / 2
        )
        common = np.einsum(
            "dif,df,djf->ij",
            params["loadings"],
            variances[:, len(columns) :],
            params["loadings"],
            optimize=True,
        )
        return pd.DataFrame(
            common / len(ends) + np.diag(variances[:, : len(columns)].mean(axis=0)), columns, columns
        )

    def minimum_variance_weights(self, *, long_only: bool = False) -> pd.Series:
        """The weights of sum one that give the next day's return the least variance.

        A series that has stopped trading gets none.
        """
        whole, data = self.covariance(), self.fit.data
        warn_all([] if data.percent else unit_doubts(data.y, if_kindred=False))
        trading = np.setdiff1d(np.arange(len(whole)), list(stopped_series(data)))
        covariance = whole.iloc[trading, trading]
        root, ones = np.linalg.cholesky(covariance), np.ones(len(covariance))
        weights = np.linalg.solve(covariance, ones)
        if check_flag("long_only", long_only):
            from scipy.optimize import nnls

            weights = nnls(root.T, np.linalg.solve(root, ones))[0]
        return pd.Series(weights / weights.sum(), covariance.index, name="weight").reindex(
            whole.index, fill_value=0.0
        )

    def portfolio(self, weights: Any) -> "PortfolioForecast":
        """The forecast of the weighted sum of the returns. Weights align by name, and may be negative.

        They are shares of the portfolio's value, such as 0.6 for 60%. None stands for equal weights.
        """
        held = to_weights(weights, self.fit.data)
        warn_all(doubts := weight_doubts(self.fit.data, held))
        (params, _, origins), generator = self._posterior, self._generator(2)
        loads = exposures(params["loadings"], held)[origins]
        means = (params["const"] @ held)[origins] if "const" in params else np.zeros(self.draws)
        first_sds = np.sqrt(np.sum(loads * next(self._variances()), axis=1))
        candidates = (
            means[:, None] + first_sds[:, None] * generator.standard_normal((self.draws, CANDIDATES))
        ).ravel()
        kept = evenly_spaced(candidates, generator)
        rows = kept // CANDIDATES
        sds = np.column_stack(
            [np.sqrt(np.sum(loads[rows] * variances, axis=1)) for variances in self._variances(rows)]
        )
        returns = means[rows, None] + sds * generator.standard_normal(sds.shape)
        returns[:, 0] = candidates[kept]
        return PortfolioForecast(
            _as_one_series(self.fit, held), returns, sds, candidates, self, held, input_doubts=tuple(doubts)
        )

    def _contributions(self, weights: np.ndarray, loss: float) -> tuple[np.ndarray, np.ndarray]:
        """Each holding's mean loss when the portfolio's is `loss`, and when it is more. Given h, returns are normal."""
        (params, _, origins), variances, count = self._posterior, next(self._variances()), len(weights)
        loadings = params["loadings"][origins]
        common = np.einsum("psf,pf->ps", loadings, variances[:, count:] * (weights @ loadings))
        parts = weights * (common + variances[:, :count] * weights)
        means = weights * params["const"][origins] if "const" in params else 0 * parts
        sd = np.sqrt(parts.sum(axis=1, keepdims=True))
        z = (-loss - means.sum(axis=1, keepdims=True)) / sd
        density, below = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), special.ndtr(z)
        at_the_loss = np.sum(density / sd * (means + parts / sd * z), axis=0) / np.sum(density / sd)
        return -at_the_loss, np.sum(parts / sd * density - means * below, axis=0) / below.sum()

    def __repr__(self) -> str:
        sds = {f"step {step}": np.sqrt(np.diag(self.covariance(step))) for step in sorted({1, self.horizon})}
        table = pd.DataFrame(sds, self.fit.data.y.columns).round(3).to_string()
        return f"Joint forecast of {self.fit.model!r}: standard deviations\n{table}"


def _as_one_series(fit: FactorPosterior, weights: np.ndarray) -> Posterior:
    """The portfolio's past, for the plots and the words of a single series' forecast."""
    data = Data(portfolio_returns(fit.data.y, weights), percent=fit.data.percent)
    plain = Posterior(**{field.name: getattr(fit, field.name) for field in fields(Posterior)})
    return replace(plain, data=data, daily=fit.portfolio_volatility(weights))


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioForecast(Forecast):
    joint: JointForecast | None = None
    weights: np.ndarray | None = None

    def doubts(self) -> list[str]:
        # Its own record is of the portfolio alone, and could not find the panel's doubts.
        assert self.joint
        return [*self.joint.fit.doubts(), *self.input_doubts]

    @property
    def _holdings_data(self) -> Data:
        assert self.joint
        return Data(self.joint.fit.data.y.loc[:, self.weights != 0], percent=self.fit.data.percent)

    @property
    def holdings(self) -> pd.Series:
        """The weights by name."""
        assert self.joint
        return pd.Series(self.weights, self.joint.fit.data.y.columns, name="weight")

    def __repr__(self) -> str:
        return f"A portfolio of {describe_weights(self.holdings)}\n{super().__repr__()}"

    def contributions(self, level: float = 0.01) -> pd.DataFrame:
        """Each holding's part of the next day's value at risk and expected shortfall. The parts sum to the whole."""
        assert self.joint and self.weights is not None
        wholes = self.value_at_risk(check_level(level)).iloc[0], self.expected_shortfall(level).iloc[0]
        table = self.holdings.to_frame()
        for name, parts, whole in zip(
            ("var", "es"),
            self.joint._contributions(self.worth * self.weights, wholes[0]),
            wholes,
            strict=True,
        ):
            table[f"{name}_{level:g}"] = parts * whole / parts.sum()
        return table
