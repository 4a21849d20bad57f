"""The grid and particle filters on the SV family."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import svjax
from experiments.cases import BASIC, SV_CASES, regressors
from svjax import statespace as ss
from svjax.families.sv import higher_orders as long_memory
from tests.plain_sv import simulate
from tests.real_data import reference_case, shared

slow = pytest.mark.slow
DAYS = 120
LEVERAGE = {**BASIC, "rho": -0.5}


@pytest.fixture(scope="module")
def y():
    y = simulate({}, LEVERAGE, DAYS, 0)[0]["y"]
    y[[3, 40, 41]] = np.nan
    return y


@pytest.mark.parametrize(
    "lengths", [(945, 1258), pytest.param((2765, 4246, 5030), marks=slow)], ids=["short", "long"]
)
def test_the_grid_matches_the_reference(lengths):
    cases = json.loads(shared("reference/sv_posteriors.json").read_text())
    keys = [key for key, case in cases.items() if min(lengths) <= case["n"] <= max(lengths)]
    assert keys
    for key in keys:
        model, y, reference = reference_case(key)
        estimate = svjax.log_likelihood(model, reference["log_likelihood"]["at"], y)
        assert estimate == (pytest.approx(reference["log_likelihood"]["value"], abs=0.002), 0), key


def test_grid_filter_and_smoother_match_importance_sampling():
    y, draws = np.array([0.5, -2.5, np.nan, 1.0]), 400_000
    cov = linalg.toeplitz(0.22**2 * 0.96 ** np.arange(4) / (1 - 0.96**2))
    volatility = np.exp(np.random.default_rng(0).multivariate_normal(np.full(4, -0.3), cov, draws) / 2)
    weights = np.cumprod(np.nan_to_num(stats.norm.pdf(y, 0, volatility), nan=1), axis=1)
    for function, weight in ((ss.grid_filter, weights), (ss.grid_smoother, weights[:, -1:])):
        weight = weight / weight.sum(axis=0)
        mean, table = np.sum(weight * volatility, axis=0), function(svjax.SV(), BASIC, y)
        assert np.all(np.abs(table["mean"] - mean) < 4 * np.linalg.norm(weight * (volatility - mean), axis=0))
        np.testing.assert_allclose(
            np.sum(weight * (volatility < table["median"].to_numpy()), axis=0), 0.5, atol=0.01
        )


@pytest.mark.parametrize(
    ("options", "off"),
    [
        ({"errors": "ged"}, {"lam": 0}),
        ({"jumps": True}, {"kappa": 0, "mu_jump": 1, "sigma_jump": 2}),
        ({"dynamics": "switching"}, {"mu_shift": 0, "p00": 0.9, "p11": 0.8}),
        ({"mean": "constant", "arma": (1, 1)}, {"const": 0, "ar": [0], "ma": [0]}),
    ],
    ids=lambda value: str(next(iter(value))),
)
def test_a_part_that_is_off_changes_nothing(y, options, off):
    simpler = svjax.log_likelihood(svjax.SV(leverage=True), LEVERAGE, y).value
    larger = svjax.log_likelihood(svjax.SV(leverage=True, **options), {**LEVERAGE, **off}, y).value
    assert larger == pytest.approx(simpler, abs=1e-6)


def test_no_correlation_is_no_leverage(y):
    without = svjax.log_likelihood(svjax.SV(), BASIC, y).value
    assert svjax.log_likelihood(svjax.SV(leverage=True), {**BASIC, "rho": 0}, y).value == pytest.approx(
        without, abs=1e-6
    )


@pytest.mark.parametrize(
    ("dynamics", "params"),
    [
        ("long-memory", {**LEVERAGE, "d": 0}),
        (
            "superposition",
            {
                "mu": -0.3,
                "phi1": 0.96,
                "phi2": 0.96 - 1e-9,
                "sigma1": 0.132,
                "sigma2": 0.176,
                "rho1": -0.3,
                "rho2": -0.4,
            },
        ),
    ],
)
def test_larger_dynamics_reduce_to_one_factor(y, dynamics, params):
    # Long memory starts from zero and not from the stationary law; the gap lets it forget that.
    y = np.r_[np.full(130, np.nan), y]
    estimate = svjax.log_likelihood(svjax.SV(dynamics=dynamics, leverage=True), params, y, particles=2000)
    exact = svjax.log_likelihood(svjax.SV(leverage=True), LEVERAGE, y).value
    assert abs(estimate.value - exact) < 4.5 * estimate.std_error < 0.3


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("d", [0.05, 0.5, 0.95])
def test_exponentials_give_the_fractional_weights(d):
    lags = np.array([0, 1, 2, 10, 300, 10_000, 100_000])
    weights = long_memory._DECAYS ** lags[:, None] @ np.asarray(long_memory.exponential_shares(np.asarray(d)))
    np.testing.assert_allclose(weights, special.binom(lags + d - 1, lags), rtol=1e-4)


EVERYTHING = (
    {
        "errors": "t",
        "leverage": True,
        "jumps": True,
        "dynamics": "switching",
        "in_mean": True,
        "measurement": "realized",
    },
    {
        **SV_CASES["switching"][1],
        **SV_CASES["jumps"][1],
        "rho": -0.5,
        "nu": 6,
        "b": 0.1,
        "xi": 0,
        "sigma_u": 1,
        "gamma": [0.1],
        "kappa": 0.1,
    },
)


@slow
@pytest.mark.parametrize(
    ("options", "truth", "method"),
    [
        (*EVERYTHING, "particle"),
        (*SV_CASES["regression, ARMA"], "auxiliary"),
        (*SV_CASES["random walk"], "particle"),
        *((*SV_CASES[name], "particle") for name in ("GED, leverage", "Tauchen-Pitts", "Andersen")),
    ],
)
def test_particles_agree_with_the_grid(options, truth, method):
    data = simulate(options, truth, DAYS, 2, **regressors(truth, DAYS))[0]
    data["y"][10] = np.nan
    model = svjax.SV(**options)
    estimate = svjax.log_likelihood(model, truth, **data, method=method)
    assert (
        abs(estimate.value - svjax.log_likelihood(model, truth, **data).value) < 4.5 * estimate.std_error < 1
    )


@pytest.mark.parametrize(
    "model", [svjax.SV(), pytest.param(svjax.SV(leverage=True, errors="t"), marks=slow)], ids=repr
)
def test_mle_sits_at_the_top_of_the_likelihood(model):
    returns = pd.Series(simulate({"errors": "t"}, {**LEVERAGE, "sigma": 0.4, "nu": 6}, 500, 1)[0]["y"])
    estimate = svjax.mle(model, returns)
    assert svjax.log_likelihood(model, estimate.params, returns).value == pytest.approx(
        estimate.log_likelihood, abs=1e-3
    )
    for name, value in estimate.params.items():
        for side in (-0.1, 0.1):
            moved = {**estimate.params, name: value + side * estimate.std_errors[name]}
            assert svjax.log_likelihood(model, moved, returns).value < estimate.log_likelihood - 0.003
    assert estimate.volatility(kind="filtered").index.equals(returns.index)


def test_the_quasi_likelihood_is_the_kalman_filter_on_log_squares():
    y = simulate({}, BASIC, 5000, 0)[0]["y"]
    estimate = svjax.mle(svjax.SV(), y, method="quasi")
    mu, phi, sigma = estimate.params.values()
    linear = ss.LinearGaussian(
        design=1,
        transition=phi,
        observation_cov=np.pi**2 / 2,
        state_cov=sigma**2,
        observation_intercept=mu - 1.2703628455,
        start="stationary",
    )
    assert estimate.log_likelihood == pytest.approx(ss.kalman_log_likelihood(linear, np.log(y**2)), abs=1e-6)
    assert all(
        abs(estimate.params[name] - value) < 4 * estimate.std_errors[name] for name, value in BASIC.items()
    )


def test_filtered_volatility_is_the_filter_averaged_over_the_draws(basic_fit):
    certain = dataclasses.replace(basic_fit, draws={name: np.full((4, 1000), v) for name, v in BASIC.items()})
    expected = ss.grid_filter(svjax.SV(), BASIC, basic_fit.y)
    pd.testing.assert_frame_equal(certain.volatility(kind="filtered"), expected, rtol=5e-3)
    # On the last day filtering is smoothing. A median of 1,000 paths errs by about 1%.
    last = [basic_fit.volatility(kind=kind)["median"].iloc[-1] for kind in ("filtered", "smoothed")]
    assert last[0] == pytest.approx(last[1], rel=0.05)
