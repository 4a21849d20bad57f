"""Joint-distribution tests of the papers' samplers, and of wrong variants that they must catch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import svjax
from svjax.families.sv.gibbs import GibbsState, SingleMoveKernel
from svjax.families.sv.mixture import MOTION, MixtureKernel, MixtureModel, log_terms
from svjax.families.sv.multi_move import LeveragedMultiMove, MultiMoveKernel
from svjax.models.preparation import prepare_data
from svjax.models.starts import starting_values
from svjax.priors import InverseGamma, Normal, Squared, Truncated, Uniform
from svjax_kernels import random
from svjax_kernels.densities.errors import StudentTLaw
from svjax_kernels.mcmc.metropolis import TailoredProposal
from svjax_kernels.mcmc.transport import NUTSKernel
from svjax_kernels.pytrees import pytree
from tests.joint import PRIORS, check_sv_kernel, mapped_step, placeholder_data, small_model

slow = pytest.mark.slow
CONJUGATE = {"sigma": Squared(InverseGamma(5, 1))}
BOUNDED = {"mu": Uniform(-1, 2), "phi": Truncated(PRIORS["phi"], 0.3, 0.9)}


def gibbs_step(model, kind, **options):
    def step(key, target, params, factors):
        kernel = kind(target, starting_values(model, placeholder_data(model)), **options)
        state = kernel.step(key, GibbsState(params, params["mu"] + factors[0]))[0]
        return state.params, (state.h - state.params["mu"],)

    return step


@slow
@pytest.mark.parametrize(
    ("kind", "options", "model"),
    [
        pytest.param(
            SingleMoveKernel,
            {},
            small_model(errors="ged", mean="constant", arma=(1, 1), regressors=True),
            marks=slow,
        ),
        pytest.param(
            SingleMoveKernel, {}, small_model({"phi": Normal(0.7, 0.2)}, stationary=False), marks=slow
        ),
        (MultiMoveKernel, {"knots": 3}, small_model(CONJUGATE, errors="t")),
        (SingleMoveKernel, {}, small_model(CONJUGATE)),
        (LeveragedMultiMove, {"knots": 3}, small_model(leverage=True)),
        (SingleMoveKernel, {"tries": 1}, small_model(BOUNDED, errors="t")),
        (MultiMoveKernel, {"knots": 0, "tries": 1}, small_model()),
        (MultiMoveKernel, {"knots": 12}, small_model(errors="ged")),
    ],
    ids=lambda value: getattr(value, "errors", None),
)
def test_move_samplers_keep_the_joint_distribution(kind, options, model):
    result = check_sv_kernel(model, gibbs_step(model, kind, **options))
    assert result.passed, result.table


@pytree
class WithoutEndOfBlock(MultiMoveKernel):
    def end_of_block(self, params, ends, x):
        return jnp.zeros_like(x), jnp.zeros_like(x)


@pytree
class WithoutTheCorrection(LeveragedMultiMove):
    def proposal(self, params, x, ends, active):
        return LeveragedMultiMove.proposal(self, params, x, ends, active)[0], jnp.zeros_like


@slow
def test_the_block_sampler_under_leverage_fails_without_its_accept_steps():
    model = small_model(leverage=True)
    assert check_sv_kernel(model, gibbs_step(model, WithoutTheCorrection, knots=3)).p_value < 1e-10


@pytree
class WithoutNextDay(SingleMoveKernel):
    def given_neighbours(self, params, h):
        mean, variance = SingleMoveKernel.given_neighbours(self, params, h)
        return mean, jnp.full_like(variance, params["sigma"] ** 2)


@slow
@pytest.mark.parametrize(("kind", "options"), [(WithoutEndOfBlock, {"knots": 3}), (WithoutNextDay, {})])
def test_wrong_move_samplers_fail(kind, options):
    model = small_model()
    assert check_sv_kernel(model, gibbs_step(model, kind, **options)).p_value < 1e-10


def mixture_step(model, components=10, parameter_step="tailored", exact=True):
    """The offset is far larger than a fit's, so that the approximation is poor and its correction matters."""
    anchor = {**starting_values(model, placeholder_data()), "phi": np.array(0.7), "sigma": np.array(0.5)}

    def step(key, target, params, factors):
        theta = target.space.only(MOTION, anchor).unconstrain(anchor)
        typical = TailoredProposal(theta, 0.6 * jnp.eye(len(theta)), jnp.eye(len(theta)) / 0.6)
        kernel = MixtureKernel(
            MixtureModel(target, 0.05, components), anchor, typical, 2, True, parameter_step, exact
        )
        keys, start = jax.random.split(key, 4), GibbsState(params, params["mu"] + factors[0])
        scale = None
        if isinstance(target.process.errors, StudentTLaw):
            # Without leverage the mixing variable is independent of all else.
            mixing = (
                factors[1] if factors[1:] else random.gamma(keys[0], (params["nu"] + 1) / 2, start.h.shape)
            )
            scale = jnp.sqrt(spread(target, start) / (2 * mixing))
        before = kernel.init(keys[1], start, scale)
        state = kernel.step(keys[2], before)[0]
        mixing = (spread(target, state) / (2 * state.scale**2),) if factors[1:] else ()
        return state.params, (state.h - state.params["mu"], *mixing)

    def spread(target, state):
        return state.params["nu"] - 2 + target.series.y**2 * jnp.exp(-state.h)

    return step


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (small_model(leverage=True), {}),
        pytest.param(small_model(errors="t", leverage=True), {}, marks=slow),
        pytest.param(small_model(), {"components": 7}, marks=slow),
        pytest.param(small_model(errors="t"), {}, marks=slow),
        pytest.param(
            small_model(leverage=True, fixed={"mu": 0.5}),
            {"components": 7, "parameter_step": "nuts"},
            marks=slow,
        ),
        pytest.param(small_model(leverage=True), {"parameter_step": "tailored-hessian"}, marks=slow),
    ],
    ids=lambda value: str(getattr(value, "chosen_options", lambda: value)()),
)
def test_mixture_keeps_the_joint_distribution(model, options):
    result = check_sv_kernel(model, mixture_step(model, **options), sweeps=12, seed=1)
    assert result.passed, result.table


@slow
def test_the_mixtures_random_walk_keeps_the_joint_distribution(monkeypatch):
    """At its usual share the walk is too rare for an error in it to show."""
    monkeypatch.setattr("svjax.families.sv.mixture._WALK_SHARE", 1.0)
    model = small_model(leverage=True)
    result = check_sv_kernel(model, mixture_step(model), sweeps=12, seed=1)
    assert result.passed, result.table


@slow
def test_mixture_fails_if_its_single_day_moves_ignore_the_leverage(monkeypatch):
    monkeypatch.setattr("svjax.families.sv.mixture.leverage_coupling", lambda *_: 0)
    model = small_model(leverage=True)
    assert check_sv_kernel(model, mixture_step(model), sweeps=12, seed=1).p_value < 1e-10


@slow
def test_mixture_fails_without_its_correction():
    model = small_model(leverage=True)
    assert check_sv_kernel(model, mixture_step(model, exact=False), sweeps=20).p_value < 1e-10


@slow
def test_nuts_keeps_the_joint_distribution():
    model = small_model(leverage=True)
    result = check_sv_kernel(model, mapped_step(model, lambda mapped: NUTSKernel(mapped, 0.4, 4)), sweeps=2)
    assert result.passed, result.table


def test_the_walk_of_single_days_has_the_models_density_with_missing_days(x64):
    model, generator = svjax.SV(leverage=True), np.random.default_rng(0)
    y, params = generator.normal(size=14), {"mu": 0.3, "phi": 0.8, "sigma": 0.5, "rho": -0.6}
    y[[0, 5, 6]] = np.nan
    target, gaps = model.target(prepare_data(model, y), len(y)), []
    for h in generator.normal(size=(3, len(y))):
        shock, seen = np.nan_to_num(y * np.exp(-h / 2))[:-1], ~np.isnan(y[:-1])
        mean, sd = 0.3 + 0.8 * (h[:-1] - 0.3) - 0.3 * shock, 0.5 * np.sqrt(1 - 0.36 * seen)
        expected = norm.logpdf(h[0], 0.3, 0.5 / 0.6) + norm.logpdf(h[1:], mean, sd).sum()
        expected += np.nansum(norm.logpdf(y, 0, np.exp(h / 2)))
        gaps.append(log_terms(target, params, target.series.y, h).sum() - expected)
    np.testing.assert_allclose(gaps, gaps[0])
