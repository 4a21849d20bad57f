"""The default VAR on US data, which hold the lower bound and 2020."""

import numpy as np
import pytest

import svjax
from svjax.runtime import programs
from tests.real_data import table
from tests.scale.common import quietly

pytestmark = pytest.mark.slow
MODEL = svjax.VAR(levels=["fed_funds"])


def three():
    return table("us_macro_quarterly")[["gdp", "pce_inflation", "fed_funds"]]


def test_2020_is_not_read_as_lasting_volatility():
    fit = svjax.fit(MODEL, three()[:"2021-06"])
    paths = fit.forecast(4).returns
    assert np.ptp(np.quantile(paths[:, 3, 0], [0.05, 0.95])) < 13
    assert fit.outliers().loc["2020-04-01", "gdp"] > 0.9 and "2020-04-01 (" in repr(fit)
    assert paths[..., 2].min() == fit.model.floor["fed_funds"] and fit.explosive_share < 0.05


@pytest.mark.parametrize("path", [np.linspace(5, 3, 20), np.full(12, 5.3), np.linspace(4, -1, 8).clip(0.1)])
def test_a_long_conditional_forecast_is_the_same_by_any_seed(path):
    fit = svjax.fit(MODEL, three())
    first, second = (
        fit.forecast(len(path), conditions={"fed_funds": path}, seed=seed).returns for seed in (0, 1)
    )
    assert (np.abs(np.median(first, 0) - np.median(second, 0))[:, :2] < 0.1 * first.std(0)[:, :2]).all()


def test_log_levels_converge_by_default():
    macro = table("us_macro_quarterly")
    levels = (
        400 + macro[["gdp", "consumption", "business_investment", "payrolls", "pce_inflation"]].cumsum() / 4
    )
    assert not svjax.fit(svjax.VAR(levels=True), levels.join(macro["fed_funds"])).doubts()


def test_one_lag_is_too_few():
    fits = {lags: svjax.fit(svjax.VAR(lags=lags, levels=["fed_funds"]), three()) for lags in (1, 4)}
    ranking = svjax.compare(fits)
    assert list(ranking.index) == [4, 1] and (ranking["rows"] == 254).all()
    assert ranking.loc[1, "difference"] > 2 * ranking.loc[1, "std_error"]


def test_a_backtest_compiles_once_even_as_it_meets_the_floor(monkeypatch):
    built, build = [], programs._build
    monkeypatch.setattr(
        programs, "_build", lambda *what: built.append(type(what[0]).__name__) or build(*what)
    )
    result = quietly(svjax.backtest, MODEL, three()[:"2013"], draws=100)
    assert built.count("Advance") == built.count("GridScores") == 1
    assert len(result.forecasts) == 73 and result.forecasts.notna().all(axis=None)
