"""Every public filter and smoother is a pure function: `jit` and `vmap` give what a plain call gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import svjax
from svjax import diagnostics, statespace

Y = np.random.default_rng(0).normal(size=25)
Y[4] = np.nan
PHIS = np.array([0.5, 0.8])
KEY = jax.random.key(0)


def linear(phi):
    return statespace.LinearGaussian(
        design=1.0, transition=phi, observation_cov=1.0, state_cov=0.3, start="stationary"
    )


def regimes(phi, y):
    return norm.logpdf(y[:, None], 0, jnp.array([1.0, 2.0])), jnp.array([[phi, 1 - phi], [0.3, 0.7]])


def nonlinear(phi):
    return statespace.Nonlinear(
        initial=lambda key, phi, n: jax.random.normal(key, (n,)),
        transition=lambda key, phi, x, t: phi * x + jax.random.normal(key, x.shape),
        log_observation=lambda phi, y, x, t: norm.logpdf(y, x),
        log_transition=lambda phi, new, old, t: norm.logpdf(new, phi * old),
        params=phi,
    )


def sv(phi):
    return svjax.SV(leverage=True), {"mu": 0.0, "phi": phi, "sigma": 0.4, "rho": -0.3}


def mean_volatility(result):
    return result.mean if isinstance(result, tuple) else result["mean"]


def self_organising(phi, y):
    def draw_params(key, n):
        return phi + 0.1 * jax.random.normal(key, (n,))

    return statespace.self_organising_filter(
        nonlinear(0.0), y, draw_params, particles=50, seed=KEY
    ).log_likelihood


CALLS = {
    "kalman_filter": lambda phi, y: statespace.kalman_filter(linear(phi), y).filtered.mean,
    "kalman_log_likelihood": lambda phi, y: statespace.kalman_log_likelihood(linear(phi), y),
    "kalman_smoother": lambda phi, y: statespace.kalman_smoother(linear(phi), y).mean,
    "kalman_forecast": lambda phi, y: statespace.kalman_forecast(linear(phi), y, 2).states.mean,
    "simulation_smoother": lambda phi, y: statespace.simulation_smoother(linear(phi), y, seed=KEY),
    "hamilton_filter": lambda phi, y: statespace.hamilton_filter(*regimes(phi, y)).filtered,
    "kim_smoother": lambda phi, y: statespace.kim_smoother(*regimes(phi, y)),
    "sample_regimes": lambda phi, y: statespace.sample_regimes(*regimes(phi, y), seed=KEY),
    "particle_filter": lambda phi, y: statespace.particle_filter(
        nonlinear(phi), y, particles=50, seed=KEY
    ).stored["mean"],
    "particle_smoother": lambda phi, y: statespace.particle_smoother(
        nonlinear(phi), y, particles=50, seed=KEY
    ).stored["mean"],
    "self_organising_filter": self_organising,
    "grid_filter": lambda phi, y: mean_volatility(statespace.grid_filter(*sv(phi), y, points=64)),
    "grid_smoother": lambda phi, y: mean_volatility(statespace.grid_smoother(*sv(phi), y, points=64)),
}


def test_every_public_function_is_tried():
    assert set(CALLS) == {name for name in statespace.__all__ if name.islower()}


@pytest.mark.filterwarnings("ignore:the particle cloud collapsed")
@pytest.mark.parametrize("name", CALLS)
def test_it_gives_the_same_under_jit_and_vmap(x64, name):
    series = np.stack([Y, -Y])
    batched = jax.jit(jax.vmap(CALLS[name]))(PHIS, series)
    np.testing.assert_allclose(
        batched, [CALLS[name](*pair) for pair in zip(PHIS, series, strict=True)], rtol=1e-5
    )


def test_the_grids_gradient_is_the_slope_of_the_likelihood(x64):
    slope = jax.jit(jax.grad(lambda phi: statespace.grid_filter(*sv(phi), Y, points=64).log_likelihood))(0.8)
    lower, upper = (svjax.log_likelihood(*sv(phi), Y).value for phi in (0.799, 0.801))
    assert slope == pytest.approx((upper - lower) / 0.002, rel=1e-3)


def test_a_grid_that_is_too_small_gives_nan(x64):
    assert np.isnan(jax.jit(lambda phi: statespace.grid_smoother(*sv(phi), Y, points=16).mean)(0.999)).all()


@pytest.mark.parametrize("method", ["particle", "auxiliary"])
def test_a_built_in_particle_likelihood_works_under_jit_and_vmap(method):
    def estimate(phi, key):
        return svjax.log_likelihood(*sv(phi), Y, method=method, particles=500, seed=key)

    values, errors = jax.jit(jax.vmap(estimate))(PHIS, jax.random.split(KEY))
    exact = np.array([svjax.log_likelihood(*sv(phi), Y).value for phi in PHIS])
    assert np.all(np.abs(values - exact) < 5 * errors) and np.all(errors < 0.1)
    with pytest.raises(svjax.InputError, match="no consistent gradient"):
        jax.grad(lambda phi: estimate(phi, KEY).value)(0.5)


@pytest.mark.parametrize("name", ["r_hat", "nested_r_hat", "gelman_rubin", "ess_bulk", "ess_tail"])
def test_diagnostics_work_under_jit_and_vmap(x64, name):
    def diagnostic(chains):
        return getattr(diagnostics, name)(chains, *[4] * (name == "nested_r_hat"))

    draws = np.random.default_rng(0).normal(size=(4, 8, 51)).cumsum(axis=2).round(1)
    draws[2], draws[3, 0, 0] = 1.0, np.nan
    expected = [diagnostic(draws[0]), diagnostic(draws[1]), np.nan, np.nan]
    np.testing.assert_allclose(jax.jit(jax.vmap(diagnostic))(draws), expected, rtol=1e-9)
