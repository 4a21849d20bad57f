"""Skewed and generalised tails, same-day leverage, and regressors in GARCH's variance."""

import jax
import numpy as np
import pytest
from arch import arch_model
from arch.univariate import SkewStudent
from scipy import integrate, stats

import svjax
from svjax import GARCH, SV, InputError
from svjax.runtime.precision import make_key
from svjax_kernels.densities.errors import ERROR_LAWS
from tests.real_data import series

X = np.linspace(-4, 4, 17)
BASIC = {"mu": -0.8, "phi": 0.93, "sigma": 0.3}


def test_the_skewed_t_is_archs(x64):
    process, params, theirs = ERROR_LAWS["skew-t"], {"nu": 5.0, "skew": -0.3}, SkewStudent()
    np.testing.assert_allclose(
        process.log_density(params, X), theirs.loglikelihood([5, -0.3], X, np.ones(17), True)
    )
    np.testing.assert_allclose(process.cdf(params, X), theirs.cdf(X, [5, -0.3]))


@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("skew-t", {"nu": 7.0, "skew": 0.5}),
        ("generalised-t", {"nu": 6.0, "power": 1.2}),
        ("generalised-t", {"nu": 5.0, "power": 7.0}),
    ],
)
def test_a_law_is_standard_and_its_draws_follow_it(name, params, x64):
    process, points = ERROR_LAWS[name], np.sinh(np.linspace(-9, 9, 200_001))
    density = np.exp(process.log_density(params, jax.numpy.asarray(points)))
    assert [integrate.trapezoid(density * points**k, points) for k in range(3)] == pytest.approx(
        [1, 0, 1], abs=1e-5
    )
    cumulated = integrate.cumulative_trapezoid(density, points, initial=0)
    assert np.asarray(process.cdf(params, jax.numpy.asarray(X))) == pytest.approx(
        np.interp(X, points, cumulated), abs=1e-6
    )
    draws = np.asarray(process.sample(make_key(0), params, (50_000,))[0])
    assert stats.kstest(draws, lambda x: np.interp(x, points, cumulated)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("wider", "special", "simpler", "own"),
    [
        ({"errors": "skew-t"}, {"nu": 6, "skew": 0}, {"errors": "t"}, {"nu": 6}),
        ({"errors": "generalised-t"}, {"nu": 6, "power": 2}, {"errors": "t"}, {"nu": 6}),
        ({"errors": "generalised-t"}, {"nu": 1e7, "power": 1.25}, {"errors": "ged"}, {"lam": 0.6}),
        ({"leverage": "same-day"}, {"rho": 0}, {}, {}),
    ],
)
def test_each_part_reduces_to_the_simpler_model(wider, special, simpler, own, returns):
    found = svjax.log_likelihood(SV(**wider), BASIC | special, returns).value
    assert found == pytest.approx(svjax.log_likelihood(SV(**simpler), BASIC | own, returns).value, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "params"),
    [
        ({"leverage": "same-day"}, {"rho": -0.6}),
        pytest.param({"leverage": "same-day", "errors": "t"}, {"rho": -0.5, "nu": 7}, marks=pytest.mark.slow),
        pytest.param(
            {"leverage": True, "errors": "skew-t"},
            {"rho": -0.4, "nu": 7, "skew": -0.2},
            marks=pytest.mark.slow,
        ),
        pytest.param({"errors": "generalised-t"}, {"nu": 7, "power": 1.5}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_grid_agrees_with_the_particle_filter(options, params):
    model = SV(**options)
    y = model.simulate(BASIC | params, 200).y
    y[30] = np.nan
    exact, found = (
        svjax.log_likelihood(model, BASIC | params, y, method=method) for method in ("exact", "particle")
    )
    assert abs(exact.value - found.value) < 4 * found.std_error


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["normal", "t"])
def test_same_day_leverage_has_yus_mean_and_calibrated_residuals(errors):
    truth = {"mu": 0.0, "phi": 0.5, "sigma": 0.8, "rho": -0.7} | ({"nu": 8.0} if errors == "t" else {})
    model = SV(leverage="same-day", errors=errors, fixed=truth)
    run = model.simulate({}, 200_000)
    arriving, z = (run.h[1:] - 0.5 * run.h[:-1]) / 0.8, (run.y * np.exp(-run.h / 2))[1:]
    scale = 1 if errors == "normal" else stats.invgamma(4, scale=3).expect(np.sqrt)
    assert np.corrcoef(arriving, z)[0, 1] == pytest.approx(-0.7 * scale, abs=0.006)
    mean, fit = -0.7 * 0.4 * scale * np.exp(0.64 / 0.75 / 8), svjax.fit(model, run.y[:500])
    assert abs(run.y.mean() - mean) < 5 * stats.sem(run.y)
    assert fit.forecast(20).returns[:, 10:].mean() == pytest.approx(mean, abs=0.012)
    assert fit.residuals().tests()["p_value"].min() > 0.001


def test_skewed_garch_matches_arch():
    y = series("sp500_2014_2018")
    theirs = arch_model(y, mean="Zero", o=1, dist="skewt").fit(disp="off", backcast=1.0, tol=1e-10)
    ours = svjax.mle(
        GARCH(
            kind="gjr",
            errors="skew-t",
            start_variance=1.0,
            fixed={"alpha": theirs.params["alpha[1]"].clip(0)},
        ),
        y,
    )
    assert ours.log_likelihood == pytest.approx(theirs.loglikelihood, abs=0.01)
    assert list(ours.params.values()) == pytest.approx(list(theirs.params.drop("alpha[1]")), rel=0.01)


@pytest.mark.parametrize("kind", ["garch", "egarch"])
def test_variance_regressors_follow_a_plain_loop(kind, returns):
    y, w = returns.to_numpy(), np.random.default_rng(0).exponential(size=500)
    params = {"omega": 0.02, "alpha": 0.1, "beta": 0.8, "eta": [0.05]} | (
        {"gamma": -0.1} if kind == "egarch" else {}
    )
    level, total = 0.92 if kind == "garch" else 0.02, 0.0
    for value, push in zip(y, 0.05 * w, strict=True):
        level += push
        sd = np.sqrt(level if kind == "garch" else np.exp(level))
        total += stats.norm.logpdf(value, 0, sd)
        news = (
            0.1 * value**2 if kind == "garch" else 0.1 * (abs(value / sd) - np.sqrt(2 / np.pi) - value / sd)
        )
        level = 0.02 + news + 0.8 * level
    model = GARCH(kind=kind, start_variance=1.0)
    assert svjax.log_likelihood(model, params, y, w=w).value == pytest.approx(total)
    without = svjax.log_likelihood(model, {name: v for name, v in params.items() if name != "eta"}, y).value
    assert svjax.log_likelihood(model, params | {"eta": [0.0]}, y, w=w).value == pytest.approx(without)


@pytest.mark.slow
def test_an_estimate_forecasts_by_its_own_recursion():
    w, truth = (
        np.random.default_rng(0).exponential(size=500),
        {"omega": 0.5, "alpha": 0.25, "beta": 0.4, "eta": [0.5]},
    )
    y = GARCH().simulate(truth, w=w).y
    estimate = svjax.mle(GARCH(), y, w=w)
    (omega, alpha, beta, (eta,)), last = (
        estimate.params.values(),
        estimate.volatility()["median"].iloc[-1] ** 2,
    )
    first = omega + alpha * y[-1] ** 2 + beta * last + 2 * eta
    variance = estimate.forecast(2, w=[2.0, 0.0]).variance
    assert variance[1] == pytest.approx(first, rel=1e-6)
    assert variance[2] == pytest.approx(omega + (alpha + beta) * first, rel=0.005)
    with pytest.raises(InputError, match="negative"):
        estimate.forecast(1, w=[-1.0])


@pytest.mark.slow
def test_an_sv_estimate_forecasts_from_its_filter(returns):
    estimate = svjax.mle(SV(), returns)
    ahead = svjax.statespace.grid_filter(SV(), estimate.params, np.r_[returns, np.nan])
    expected = ahead["mean"].iloc[-1]
    assert estimate.forecast(1).volatility["mean"].iloc[0] == pytest.approx(expected, rel=0.015)


def test_what_has_no_moments_or_no_closed_law_is_named():
    assert SV(leverage=True, errors="skew-t").first_step_without_moments == 2
    assert GARCH(kind="egarch", errors="generalised-t").first_step_without_moments == 2
    assert SV(leverage=True, errors="t").first_step_without_moments is None
    for options in (
        {"leverage": "same-day", "errors": "ged"},
        {"jumps": True, "errors": "skew-t"},
        {"leverage": "today"},
    ):
        with pytest.raises(InputError, match="leverage|jumps"):
            SV(**options)
