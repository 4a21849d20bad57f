"""Tables that a VAR must refuse by their true cause, take as they are, or carry on."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import svjax
from svjax.models.preparation import prepare_data
from tests.scale.common import quietly

QUARTERS = pd.date_range("1990-03-01", periods=80, freq="3MS")
SHOCKS = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 3)), QUARTERS, ["gdp", "prices", "rate"])
FRAME = SHOCKS.ewm(alpha=0.5).mean()
MODEL = svjax.VAR(lags=2, volatility="constant")
RUN = {"chains": 2, "warmup": 50, "draws": 100}
MONTHS_LATER = QUARTERS[:50].append(pd.date_range(QUARTERS[50], periods=30, freq="MS"))
MOSTLY_MONTHS = QUARTERS[:20].append(pd.date_range(QUARTERS[20], periods=60, freq="MS"))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (
            FRAME.assign(real=FRAME["rate"] - FRAME["prices"]),
            "'real' is collinear.* 'prices', 'rate', as in an identity",
        ),
        (FRAME.assign(level=FRAME["prices"].cumsum()), "'level' is collinear.* of 'prices', as"),
        (FRAME.assign(count=np.arange(80.0)), "'count' is determined by its own past"),
        (FRAME.set_axis(MONTHS_LATER), "from quarterly to monthly"),
        (FRAME.set_axis(MOSTLY_MONTHS), "from quarterly to monthly"),
    ],
)
def test_the_cause_is_named(frame, message, no_compiling):
    with pytest.raises(svjax.InputError, match=message):
        svjax.fit(MODEL, frame)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.assign(real=(FRAME["rate"] - FRAME["prices"]).round(2)), "'real' is nearly collinear"),
        (
            FRAME.assign(wealth=SHOCKS["gdp"][::-1].to_numpy()).assign(gdp=FRAME["gdp"][::4]),
            "every 4 rows, so it is yearly",
        ),
    ],
)
def test_the_doubt_names_the_cause(frame, message):
    (doubt,) = prepare_data(MODEL, frame).doubts
    assert message in doubt and not prepare_data(MODEL, FRAME).doubts


def test_returns_that_change_frequency_raise_a_doubt(returns):
    y = returns.set_axis(
        pd.date_range("2000", periods=100, freq="W").append(pd.bdate_range("2001-12-03", periods=400))
    )
    assert "from weekly to daily" in prepare_data(svjax.SV(), y).doubts[0]


@pytest.fixture(scope="module")
def fit():
    return quietly(
        svjax.fit, MODEL, FRAME.reindex(pd.date_range("1990-03-01", periods=82, freq="3MS")), **RUN
    )


def test_a_forecast_starts_after_the_last_value_and_shows_its_dates(fit):
    forecast = quietly(fit.forecast, 2, draws=1000)
    assert list(forecast.summary().loc["gdp", "date"]) == list(pd.to_datetime(["2010-03-01", "2010-06-01"]))
    assert "2010-06-01" in repr(forecast)


@pytest.mark.parametrize("day", ["2000Q2", pd.Period("2000Q2"), "2000-06"])
def test_a_quarter_is_found_by_its_name(fit, day):
    assert fit.covariance(day).equals(fit.covariance("2000-06-01")) and fit.row_of(day) == 41


def test_explosive_draws_do_not_swamp_a_mean(fit):
    coefficients = fit.draws["coefficients"].copy()
    coefficients[:, ::20, 1, 0] = 1.6
    mixed = dataclasses.replace(fit, draws={**fit.draws, "coefficients": coefficients})
    assert mixed.explosive_share == pytest.approx(0.05)
    history = quietly(mixed.historical_decomposition)
    assert np.abs(history - quietly(fit.historical_decomposition)).max(axis=None) < 0.1
    np.testing.assert_allclose(history["gdp"].sum(axis=1), FRAME["gdp"][2:], atol=1e-9)
    assert quietly(mixed.impulse_responses, 40).loc[("gdp", "gdp", 40), "mean"] < 0.01
    assert quietly(mixed.forecast, 40, draws=2000).summary()["mean"].abs().max() < 1


@pytest.mark.slow
def test_an_update_takes_one_row_or_a_cell_that_was_missing():
    x = pd.DataFrame({"oil": np.cos(np.arange(80) ** 2)}, QUARTERS)
    ragged = FRAME[:79].copy()
    ragged.iloc[-1, 0] = np.nan
    fit = quietly(svjax.fit, MODEL, ragged, x=x, **RUN)
    filled = quietly(fit.update, FRAME[:79], x=x, draws=50)
    assert filled.y.equals(FRAME[:79])
    for new in (FRAME[79:], FRAME):
        longer = quietly(filled.update, new, x=x, draws=50)
        assert longer.y.equals(FRAME) and longer.data.x.equals(x)


@pytest.mark.slow
def test_a_dummy_that_is_still_zero_is_left_out_of_a_window():
    x = pd.DataFrame({"pandemic": 1.0 * (np.arange(80) == 74)}, QUARTERS)
    with_dummy, without = (quietly(svjax.backtest, MODEL, FRAME, x=own, start=70, **RUN) for own in (x, None))
    assert not with_dummy.failures and with_dummy.forecasts.notna().all(axis=None)
    assert with_dummy.forecasts[:8].equals(without.forecasts[:8])


def test_columns_with_several_levels(fit, tmp_path):
    frame = FRAME.set_axis(pd.MultiIndex.from_product([["Close"], FRAME.columns]), axis=1)
    named = quietly(svjax.fit, MODEL, frame, **RUN)
    named.save(tmp_path / "fit.nc")
    again = svjax.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(again.coefficients(), fit.coefficients())
    assert again.volatility(("Close", "gdp")).equals(fit.volatility("gdp"))
    quietly(again.report, tmp_path / "report.html")
    assert quietly(again.historical_decomposition).shape == (78, 12)
    result = svjax.backtest(svjax.EWMA(), frame, start=70, weights={("Close", "rate"): 1})
    assert result.forecasts["realized"].equals(FRAME["rate"][70:])
