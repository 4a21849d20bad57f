"""The collapsed sampler of switching SV."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import svjax
from svjax.api.plan import Plan, RunOptions
from svjax.families.sv import collapsed
from svjax.families.sv.collapsed import CollapsedKernel, CollapsedState
from svjax.models.preparation import prepare_data
from svjax_kernels.adaptation.mixtures import TMixture
from tests.agreement import errors_of
from tests.joint import check_sv_kernel, small_model
from tests.real_data import series

pytestmark = pytest.mark.usefixtures("x64")


def kernel_about(target, centre):
    proposal = TMixture.about(jax.random.key(0), centre, jnp.full(len(centre), 0.8))
    return CollapsedKernel(target, proposal, (jnp.array(-30.0), jnp.array(30.0)), jnp.array(0.5))


def theta_of(kernel, params):
    theta, place = kernel.target.space.unconstrain(params), kernel.target.space.where("mu")
    zero, one = (kernel.parameters(theta.at[place].set(value))[0]["mu"] for value in (0.0, 1.0))
    return theta.at[place].set((params["mu"] - zero) / (one - zero))


def test_its_likelihood_is_the_fine_grids():
    model, y = svjax.SV(dynamics="switching", errors="t"), svjax.example_returns()[:300].copy()
    y.iloc[50] = np.nan
    params = {"mu": -1.2, "phi": 0.95, "sigma": 0.2, "mu_shift": 1.0, "p00": 0.98, "p11": 0.9, "nu": 8.0}
    kernel = kernel_about(jax.device_put(model.target(prepare_data(model, y), 320)), jnp.zeros(7))
    theta = theta_of(kernel, params)
    found = jax.jit(kernel._filtered)(jax.random.key(0), theta).log_density - kernel.parameters(theta)[1]
    assert found == pytest.approx(svjax.log_likelihood(model, params, y).value, abs=2e-3)


def collapsed_step(key, target, params, latent):
    centre = {"mu": 0.0, "phi": 0.7, "sigma": 0.5, "mu_shift": 1.2, "p00": 0.8, "p11": 0.77}
    kernel = kernel_about(target, target.space.unconstrain(centre))
    theta = theta_of(kernel, params)
    state = CollapsedState(theta, kernel._filtered(key, theta).log_density, latent[0], jnp.array(False))
    state = jax.lax.scan(lambda now, key: (kernel.step(key, now)[0], None), state, jax.random.split(key, 15))[
        0
    ]
    return kernel.parameters(state.theta)[0], (state.x,)


def test_it_keeps_the_joint_distribution():
    result = check_sv_kernel(small_model(dynamics="switching"), collapsed_step, sweeps=2, replications=1000)
    assert result.passed, result.table


@pytest.mark.slow
def test_a_variant_that_forgets_its_proposal_fails(monkeypatch):
    monkeypatch.setattr(collapsed.TMixture, "log_density", lambda *_: 0.0)
    result = check_sv_kernel(small_model(dynamics="switching"), collapsed_step, sweeps=1, replications=2000)
    assert result.p_value < 1e-8


@pytest.mark.slow
def test_it_crosses_the_two_modes_of_the_sp500_by_any_seed():
    y = series("sp500_2009_2018")
    first, second = (svjax.fit(svjax.SV(dynamics="switching"), y, seed=seed) for seed in (0, 1))
    assert not first.doubts() and all((fit.draws["phi"] < 0.95).any(axis=1).all() for fit in (first, second))
    errors = np.hypot(errors_of(first.summary()), errors_of(second.summary()))
    assert ((first.summary()["mean"] - second.summary()["mean"]).abs() / errors).max() < 4


def test_what_it_cannot_take_goes_to_transport(returns):
    for leverage, name in ((False, "collapsed"), (True, "transport")):
        model = svjax.SV(dynamics="switching", leverage=leverage)
        assert Plan.checked(model, prepare_data(model, returns), RunOptions()).sampler.name == name
