"""The collapsed sampler, for switching SV and for MS-GARCH."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import svjax
from svjax.api.plan import Plan, RunOptions
from svjax.data.series import Data
from svjax.families.garch.collapsed import SummedRegimes
from svjax.families.garch.regimes import PathTarget
from svjax.families.sv.collapsed import SummedOnGrid
from svjax.models.preparation import prepare_data
from svjax_kernels.adaptation.collapsed import CollapsedKernel, CollapsedState
from svjax_kernels.adaptation.mixtures import TMixture
from tests.agreement import errors_of
from tests.joint import check_sv_kernel, medians, small_model
from tests.kernels.test_msgarch import MODEL, PARAMS, Y, check_kernel, joint_of_every_path
from tests.real_data import series

pytestmark = pytest.mark.usefixtures("x64")


def on_grid(target):
    return SummedOnGrid(target, (jnp.array(-30.0), jnp.array(30.0)), jnp.array(0.5))


def theta_of(summed, params):
    theta, place = summed.target.space.unconstrain(params), summed.target.space.where("mu")
    zero, one = (summed.parameters(theta.at[place].set(value))[0]["mu"] for value in (0.0, 1.0))
    return theta.at[place].set((params["mu"] - zero) / (one - zero))


def after_steps(key, summed, centre, state):
    kernel = CollapsedKernel(summed, TMixture.about(jax.random.key(0), centre[None], 0.8))
    return jax.lax.scan(lambda now, key: (kernel.step(key, now)[0], None), state, jax.random.split(key, 15))[
        0
    ]


def test_its_likelihood_is_the_fine_grids():
    model, y = svjax.SV(dynamics="switching", errors="t"), svjax.example_returns()[:300].copy()
    y.iloc[50] = np.nan
    params = {"mu": -1.2, "phi": 0.95, "sigma": 0.2, "mu_shift": 1.0, "p00": 0.98, "p11": 0.9, "nu": 8.0}
    summed = on_grid(jax.device_put(model.target(prepare_data(model, y), 320)))
    theta = theta_of(summed, params)
    found = jax.jit(summed._filtered)(jax.random.key(0), theta).log_density - summed.parameters(theta)[1]
    assert found == pytest.approx(svjax.log_likelihood(model, params, y).value, abs=2e-3)


def collapsed_step(key, target, params, latent):
    centre = {"mu": 0.0, "phi": 0.7, "sigma": 0.5, "mu_shift": 1.2, "p00": 0.8, "p11": 0.77}
    summed = on_grid(target)
    theta = theta_of(summed, params)
    state = CollapsedState(theta, summed._filtered(key, theta).log_density, latent[0], jnp.array(False))
    state = after_steps(key, summed, target.space.unconstrain(centre), state)
    return summed.parameters(state.theta)[0], (state.path,)


def test_it_keeps_the_joint_distribution():
    result = check_sv_kernel(small_model(dynamics="switching"), collapsed_step, sweeps=2, replications=1000)
    assert result.passed, result.table


@pytest.mark.slow
def test_a_variant_that_forgets_its_proposal_fails(monkeypatch):
    monkeypatch.setattr(TMixture, "log_density", lambda *_: 0.0)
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


def test_ms_garch_is_collapsed_unless_it_has_many_parameters(returns):
    model = svjax.MSGARCH(errors="skew-t", mean="constant")
    for x, name in ((None, "collapsed"), (returns.abs().rename("size"), "gibbs-hmc")):
        assert Plan.checked(model, prepare_data(model, returns, x=x), RunOptions()).sampler.name == name


def hurdles_for(regimes):
    return jnp.where(regimes > 0, -jnp.inf, jnp.inf)


def test_the_regimes_proposal_is_nearly_their_posterior_and_its_weights_are_exact():
    data = Data(pd.Series(Y))
    summed = jax.device_put(
        SummedRegimes(PathTarget(MODEL.process, MODEL.space(data), MODEL.series(data, 12)))
    )
    params = jax.device_put(MODEL.complete(PARAMS, data))
    paths = np.array(list(itertools.product([0, 1], repeat=len(Y))))
    weights = np.exp(jax.jit(jax.vmap(lambda path: summed.proposed(params, hurdles_for(path))[1]))(paths))
    joint = joint_of_every_path()
    assert np.sum(joint / weights) == pytest.approx(1, abs=1e-9)
    np.testing.assert_allclose(weights, joint.sum(), rtol=0.01)


def check_ms_garch():
    model = small_model(family=svjax.MSGARCH, start_variance=1.0)

    def step(key, space, series, theta, regimes):
        rows = jax.vmap(lambda row: space.constrain(row)[0])(
            jnp.stack([theta, space.unconstrain(medians(model))])
        )
        summed, (centre, theta) = SummedRegimes.about(PathTarget(model.process, space, series), rows)
        params, log_prior = summed.parameters(theta)
        log_density = log_prior + summed.proposed(params, hurdles_for(regimes))[1]
        state = after_steps(
            key, summed, centre, CollapsedState(theta, log_density, regimes, jnp.array(False))
        )
        return space.unconstrain(summed.parameters(state.theta)[0]), state.path

    return check_kernel(model, step, sweeps=2, replications=1000)


def test_it_keeps_the_joint_distribution_of_ms_garch():
    result = check_ms_garch()
    assert result.passed, result.table


@pytest.mark.slow
def test_it_agrees_with_gibbs_hmc_on_the_sp500():
    y = series("sp500_2014_2018")
    with pytest.warns(svjax.FitWarning, match="little sign of a second regime"):
        first, second = (
            svjax.fit(svjax.MSGARCH(errors="t"), y, sampler=name) for name in ("collapsed", "gibbs-hmc")
        )
    errors = np.hypot(errors_of(first.summary()), errors_of(second.summary()))
    assert ((first.summary()["mean"] - second.summary()["mean"]).abs() / errors).max() < 4
    np.testing.assert_allclose(first.volatility()["mean"], second.volatility()["mean"], rtol=0.06)
