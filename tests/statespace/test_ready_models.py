import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

import svjax
from svjax import statespace as ss
from tests.agreement import errors_of
from tests.real_data import shared

slow = pytest.mark.slow
X = pd.DataFrame({"rate": np.random.default_rng(0).normal(size=150)})
CASES = {
    "ARMA": (
        ss.ARMA(order=(2, 1)),
        # No root of these two polynomials nearly cancels, which would leave the likelihood a flat ridge.
        {"const": 1, "delta": [0.5], "ar": [0.9, -0.4], "ma": [0.4], "var_shock": 2},
    ),
    "regression": (ss.TimeVaryingRegression(), {"var_obs": 1, "var_coef": [0.1, 0.05]}),
    "cycle": (
        ss.CycleSeasonal(period=4),
        {
            "const": 2,
            "delta": [0.5],
            "phi_cycle": 0.8,
            "phi_season": 0.9,
            "var_obs": 1,
            "var_cycle": 0.6,
            "var_season": 0.4,
        },
    ),
    "final": (
        ss.PreliminaryFinal(),
        {"const": 0.5, "delta": [0.5], "phi": 0.8, "var_obs": 1, "var_final": 0.6},
    ),
    "markov": (
        ss.MarkovRegression(switching_variance=True),
        {
            "mean0": -1,
            "mean1": 2,
            "delta0": [0.5],
            "delta1": [-1],
            "sigma0": 0.7,
            "sigma1": 1.2,
            "p00": 0.9,
            "p11": 0.85,
        },
    ),
}


def published(name):
    return pd.read_csv(shared(f"data/{name}.csv"), index_col=0).iloc[:, 0]


@pytest.mark.parametrize("method", ["bfgs", "em"])
def test_durbin_and_koopmans_nile(method):
    nile = published("nile")
    estimate = svjax.mle(ss.LocalLevel(), nile, method=method)
    assert estimate.params == pytest.approx({"var_obs": 15099, "var_level": 1469.1}, rel=1e-4)
    assert estimate.states().index.equals(nile.index) and estimate.converged


@slow
@pytest.mark.parametrize("method", ["bfgs", "em"])
def test_hamiltons_gnp(method):
    estimate = svjax.mle(ss.MarkovAR(order=4), published("hamilton_gnp"), method=method)
    expected = {"mean0": -0.358811, "mean1": 1.163516, "p00": 0.754673, "p11": 0.904085}
    assert {name: estimate.params[name] for name in expected} == pytest.approx(expected, abs=2e-4)
    assert estimate.log_likelihood == pytest.approx(-181.26339, abs=1e-5)
    recession = estimate.regime_probabilities()[0]
    assert recession["1975Q1"] > 0.99 and recession["1978Q2"] < 0.01


def test_local_level_matches_statsmodels_with_gaps():
    y = ss.LocalLevel().simulate({"var_obs": 2, "var_level": 0.5}, n=100).y + 50
    y[[0, 1, 30, 99]] = np.nan
    estimate, peer = (
        svjax.mle(ss.LocalLevel(), y),
        sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True),
    )
    theirs = peer.smooth(list(estimate.params.values()), cov_type="approx")
    assert estimate.log_likelihood == pytest.approx(theirs.llf, abs=1e-8)
    np.testing.assert_allclose(list(estimate.std_errors.values()), theirs.bse, rtol=1e-3)
    np.testing.assert_allclose(estimate.states()["level"], theirs.smoothed_state[0], atol=1e-8)


def peer_log_likelihood(name, y, p):
    x = X.to_numpy()
    if name == "ARMA":
        return sm.tsa.SARIMAX(y, sm.add_constant(x), (2, 0, 1), tolerance=0).loglike(
            np.hstack(list(p.values()))
        )
    if name == "markov":
        peer = sm.tsa.MarkovRegression(y, 2, exog=x, switching_variance=True)
        return peer.loglike(np.array([0.9, 0.15, -1, 2, 0.5, -1, 0.7**2, 1.2**2]))
    days = np.arange(len(y))
    pushed = linalg.toeplitz(0.8**days, 0 * days)
    if name == "cycle":
        cov = linalg.toeplitz(
            0.6 * 0.8**days / 0.36 + (days % 4 == 0) * 0.4 * 0.9 ** (days / 4) / 0.19 + (days == 0)
        )
        before = 0.5 * x.mean() / 0.2 * 0.8 ** (days + 1)  # the cycle starts from its mean
        return stats.multivariate_normal(2 + before + pushed @ x[:, 0] * 0.5, cov).logpdf(y)
    # A diffuse start is a regression on the first state, integrated under a flat prior.
    if name == "final":
        mean, cov, first = pushed @ (0.5 + 0.5 * x[:, 0]), 0.6 * pushed @ pushed.T, pushed[:, :1]
    else:
        mean, cov, first = 0, np.minimum.outer(days, days) * (0.1 + 0.05 * x @ x.T), sm.add_constant(x)
    fit = sm.GLS(y - mean, first, cov + np.eye(len(y))).fit()
    return (
        stats.multivariate_normal(cov=cov + np.eye(len(y))).logpdf(fit.resid)
        + np.linalg.slogdet(fit.normalized_cov_params)[1] / 2
    )


@pytest.mark.parametrize("name", CASES)
def test_likelihoods_match_a_peer(name):
    model, truth = CASES[name]
    y = model.simulate(truth, x=X).y
    assert svjax.log_likelihood(model, truth, y, x=X).value == pytest.approx(
        peer_log_likelihood(name, y, truth), abs=1e-8
    )


@slow
@pytest.mark.parametrize("name", CASES)
def test_mle_em_and_nuts_agree(name, tmp_path):
    model, truth = CASES[name]
    y = model.simulate(truth, x=X, seed=1).y
    estimate = svjax.mle(model, y, x=X)
    assert all(
        np.all(np.abs(estimate.params[n] - np.array(v)) < 4 * estimate.std_errors[n])
        for n, v in truth.items()
    )
    if name != "ARMA":
        assert svjax.mle(model, y, x=X, method="em", starts=1).log_likelihood == pytest.approx(
            estimate.log_likelihood, abs=1e-4
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", svjax.FitWarning)
        fit = svjax.fit(model, y, x=X, warmup=100, draws=100)
    print(fit)
    assert ((fit.summary()["mean"] - estimate.summary()["estimate"]).abs() < 2 * fit.summary()["sd"]).all()
    fit.plot(tmp_path / "states.png")
    fit.save(tmp_path / "fit.nc")
    assert repr(svjax.load(tmp_path / "fit.nc")) == repr(fit)


@slow
def test_nuts_matches_quadrature_on_the_local_level(tmp_path):
    y = pd.Series(
        ss.LocalLevel().simulate({"var_obs": 2, "var_level": 0.5}, n=100).y,
        pd.period_range("1900", periods=100, freq="Y"),
    )
    model = ss.LocalLevel(priors=dict.fromkeys(["var_obs", "var_level"], svjax.priors.Uniform(0, 6)))
    fit, peer = (
        svjax.fit(model, y),
        sm.tsa.UnobservedComponents(y.to_numpy(), "llevel", use_exact_diffuse=True),
    )
    points = np.stack(np.meshgrid(np.arange(0.05, 6, 0.15), np.arange(0.025, 3, 0.05)), axis=-1).reshape(
        -1, 2
    )
    exact = np.average(points, axis=0, weights=np.exp([peer.loglike(point) for point in points]))
    assert ((fit.summary()["mean"] - exact).abs() < 4 * errors_of(fit.summary())).all()
    assert fit.states().index.equals(y.index) and list(fit.states()) == [
        "level",
        "level_lower",
        "level_upper",
    ]
    fit.plot(tmp_path / "level.png")
    with pytest.raises(svjax.InputError, match="has no volatility"):
        fit.volatility()


def test_the_optimiser_reports_failure_and_boundaries():
    y = ss.LocalLevel().simulate({"var_obs": 2, "var_level": 0.5}, n=100).y
    with pytest.warns(svjax.FitWarning, match="did not converge"):
        assert not svjax.mle(
            ss.LocalLevel(), y, start={"var_obs": 40, "var_level": 40}, max_iterations=1
        ).converged
    with pytest.warns(svjax.FitWarning, match="'var_level' is on a boundary"):
        estimate = svjax.mle(ss.LocalLevel(), np.diff(np.random.default_rng(0).normal(size=101)))
    assert estimate.boundary == ("var_level",) and np.isnan(estimate.std_errors["var_level"])


@pytest.mark.usefixtures("no_compiling")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: svjax.mle(ss.TimeVaryingRegression(), y), "needs x="),
        (lambda y: svjax.mle(ss.LocalLevel(), y, x=X), "would ignore x"),
        (lambda y: svjax.mle(ss.ARMA(), y, method="em"), "EM could not move"),
        (lambda y: svjax.mle(ss.ARMA(), y, start={"ar": [1.2]}), "not stationary"),
        (lambda y: svjax.mle(ss.MarkovAR(), y, start={"mean0": 1, "mean1": 0}), "mean0 < mean1"),
        (lambda y: svjax.fit(ss.LocalLevel(), y, sampler="mixture"), "'nuts' can"),
        (lambda y: ss.MarkovAR(order=30), "histories"),
    ],
)
def test_bad_calls_are_refused(call, message):
    with pytest.raises(svjax.InputError, match=message):
        call(X["rate"].to_numpy())
