"""Scenarios, contributions, bounds and yardsticks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import svjax
from svjax.cli import main
from svjax.families.factor.ordering import in_stated_order
from svjax.runtime import programs
from tests.agreement import errors_of
from tests.scale.common import quietly

MODEL, NAMES = svjax.FactorSV(common=True, errors="t", leverage=True), list("abcd")
TRUTH = {
    "mu": np.full(4, -0.5),
    "phi": np.full(4, 0.8),
    "sigma": np.full(4, 0.3),
    "loadings": np.array([[1.2], [1.0], [0.8], [0.3]]),
}
TRUTH |= {"factor_phi": [0.9], "factor_sigma": [0.3], "sigma_common": 0.1, "rho": -0.5, "nu": 10}
FRAME = pd.DataFrame(
    MODEL.simulate(TRUTH, 280, seed=1).y, pd.bdate_range("2020-01-01", periods=280, name="date"), NAMES
)
OPTIONS = {"warmup": 100, "draws": 150}

pytestmark = pytest.mark.filterwarnings("ignore:R-hat is", "ignore:the effective sample size")


@pytest.fixture(
    scope="module",
    params=[svjax.FactorSV(factors=1, mean="constant"), pytest.param(MODEL, marks=pytest.mark.slow)],
    ids=["market", "common level"],
)
def fit(request):
    return quietly(svjax.fit, request.param, FRAME[:250], **OPTIONS)


def test_a_scenario_agrees_with_brute_force(fit):
    paths = fit.forecast(2, draws=600_000).returns
    value = np.quantile(paths[:, 0, 0], 0.02)
    near = paths[np.abs(paths[:, 0, 0] / value - 1) < 0.05]
    given = fit.forecast(2, draws=50_000).given({"a": value}).returns
    np.testing.assert_allclose(given[:, 0, 0], value)
    assert np.abs((given.mean(0) - near.mean(0)) / near.std(0))[:, 1:].max() < 4.5 / np.sqrt(len(near))
    np.testing.assert_allclose(np.abs(given).mean(0), np.abs(near).mean(0), rtol=0.07)


def test_a_fit_that_kept_only_some_last_states_can_be_updated(fit):
    thinned = replace(fit, thin=3, last_state=fit.last_state[:, 2::3], path_thin=3, paths=fit.paths[:, 2::3])
    assert quietly(thinned.update, FRAME[250:251], draws=20).data.days == 251


def test_covariances_and_contributions_over_a_horizon_agree_with_the_paths(fit):
    forecast = fit.forecast(3, draws=200_000, tails="model")
    sums, book = forecast.returns.sum(axis=1), forecast.portfolio({"a": 1, "c": -0.5, "d": 0.5})
    np.testing.assert_allclose(forecast.covariance(3, cumulative=True), np.cov(sums.T), rtol=0.06, atol=0.02)
    losses = -sums * book.holdings.to_numpy()
    tail = losses[losses.sum(1) > np.quantile(losses.sum(1), 0.95)].mean(0)
    np.testing.assert_allclose(book.contributions(0.05, step=3)["es_0.05"], tail, atol=0.03 * tail.sum())


@pytest.mark.parametrize("step", [1, 3])
def test_a_portfolio_in_money_revalues_each_holding(fit, step):
    """Moves are made large, so that the short holding's losses far outgrow their logs."""
    rise = np.r_[[0] * 9, 30, 4, 30] if fit.model.market else np.r_[[4.0] * 6, 0]
    forecast = replace(fit, last_state=fit.last_state + rise).forecast(3, draws=200_000, tails="model")
    book = forecast.portfolio({"a": 1, "b": -1.5}).position(100)
    losses = -100 * np.expm1(forecast.returns[:, :step].sum(axis=1) / 100) * book.holdings.to_numpy()
    var = np.quantile(losses.sum(axis=1), 0.95)
    error = book.std_errors().loc[step, "cumulative_var_0.05"]
    assert book.value_at_risk(0.05, cumulative=True)[step] == pytest.approx(var, abs=4 * np.sqrt(2) * error)
    tail = losses[losses.sum(axis=1) > var]
    found = book.contributions(0.05, step=step)["es_0.05"]
    np.testing.assert_allclose(
        found, tail.mean(axis=0), atol=4 * np.sqrt(2 / len(tail)) * tail.std(axis=0).max()
    )


def test_holdings_in_money_are_a_position_in_their_shares(fit):
    forecast = fit.forecast(3, tails="model")
    expected = forecast.portfolio({"a": 0.75, "b": 0.25}).position(40_000).value_at_risk(0.05)
    np.testing.assert_allclose(forecast.portfolio({"a": 30_000, "b": 10_000}).value_at_risk(0.05), expected)


def test_weights_alone_ask_the_command_for_a_portfolio(tmp_path, capsys):
    FRAME[:250].to_csv(tmp_path / "panel.csv")
    (tmp_path / "book.csv").write_text('a,"30,000"\nb,"10,000"\n')
    files = [str(tmp_path / "panel.csv"), "--weights", str(tmp_path / "book.csv")]
    assert main(["fit", *files, "--mean", "constant", "--warmup", "100", "--draws", "150"]) == 0
    out = capsys.readouterr().out
    assert "Fit of FactorSV(factors=1, mean='constant')" in out and "risk in money" in out


@pytest.mark.parametrize("fit", [svjax.FactorSV(factors=1, mean="constant")], indirect=True, ids=["market"])
def test_an_update_goes_on_from_a_saved_fit_and_agrees_with_a_new_one(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.nc")
    crash = pd.concat([FRAME[:274], FRAME[274:275] - 5])
    monkeypatch.setattr(programs, "_build", lambda *what: pytest.fail(f"an update compiled {what[0]}"))
    later = quietly(svjax.load(tmp_path / "fit.nc").update, crash, draws=150)
    assert later.weights is None and later.warmup == 25
    monkeypatch.undo()
    ours, theirs = (
        f.summary().filter(like="log_sd", axis=0)
        for f in (later, quietly(svjax.fit, fit.model, crash, **OPTIONS))
    )
    errors = np.hypot(errors_of(ours), errors_of(theirs))
    assert ((ours["mean"] - theirs["mean"]).abs() / errors).max() < 4
    assert ((fit.summary()["mean"] - theirs["mean"]).abs() / errors).max() > 8


def test_bounded_weights_agree_with_an_optimiser(fit):
    forecast = fit.forecast(1)
    matrix, whole = forecast.covariance().to_numpy(), {"type": "eq", "fun": lambda w: w.sum() - 1}
    best = optimize.minimize(
        lambda w: w @ matrix @ w, np.full(4, 0.25), bounds=[(0.1, 0.4)] * 4, constraints=whole, tol=1e-12
    )
    np.testing.assert_allclose(forecast.minimum_variance_weights(bounds=(0.1, 0.4)), best.x, atol=1e-4)


@pytest.mark.parametrize(
    "ask",
    [
        lambda forecast: forecast.given({"z": -5}),
        lambda forecast: forecast.given({"a": -0.05}).given({"a": -0.04}),
        lambda forecast: forecast.minimum_variance_weights(bounds={"z": (0, 1)}),
        lambda forecast: forecast.minimum_variance_weights(bounds=(0, 0.2)),
    ],
)
def test_what_cannot_be_met_is_refused(fit, ask):
    with pytest.raises(svjax.InputError):
        ask(fit.forecast(1))


def test_residuals_are_standard_and_the_level_starts_at_one(fit):
    assert fit.residuals().normal.std() == pytest.approx(1, abs=0.15)
    if fit.model.common:
        assert fit.common_volatility()["mean"].iloc[0] == pytest.approx(1, abs=0.01)


def test_the_yardsticks_follow_their_definitions():
    y = FRAME["a"]
    ewma, past = (
        quietly(svjax.backtest, model, y, start=260).forecasts
        for model in (svjax.EWMA(), svjax.HistoricalSimulation())
    )
    variances = (y**2).ewm(alpha=0.06).mean().shift()[260:]
    np.testing.assert_allclose(ewma["variance"], variances, rtol=1e-4)
    np.testing.assert_allclose(
        ewma["log_score"], stats.norm.logpdf(y[260:], 0, np.sqrt(variances)), rtol=1e-4
    )
    assert -y[10:260].quantile(0.06) < past["var_0.05"].iloc[0] < -y[10:260].quantile(0.04)


@pytest.mark.slow
def test_a_backtest_is_ranked_beside_the_yardsticks(fit):
    runs = {"sv": quietly(svjax.backtest, fit.model, FRAME, start=250, particles=4000, **OPTIONS)}
    runs |= {
        name: quietly(svjax.backtest, model, FRAME, start=250)
        for name, model in (("dcc", svjax.DCC()), ("ewma", svjax.EWMA()))
    }
    assert runs["sv"].forecasts["variance"].iloc[0] == pytest.approx(
        fit.forecast(1).covariance().to_numpy().mean(), rel=0.15
    )
    scores = [run.forecasts["joint_log_score"].mean() for run in runs.values()]
    assert np.ptp(scores) < 0.6 and len(quietly(svjax.compare_forecasts, runs, loss="joint_log_score")) == 3


@pytest.mark.slow
def test_the_daily_job_from_the_command_line(fit, tmp_path):
    fit.save(saved := str(tmp_path / "fit.nc"))
    files = ["--contributions", str(tmp_path / "parts.csv"), "--covariance", str(tmp_path / "matrix.csv")]
    assert main(["forecast", saved, "--horizon", "5", "--given", "a=-6", *files]) == 0
    assert (
        len(pd.read_csv(tmp_path / "parts.csv", comment="#"))
        == len(pd.read_csv(tmp_path / "matrix.csv", comment="#"))
        == 4
    )
    assert quietly(fit.update, FRAME[250:251]).data.days == 251


def test_draws_whose_factors_swap_or_turn_over_are_aligned():
    loadings = np.array([[1.0, 0.1], [1.0, -0.1], [0.1, 0.5]]) * np.ones((1, 6, 1, 1))
    own, paths = np.array([0.9, 0.8]) * np.ones((1, 6, 1)), np.arange(5.0)[::-1] * np.ones((1, 6, 1))
    mixed = [part.copy() for part in (loadings, own, paths)]
    for part in mixed:
        part[:, ::2, ..., -2:] = part[:, ::2, ..., :-3:-1].copy()
    mixed[0][:, 3] *= -1
    draws = {"loadings": mixed[0], "factor_phi": mixed[1], "factor_sigma": mixed[1]}
    outcome = in_stated_order(
        {"draws": draws, "ends": mixed[2], "paths": mixed[2][:, 2::3, :, None], "thin": 1, "path_thin": 3},
        np.ones(3),
    )
    for ours, truth in (
        (outcome["draws"]["loadings"], loadings),
        (outcome["draws"]["factor_phi"], own),
        (outcome["ends"], paths),
    ):
        np.testing.assert_array_equal(ours, truth)
