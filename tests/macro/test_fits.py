import json

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.vector_ar.var_model import VARProcess

import svjax
from svjax.cli import main
from tests.real_data import shared, table
from tests.scale.common import quietly

NAMES, LAG = ["gdp", "<b>", "rate"], np.array([[0.5, 0.1, -0.1], [0.1, 0.6, 0.0], [0.1, 0.2, 0.7]])
ROOT = np.array([[1.0, 0, 0], [0.4, 0.8, 0], [0.3, 0.2, 0.5]])
OPTIONS = {"warmup": 100, "draws": 300}

pytestmark = pytest.mark.filterwarnings("ignore:R-hat is", "ignore:the effective sample size")


def simulated(periods=130):
    rows = [np.zeros(3)]
    for period, shock in enumerate(np.random.default_rng(0).normal(size=(periods - 1, 3))):
        rows.append(0.2 + LAG @ rows[-1] + ROOT @ shock * (2.5 if period < 50 else 1))
    return pd.DataFrame(rows, pd.date_range("1990-01-01", periods=periods, freq="QS", name="date"), NAMES)


FRAME = simulated()


@pytest.fixture(scope="module")
def fit():
    return quietly(svjax.fit, svjax.VAR(lags=1), FRAME[:120], **OPTIONS)


def test_the_truth_is_recovered(fit):
    lags = fit.draws["coefficients"][:, :, 1:]
    assert np.abs((lags.mean((0, 1)) - LAG.T) / lags.std((0, 1))).max() < 3.5
    assert fit.covariance(FRAME.index[25]).iloc[0, 0] > 2.5 * fit.covariance().iloc[0, 0]
    assert "gdp lag 1" in " ".join(fit.summary().index) and list(fit.volatility().columns) == NAMES


def test_responses_and_decompositions_agree_with_statsmodels():
    held = {"coefficients": np.vstack([np.full(3, 0.2), LAG.T, 0.2 * LAG]), "mu": 2 * np.log(np.diag(ROOT))}
    held["impact"] = np.linalg.inv(ROOT / np.diag(ROOT))[np.tril_indices(3, -1)]
    fit = quietly(svjax.fit, svjax.VAR(lags=2, volatility="constant", fixed=held), FRAME, warmup=20, draws=50)
    theirs = VARProcess(np.stack([LAG, 0.2 * LAG.T]), None, ROOT @ ROOT.T).orth_ma_rep(6)
    np.testing.assert_allclose(
        fit.impulse_responses(6)["mean"].to_numpy().reshape(3, 3, 7), theirs.T, atol=1e-5
    )
    shares = (theirs**2).cumsum(0) / (theirs**2).cumsum(0).sum(2, keepdims=True)
    np.testing.assert_allclose(
        fit.variance_decomposition(7)["mean"].to_numpy().reshape(3, 3, 7), shares.T, atol=1e-5
    )


def test_the_historical_decomposition_adds_up_and_signs_hold(fit):
    signs = {"demand": {"gdp": 1, "rate": 1}, "supply": {"gdp": 1, "<b>": -1}}
    for options in ({}, {"order": NAMES[::-1]}, {"signs": signs}):
        parts = fit.historical_decomposition(**options)
        np.testing.assert_allclose(parts["rate"].sum(axis=1), FRAME["rate"][parts.index], atol=1e-4)
    responses = fit.impulse_responses(4, signs=signs, sign_horizon=1)
    assert responses.loc[("supply", "<b>", 1), "upper"] < 0 < responses.loc[("demand", "rate", 0), "lower"]


def test_a_conditional_forecast_agrees_with_brute_force(fit):
    paths = fit.forecast(3, draws=400_000).returns
    value = np.quantile(paths[:, 1, 2], 0.9)
    near = paths[np.abs(paths[:, 1, 2] - value) < 0.05]
    given = fit.forecast(3, conditions=pd.DataFrame({"rate": [np.nan, value]})).returns
    np.testing.assert_allclose(given[:, 1, 2], value)
    assert np.abs((given.mean(0) - near.mean(0))[:, :2] / near.std(0)[:, :2]).max() < 5 / np.sqrt(
        min(len(near), 4000)
    )
    # Outliers make a standard deviation too noisy to compare.
    ours, theirs = (np.abs(own - np.median(near, axis=0))[..., :2] for own in (given, near))
    assert (
        np.abs(ours.mean(0) - theirs.mean(0)) < 4 * theirs.std(0) * np.sqrt(1 / len(near) + 1 / 4000)
    ).all()


def test_units_change_nothing(fit):
    scaled = quietly(svjax.fit, fit.model, FRAME[:120] * [1, 1000, 0.01], **OPTIONS)
    ours, theirs = (own.summary().loc[["kappa_own", "kappa_other", "sigma[rate]"]] for own in (fit, scaled))
    assert ((ours["mean"] - theirs["mean"]).abs() < 5 * ours["sd"] * np.sqrt(2 / ours["ess_bulk"])).all()
    np.testing.assert_allclose(scaled.correlation(), fit.correlation(), atol=0.04)


def test_saving_plots_and_the_report(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        quietly(svjax.load, tmp_path / "fit.nc").impulse_responses(3), fit.impulse_responses(3)
    )
    assert len(fit.plot(kind="responses", horizon=4).axes) == 9 and len(fit.forecast(4).plot().axes) >= 3
    assert all(len(fit.plot(kind=kind).axes) == 3 for kind in ("volatility", "variance", "historical"))
    fit.report(tmp_path / "out.html")
    page = (tmp_path / "out.html").read_text()
    assert "&lt;b&gt;" in page and "<b>" not in page


def test_a_ragged_edge_is_drawn_in_an_update_as_dense_algebra_says():
    held = {"coefficients": np.vstack([np.full(3, 0.2), LAG.T]), "mu": 2 * np.log(np.diag(ROOT))}
    held["impact"] = np.linalg.inv(ROOT / np.diag(ROOT))[np.tril_indices(3, -1)]
    fit = quietly(
        svjax.fit, svjax.VAR(lags=1, volatility="constant", fixed=held), FRAME[:120], warmup=20, draws=50
    )
    new = FRAME[120:].copy()
    new.iloc[-1, 0] = new.iloc[-2:, 2] = new.iloc[3, 1] = np.nan
    updated = quietly(fit.update, new, draws=250)
    assert updated.data.days == 130 and np.isfinite(updated.forecast(2, draws=1000).returns).all()
    # Given the last fitted row, the ten new ones are jointly normal.
    to_shocks = np.eye(30) - np.kron(np.eye(10, k=-1), LAG)
    mean = np.linalg.solve(to_shocks, 0.2 + np.r_[LAG @ FRAME.iloc[119], np.zeros(27)])
    precision = to_shocks.T @ np.kron(np.eye(10), np.linalg.inv(ROOT @ ROOT.T)) @ to_shocks
    gaps = np.isnan(values := new.to_numpy().ravel())
    covariance = np.linalg.inv(precision[np.ix_(gaps, gaps)])
    expected = mean[gaps] - covariance @ precision[np.ix_(gaps, ~gaps)] @ (values - mean)[~gaps]
    drawn = updated.path_draws()[1][:, 3:, 120:].swapaxes(1, 2).reshape(-1, 30)[:, gaps]
    white = np.linalg.solve(np.linalg.cholesky(covariance), (drawn - expected).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / len(drawn) ** 0.5
    assert np.abs(np.cov(white) - np.eye(4)).max() < 4 * (2 / len(drawn)) ** 0.5


@pytest.mark.slow
def test_a_regressor_enters_the_fit_the_forecast_and_an_update():
    x = pd.DataFrame({"oil": np.random.default_rng(1).normal(size=130)}, FRAME.index)
    y = FRAME.assign(gdp=FRAME["gdp"] + 0.5 * x["oil"])
    fit = quietly(svjax.fit, svjax.VAR(lags=1), y[:120], x=x[:120], **OPTIONS)
    effect = fit.draws["coefficients"][:, :, -1, 0]
    low, high = (fit.forecast(1, x=0 * x[120:121] + value).returns[:, 0, 0].mean() for value in (0, 1))
    assert abs(effect.mean() - 0.5) < 3 * effect.std() and high - low == pytest.approx(
        effect.mean(), abs=0.02
    )
    assert quietly(fit.update, y[120:], x=x[120:]).data.x.equals(x)


def test_freds_codes_are_applied(tmp_path):
    values = FRAME.abs().cumsum() + 10
    header, rows = values.to_csv().split("\n", 1)
    (tmp_path / "fred.csv").write_text(f"{header}\nTransform:,5,2,1\n{rows}")
    expected = [100 * np.log(values["gdp"]).diff(), values["<b>"].diff(), values["rate"]]
    np.testing.assert_allclose(
        svjax.read_panel(tmp_path / "fred.csv", kind="fred")[-100:], np.column_stack(expected)[-100:]
    )


def test_a_backtest_scores_as_the_forecast_does(fit):
    result = quietly(svjax.backtest, fit.model, FRAME, start=120, refit_every=10, **OPTIONS)
    ahead, first = fit.forecast(1, draws=100_000).returns[:, 0], result.forecasts.iloc[0]
    assert first["mean[rate]"] == pytest.approx(ahead[:, 2].mean(), abs=0.05)
    assert first["variance[gdp]"] == pytest.approx(ahead[:, 0].var(), rel=0.15)
    worse = result.forecasts[["log_score"]] - np.linspace(1, 2, 10)[:, None]
    assert quietly(svjax.compare_forecasts, {"mine": worse, "var": result}).index[0] == "var"


def test_the_commands(tmp_path, capsys):
    FRAME[:120].to_csv(file := str(tmp_path / "macro.csv"))
    flags = ["--var-lags", "1", "--warmup", "100", "--draws", "300"]
    saved = str(tmp_path / "fit.nc")
    assert main(["fit", file, *flags, "--save", saved]) == 0
    assert main(["forecast", saved, "--horizon", "3", "--given", "rate=1.25,1.5"]) == 0
    assert "1.25" in capsys.readouterr().out.partition("Forecast of VAR")[2]
    FRAME.to_csv(file)
    assert main(["backtest", file, *flags, "--start", "120", "--refit-every", "10"]) == 0
    assert "10 quarters" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME[:6], "at least|too few"),
        (FRAME.assign(rate=1.0), "rate"),
        (FRAME.assign(copy=FRAME["gdp"]), "copy"),
        (FRAME.drop(FRAME.index[40]), "1999|2000"),
    ],
)
def test_bad_tables_are_refused(frame, message, no_compiling):
    with pytest.raises(svjax.InputError, match=message):
        svjax.fit(svjax.VAR(), frame)


def test_bad_questions_are_refused_and_a_rate_at_zero_is_a_doubt(fit):
    with pytest.raises(svjax.InputError, match="outside the horizon"):
        fit.forecast(2, conditions=pd.DataFrame({"rate": [1.0]}, [5]))
    with pytest.raises(svjax.InputError, match="gdp"):
        fit.impulse_responses(signs={"a": {"gpd": 1}})
    floored = FRAME[:120].assign(rate=FRAME["rate"][:120].mask(np.arange(120) // 30 == 2, 0))
    assert any(
        "rate stands at 0" in doubt for doubt in quietly(svjax.fit, fit.model, floored, **OPTIONS).doubts()
    )


@pytest.mark.slow
def test_the_reference_posterior():
    reference = json.loads(shared("reference/var_sv.json").read_text())
    frame = table("us_macro_quarterly").loc[reference["first"] : reference["last"], reference["columns"]]
    draws = quietly(svjax.fit, svjax.VAR(lags=4, priors="chan"), frame, draws=2000).draws
    compared = {
        "impact" if name == "B_free" else name: known for name, known in reference["posterior"].items()
    }
    names = set(compared) & set(draws)
    assert len(names) >= 5
    for name in names:
        errors = (draws[name].mean((0, 1)) - compared[name]["mean"]) / compared[name]["sd"]
        assert np.abs(errors).max() < (0.35 if name == "sigma" else 0.2), name


@pytest.mark.slow
def test_reversing_the_columns_leaves_the_order_invariant_covariance_alone():
    frame, model = (
        table("us_macro_quarterly").loc[:"2019", ["gdp", "pce_inflation", "fed_funds"]],
        svjax.VAR(lags=2, impact="order-invariant"),
    )
    first, second = (quietly(svjax.fit, model, own, draws=2000) for own in (frame, frame.iloc[:, ::-1]))
    for day in ("1981-01-01", None):
        np.testing.assert_allclose(
            second.correlation(day).iloc[::-1, ::-1], first.correlation(day), atol=0.04
        )
    np.testing.assert_allclose(second.volatility().mean()[::-1], first.volatility().mean(), rtol=0.03)
