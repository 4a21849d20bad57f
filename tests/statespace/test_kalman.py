"""Against dense Gaussian algebra and statsmodels, on random time-varying models with gaps."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import svjax
from svjax import statespace as ss

DAYS, STATES, ELEMENTS = 12, 3, 2
TIGHT = {"rtol": 1e-8, "atol": 1e-8}


def random_case(seed, days=DAYS):
    generator = np.random.default_rng(seed)

    def covariance(*shape):
        root = generator.normal(size=(*shape, shape[-1] + 1))
        return root @ np.swapaxes(root, -1, -2)

    parts = {
        "design": generator.normal(size=(days, ELEMENTS, STATES)),
        "transition": 0.35 * generator.normal(size=(days, STATES, STATES)),
        "observation_intercept": generator.normal(size=(days, ELEMENTS)),
        "state_intercept": generator.normal(size=(days, STATES)),
        "observation_cov": covariance(days, ELEMENTS),
        "state_loading": generator.normal(size=(STATES, 2)),
        "state_cov": covariance(days, 2),
    }
    y = generator.normal(size=(DAYS, ELEMENTS))
    y[0, 1] = y[4, 0] = y[7] = np.nan
    return parts, {"initial_mean": generator.normal(size=STATES), "initial_cov": covariance(STATES)}, y


def dense_conditioner(parts, start, y):
    """A function of how many days are known: the states' means and joint covariance, and the likelihood."""
    days, loading = len(parts["design"]), parts["state_loading"]
    sources = linalg.block_diag(start["initial_cov"], *(loading @ parts["state_cov"] @ loading.T))
    rows, means = [np.eye(STATES, len(sources))], [start["initial_mean"]]
    for t in range(days):
        rows.append(parts["transition"][t] @ rows[-1] + np.eye(STATES, len(sources), STATES * (t + 1)))
        means.append(parts["transition"][t] @ means[-1] + parts["state_intercept"][t])
    mean, cov, design = (
        np.hstack(means[1:]),
        np.vstack(rows[1:]) @ sources @ np.vstack(rows[1:]).T,
        linalg.block_diag(*parts["design"]),
    )
    y_mean, y_cov = (
        design @ mean + parts["observation_intercept"].ravel(),
        design @ cov @ design.T + linalg.block_diag(*parts["observation_cov"]),
    )

    def given(known):
        seen = np.flatnonzero(~np.isnan(y[:known].ravel()))
        error, spread = y.ravel()[seen] - y_mean[seen], y_cov[np.ix_(seen, seen)]
        gain = cov @ design[seen].T @ np.linalg.inv(spread)
        joint = (cov - gain @ design[seen] @ cov).reshape(days, STATES, days, STATES)
        return (
            (mean + gain @ error).reshape(days, STATES),
            joint,
            stats.multivariate_normal(cov=spread).logpdf(error),
        )

    return given


@pytest.mark.parametrize("seed", range(3))
def test_filter_and_smoothers_match_dense_algebra(seed):
    parts, start, y = random_case(seed)
    model, given = ss.LinearGaussian(**parts, **start), dense_conditioner(parts, start, y)
    result = ss.kalman_filter(model, y)
    np.testing.assert_allclose(
        [result.log_likelihood, ss.kalman_log_likelihood(model, y)], given(DAYS)[2], **TIGHT
    )
    checks = [
        (result.filtered, [(t, t + 1) for t in range(DAYS)]),
        (ss.kalman_smoother(model, y), [(t, DAYS) for t in range(DAYS)]),
        (ss.kalman_smoother(model, y, lag=2), [(t, t + 3) for t in range(DAYS)]),
        (ss.kalman_smoother(model, y, point=3), [(3, t + 1) for t in range(3, DAYS)]),
    ]
    for moments, rows in checks:
        np.testing.assert_allclose(moments.mean, [given(known)[0][t] for t, known in rows], **TIGHT)
        np.testing.assert_allclose(moments.cov, [given(known)[1][t, :, t] for t, known in rows], **TIGHT)


def test_forecasts_match_dense_algebra():
    parts, start, y = random_case(0, DAYS + 3)
    forecast = ss.kalman_forecast(ss.LinearGaussian(**parts, **start), y, 3)
    mean, cov, _ = dense_conditioner(parts, start, y)(DAYS)
    design = parts["design"][-1]
    np.testing.assert_allclose(forecast.states.mean, mean[DAYS:], **TIGHT)
    np.testing.assert_allclose(
        forecast.observations.cov[-1],
        design @ cov[-1, :, -1] @ design.T + parts["observation_cov"][-1],
        **TIGHT,
    )


def test_simulation_smoother_draws_the_joint_law():
    (parts, start, y), draws = random_case(0), 20_000
    paths = ss.simulation_smoother(ss.LinearGaussian(**parts, **start), y, draws=draws).reshape(draws, -1)
    mean, cov, _ = dense_conditioner(parts, start, y)(DAYS)
    cov = cov.reshape(DAYS * STATES, -1)
    sds = np.sqrt(np.diag(cov))
    assert np.abs((paths.mean(axis=0) - mean.ravel()) / sds).max() < 4.5 / np.sqrt(draws)
    assert np.abs((np.cov(paths.T) - cov) / np.outer(sds, sds)).max() < 5 * np.sqrt(2 / draws)


@pytest.mark.parametrize("start", ["diffuse", "stationary", "mixed"])
def test_starts_match_statsmodels(start):
    parts, _, y = random_case(1)
    parts.update({name: parts[name][0] for name in ("transition", "state_intercept", "state_cov")})
    options, first = {"start": start}, Initialization(STATES)
    if start == "mixed":
        parts["transition"] = linalg.block_diag(1.0, parts["transition"][1:, 1:])
        options = {"start": "stationary", "diffuse": [True, False, False]}
        first.set(0, "diffuse")
        first.set((1, 3), "stationary")
    else:
        first.set(None, start)
    peer = KalmanSmoother(ELEMENTS, STATES, 2, initialization=first, filter_univariate=True)
    peer.bind(y.copy())
    for name, value in parts.items():
        timed = len(value) == DAYS
        peer[name.replace("observation", "obs").replace("state_loading", "selection")] = (
            np.moveaxis(value, 0, -1) if timed else value
        )
    theirs, model = peer.smooth(), ss.LinearGaussian(**parts, **options)
    ours, smoothed = ss.kalman_filter(model, y), ss.kalman_smoother(model, y)
    np.testing.assert_allclose(ours.log_likelihood_terms, theirs.llf_obs, **TIGHT)
    np.testing.assert_allclose(ours.filtered.mean[2:], theirs.filtered_state.T[2:], **TIGHT)
    np.testing.assert_allclose(smoothed.mean, theirs.smoothed_state.T, **TIGHT)
    np.testing.assert_allclose(smoothed.cov, np.moveaxis(theirs.smoothed_state_cov, -1, 0), **TIGHT)
    assert np.isinf(ours.predicted.cov[0, 0, 0]) == (start != "stationary")


@pytest.mark.usefixtures("x64")
def test_the_likelihood_composes_with_jit_grad_and_vmap():
    parts, _, y = random_case(2)

    def log_likelihood(scale):
        scaled = {
            **parts,
            "observation_cov": scale * parts["observation_cov"],
            "design": scale * parts["design"],
        }
        return ss.kalman_log_likelihood(ss.LinearGaussian(**scaled), y)

    slopes = jax.jit(jax.vmap(jax.grad(log_likelihood)))(np.array([0.5, 2.0]))
    np.testing.assert_allclose(
        slopes, [(log_likelihood(s + 1e-5) - log_likelihood(s - 1e-5)) / 2e-5 for s in (0.5, 2)], rtol=1e-6
    )


def test_results_carry_dates_and_nothing_is_jittered():
    y = pd.Series([1.0, 1.0, np.nan, 1.0], pd.date_range("2020", periods=4))
    constant = ss.LinearGaussian(design=1, transition=1, observation_cov=0, state_cov=0)
    result = ss.kalman_filter(constant, y)
    assert result.filtered.mean.index.equals(y.index) and not result.filtered.cov.any()
    assert ss.kalman_filter(constant, y + np.arange(4)).log_likelihood == -np.inf


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": np.eye(2)}, r"transition has shape \(2, 2\).*3 states"),
        ({"state_cov": [[1, 2], [2, 1]]}, "state_cov is not positive semi-definite"),
        ({"observation_cov": [[1, 0.5], [0, 1]]}, "observation_cov is not symmetric"),
        ({"state_intercept": np.zeros((5, 3))}, "state_intercept has shape.*12 days"),
        ({"state_intercept": [0, 0, np.nan]}, "state_intercept must be finite"),
        ({"transition": np.eye(3), "start": "stationary"}, "transition has an eigenvalue"),
        ({"start": "known"}, "needs initial_cov"),
        ({"initial_mean": np.zeros(3)}, "would ignore initial_mean"),
    ],
)
def test_bad_matrices_are_named(changes, message):
    with pytest.raises(svjax.InputError, match=message):
        ss.LinearGaussian(**{**random_case(0)[0], **changes})


def test_data_must_match_the_model():
    parts, _, y = random_case(0)
    for bad, message in (
        (y[:, 0], "1 columns.*design"),
        (y[:5], "design covers 12 days"),
        (y * np.inf, "infinite"),
    ):
        with pytest.raises(svjax.InputError, match=message):
            ss.kalman_filter(ss.LinearGaussian(**parts), bad)
