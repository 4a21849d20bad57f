"""The joint forecast of a panel, and the forecast of a portfolio with each holding's part in its risk."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import special

from svjax.data.labels import Name, Weights
from svjax.data.panel import (
    describe_weights,
    portfolio_returns,
    stopped_doubts,
    stopped_series,
    to_weights,
    unit_doubts,
    weight_doubts,
)
from svjax.data.series import Data, to_floats
from svjax.exceptions import InputError, check_choice, check_count, check_flag, check_number, warn_all
from svjax.families.factor.filtering import (
    FactorDay,
    FilteredPanel,
    PortfolioStep,
    as_paths,
    fitted_beliefs,
    last_day,
    portfolio_steps,
    portfolio_uniforms,
)
from svjax.families.factor.process import path_params
from svjax.forecast.ahead import Forecast
from svjax.forecast.paths import CANDIDATES, chosen, evenly_spaced
from svjax.forecast.risk import Holding, Tails, check_level, tail_of, tail_risks
from svjax.models.parameters import Values
from svjax.results.posterior import Posterior
from svjax.runtime.devices import check_fits

if TYPE_CHECKING:
    from svjax.families.factor.fit import FactorFit

_TRIES = 8  # for each path of a scenario, at most


@dataclass(frozen=True, eq=False, repr=False)
class JointForecast:
    """Simulated futures of every series. Paths are made when they are asked for, and are the same each time."""

    fit: FactorFit
    horizon: int
    draws: int
    seed: int
    calibrated: bool = True
    scenario: tuple[
        tuple[int, float], ...
    ] = ()  # places among the series and then the factors, and their values

    def _generator(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.fit.data.stream(self.seed), purpose])

    @cached_property
    def _posterior(self) -> tuple[Values, np.ndarray]:
        return self.fit.last_draws()

    @cached_property
    def _start(self) -> tuple[FactorDay, list[str]]:
        """The first day ahead, and any doubt about its scenario."""
        params, ends = self._posterior
        generator = self._generator(0)
        was_seen = self.fit.data.y.iloc[-1].notna().any()
        tries = max(_TRIES // len(self.scenario), 1) if self.scenario else 1
        origins = np.arange(self.draws) * len(ends) // self.draws
        today, market = last_day(params, ends, origins, was_seen)
        if not self.scenario:
            return today.next(generator, market), []
        known, values = map(np.array, zip(*self.scenario, strict=True))
        days = []
        logs = []
        for _ in range(tries):
            day = replace(today.next(generator, market), mixing=today.mixing, known=known, values=values)
            form = day.form()
            nu = params["nu"][origins] if "nu" in params else None
            if nu is not None:
                form = (nu + len(known)) * np.log1p(form / (nu - 2)) + len(known) * np.log(nu - 2)
                form -= 2 * (special.gammaln((nu + len(known)) / 2) - special.gammaln(nu / 2))
            logs.append(-0.5 * (form + np.linalg.slogdet(day.conditions[1])[1]))
            days.append((day.h, day.level))
        distinct = np.unique(ends[:, 0], return_inverse=True)[1][origins]  # weights repeat some draws
        places, doubts = chosen(np.column_stack(logs).ravel(), self.draws, generator, distinct.repeat(tries))
        h, level = (
            np.stack(part, axis=1)[places // tries, places % tries] for part in zip(*days, strict=True)
        )
        return FactorDay(params, origins[places // tries], h, level, today.mixing, known, values).with_mixing(
            generator
        ), doubts

    def given(self, moves: Mapping[Name, float]) -> Self:
        """The forecast given the next day's returns of some series, or the values of some factors, by name.

        A large move also says that the volatilities are high, so the other series and the later days widen with it.
        """
        if not hasattr(moves, "items") or not len(moves):
            raise InputError('given takes a dict of next-day returns by name, such as {"AAPL": -10}')
        names = [*self.fit.data.names, *self.fit.loadings().columns]
        known = dict(self.scenario)
        for name, value in moves.items():
            check_choice("series or factor", str(name), names)
            if (
                known.setdefault(names.index(str(name)), number := check_number(f"the move of {name}", value))
                != number
            ):
                raise InputError(f"this forecast is already given another move of {name}")
        scenario = replace(self, scenario=tuple(sorted(known.items())))
        warn_all(scenario._start[1])
        return scenario

    def doubts(self) -> list[str]:
        """The fit's, any series that has stopped trading, and a scenario too unlikely to weigh."""
        return self.fit.doubts() + stopped_doubts(self.fit.data) + self._scenario_doubts

    @property
    def _scenario_doubts(self) -> list[str]:
        return self._start[1] if self.scenario else []

    def _days(self, steps: int) -> Iterator[np.ndarray]:
        """Each step's returns, as (path, series)."""
        day = self._start[0]
        generator = self._generator(1)
        for _ in range(steps):
            shocks = day.draw_shocks(generator)
            yield day.series_returns(shocks)
            day = day.next(generator, day.market_in(shocks) if "rho" in day.posterior else None)

    @cached_property
    def returns(self) -> np.ndarray:
        """As (path, step, series)."""
        check_fits(
            16 * self.draws * self.horizon * self.fit.data.y.shape[1],
            "the joint paths",
            "ask for fewer draws",
        )
        return np.stack(list(self._days(self.horizon)), axis=1)

    def _check_step(self, step: int) -> None:
        if check_count("step", step) > self.horizon:
            raise InputError(f"step must be at most the horizon, {self.horizon}")

    def _expected_variances(self, step: int) -> np.ndarray:
        """Of the shocks, for each posterior draw."""
        params, ends = self._posterior
        was_seen = self.fit.data.y.iloc[-1].notna().any()
        today, market = last_day(params, ends, np.arange(len(ends)), was_seen)
        mu, phi, sigma, _ = path_params(params, 0 * params["factor_phi"])
        level = today.level + step * params.get("sigma_common", 0) ** 2 / 2
        if market is not None:
            lean = params["sigma_common"] * params["rho"]
            level += lean * (market - lean / 2)
        return np.exp(
            level[:, None]
            + mu
            + phi**step * (today.h - mu)
            + sigma**2 * (1 - phi ** (2 * step)) / (1 - phi**2) / 2
        )

    def covariance(self, step: int = 1, *, cumulative: bool = False) -> pd.DataFrame:
        """The covariance of the returns `step` days ahead, or if `cumulative` of their sums up to then."""
        self._check_step(step)
        columns = self.fit.data.y.columns
        first = 0 if check_flag("cumulative", cumulative) else step - 1
        if self.scenario:
            return pd.DataFrame(
                np.cov(sum(islice(self._days(step), first, None)), rowvar=False), columns, columns
            )
        variances = sum(map(self._expected_variances, range(first + 1, step + 1)))
        loadings = self._posterior[0]["loadings"]
        idiosyncratic, shared = np.split(variances, [len(columns)], axis=1)
        common = np.einsum("dif,df,djf->ij", loadings, shared, loadings, optimize=True)
        return pd.DataFrame(
            common / len(idiosyncratic) + np.diag(idiosyncratic.mean(axis=0)), columns, columns
        )

    def minimum_variance_weights(
        self, *, long_only: bool = False, bounds: Sequence[float | None] | None = None, step: int = 1
    ) -> pd.Series:
        """The weights of sum one that give the least variance to the sum of the returns up to `step`.

        A series that has stopped trading gets none.

        Args:
            bounds: a pair (lowest, highest) for every weight, or a dict of such pairs by name. None is no bound.
        """
        data = self.fit.data
        allowed = limits(bounds, data.names, 0 if check_flag("long_only", long_only) else -np.inf)
        if self.scenario and step == 1:
            raise InputError(
                "a series whose return is given has no variance; find the weights before the scenario"
            )
        whole = self.covariance(step, cumulative=True)
        warn_all([] if data.percent else unit_doubts(data.y, if_kindred=False))
        trading = np.setdiff1d(np.arange(len(whole)), list(stopped_series(data)))
        weights = least_variance(covariance := whole.iloc[trading, trading], allowed[trading])
        return pd.Series(weights, covariance.index, name="weight").reindex(whole.index, fill_value=0.0)

    @cached_property
    def past(self) -> FilteredPanel:
        return fitted_beliefs(self.fit, self.seed)

    def portfolio(self, weights: Weights | None = None) -> PortfolioForecast:
        """The forecast of the weighted sum of the returns. Weights align by name, and may be negative.

        They are shares of the portfolio's value, such as 0.6 for 60%. None stands for equal weights.
        """
        held = to_weights(weights, self.fit.data)
        warn_all(doubts := weight_doubts(self.fit.data, held))
        tails = Tails()
        if self.calibrated and not self.scenario:  # the residuals say nothing of returns given a scenario
            tails = Tails.from_residuals(portfolio_uniforms(self.fit, self.past, held, self.seed))
        paths = PortfolioPaths(self._start[0], held, self.horizon, self.fit.data.stream(self.seed))
        return forecast_portfolio(self.fit, paths, tails, doubts + self._scenario_doubts)

    def __repr__(self) -> str:
        sds = {
            f"sd, step {step}": np.sqrt(np.diag(self.covariance(step))) for step in sorted({1, self.horizon})
        }
        means = {"mean, step 1": self._start[0].mean_returns.mean(axis=0)} if self.scenario else {}
        table = pd.DataFrame(means | sds, self.fit.data.y.columns).round(3).to_string()
        return f"Joint forecast of {self.fit.model!r}{', in a scenario' if self.scenario else ''}\n{table}"


# The portfolio of least variance, within bounds.


def limits(bounds: Any, names: tuple[str, ...], least: float) -> np.ndarray:
    """(series, lower or upper), from one pair for all, or from a dict of pairs by name. None is no bound."""
    found = np.tile([least, np.inf], (len(names), 1))
    pairs = bounds if isinstance(bounds, Mapping) else {} if bounds is None else dict.fromkeys(names, bounds)
    for name, pair in pairs.items():
        check_choice("series in bounds", str(name), names)
        if np.shape(pair) != (2,):
            raise InputError(f"each of bounds must be a pair (lowest, highest), not {pair!r}")
        low, high = to_floats(np.array(pair, object), "bounds")
        found[names.index(str(name))] = np.fmax(low, least), np.fmin(high, np.inf)
    return found


def least_variance(covariance: pd.DataFrame, bounds: np.ndarray) -> np.ndarray:
    from scipy.optimize import minimize

    low, high = bounds.T
    if (low > high).any() or low.sum() > 1 + 1e-12 or high.sum() < 1 - 1e-12:
        raise InputError(
            f"these bounds cannot be met by weights that add up to 1: they allow sums from {low.sum():g} to "
            f"{high.sum():g}"
        )
    matrix = covariance.to_numpy()
    weights = np.linalg.solve(matrix, np.ones(len(low)))
    if ((low <= (weights := weights / weights.sum())) & (weights <= high)).all():
        return weights
    matrix = matrix / np.diag(matrix).min()
    whole = {"type": "eq", "fun": lambda weights: weights.sum() - 1, "jac": np.ones_like}
    found = minimize(
        lambda weights: (weights @ matrix @ weights / 2, matrix @ weights),
        weights.clip(low, high),
        method="SLSQP",
        jac=True,
        bounds=bounds,
        constraints=whole,
        options={"ftol": 1e-15, "maxiter": 2000},
    )
    if not abs(found.x.sum() - 1) < 1e-6:
        raise InputError(f"no weights were found within these bounds: {found.message}")
    return np.where(np.abs(found.x) < 1e-10, 0, found.x).clip(low, high)


# The forecast of a portfolio, and each holding's part in its risk.


@dataclass(frozen=True, eq=False)
class PortfolioPaths:
    """They are made again when each holding's part is wanted, since those would take much memory to keep."""

    first_day: FactorDay
    weights: np.ndarray
    horizon: int
    stream: int

    @cached_property
    def first_returns(self) -> np.ndarray:
        mean, variance = self.first_day.moments(self.weights)
        white = np.random.default_rng([self.stream, 2]).standard_normal((len(mean), CANDIDATES))
        return (mean[:, None] + np.sqrt(variance)[:, None] * white).ravel()

    @cached_property
    def _kept(self) -> np.ndarray:
        return evenly_spaced(self.first_returns, np.random.default_rng([self.stream, 3]))

    def steps(self, by_series: bool = False) -> Iterator[PortfolioStep]:
        day = self.first_day.rows(self._kept // CANDIDATES)
        generator = np.random.default_rng([self.stream, 4])
        return portfolio_steps(
            day, self.weights, self.horizon, generator, self.first_returns[self._kept], by_series
        )

    def series_returns(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each step: each series' return, and the sum of its returns so far, as (path, series)."""
        sums = np.zeros(())
        for step in self.steps(by_series=True):
            assert step.by_series is not None
            sums = sums + step.by_series
            yield step.by_series, sums


def _mean_losses(gains: np.ndarray, level: float, tails: Tails) -> np.ndarray:
    """From (path, holding) gains: each one's mean loss on the paths near the value at risk, and beyond it."""
    totals = gains.sum(axis=1)
    places, weights = tail_of(totals, level, tails)
    near = np.argsort(totals)[len(weights) // 2 : 3 * len(weights) // 2 + 1]
    return -np.stack([gains[near].mean(axis=0), weights @ gains[places[:-1]]])


def _normal_mean_losses(day: FactorDay, weights: np.ndarray, loss: float) -> np.ndarray:
    """As `_mean_losses` for one day's weighted returns, which are normal given the variances, with no paths."""
    parts = weights * day.returns(day.covariance_with(day.exposures(weights)))
    means = weights * day.mean_returns
    sd = np.sqrt(np.abs(parts.sum(axis=1, keepdims=True)))
    if sd.max() < 1e-6 * np.abs(means).max():  # a scenario gives every holding's return
        return -np.tile(means.mean(axis=0), (2, 1))
    z = (-loss - means.sum(axis=1, keepdims=True)) / sd
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    below = special.ndtr(z)
    at_the_loss = np.sum(density / sd * (means + parts / sd * z), axis=0) / np.sum(density / sd)
    return np.stack([-at_the_loss, np.sum(parts / sd * density - means * below, axis=0) / below.sum()])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PortfolioForecast(Forecast):
    """Its returns are the weighted sum of the log returns. In money, each holding is revalued by its own."""

    panel: FactorFit
    paths: PortfolioPaths

    def doubts(self) -> list[str]:
        # Its own record is of the portfolio alone, and could not find the panel's doubts.
        return [*self.panel.doubts(), *self.input_doubts, *self.moment_doubts()]

    @property
    def holdings(self) -> pd.Series:
        """The weights by name."""
        return pd.Series(self.paths.weights, self.panel.data.y.columns, name="weight")

    @property
    def has_short_holding(self) -> bool:
        return self.held is not None and bool((self.held.value * self.paths.weights < 0).any())

    @property
    def _holdings_data(self) -> Data:
        return Data(self.panel.data.y.loc[:, self.paths.weights != 0], percent=self.fit.data.percent)

    def _gains(self, held: Holding) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        steps = [
            [held.gain(part) @ self.paths.weights for part in step] for step in self.paths.series_returns()
        ]
        daily, cumulated = np.transpose(steps, (1, 2, 0))
        return daily, cumulated, None

    def contributions(self, level: float = 0.01, *, step: int = 1) -> pd.DataFrame:
        """Each holding's part of the value at risk and expected shortfall up to `step`. They add up to those."""
        if check_count("step", step) > self.paths.horizon:
            raise InputError(f"step must be at most the horizon, {self.paths.horizon}")
        level = check_level(level)
        tails = self.tails.over(step)
        _, sums = next(islice(self.paths.series_returns(), step - 1, None))
        gains = self.paths.weights * (sums if self.held is None else self.held.gain(sums))
        parts = _mean_losses(gains, level, tails)
        if step == 1:
            # The same paths' error in a figure that is known without them serves as a control variate.
            exposures = self.worth * self.paths.weights
            plain = tails.model_chance(level), Tails()
            loss, _ = tail_risks(sums @ exposures, *plain)
            parts += _normal_mean_losses(self.paths.first_day, exposures, loss) - _mean_losses(
                exposures * sums, *plain
            )
        table = self.holdings.to_frame()
        for name, part, whole in zip(("var", "es"), parts, self._risks(level, True), strict=True):
            # What is left is shared out by size, since the parts of a hedged portfolio may sum to nearly nothing.
            shares = np.abs(part) / (np.abs(part).sum() or 1)
            table[f"{name}_{level:g}"] = part + (whole[step - 1] - part.sum()) * shares
        return table

    def describe(self, levels: tuple[float, ...]) -> str:
        return f"A portfolio of {describe_weights(self.holdings)}\n{super().describe(levels)}"


def _as_one_series(fit: FactorFit, weights: np.ndarray) -> Posterior:
    """The portfolio's past, for the plots and the words of a single series' forecast."""
    data = Data(portfolio_returns(fit.data.y, weights), percent=fit.data.percent)
    plain = Posterior(**{field.name: getattr(fit, field.name) for field in fields(Posterior)})
    return replace(plain, data=data, daily=fit.portfolio_volatility(weights))


def forecast_portfolio(
    fit: FactorFit, paths: PortfolioPaths, tails: Tails, doubts: list[str]
) -> PortfolioForecast:
    returns, _, variances, mixing = as_paths(paths.steps())
    return PortfolioForecast(
        _as_one_series(fit, paths.weights),
        returns,
        np.sqrt(variances / mixing),
        paths.first_returns,
        tails=tails,
        input_doubts=tuple(doubts),
        panel=fit,
        paths=paths,
    )
