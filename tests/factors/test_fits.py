"""The plain factor model."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import svjax
from svjax.cli import main
from svjax.engine import stages
from svjax.engine.placement import Placement
from svjax.results.doubts import mode_doubts
from svjax.runtime import programs
from svjax_kernels.adaptation.modes import Modes
from tests.agreement import mcse
from tests.factors.dense import covariances
from tests.real_data import shared, table
from tests.scale.common import quietly

MODEL, NAMES = svjax.FactorSV(factors=2, market=False, mean="constant"), ["a", "b", "c", "=d", "<e>", "f"]
TRUTH = {
    **{"mu": np.full(6, -1.0), "phi": np.full(6, 0.8), "sigma": np.full(6, 0.3), "const": np.full(6, 0.05)},
    "loadings": np.array([[1.2, 1.0, 1.1, 0.2, 0.1, 0.3], [0.0, 0.1, -0.1, 0.8, 0.7, 0.6]]).T,
    **{"factor_phi": np.array([0.95, 0.9]), "factor_sigma": np.array([0.3, 0.35])},
}
RUN = MODEL.simulate(TRUTH, 380, seed=1)
FRAME = pd.DataFrame(RUN.y, pd.bdate_range("2020-01-01", periods=380, name="date"), NAMES)
FRAME.iloc[:60, 1], FRAME.iloc[100:110, 4] = np.nan, np.nan
WEIGHTS, OPTIONS = {"c": 1.0, "a": 0.5, "f": -0.5}, {"warmup": 100, "draws": 150}

pytestmark = pytest.mark.filterwarnings("ignore:R-hat is", "ignore:the effective sample size")


@pytest.fixture(scope="module")
def fit():
    return quietly(svjax.fit, MODEL, FRAME[:350], **OPTIONS)


def test_simulated_covariances_are_recovered(fit):
    assert fit.draws["loadings"].shape == (4, 150, 6, 2) and fit.draws["factor_phi"].shape == (4, 150, 2)
    truth = covariances(TRUTH["loadings"], np.hstack([RUN.h, RUN.g]))[:350]
    sds = np.sqrt(np.einsum("tii->ti", truth))
    bands = [fit.volatility(name) for name in NAMES] + [fit.correlation_path("a", name) for name in NAMES[1:]]
    values = [*sds.T, *(truth[:, 0, 1:] / sds[:, :1] / sds[:, 1:]).T]
    covered = [
        band["lower"].lt(value) & band["upper"].gt(value) for band, value in zip(bands, values, strict=True)
    ]
    assert np.mean(covered) > 0.88
    assert (fit.loadings().sum() > 0).all() and fit.loadings().loc["a"].idxmax() == "factor 1"


def test_results_by_name_and_date_agree_with_the_draws(fit):
    draws = fit.covariance_draws()
    sds = np.sqrt(np.einsum("cdii->cdi", draws))
    np.testing.assert_allclose(fit.covariance(), draws.mean(axis=(0, 1)))
    np.testing.assert_allclose(
        fit.correlation(), (draws / sds[..., None] / sds[..., None, :]).mean(axis=(0, 1))
    )
    day = FRAME.index[200]
    assert fit.correlation(str(day.date())).loc["a", "f"] == pytest.approx(
        fit.correlation_path("a", "f").loc[day, "mean"]
    )
    assert fit.volatility().loc[day, "b"] == pytest.approx(
        np.sqrt(fit.covariance(day).loc["b", "b"]), rel=0.05
    )
    assert fit.explained().stack().between(0, 1).all() and list(fit.factor_volatility()) == [
        "factor 1",
        "factor 2",
    ]
    assert {"log_sd[a]", "correlation[a, f]", "loadings[b, factor 2]"} <= set(fit.summary().index)
    with pytest.raises(svjax.InputError, match="no day '1999-01-04'"):
        fit.covariance("1999-01-04")


def test_a_portfolios_risk_agrees_with_the_joint_paths(fit):
    joint = fit.forecast(3, draws=100_000, tails="model")
    portfolio, weights = joint.portfolio(WEIGHTS), pd.Series(WEIGHTS).reindex(NAMES, fill_value=0).to_numpy()
    losses = -joint.returns * weights
    errors = 6 * portfolio.std_errors()["cumulative_var_0.01"].max()
    np.testing.assert_allclose(
        portfolio.value_at_risk(cumulative=True),
        np.quantile(losses.sum(2).cumsum(1), 0.99, axis=0),
        atol=errors,
    )
    np.testing.assert_allclose(
        joint.covariance(3), np.cov(joint.returns[:, 2].T), atol=0.05 * joint.covariance(3).max(axis=None)
    )
    parts, tail = (
        portfolio.contributions(0.05),
        losses[losses[:, 0].sum(axis=1) > portfolio.value_at_risk(0.05)[1], 0],
    )
    np.testing.assert_allclose(parts["es_0.05"], tail.mean(axis=0), atol=5 * stats.sem(tail).max())
    assert (
        parts["var_0.05"].sum() == pytest.approx(portfolio.value_at_risk(0.05)[1])
        and parts.loc["b", "var_0.05"] == 0
    )
    for long_only in (False, True):
        least, others = (
            joint.minimum_variance_weights(long_only=long_only),
            np.random.default_rng(0).dirichlet(np.ones(6), 5000),
        )
        assert least.sum() == pytest.approx(1) and (least.min() >= 0 or not long_only)
        assert (
            least @ joint.covariance() @ least
            < np.einsum("wi,ij,wj->w", others, joint.covariance(), others).min()
        )


def test_saving_plots_and_the_report(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = svjax.load(tmp_path / "fit.nc")
    assert (
        repr(loaded) == repr(fit)
        and loaded.correlation(100).equals(fit.correlation(100))
        and loaded.doubts() == fit.doubts()
    )
    assert fit.to_arviz().posterior["loadings"].shape == (4, 150, 6, 2)
    for options in ({}, {"kind": "correlation"}, {"pair": ("a", "=d")}):
        assert loaded.plot(tmp_path / "plot.png", **options).axes
    assert loaded.forecast().portfolio(WEIGHTS).plot(tmp_path / "fan.png").axes


@pytest.mark.slow
def test_update_scores_and_a_backtest(fit, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(
            stages, "_MAX_RETUNINGS", 0
        )  # one divergence in so few draws would call for other programs
        patch.setattr(programs, "_build", lambda *what: pytest.fail(f"an update compiled {what[0]}"))
        assert quietly(fit.update, FRAME[300:355][NAMES[::-1]], draws=20).y.equals(FRAME[:355])
    result = quietly(svjax.backtest, MODEL, FRAME, weights=WEIGHTS, start=350, **OPTIONS)
    np.testing.assert_allclose(result.forecasts["realized"], FRAME[350:][list(WEIGHTS)] @ pd.Series(WEIGHTS))
    np.testing.assert_allclose(result.forecasts["joint_log_score"], scores := fit.log_scores(FRAME[350:]))
    first = fit.forecast(1).portfolio(WEIGHTS).value_at_risk(0.05)[1]
    assert result.forecasts["var_0.05"].iloc[0] == pytest.approx(first, rel=0.1)
    assert scores.sum() > stats.norm(FRAME.mean(), FRAME.std()).logpdf(FRAME[350:]).sum() + 20


@pytest.mark.slow
def test_the_command_reports_a_portfolio(tmp_path, capsys):
    FRAME[:350].to_csv(tmp_path / "panel.csv")
    pd.Series(WEIGHTS, name="weight").rename_axis("name").to_csv(tmp_path / "weights.csv")
    files = [
        str(tmp_path / "panel.csv"),
        "--weights",
        str(tmp_path / "weights.csv"),
        "--report",
        str(tmp_path / "out.html"),
    ]
    assert (
        main(["fit", *files, "--factors", "2", "--mean", "constant", "--warmup", "100", "--draws", "150"])
        == 0
    )
    page = (tmp_path / "out.html").read_text()
    assert (
        "var_0.01" in capsys.readouterr().out
        and "&lt;e&gt;" in page
        and "<e>" not in page
        and "given weights" in page
    )


def test_a_close_mode_is_a_doubt_unless_it_only_swaps_the_factors(fit):
    def doubts(rival):
        modes = Modes({"loadings": np.stack([TRUTH["loadings"], rival])}, None, None, np.array([0.0, -2.0]))
        return mode_doubts(MODEL, fit.data, fit.draws, modes)

    assert (
        not doubts(-TRUTH["loadings"][:, ::-1])
        and "led by f" in doubts(np.c_[TRUTH["loadings"][:, 0], np.eye(6)[5]])[0]
    )


@pytest.mark.usefixtures("no_compiling")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: svjax.fit(svjax.FactorSV(factors=4), FRAME), "at most 3 factors"),
        (lambda: svjax.fit(MODEL, FRAME.assign(g=-2 * FRAME["a"])), "'g' duplicates 'a'"),
        (lambda: svjax.fit(MODEL, FRAME.assign(g=FRAME["a"] - FRAME["c"])), "'g' is collinear"),
        (lambda: svjax.fit(MODEL, FRAME.assign(peg=0.0)), "column 'peg', y is constant"),
        (lambda: svjax.fit(MODEL, FRAME["a"]), "a column for each series"),
        (lambda: svjax.fit(MODEL, FRAME, draws=10**8), "GB of memory"),
        (lambda: svjax.backtest(MODEL, FRAME, weights={"aa": 1}, start=350), "'aa', which the panel lacks"),
        (lambda: svjax.fit_many(MODEL, FRAME), "models of one series"),
    ],
)
def test_bad_panels_are_refused(call, message):
    with pytest.raises(svjax.InputError, match=message):
        call()


@pytest.mark.slow
def test_shrinking_draws_needless_loadings_in():
    fit, shrunk = (
        quietly(
            svjax.fit,
            svjax.FactorSV(factors=2, market=False, mean="constant", shrink=shrink),
            FRAME[:350],
            draws=1500,
        )
        for shrink in (False, True)
    )
    plain, ours = (np.abs(own.draws["loadings"][:, :, :3, 1]).mean(axis=2) for own in (fit, shrunk))
    # The plain draws, weighted by the stated change of prior, give the right value.
    standard = fit.draws["loadings"] / fit.data.scales[:, None]
    squares = standard**2 / np.mean(standard**2, axis=2, keepdims=True)
    weights = np.prod(1 / (1 + squares / 0.05**2), axis=(2, 3))
    expected = np.average(plain, weights=weights)
    error = np.hypot(mcse(ours), mcse(weights * (plain - expected) / weights.mean()))
    assert abs(ours.mean() - expected) < 4 * error < plain.mean() - ours.mean()
    np.testing.assert_allclose(shrunk.correlation(), fit.correlation(), atol=0.1)


@pytest.mark.slow
def test_the_reference_posterior():
    reference = json.loads(shared("reference/factor_sv.json").read_text())
    frame = table("dow30_returns_1987_2009").loc[reference["first"] : reference["last"], reference["columns"]]
    fit = svjax.fit(svjax.FactorSV(factors=2, priors="kastner"), frame - frame.mean())
    means = fit.summary()["mean"]
    assert not fit.doubts()
    for name in ("log_sd", "correlation", "mu", "phi", "sigma"):
        ours = means[means.index.str.startswith(f"{name}[")]
        assert np.abs((ours - reference[name]["mean"]) / reference[name]["sd"]).max() < 0.3


@pytest.mark.slow
def test_the_currencies_converge_by_default():
    frame = svjax.read_panel(shared("data/ecb_rates_2005_2015.csv"))
    fit = quietly(svjax.fit, svjax.FactorSV(factors=4, priors="kastner"), frame - frame.mean())
    print(fit)
    assert fit.doubts() == list(fit.data.doubts)


@pytest.mark.slow
def test_a_pegged_currency_converges_by_default():
    frame = svjax.read_panel(
        shared("data/ecb_rates_2005_2015.csv"), ["USD", "HKD", "GBP", "JPY", "SGD", "CAD"]
    )
    fit = svjax.fit(svjax.FactorSV(market=False), frame[-1000:])
    assert not fit.doubts() and fit.summary().loc[["mu[USD]", "mu[HKD]"], "ess_bulk"].min() >= 400


@pytest.mark.slow
@pytest.mark.parametrize("is_associative", [False, True], ids=["in turn", "as on an accelerator"])
def test_a_pegged_series_whose_own_variance_vanishes_stalls_no_chain(is_associative, monkeypatch):
    names, placement = (
        ["USD", "HKD", "GBP", "JPY", "SGD", "CAD"],
        replace(Placement.found(), is_associative=is_associative),
    )
    monkeypatch.setattr(Placement, "found", lambda *_: placement)
    frame = svjax.read_panel(shared("data/ecb_rates_2005_2015.csv"), names)[-500:]
    fit = quietly(svjax.fit, svjax.FactorSV(market=False), frame, warmup=150, draws=200)
    assert fit.sample_stats["acceptance_rate"].mean(axis=1).min() > 0.6
    assert fit.summary().filter(regex="^(log_sd|correlation)", axis=0)["ess_bulk"].min() > 100
