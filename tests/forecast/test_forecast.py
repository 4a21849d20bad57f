import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import svjax
from experiments.cases import BASIC
from svjax.forecast.scored import coverage_tests
from svjax.runtime import programs
from tests.agreement import errors_of

slow = pytest.mark.slow
PLAIN = {"omega": 0.05, "alpha": 0.12, "beta": 0.8}


def lenient(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", svjax.FitWarning)
        return function(*args, **options)


@pytest.fixture(scope="module")
def garch_fit():
    return svjax.fit(svjax.GARCH(), svjax.GARCH().simulate(PLAIN, n=500).y)


@pytest.mark.filterwarnings("ignore:the effective sample size", "ignore:the prior of")
def test_garch_forecasts_match_the_closed_form(garch_fit, tmp_path):
    certain = dataclasses.replace(
        garch_fit,
        draws={name: np.full(garch_fit.shape, v) for name, v in PLAIN.items()},
        last_state=0 * garch_fit.last_state + 2,
    )
    forecast, first = certain.forecast(10, tails="model"), 0.05 + 0.12 * garch_fit.y.iloc[-1] ** 2 + 0.8 * 2
    expected, paths = 0.625 + 0.92 ** np.arange(10) * (first - 0.625), len(forecast.returns)
    # The first day's variance is certain, so its only error is the rounding of a long sum.
    spread, rounding = (forecast.volatility_draws**2).std(axis=0), paths * np.finfo(float).eps
    assert np.all(np.abs(forecast.variance - expected) <= 4 * spread / np.sqrt(paths) + rounding)
    error = np.sqrt(0.01 * 0.99 / paths) / stats.norm.pdf(2.3263)
    assert forecast.value_at_risk(0.01)[1] / np.sqrt(first) == pytest.approx(2.3263, abs=4 * error)
    assert forecast.expected_shortfall(0.01)[1] / np.sqrt(first) == pytest.approx(2.6652, abs=5 * error)
    assert np.mean(
        forecast.returns.sum(axis=1) < -forecast.value_at_risk(0.05, cumulative=True)[10]
    ) == pytest.approx(0.05, abs=1e-4)
    assert garch_fit.forecast(10).volatility_draws[:, 0].std() > 0
    forecast.plot(tmp_path / "fan.png")


def test_a_forecast_sets_out_from_the_last_days_posterior(basic_fit, tmp_path):
    basic_fit.save(tmp_path / "fit.nc")
    forecast = basic_fit.forecast(3)
    np.testing.assert_array_equal(forecast.returns, svjax.load(tmp_path / "fit.nc").forecast(3).returns)
    # A fit with three more days, all missing, smooths the same volatilities.
    longer = svjax.fit(svjax.SV(), np.r_[basic_fit.y, [np.nan] * 3]).volatility().iloc[-3:]
    error = np.sqrt(2 / 1000) * (longer["upper"] - longer["lower"]).to_numpy() / 3.92
    assert np.all(np.abs(forecast.volatility["mean"].to_numpy() - longer["mean"].to_numpy()) < 4 * error)


@slow
def test_leverage_and_regressors_reach_the_forecast(returns):
    params = {**BASIC, "rho": -0.7, "delta": [2.0], "gamma": [0.5]}
    model, x = (
        svjax.SV(leverage=True, fixed=params),
        pd.DataFrame({"oil": np.sin(np.arange(500)) / 100}, returns.index),
    )
    fits = [
        svjax.fit(model, returns.mask(np.arange(500) == 499, last), x=x, w=x, draws=250)
        for last in (-2.0, 2.0)
    ]
    fall, rise = (fit.forecast(2, x=[1, -1], w=[0, 2]) for fit in fits)
    assert fall.volatility["median"][1] > 1.2 * rise.volatility["median"][1]
    np.testing.assert_allclose(fall.returns.mean(axis=0), [2, -2], atol=0.03)
    assert np.log(rise.volatility_draws**2).mean(axis=0) @ [-0.96, 1] == pytest.approx(
        1 - 0.3 * 0.04, abs=0.01
    )
    for extras, message in (
        ({}, "needs x="),
        ({"x": [1], "w": [1]}, "horizon is 2"),
        ({"x": x[:2].add_suffix("y"), "w": x[:2]}, "columns"),
    ):
        with pytest.raises(svjax.InputError, match=message):
            fits[0].forecast(2, **extras)


@slow
def test_update_agrees_with_a_fresh_fit(basic_fit, returns, tmp_path):
    svjax.fit(svjax.SV(), returns[:460]).save(tmp_path / "fit.nc")
    updated = svjax.load(tmp_path / "fit.nc").update(returns[460:])
    ours, theirs = updated.summary(), basic_fit.summary()
    assert ((ours["mean"] - theirs["mean"]).abs() < 4 * np.hypot(errors_of(ours), errors_of(theirs))).all()
    pd.testing.assert_series_equal(updated.y, returns, check_index_type=False)
    # About one update in six of this series doubles its draws.
    runs = [svjax.fit(svjax.SV(), returns[:460], seed=seed).update(returns[460:]) for seed in range(7)]
    usual = np.median([run.warmup + run.shape[1] for run in runs])
    assert usual < 0.6 * (basic_fit.warmup + basic_fit.shape[1])


@pytest.mark.parametrize(
    ("new_y", "message"),
    [
        (lambda y: y[-3:], "must come after"),
        (lambda y: y[:5], "must come after"),
        (lambda y: y.shift(9, "YS")[:0], "no data"),
        (lambda y: svjax.example_returns()[505:500:-1], "must increase"),
        (lambda y: [0.1, 0.2], "labels of the same kind"),
    ],
)
def test_update_refuses_dates_out_of_order(basic_fit, new_y, message):
    with pytest.raises(svjax.InputError, match=message):
        basic_fit.update(new_y(basic_fit.y))


def short_backtest(y, **options):
    options = {"start": 460, "refit_every": 15, "warmup": 30, "draws": 30, "particles": 2000, **options}
    return lenient(svjax.backtest, svjax.SV(), y, **options)


def test_a_backtest_never_looks_ahead(returns, basic_fit, tmp_path):
    result = short_backtest(returns)
    assert result.forecasts.index.equals(returns.index[460:]) and result.forecasts["realized"].equals(
        returns[460:].rename("realized")
    )
    for day in (475, 481):
        changed = short_backtest(returns.mask(np.arange(500) == day, 3.0), start=returns.index[460]).forecasts
        expected = ["volatility", "variance", "var_0.01", "es_0.05"]
        pd.testing.assert_frame_equal(
            changed[expected][: day - 459], result.forecasts[expected][: day - 459], check_exact=True
        )
        assert changed["volatility"].iloc[day - 459] > result.forecasts["volatility"].iloc[day - 459]
    result.plot(tmp_path / "backtest.png")


@slow
def test_a_failed_window_is_reported_and_the_rest_go_on(returns, basic_fit):
    y = returns.mask((np.arange(500) >= 455) & (np.arange(500) < 475))
    with pytest.warns(svjax.FitWarning) as caught:
        result = svjax.backtest(
            svjax.GARCH(), y, start=450, window=20, refit_every=20, sampler="ar-mh", draws=50, particles=2000
        )
    assert any("1 of 3 windows has no forecasts" in str(warning.message) for warning in caught)
    assert list(result.failures) == [y.index[470]] and "at least 10" in result.failures[y.index[470]]
    assert result.forecasts["volatility"].notna().tolist() == [True] * 20 + [False] * 20 + [True] * 10
    assert result.tests().loc[0.01, "days"] == 15


@slow
def test_value_at_risk_has_its_coverage_with_one_compilation():
    model, before = svjax.SV(leverage=True), set(programs._programs)
    y = model.simulate({**BASIC, "rho": -0.6}, n=3500).y
    result = lenient(svjax.backtest, model, y, start=1000, refit_every=500, window=1200, particles=5000)
    print(result)
    functions = [signature[0] for signature in set(programs._programs) - before]
    assert len(functions) == len(set(functions))
    assert result.tests().filter(like="_p").min(axis=None) > 1e-3
    assert stats.kstest(result.forecasts["uniform"], "uniform").pvalue > 1e-3


def test_coverage_tests_match_contingency_tests():
    hits = np.random.default_rng(0).random(1000) < np.repeat([0.02, 0.3, 0.02, 0.02], 250)
    result, pairs = coverage_tests(hits, 0.05), pd.crosstab(hits[:-1], hits[1:])
    rate = stats.power_divergence([hits.sum(), 1000 - hits.sum()], [50, 950], lambda_=0)
    clustering = stats.chi2_contingency(pairs, correction=False, lambda_=0)
    expected = [rate.pvalue, clustering.pvalue, stats.chi2(2).sf(rate.statistic + clustering.statistic)]
    np.testing.assert_allclose(
        [result[f"{name}_p"] for name in ("kupiec", "independence", "christoffersen")], expected
    )
    assert coverage_tests(np.zeros(100, bool), 0.01)["independence_p"] == 1
