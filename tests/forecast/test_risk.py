"""Calibrated tails, holdings in money, crash days and dates."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import svjax
from experiments.cases import BASIC
from svjax.forecast.risk import Tails, tail_risk_errors, tail_risks
from svjax.likelihood.evaluate import run_grid, run_particles
from svjax.models.preparation import prepare_data
from tests.real_data import shared
from tests.scale.common import quietly

slow = pytest.mark.slow
EVEN = (np.arange(200_000) + 0.5) / 200_000
SHUFFLED = np.random.default_rng(0).permutation(EVEN)


def test_calibration_gives_the_mixture_of_the_residuals_law_and_the_models():
    """A normal forecast of returns whose left half is wider. Ages weigh the residuals as 1,443 days."""
    z = special.ndtri(EVEN)
    low = (np.arange(20_000) * 0.6180339887 + 0.3) % 1
    tails = Tails.from_residuals(special.ndtr(special.ndtri(low) * np.where(low < 0.5, 1.15, 1)))
    share = 1443 / (1443 + 500)

    def density(x):
        return share * stats.norm.pdf(x, 0, 1.15) + (1 - share) * stats.norm.pdf(x)

    var, es = tail_risks(z, 0.05, tails)
    assert integrate.quad(density, -np.inf, -var)[0] == pytest.approx(0.05, rel=0.02)
    assert es == pytest.approx(-integrate.quad(lambda x: x * density(x), -np.inf, -var)[0] / 0.05, rel=0.02)
    assert tail_risks(z, 0.05, tails.mirrored()) == pytest.approx((1.645, 2.063), rel=0.015)
    assert 1.645 < tail_risks(z, 0.05, tails.over(10))[0] < 1.645 + 0.4 * (var - 1.645)


def test_a_right_model_keeps_its_coverage():
    uniform = np.random.default_rng(1).random(40_000)
    found = np.concatenate(
        [
            Tails.from_residuals(uniform[:day]).chance(uniform[day : day + 100])
            for day in range(0, 40_000, 100)
        ]
    )
    for hits in (found < 0.01, found > 0.99):
        assert abs(hits.sum() - 400) < 3 * np.sqrt(400)


def test_the_errors_of_calibrated_figures_match_their_spread():
    generator = np.random.default_rng(0)
    tails = Tails.from_residuals(special.ndtr(generator.standard_t(5, 3000)))
    runs = [generator.normal(size=20_000) for _ in range(200)]
    spread = np.std([tail_risks(run, 0.05, tails) for run in runs], axis=0)
    errors = np.mean([tail_risk_errors(run, 0.05, tails) for run in runs], axis=0)
    assert errors == pytest.approx(spread, rel=4 / np.sqrt(2 * 200))


def test_a_forecast_reads_its_levels_through_the_fits_residuals(basic_fit):
    calibrated, plain = basic_fit.forecast(2), basic_fit.forecast(2, tails="model")
    np.testing.assert_array_equal(calibrated.returns, plain.returns)
    uniform = basic_fit.residuals().uniform.to_numpy()
    weights = 0.5 ** (np.arange(500)[::-1] / 1000)
    for sign, forecast in ((1, calibrated), (-1, calibrated.position(-100))):
        chance = np.mean(forecast.returns[:, 0] < -forecast.value_at_risk(0.05)[1])
        beyond = uniform < chance if sign > 0 else uniform > 1 - chance
        assert (weights @ beyond + 500 * chance) / (weights.sum() + 500) == pytest.approx(0.05, abs=0.005)
    assert np.mean(plain.returns[:, 0] < -plain.value_at_risk(0.05)[1]) == pytest.approx(0.05, abs=1e-4)


@pytest.fixture(scope="module")
def wild(basic_fit):
    """Daily moves of about 15%."""
    forecast = basic_fit.forecast(10)
    return dataclasses.replace(forecast, returns=30 * forecast.returns, first_returns=None)


def test_a_long_holding_cannot_lose_more_than_its_value(wild):
    log_loss = wild.value_at_risk(cumulative=True)
    held = wild.position(100)
    assert log_loss[10] > 100 > held.expected_shortfall(cumulative=True)[10]
    np.testing.assert_allclose(held.value_at_risk(cumulative=True), 100 * (1 - np.exp(-log_loss / 100)), 1e-5)


def test_a_short_holdings_shortfall_is_given_only_while_it_is_stable(wild):
    assert "that of the simulated paths" not in repr(wild) and "without limit" in repr(wild.position(-100))
    assert wild.position(-100).expected_shortfall().notna().all()
    returns = wild.returns.copy()
    returns[0, 3] = 900
    held = dataclasses.replace(wild, returns=returns).position(-100)
    with pytest.warns(svjax.FitWarning, match="step 4 the expected shortfall rests on one"):
        assert held.expected_shortfall().isna().tolist() == [step == 3 for step in range(10)]
    assert held.value_at_risk().notna().all() and len(held.doubts()) == 1


@pytest.mark.parametrize("yardstick", [svjax.EWMA(), svjax.HistoricalSimulation(window=200)])
def test_a_backtest_in_money_revalues_each_holding(yardstick):
    generator = np.random.default_rng(0)
    y = pd.DataFrame(6 * generator.normal(size=(230, 2)) @ [[1, 0.5], [0, 1]], columns=["a", "b"])
    table = svjax.backtest(yardstick, y, start=200, weights=[2, -1], value=50, levels=[0.05]).forecasts
    gains = 50 * np.expm1(y / 100) @ [2, -1]
    np.testing.assert_allclose(table["realized_money"], gains[200:])
    if isinstance(yardstick, svjax.EWMA):
        ages = 0.06 * 0.94 ** np.arange(200)[::-1]
        covariance = (y[:200].T * ages) @ y[:200]
        draws = 50 * np.expm1(generator.multivariate_normal([0, 0], covariance, 10**6) / 100) @ [2, -1]
        assert table["var_0.05_money"].iloc[0] == pytest.approx(-np.quantile(draws, 0.05), rel=0.01)
    else:
        assert table["es_0.05_money"].iloc[0] == pytest.approx(-np.sort(gains[:200])[:10].mean())
    short = svjax.backtest(yardstick, y["a"], start=200, value=-50, levels=[0.05]).forecasts
    np.testing.assert_allclose(short["var_0.05_money"], 50 * np.expm1(short["var_0.05"] / 100), 1e-3)


def test_dcc_does_not_depend_on_the_order_of_the_columns():
    generator = np.random.default_rng(0)
    drift = np.sin(np.arange(320) / 25)[:, None] * [1, -1, 0.5, 0]
    y = pd.DataFrame(generator.normal(size=(320, 4)) + 1.5 * drift * generator.normal(size=(320, 1)))
    one, other = (svjax.backtest(svjax.DCC(), each, start=300).forecasts for each in (y, y[[2, 0, 3, 1]]))
    pd.testing.assert_frame_equal(one, other, rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "extra"),
    [
        (svjax.SV(leverage=True), {"rho": -0.6}),
        pytest.param(
            svjax.SV(errors="t", jumps=True),
            {"nu": 9, "kappa": 0.02, "mu_jump": -2, "sigma_jump": 1},
            marks=slow,
        ),
    ],
)
def test_the_grids_and_the_braced_particles_residuals_agree_through_a_crash(returns, model, extra):
    data = prepare_data(model, returns.mask(np.arange(500) == 300, -6.0))
    values = model.complete({**BASIC, "mu": -1, **extra}, data)
    exact = run_grid(model, data, values, with_cdf=True).result.predictive_cdf[:500]
    runs = run_particles(model, data, [values] * 20, 2000, 0, guide="braced", with_cdf=True, quiet=True)
    days = [100, 299, 301, 302, 310]
    found = runs.predictive_cdf[:, days]
    assert np.all(np.abs(found.mean(axis=0) - exact[days]) < 4 * found.std(axis=0) / np.sqrt(20))
    assert np.abs(special.ndtri(runs.predictive_cdf) - special.ndtri(exact)).mean(axis=0)[301:].max() < 0.1


def test_a_backtest_fits_again_after_a_crash_and_looks_no_further(returns, basic_fit, monkeypatch):
    from svjax.api import backtest as subjects

    lengths, draw = [], subjects.draw_posterior
    monkeypatch.setattr(
        subjects, "draw_posterior", lambda m, d, *rest: lengths.append(d.days) or draw(m, d, *rest)
    )
    y = returns.mask(np.arange(500) == 480, -7.0)
    result = quietly(svjax.backtest, svjax.SV(), y, start=470, warmup=30, draws=30, particles=2000)
    assert lengths == [470, 481] and result.forecasts.index.equals(y.index[470:])
    assert "collapsed" not in str(result.doubts()) and result.forecasts.notna().all(axis=None)


def test_empty_last_rows_do_not_move_the_origin_and_the_table_has_dates(returns, basic_fit):
    empty = pd.Series(np.nan, pd.bdate_range(returns.index[-1], periods=4)[1:])
    fit = svjax.fit(svjax.SV(), pd.concat([returns, empty]))
    np.testing.assert_array_equal(fit.draws["mu"], basic_fit.draws["mu"])
    assert len(fit.update(empty).y) == 500
    forecast = fit.forecast(3)
    assert list(forecast.summary()["date"]) == list(empty.index) and str(empty.index[0].date()) in repr(
        forecast
    )


@slow
def test_the_swiss_crash_of_1991_raises_no_warning(tmp_path):
    fit = svjax.fit(svjax.SV(leverage=True), svjax.read_returns(shared("data/smi.csv")))
    fit.report(tmp_path / "report.html")
    assert 0 < fit.residuals().uniform["1991-08-19"] < 1e-6


def losses(y, **options):
    """Past the 1% value at risk of a long holding and of a short one, and how many are due."""
    run = {"start": 1000, "refit_every": 1000, "chains": 2, "draws": 250, "particles": 4000, **options}
    uniform = quietly(svjax.backtest, svjax.SV(), y, **run).forecasts["uniform"].dropna()
    return np.array([(uniform < 0.01).sum(), (uniform > 0.99).sum(), len(uniform) / 100])


@slow
@pytest.mark.parametrize("horizon", [1, 10])
def test_the_default_value_at_risk_holds_on_the_sp500(horizon):
    y = svjax.read_returns(shared("data/sp500_close_1970_2015.csv"))
    long, short, due = losses(y, start="1990", refit_every=1650, horizon=horizon)
    print(long, short, due)
    assert long <= 1.35 * due and short <= 1.35 * due


@slow
def test_the_default_value_at_risk_holds_over_the_long_series():
    names = ("sp500_close_1970_2015", "smi", "usdjpy", "nikkei_giot_laurent", "dem2gbp")
    series = [svjax.read_returns(shared(f"data/{name}.csv")) for name in names]
    for name in ("dow30_returns_1987_2009", "us20_prices_2013_2022", "ecb_exrates", "ecb_rates_2005_2015"):
        frame = quietly(svjax.read_panel, shared(f"data/{name}.csv"))
        series += [frame[column] for column in frame.columns[::8]]
    counts = np.array([losses(y) for y in series])
    long, short, due = counts.sum(axis=0)
    print(counts, long / due, short / due)
    assert 0.75 < long / due < 1.35 and 0.75 < short / due < 1.35
