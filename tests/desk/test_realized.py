"""Realised variance from intraday prices, and HAR against least squares."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import svjax
from svjax import HAR, FitWarning, InputError
from tests.agreement import mcse

TRUTH = {"const": -0.05, "daily": 0.4, "weekly": 0.3, "monthly": 0.2, "sigma": 0.5}


@pytest.fixture(scope="module")
def prices():
    times = pd.date_range("2024-03-08", "2024-03-13", freq="min", tz="America/New_York")
    times = times[times.day_of_week < 5]
    times = times[times.indexer_between_time("09:30", "16:00")]
    return pd.Series(100 * np.exp(np.random.default_rng(0).normal(0, 5e-4, len(times)).cumsum()), times)


@pytest.mark.parametrize("stride", [1, 5])
def test_it_is_each_days_sum_of_squares_without_the_night(prices, stride):
    expected = [
        np.sum(np.diff(100 * np.log(day.to_numpy()[::stride])) ** 2)
        for _, day in prices.groupby(prices.index.date)
    ]
    found = svjax.realized_variance(prices, every=None if stride == 1 else "5min")
    assert list(found) == pytest.approx(expected) and list(found.index.day) == [8, 11, 12]


def test_the_night_can_be_added(prices):
    night = 100 * np.log(prices["2024-03-11"].iloc[0] / prices["2024-03-08"].iloc[-1])
    gap = svjax.realized_variance(prices, overnight=True) - svjax.realized_variance(prices)
    assert np.isnan(gap.iloc[0]) and gap.iloc[1] == pytest.approx(night**2)


def test_dirty_prices_are_questioned(prices):
    with pytest.warns(FitWarning, match="too few prices"):
        assert np.isnan(svjax.realized_variance(prices.iloc[:-385]).iloc[-1])
    with pytest.warns(FitWarning, match="bad print"):
        svjax.realized_variance(prices * np.where(np.arange(len(prices)) == 50, 1.1, 1))
    for bad, message in (
        (prices[::-1], "increase"),
        (prices.diff(), "not returns"),
        (prices[::391], "intraday"),
    ):
        with pytest.raises(InputError, match=message):
            svjax.realized_variance(bad)


def design(rv):
    return sm.add_constant(np.log(pd.DataFrame({span: rv.rolling(span).mean() for span in (1, 5, 22)})))


@pytest.fixture(scope="module")
def rv():
    return pd.Series(HAR().simulate(TRUTH, 500).y, pd.bdate_range("2020", periods=500))


def test_har_is_least_squares_and_passes_over_a_missing_day(rv, tmp_path):
    gapped = rv.mask(np.arange(500) == 100)
    seen = gapped.dropna()
    ols = sm.OLS(np.log(seen), design(seen).shift(), missing="drop").fit()
    estimate, fit = svjax.mle(HAR(), gapped), svjax.fit(HAR(), gapped)
    assert estimate.log_likelihood == pytest.approx(ols.llf) and list(estimate.params.values())[
        :4
    ] == pytest.approx(list(ols.params), abs=1e-4)
    for name, value, error in zip(TRUTH, ols.params, ols.bse, strict=False):
        assert abs(fit.draws[name].mean() - value) < 4 * mcse(fit.draws[name]) + 0.05 * error
    fit.save(tmp_path / "fit.nc")
    ahead = svjax.load(tmp_path / "fit.nc").forecast(3)
    assert ahead.variance[1] == pytest.approx(
        np.exp(design(seen).iloc[-1] @ ols.params + ols.scale / 2), rel=0.015
    )
    ahead.plot(tmp_path / "fan.png")
    fit.report(tmp_path / "report.html")


def test_its_backtest_uses_the_days_before_alone(rv, tmp_path):
    result = svjax.backtest(HAR(fixed=TRUTH), rv, start=440)
    expected = np.exp(design(rv).shift() @ list(TRUTH.values())[:4] + 0.125).iloc[440:]
    assert result.forecasts["variance"].to_numpy() == pytest.approx(expected.to_numpy(), rel=0.02)
    assert result.forecasts["proxy"].equals(rv.iloc[440:]) and "QLIKE" in repr(result)
    result.plot(tmp_path / "backtest.png")
    with pytest.raises(InputError, match="no value at risk"):
        result.tests()


def test_returns_are_no_realised_variance(returns, no_compiling):
    with pytest.raises(InputError, match="positive"):
        svjax.fit(HAR(), returns)
