"""The samplers of the GARCH models: against enumeration, and by the joint-distribution test."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import svjax
from svjax.data.series import Data
from svjax.diagnostics import joint_distribution_test
from svjax.families.garch import regimes as msgarch
from svjax.families.garch import regimes as regime_moves
from svjax.runtime.precision import float64, make_key
from svjax_kernels.mcmc.metropolis import ARMHKernel, TailoredProposal
from svjax_kernels.mcmc.targets import MappedTarget, Position
from svjax_kernels.mcmc.transport import NUTSKernel
from tests.joint import DAYS, medians, placeholder_data, prior_sampler, small_model
from tests.statespace.test_regimes import assert_draws_follow

slow = pytest.mark.slow
PARAMS = {"omega": 0.1, "omega_shift": 1.2, "alpha": 0.15, "beta": 0.7, "p00": 0.8, "p11": 0.7}
Y = np.array([0.3, -0.5, 2.9, 0.1, np.nan, -0.4, 0.2, 0.6, -3.5, 1.8, -0.2, 0.4])
MODEL = svjax.MSGARCH(start_variance=1.0)


def joint_of_every_path():
    paths = np.array(list(itertools.product([0, 1], repeat=len(Y))))
    joint = np.array([0.6, 0.4])[paths[:, 0]] * np.array([[0.8, 0.2], [0.3, 0.7]])[
        paths[:, :-1], paths[:, 1:]
    ].prod(axis=1)
    variance = squared = 1.0
    for regimes, value in zip(paths.T, Y, strict=True):
        variance = 0.1 + 1.2 * regimes + 0.15 * squared + 0.7 * variance
        squared = variance if np.isnan(value) else value**2
        joint *= 1 if np.isnan(value) else stats.norm.pdf(value, 0, np.sqrt(variance))
    return joint


MOVES = {
    "runs": lambda *arguments: regime_moves.swap_runs(*arguments, 0.5 * jnp.cos(jnp.arange(13)))[0],
    "blocks of 5": lambda *arguments: regime_moves.redraw_blocks(*arguments, 5),
}


@slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("name", "sweeps", "chunk"), [("runs", 25, 5), ("blocks of 5", 8, 5)])
def test_regime_draws_match_enumeration(name, sweeps, chunk, monkeypatch):
    # Short chunks, so that a move's effect crosses several.
    monkeypatch.setattr(regime_moves, "_CHUNK", chunk)
    data = Data(pd.Series(Y))
    params, series = jax.device_put((MODEL.complete(PARAMS, data), MODEL.series(data, 13)))

    def chain(key):
        def sweep(number, regimes):
            return MOVES[name](jax.random.fold_in(key, number), MODEL.process, params, series, regimes)

        return jax.lax.fori_loop(0, sweeps, sweep, jnp.zeros(13))[:12]

    assert_draws_follow(
        jax.jit(jax.vmap(chain))(jax.random.split(make_key(0), 30_000)), joint_of_every_path(), 2
    )


@pytest.mark.usefixtures("x64")
def test_klaassens_draws_alone_do_not_match_enumeration():
    data = Data(pd.Series(Y))
    target = jax.device_put(msgarch.PathTarget(MODEL.process, MODEL.space(data), MODEL.series(data, 12)))
    draw = jax.jit(jax.vmap(lambda key: target.start(key, target.space.unconstrain(PARAMS)).regimes))
    paths = draw(jax.random.split(make_key(0), 30_000))
    with pytest.raises(AssertionError):
        assert_draws_follow(paths, joint_of_every_path(), 2)


def test_the_particle_likelihood_matches_enumeration():
    estimate = svjax.log_likelihood(MODEL, PARAMS, Y, particles=20_000)
    assert abs(estimate.value - np.log(joint_of_every_path().sum())) < 4.5 * estimate.std_error < 0.03


def check_kernel(model, step, sweeps=6, **options):
    """`step(key, space, series, theta, regimes)` returns new coordinates and regimes."""
    data = placeholder_data(model)
    with float64():
        (space, blank), draw_params = (
            jax.device_put((model.space(data), model.series(data, DAYS))),
            prior_sampler(model, data),
        )

    def draw_joint(key):
        prior_key, data_key = jax.random.split(key)
        params = draw_params(prior_key)
        run = jax.tree.map(lambda part: part[:, 0], model.process.simulate_days(data_key, params, blank))
        return (space.unconstrain(params), run.regime), run.y

    def statistics(state, y):
        params, size = space.free(space.constrain(state[0])[0]), jnp.log(jnp.mean(y * y))
        regimes = {} if state[1] is None else {"regimes": jnp.sum(state[1] * (jnp.abs(y) - 1))}
        return {**params, **regimes, "fit": jnp.log(params["omega"]) - size}

    result = joint_distribution_test(
        draw_joint,
        lambda key, state, y: step(key, space, blank._replace(y=y), *state),
        statistics=statistics,
        sweeps=sweeps,
        **options,
    )
    print(result.p_value, result.table["moved"].min())
    assert result.table["moved"].min() > 0.7, result.table
    return result


def switching_step(model, make_kernel):
    def step(key, space, series, theta, regimes):
        kernel = make_kernel(msgarch.PathTarget(model.process, space, series))
        return kernel.step(key, msgarch.SwitchingState(theta, regimes, jnp.zeros_like(series.y)))[0][:2]

    return step


@pytest.mark.parametrize("sampler", ["gibbs-hmc", pytest.param("ar-mh", marks=slow)])
def test_path_dependent_samplers_keep_the_joint_distribution(sampler):
    model = small_model(family=svjax.MSGARCH, start_variance=1.0)
    kernels = {
        "gibbs-hmc": lambda target: msgarch.GibbsHMCKernel(
            target, 0.5 * jnp.eye(6), 0.4, 3, 0.5 * jnp.cos(target.series.y)
        ),
        "ar-mh": lambda target: msgarch.BlockGibbs(target, medians(model), 3),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(regime_moves, "_CHUNK", 8)
        result = check_kernel(model, switching_step(model, kernels[sampler]))
    assert result.passed, result.table


@slow
@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        ("ar-mh", {"family": svjax.GARCH, "errors": "t"}),
        ("nuts", {"family": svjax.GARCH, "errors": "skew-t", "regressors": True}),
        ("nuts", {"family": svjax.GARCH, "errors": "generalised-t"}),
        ("nuts", {"family": svjax.MSGARCH, "form": "klaassen"}),
    ],
)
def test_filterable_samplers_keep_the_joint_distribution(sampler, options):
    model = small_model(**options, start_variance=1.0)

    def step(key, space, series, theta, regimes):
        target, size = (
            dataclasses.replace(model.target(placeholder_data(model), DAYS), series=series),
            len(theta),
        )
        centre, scale = space.unconstrain(medians(model)), 0.6 * jnp.eye(size)
        if sampler == "ar-mh":
            return ARMHKernel(target, TailoredProposal(centre, scale, jnp.eye(size) / 0.6)).step(key, theta)[
                0
            ], None
        mapped = MappedTarget(target, None, centre, scale)
        state = NUTSKernel(mapped, 0.4, 3).step(key, mapped.evaluate(Position((theta - centre) / 0.6, ())))[0]
        theta = mapped.theta(state.position)
        if options["family"] is svjax.GARCH:
            return theta, None
        return theta, msgarch.PathTarget(model.process, space, series).start(
            jax.random.fold_in(key, 9), theta
        ).regimes

    result = check_kernel(model, step)
    assert result.passed, result.table
