"""A VAR whose parameters are held, so that dense algebra gives its forecasts, its scores and its shadow rate."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import svjax
from svjax.api.compare import left_out_scores
from svjax.families.var import forecast as forecasting
from svjax.families.var.floors import find_floor
from svjax.families.var.rotations import weighted_rotations
from tests.macro.test_fits import FRAME, LAG, NAMES, ROOT
from tests.real_data import table
from tests.scale.common import quietly

HELD = {
    "coefficients": np.vstack([np.full(3, 0.2), LAG.T]),
    "mu": 2 * np.log(np.diag(ROOT)),
    "impact": np.linalg.inv(ROOT / np.diag(ROOT))[np.tril_indices(3, -1)],
}
MODEL = svjax.VAR(lags=1, volatility="constant", fixed=HELD)
PAST, STEPS, RUN = FRAME[60:120], 4, {"warmup": 20, "draws": 250}
CONDITIONS, CELLS = {"rate": [2.0, 2.5, np.nan, 1.0]}, [2, 5, 11]
# The next rows, as one vector, are this mean plus these loads times standard shocks.
PROPAGATION = np.linalg.inv(np.eye(3 * STEPS) - np.kron(np.eye(STEPS, k=-1), LAG))
MEAN = PROPAGATION @ (0.2 + np.r_[LAG @ PAST.iloc[-1], np.zeros(3 * STEPS - 3)])
LOADS = PROPAGATION @ np.kron(np.eye(STEPS), ROOT)


@pytest.fixture(scope="module")
def fit():
    return quietly(svjax.fit, MODEL, PAST, **RUN)


def check_normal(paths, mean, covariance):
    flat, sds = paths.reshape(len(paths), -1), np.sqrt(np.diag(covariance).clip(min=1e-12))
    assert np.abs((flat.mean(axis=0) - mean) / sds).max() < 4.5 / np.sqrt(len(flat))
    assert np.abs((np.cov(flat.T) - covariance) / np.outer(sds, sds)).max() < 4.5 * np.sqrt(2 / len(flat))


@pytest.mark.parametrize("way", ["weights", "policy", pytest.param("a run", marks=pytest.mark.slow)])
def test_a_conditional_forecast_agrees_with_dense_algebra(fit, way, monkeypatch):
    if way == "a run":
        monkeypatch.setattr(forecasting, "effective_origins", lambda *_: 0)
    moving = LOADS * np.tile([0, 0, 1] if way == "policy" else [1, 1, 1], STEPS)
    gain = moving @ np.linalg.pinv(moving[CELLS])
    loads = LOADS - gain @ LOADS[CELLS]
    paths = fit.forecast(STEPS, conditions=CONDITIONS, shocks=["rate"] if way == "policy" else None).returns
    check_normal(paths, MEAN + gain @ ([2.0, 2.5, 1.0] - MEAN[CELLS]), loads @ loads.T)


def test_a_shock_that_cannot_meet_a_condition_is_refused(fit):
    with pytest.raises(svjax.InputError, match="'rate' alone cannot"):
        fit.forecast(STEPS, conditions={"gdp": [2.0, 2.5, np.nan, 1.0]}, shocks=["rate"])


def test_residuals_are_those_of_the_equations(fit):
    errors = PAST[1:] - 0.2 - PAST[:-1].to_numpy() @ LAG.T
    found = fit.residuals()
    np.testing.assert_allclose(found.errors, errors, atol=1e-5)
    np.testing.assert_allclose(found.normal, errors / np.linalg.norm(ROOT, axis=1), atol=1e-5)
    assert len(found.tests().loc["rate"]) == 4 and len(found.plot().axes) == 3
    densities = stats.multivariate_normal(cov=ROOT @ ROOT.T).logpdf(errors)
    ranking = svjax.compare({"one": fit, "same": fit})
    assert ranking["log_score"].iloc[0] == pytest.approx(densities.sum()) and ranking["rows"].iloc[0] == 59


def test_left_out_scores_agree_with_a_normal_mean_model():
    generator = np.random.default_rng(0)
    y = generator.normal(size=10)
    logs = stats.norm.logpdf(y[:, None], generator.normal(y.mean(), np.sqrt(1 / 10), 100_000))
    exact = stats.norm.logpdf(y, (y.sum() - y) / 9, np.sqrt(1 + 1 / 9))
    np.testing.assert_allclose(left_out_scores(logs), exact, atol=0.02)


def test_a_value_at_its_floor_is_a_cut_normal_and_a_missing_one_is_a_nowcast():
    past = PAST.assign(rate=PAST["rate"].clip(lower=-1))
    past.iloc[-1] = [np.nan, 0.5, -3.1]
    fit = quietly(svjax.fit, replace(MODEL, floor={"rate": -3}), past, **RUN)
    mean, covariance = 0.2 + LAG @ past.iloc[-2].to_numpy(), ROOT @ ROOT.T
    mean += covariance[1] * (0.5 - mean[1]) / covariance[1, 1]
    covariance -= np.outer(covariance[1], covariance[1]) / covariance[1, 1]
    sd = np.sqrt(covariance[2, 2])
    shadow = stats.truncnorm(-np.inf, (-3 - mean[2]) / sd, mean[2], sd)
    drawn, error = fit.completed()[:, -1], 4.5 / np.sqrt(500)
    assert abs(drawn[:, 2].mean() - shadow.mean()) < error * shadow.std()
    nowcast = mean[0] + covariance[0, 2] / sd**2 * (shadow.mean() - mean[2])
    assert abs(fit.filled().loc[("gdp", past.index[-1]), "mean"] - nowcast) < error * drawn[:, 0].std()
    assert fit.forecast(STEPS).returns[..., 2].min() == -3 and "rate is censored at -3 in 1 quarter" in repr(
        fit
    )
    history = quietly(fit.historical_decomposition)
    np.testing.assert_allclose(history["rate"].sum(axis=1), past["rate"][1:], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 2])
def test_a_backtests_score_at_a_floor_is_a_density_of_the_data(horizon):
    frame = FRAME[60 : 120 + horizon].copy()
    floor, model = PAST["rate"].min() - 0.1, replace(MODEL, floor={"rate": PAST["rate"].min() - 0.1})
    frame.iloc[-1, 2] = floor - 0.01
    first = quietly(svjax.backtest, model, frame, start=60, horizon=horizon, **RUN).forecasts.iloc[0]
    rows = slice(3 * horizon - 3, 3 * horizon)
    mean, covariance, seen = MEAN[rows], (LOADS @ LOADS.T)[rows, rows], frame.iloc[-1, :2].to_numpy()
    slopes = np.linalg.solve(covariance[:2, :2], covariance[:2, 2])
    given = stats.norm(
        mean[2] + slopes @ (seen - mean[:2]), np.sqrt(covariance[2, 2] - slopes @ covariance[:2, 2])
    )
    joint = stats.multivariate_normal(mean[:2], covariance[:2, :2]).logpdf(seen) + given.logcdf(floor)
    single = stats.norm.logcdf(floor, mean[2], np.sqrt(covariance[2, 2]))
    assert first["joint_log_score"] - first["log_score[rate]"] == pytest.approx(joint - single, abs=0.05)


def test_responses_take_a_size_a_level_and_zeros(fit):
    sized = fit.impulse_responses(2, size={"<b>": 0.25})["median"].loc["<b>"].unstack().loc[NAMES]
    expected = [np.linalg.matrix_power(LAG, step) @ ROOT[:, 1] * 0.25 / ROOT[1, 1] for step in range(3)]
    np.testing.assert_allclose(sized.T, expected, atol=1e-5)
    signs = {"policy": {"rate": 1, "gdp": 0}}
    responses = fit.impulse_responses(0, signs=signs, level=0.5).loc["policy"].droplevel("horizon")
    # The shock is a point on a half circle, and the rate's response is the cosine of its angle.
    quartiles = np.hypot(*ROOT[2, 1:]) * np.cos(np.pi / 2 * np.array([0.75, 0.25]))
    np.testing.assert_allclose(responses.loc["rate", ["lower", "upper"]], quartiles, atol=0.035)
    np.testing.assert_allclose(responses.loc["gdp"], 0, atol=1e-9)
    assert fit.impulse_responses(0, signs=signs, size={"rate": 1}).loc[
        ("policy", "rate", 0), "lower"
    ] == pytest.approx(1)


def test_weighted_rotations_agree_with_rejection_from_uniform_ones():
    generator, size = np.random.default_rng(0), 20_000
    wanted = np.array([[1, 0], [1, 1], [np.nan, -1.0]])
    rotations, weights = weighted_rotations(generator, np.tile(ROOT, (size, 1, 1, 1)), wanted)
    ours = (ROOT @ rotations)[..., :2].reshape(size, -1)
    uniform = (ROOT @ stats.ortho_group.rvs(3, 1_000_000, generator))[..., :2]
    meets = np.where(wanted == 0, np.abs(uniform) < 0.03, ~(uniform * wanted < 0)).all(axis=(1, 2))
    theirs = uniform[meets].reshape(meets.sum(), -1)
    errors = np.sqrt(1 / meets.sum() + weights @ weights / weights.sum() ** 2) * theirs.std(axis=0)
    assert (np.abs(np.average(ours, 0, weights) - theirs.mean(axis=0)) < 4.5 * errors).all()


def test_three_true_shocks_among_six_series_are_found():
    generator = np.random.default_rng(0)
    signs = generator.choice([-1.0, 1.0], (6, 6))
    impact = signs * generator.uniform(0.5, 1.5, (6, 6))
    root = np.tile(np.linalg.cholesky(impact @ impact.T), (1000, 1, 1, 1))
    rotations, weights = weighted_rotations(generator, root, signs[:, :3])
    assert weights.sum() ** 2 / (weights @ weights) > 20
    assert (np.sign(root[0, 0] @ rotations[weights > 0])[..., :3] == signs[:, :3]).all()


def test_a_floor_is_found_where_a_rate_stood_at_its_bound_and_nowhere_else():
    macro = table("us_macro_quarterly")
    rate = macro["fed_funds"]
    assert {name: floor for name, y in macro.items() if (floor := find_floor(y)) is not None} == {
        "fed_funds": 0.2
    }
    assert find_floor(rate / 100) == pytest.approx(0.002) and find_floor(rate["1995":]) == 0.2
    assert 0.15 < find_floor(rate[:"2010"]) < 0.25
    for false in (rate[:"2007"], rate - 0.3, rate + 3, table("sp500_close_1970_2015").iloc[::63, 0]):
        assert find_floor(false) is None


def test_low_stretches_of_positive_series_are_no_floor():
    shocks = pd.DataFrame(np.random.default_rng(0).normal(size=(250, 200)))
    persistent = shocks.ewm(alpha=0.05).mean()
    for paths in (
        persistent - persistent.min(),
        persistent.abs(),
        np.exp(4 * persistent[20:]),
    ):
        assert paths.apply(find_floor).isna().all()
