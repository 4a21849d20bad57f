"""Horizons, short positions, proxies, and the size and power of the tests that judge forecasts."""

import numpy as np
import pandas as pd
import pytest
from arch.bootstrap import MCS
from scipy import stats

import svjax
from svjax import GARCH, InputError
from svjax.api.compare import confidence_set_p_values, diebold_mariano
from svjax.forecast.scored import risk_tests, traffic_light

TRUTH = {"const": 0.1, "omega": 0.05, "alpha": 0.15, "beta": 0.8}
RIGHT = GARCH(mean="constant", fixed=TRUTH)


def overlapping(generator, days, horizon):
    return np.convolve(generator.normal(size=days + horizon - 1), np.ones(horizon), "valid") / np.sqrt(
        horizon
    )


def rejections(horizon, stretch=1.0, days=500, runs=1000):
    generator, rows = np.random.default_rng(0), []
    for _ in range(runs):
        uniform = stats.norm.cdf(stretch * overlapping(generator, days, horizon))
        rows.append(risk_tests(uniform < 0.025, uniform, np.arange(days), 0.025, horizon))
    return (pd.DataFrame(rows).filter(like="_p") < 0.05).mean()


def test_the_shortfall_test_has_its_size_and_rejects_thin_tails():
    assert abs(rejections(1)["shortfall_p"] - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 1000)
    assert rejections(1, 1.3, runs=100)["shortfall_p"] > 0.95


def test_overlapping_forecasts_are_not_rejected_too_often():
    assert rejections(5, runs=400).max() < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 400)
    assert rejections(5, 1.6, runs=50)["shortfall_p"] > 0.9


def test_the_zones_are_basels():
    zones = [traffic_light(np.arange(250) < count, 0.01)["zone"] for count in (0, 4, 5, 9, 10)]
    assert zones == ["green", "green", "yellow", "yellow", "red"]


@pytest.mark.parametrize("horizon", [1, 10])
def test_diebold_mariano_has_its_size_and_power(horizon):
    generator = np.random.default_rng(0)
    runs = [overlapping(generator, 500, horizon) for _ in range(2000)]
    size, power = (
        np.mean([diebold_mariano(run + gap, horizon)[1] < 0.05 for run in runs])
        for gap in (0, 0.2 * horizon**0.5)
    )
    assert abs(size - 0.05) < 3.5 * np.sqrt(0.05 * 0.95 / 2000) and power > 0.95


def test_the_confidence_set_is_archs():
    generator = np.random.default_rng(0)
    losses = generator.normal(size=(400, 5)) + generator.normal(size=(400, 1)) + [0, 0.03, 0.1, 0.15, 0.5]
    (theirs := MCS(losses, 0.1, reps=5000, block_size=7, seed=0)).compute()
    ours = confidence_set_p_values(losses, 1, generator)
    assert ours == pytest.approx(
        theirs.pvalues["Pvalue"].sort_index().to_numpy(), abs=4 * np.sqrt(0.5 / 5000)
    )


@pytest.mark.slow
def test_the_confidence_set_keeps_equal_models_as_often_as_it_says():
    generator = np.random.default_rng(0)
    lost = [
        confidence_set_p_values(generator.normal(size=(400, 3)), 1, generator).min() < 0.1 for _ in range(300)
    ]
    assert abs(np.mean(lost) - 0.1) < 3.5 * np.sqrt(0.09 / 300)


@pytest.fixture(scope="module")
def simulated():
    run = RIGHT.simulate({}, 500, seed=1)
    return pd.Series(run.y, pd.bdate_range("2020", periods=500)), np.exp(run.h)


def backtested(model, y, **options):
    return svjax.backtest(model, y, start=200, refit_every=300, draws=50, particles=10_000, **options)


@pytest.mark.slow
def test_a_short_horizon_forecast_has_garchs_closed_variance(simulated):
    y, variances = simulated
    table = backtested(RIGHT, y, horizon=5, position="short", proxy=variances).forecasts
    assert table.index.equals(y.index[200:496])
    assert table["realized"].to_numpy() == pytest.approx(-y.rolling(5).sum().to_numpy()[204:])
    assert table["proxy"].iloc[0] == pytest.approx(variances[200:205].sum())
    expected = 5 + (variances[200:496] - 1) * (1 - 0.95**5) / 0.05
    assert table["variance"].to_numpy() == pytest.approx(expected, rel=0.025) and table[
        "mean"
    ].mean() == pytest.approx(-0.5)
    assert np.mean((table["var_0.05"] - 0.5) / np.sqrt(expected)) == pytest.approx(1.62, abs=0.03)
    normal = stats.norm.logpdf(table["realized"], -0.5, np.sqrt(expected))
    assert abs(np.mean(table["log_score"] - normal)) < 0.04


@pytest.mark.slow
def test_the_right_model_ranks_first_and_unlike_backtests_are_refused(simulated):
    y, variances = simulated
    wrong = GARCH(mean="constant", fixed={**TRUTH, "omega": 0.4, "alpha": 0.01})
    both = {
        name: backtested(model, y, proxy=variances)
        for name, model in {"wrong": wrong, "right": RIGHT}.items()
    }
    for loss in ("qlike", "mse", "log_score"):
        table = svjax.compare_forecasts(both, loss=loss)
        assert list(table.index) == ["right", "wrong"] and list(table["in_set"]) == [True, False]
    gaps = both["right"].forecasts["realized"] + both["right"].forecasts["var_0.05"]
    found = svjax.compare_forecasts(both, loss="var", level=0.05).loc["right", "loss"]
    assert found == pytest.approx(np.mean((0.05 - (gaps < 0)) * gaps))
    assert svjax.compare_forecasts(both, loss="es", level=0.05).index[0] == "right"
    for other, message in (
        (backtested(RIGHT, y[:-1], proxy=variances[:-1]), "different days"),
        (backtested(RIGHT, y), "only one of"),
    ):
        with pytest.raises(InputError, match=message):
            svjax.compare_forecasts({"a": both["right"], "b": other})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"proxy": np.full(500, 1e-4)}, "squared units"),
        ({"proxy": -np.ones(500)}, "negative"),
        ({"proxy": np.ones(400)}, "not aligned"),
        ({"horizon": 400}, "only 300 days"),
        ({"horizon": 2, "w": np.arange(500)}, "later values"),
        ({"position": "flat"}, "position"),
    ],
)
def test_bad_options_are_refused_before_any_fit(simulated, options, message, no_compiling):
    with pytest.raises(InputError, match=message):
        backtested(GARCH(), simulated[0], **options)


def test_a_position_revalues_the_risks_and_a_short_one_takes_the_other_tail(basic_fit):
    ahead = basic_fit.forecast(2, tails="model")
    assert ahead.position(2e6).value_at_risk().to_numpy() == pytest.approx(
        -2e6 * np.expm1(-ahead.value_at_risk().to_numpy() / 100)
    )
    assert ahead.position(-100).value_at_risk()[2] == pytest.approx(
        100 * np.expm1(np.quantile(ahead.returns[:, 1], 0.99) / 100), rel=1e-3
    )
