import arch
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import svjax
from tests.agreement import errors_of
from tests.real_data import shared

slow = pytest.mark.slow
PLAIN = {"omega": 0.05, "alpha": 0.1, "beta": 0.85}
SWITCHING = {"omega": 0.1, "omega_shift": 0.8, "alpha": 0.1, "beta": 0.6, "p00": 0.97, "p11": 0.95}


@pytest.fixture(scope="module")
def y():
    return pd.Series(svjax.GARCH().simulate({"omega": 0.1, "alpha": 0.2, "beta": 0.72}, n=500, seed=1).y)


def test_the_benchmark_of_fiorentini_calzolari_and_panattoni():
    estimate = svjax.mle(svjax.GARCH(mean="constant"), pd.read_csv(shared("data/dem2gbp.csv"))["ret"])
    assert estimate.params == pytest.approx(
        {"const": -0.00619041, "omega": 0.0107613, "alpha": 0.153134, "beta": 0.805974}, rel=2e-5
    )
    assert estimate.std_errors == pytest.approx(
        {"const": 0.00846212, "omega": 0.00285271, "alpha": 0.0265228, "beta": 0.0335527}, rel=2e-4
    )
    assert estimate.log_likelihood == pytest.approx(-1106.6079, abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "errors", "params", "tail"),
    [
        ("gjr", "t", {"omega": 0.05, "alpha": 0.04, "gamma": 0.1, "beta": 0.85}, {"nu": 6}),
        ("egarch", "ged", {"omega": 0.02, "alpha": 0.15, "gamma": -0.1, "beta": 0.95}, {"lam": 0.25}),
    ],
)
def test_likelihoods_match_arch(y, kind, errors, params, tail):
    volatility, start = (arch.univariate.EGARCH if kind == "egarch" else arch.univariate.GARCH)(1, 1, 1), 1.7
    residuals, variances = y.to_numpy() - 0.03, np.zeros(len(y))
    backcast = volatility.backcast_transform(start)
    volatility.compute_variance(
        np.array(list(params.values())), residuals, variances, backcast, volatility.variance_bounds(residuals)
    )
    process = arch.univariate.StudentsT() if errors == "t" else arch.univariate.GeneralizedError()
    expected = process.loglikelihood([tail.get("nu") or 2 / (1 + tail["lam"])], residuals, variances)
    model = svjax.GARCH(kind=kind, errors=errors, mean="constant", start_variance=start)
    assert svjax.log_likelihood(model, {**params, **tail, "const": 0.03}, y).value == pytest.approx(
        expected, abs=1e-8
    )


def test_estimates_and_robust_errors_match_arch(y):
    ours, theirs = (
        svjax.mle(svjax.GARCH(start_variance=1.5), y),
        arch.arch_model(y, mean="zero").fit(disp="off", backcast=1.5, tol=1e-12),
    )
    np.testing.assert_allclose(ours.summary()["estimate"], theirs.params, rtol=1e-3)
    np.testing.assert_allclose(ours.summary()["robust_std_error"], theirs.std_err, rtol=0.01)
    np.testing.assert_allclose(ours.volatility()["mean"], theirs.conditional_volatility, rtol=1e-3)


def test_mle_finds_the_higher_of_two_optima(returns):
    # One large fall makes a short memory and a long one both locally best.
    assert svjax.mle(svjax.GARCH(start_variance=0.375), returns).params["beta"] == pytest.approx(
        0.055, abs=0.02
    )


def test_the_mean_and_missing_days_follow_their_definition(y):
    y, p = y.mask(np.arange(500) % 50 == 7), {**PLAIN, "const": 0.1, "b": 0.05, "ar": [0.4], "ma": [-0.2]}
    variance, u, e, expected = 0.05 + 0.95 * 2, 0, 0, 0
    for value in y:
        predicted = 0.4 * u - 0.2 * e
        e = np.nan_to_num(value - 0.1 - 0.05 * variance - predicted)
        expected += 0 if np.isnan(value) else stats.norm.logpdf(e, 0, np.sqrt(variance))
        u, variance = predicted + e, 0.05 + 0.1 * (variance if np.isnan(value) else e**2) + 0.85 * variance
    model = svjax.GARCH(mean="constant", arma=(1, 1), in_mean=True, start_variance=2)
    assert svjax.log_likelihood(model, p, y).value == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("form", ["gray", "klaassen", "haas"])
def test_filterable_forms_follow_their_definition(y, form):
    moves, omega = np.array([[0.97, 0.03], [0.05, 0.95]]), np.array([0.1, 0.9])
    chances, variances, expected = np.array([5, 3]) / 8, omega + 0.7 * np.mean(y**2), 0
    for value in y:
        joint = chances * stats.norm.pdf(value, 0, np.sqrt(variances))
        expected += np.log(joint.sum())
        pairs = joint[:, None] / joint.sum() * moves
        inherited = {
            "gray": chances @ variances,
            "klaassen": variances @ pairs / pairs.sum(axis=0),
            "haas": variances,
        }
        chances, variances = pairs.sum(axis=0), omega + 0.1 * value**2 + 0.6 * inherited[form]
    assert svjax.log_likelihood(svjax.MSGARCH(form=form), SWITCHING, y).value == pytest.approx(
        expected, abs=1e-8
    )


def test_simulation_follows_the_recursion():
    run = svjax.MSGARCH().simulate(SWITCHING, n=20_000)
    variances = np.exp(run.h)
    np.testing.assert_allclose(
        variances[1:], 0.1 + 0.8 * run.regimes[1:] + 0.1 * run.y[:-1] ** 2 + 0.6 * variances[:-1]
    )
    assert stats.kstest(run.y / np.sqrt(variances), "norm").pvalue > 1e-3
    stayed = run.regimes[1:][run.regimes[:-1] == 1]
    assert stats.binomtest(stayed.sum(), len(stayed), 0.95).pvalue > 1e-3


def test_an_estimate_on_a_boundary_is_flagged():
    y = np.resize([2.0, -0.5, 0.4, -2.2, 0.3, 0.6], 500) * np.random.default_rng(0).uniform(0.8, 1.2, 500)
    with pytest.warns(svjax.FitWarning, match="'alpha'.* on a boundary"):
        assert svjax.mle(svjax.GARCH(start_variance=1.5), y).params["alpha"] < 1e-4


@slow
@pytest.mark.parametrize("kind", ["garch", "gjr", "egarch"])
def test_the_samplers_agree_whatever_the_units(y, kind, tmp_path):
    fits = svjax.fit(svjax.GARCH(kind=kind), y), svjax.fit(svjax.GARCH(kind=kind), y / 100, sampler="ar-mh")
    print(*fits)
    first, second = (fit.summary().drop("omega") for fit in fits)
    assert ((first["mean"] - second["mean"]).abs() < 4 * np.hypot(errors_of(first), errors_of(second))).all()
    np.testing.assert_allclose(
        fits[0].volatility()["mean"], 100 * fits[1].volatility(kind="filtered")["mean"], rtol=0.03
    )
    fits[1].save(tmp_path / "fit.nc")
    assert repr(svjax.load(tmp_path / "fit.nc")) == repr(fits[1])


@pytest.mark.usefixtures("no_compiling")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: svjax.mle(svjax.MSGARCH(), y), "whole path of the regimes.*form='klaassen'"),
        (lambda y: svjax.GARCH(kind="figarch"), "'garch', 'gjr', 'egarch'"),
        (lambda y: svjax.GARCH(leverage=True), "unknown GARCH option"),
        (lambda y: svjax.GARCH(fixed={"alpha": 0.5, "beta": 0.6}), r"alpha \+ beta < 1"),
        (lambda y: svjax.GARCH(start_variance=0), "start_variance"),
        (lambda y: svjax.MSGARCH(in_mean=True), "in_mean"),
        (lambda y: svjax.fit(svjax.MSGARCH(), y, w=y), "would ignore w"),
        (lambda y: svjax.fit(svjax.MSGARCH(), y, sampler="nuts"), "'collapsed' can"),
        (lambda y: svjax.fit(svjax.GARCH(), y, sampler=svjax.samplers.ARMH(k=1)), "would ignore k"),
    ],
)
def test_bad_calls_are_refused(y, call, message):
    with pytest.raises(svjax.InputError, match=message):
        call(y)
