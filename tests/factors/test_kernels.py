"""Factor SV's likelihood, sampler and filter, against dense algebra and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special, stats

import svjax
from svjax.data.series import Data
from svjax.diagnostics import joint_distribution_test
from svjax.families.factor.beliefs import FactorFilter
from svjax.families.factor.filtering import _shares
from svjax.families.factor.process import FactorProcess, directions
from svjax.families.factor.target import FactorTarget
from svjax.models.starts import starting_values
from svjax.priors import Beta, Gamma, Normal
from svjax_kernels.linalg.small import log_volume
from svjax_kernels.mcmc.targets import MappedTarget, Position
from svjax_kernels.mcmc.transport import TransportHMC
from svjax_kernels.platforms import natively
from svjax_kernels.pytrees import pytree
from tests.factors.dense import covariances
from tests.joint import prior_sampler

pytestmark = pytest.mark.usefixtures("x64")


def random_case(series=5, factors=3, days=6):
    generator = np.random.default_rng(0)
    y = np.where(generator.random((days, series)) < 0.2, np.nan, generator.normal(size=(days, series)))
    params = {"loadings": generator.normal(size=(series, factors)), "scales": 1 + generator.random(series)}
    params["const"] = generator.normal(size=series)
    return (
        y,
        params,
        generator.normal(size=(series + factors, days)),
        svjax.FactorSV(market=False).panel(y, params["scales"], days),
    )


def test_the_likelihood_equals_a_dense_normal_with_any_cell_missing():
    y, params, h, panel = random_case()
    ours, matrices = (
        FactorProcess(3).terms_given(params, panel, h),
        covariances(np.array(directions(params)[0]), h.T),
    )
    for term, returns, matrix in zip(ours, y, matrices, strict=True):
        seen = ~np.isnan(returns)
        assert term == pytest.approx(
            stats.multivariate_normal(params["const"][seen], matrix[seen][:, seen]).logpdf(returns[seen])
        )


@pytest.mark.parametrize("log_variance", [-20.0, -40.0, -200.0])
def test_the_likelihood_holds_where_a_series_has_no_variance_of_its_own(log_variance):
    y, params, h, panel = random_case()
    h[0] = log_variance
    ours, matrices = (
        FactorProcess(3).terms_given(params, panel, h),
        covariances(np.array(directions(params)[0]), h.T),
    )
    for term, returns, matrix in zip(ours, y, matrices, strict=True):
        seen = ~np.isnan(returns)
        dense = stats.multivariate_normal(params["const"][seen], matrix[seen][:, seen])
        assert term == pytest.approx(dense.logpdf(returns[seen]), abs=1e-3)


@pytest.mark.parametrize("has_t_errors", [False, True])
def test_a_pair_given_the_others_changes_as_the_whole_likelihood_does(has_t_errors):
    _, params, h, panel = random_case(days=60)
    process, rows, params["nu"] = FactorProcess(3, has_t_errors=has_t_errors), np.array([1, 4]), 7.0
    assert len(np.unique(panel.observed[rows], axis=1).T) == 4  # either, both or neither is missing
    panel, moved = jax.device_put(panel), h.copy()
    moved[rows] = h[[0, 2]] - 3
    pair = process.pair(params, panel, h, rows)
    np.testing.assert_allclose(
        process.pair_terms(params, pair, moved[rows]) - process.pair_terms(params, pair, h[rows]),
        process.terms_given(params, panel, moved) - process.terms_given(params, panel, h),
        atol=1e-9,
    )


def test_each_pegged_series_is_paired_with_its_closest():
    noise = np.random.default_rng(0).normal(size=(200, 5))
    frame = pd.DataFrame(noise * [1, 1, 0.01, 0.05, 0.3] + noise[:, :1] * [0, 0, 1, -2, 1])
    frame[3] -= 0.02 * noise[:, 2]
    assert svjax.FactorSV(market=False).target(Data(frame), 200).pegs == ((0, 2), (2, 3))
    assert svjax.FactorSV(market=False).target(Data(frame[[0, 1, 4]]), 200).pegs == ()


def test_the_sites_derivatives_equal_automatic_ones():
    _, params, h, panel = random_case()

    def total(h):
        return FactorProcess(3).terms_given(params, panel, h).sum()

    slope, curvature = FactorProcess(3).slope_and_curvature(params, panel, h)
    np.testing.assert_allclose(slope, jax.jit(jax.grad(total))(h), atol=1e-10)
    np.testing.assert_allclose(
        curvature.ravel(), -np.diag(jax.jit(jax.hessian(total))(h).reshape(h.size, -1)), atol=1e-10
    )


@pytest.mark.slow
def test_paths_in_lanes_have_the_density_and_the_gradient_of_paths_in_turn():
    """With a common level under leverage, whose path has a drift."""
    model, generator = svjax.FactorSV(factors=2, common=True, leverage=True), np.random.default_rng(0)
    data = Data(pd.DataFrame(generator.normal(size=(20, 5)) + generator.normal(size=(20, 1))))
    target = jax.device_put(model.target(data, 23))
    sites, centre = jax.jit(type(target).first_sites)(target, starting_values(model, data))
    sites = sites._replace(shocks=jnp.asarray(generator.normal(size=23)))
    mapped = MappedTarget(target, sites, centre, 0.3 * jnp.eye(len(centre)))
    position, found = Position(generator.normal(size=len(centre)), (generator.normal(size=8 * 23),)), []
    for in_lanes in (False, True):
        with natively(in_lanes):
            found.append(ravel_pytree(jax.jit(MappedTarget.evaluate)(mapped, position))[0])
    np.testing.assert_allclose(*found, rtol=1e-9, atol=1e-9)
    assert not np.array_equal(*found)


def test_a_determinant_without_lapack():
    matrix = np.random.default_rng(0).normal(size=(4, 4))
    assert log_volume(matrix) == pytest.approx(np.linalg.slogdet(matrix)[1])


@pytree
class WithoutJacobian(FactorTarget):
    def parameters(self, sites, theta):
        params, log_prior = FactorTarget.parameters(self, sites, theta)
        return params, log_prior - jnp.sum(directions(params)[1])


def joint_test(kind):
    """Three series and one factor over eight days, with a missing cell. The first loading is positive."""
    priors = {"mu": Normal(0, 0.6), "loadings": Normal(0, 1), "phi": Beta(10, 3), "factor_phi": Beta(10, 2)}
    model = svjax.FactorSV(
        market=False, priors={**priors, "sigma": Gamma(6, 12), "factor_sigma": Gamma(6, 12)}
    )
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 3)))
    frame.iloc[4, 1] = np.nan
    data = Data(frame)
    blank, draw_params = jax.device_put(model.target(data, 8)), prior_sampler(model, data)
    start = {**starting_values(model, data), "loadings": np.array([[2.0], [0.1], [0.1]])}

    def draw_joint(key):
        keys = jax.random.split(key, 3)
        params = draw_params(keys[0])
        params["loadings"] *= jnp.sign(params["loadings"][0])
        motion, shocks = blank.process.motion(params), jax.random.normal(keys[1], (8, 4))
        x = [shocks[0] * jnp.sqrt(motion.first_variance)]
        for shock in shocks[1:]:
            x.append(motion.phi * x[-1] + motion.sigma * shock)
        x = jnp.stack(x, axis=1)
        parts = jnp.exp((jnp.append(params["mu"], 0)[:, None] + x) / 2) * jax.random.normal(keys[2], (4, 8))
        return (params, x), blank.series._replace(
            y=blank.series.observed * (parts[:3] + params["loadings"] * parts[3])
        )

    def move(key, state, panel):
        (params, x), target = state, kind(blank.process, blank.space, panel)
        sites, centre = target.first_sites(start)
        sites, space = target.refine_sites(sites, centre), target.space
        standard = params["loadings"][:, 0] / params["scales"]
        theta = space.unconstrain(params).at[space.where("loadings")].set(standard / standard[0])
        # Each level is affine in its own coordinate, and the paths in theirs.
        places = np.r_[0:3, space.where("loadings").start]
        at = [
            target.process.motion(target.parameters(sites, theta.at[places].set(v))[0]).mu for v in (0.0, 1.0)
        ]
        theta = theta.at[places].set((target.process.motion(params).mu - at[0]) / (at[1] - at[0]))
        images = jax.vmap(lambda white: target.path(sites, params, white)[1].ravel())(jnp.eye(33, 32))
        white = jnp.linalg.solve((images[:-1] - images[-1]).T, x.ravel() - images[-1])
        mapped = MappedTarget(target, sites, centre, 0.4 * jnp.eye(len(centre)))
        kernel, state = (
            TransportHMC(mapped, 8, 1.0),
            mapped.evaluate(Position((theta - centre) / 0.4, (white,))),
        )
        state = jax.lax.scan(
            lambda state, key: (kernel.step(key, state)[0], None), state, jax.random.split(key, 6)
        )[0]
        params = target.parameters(sites, mapped.theta(state.position))[0]
        return params, target.path(sites, params, state.position.latent[0])[1]

    def statistics(state, panel):
        params, x = state
        fit = blank.process.terms_given(params, panel, blank.process.motion(params).mu[:, None] + x)
        return {
            **blank.space.free(params),
            "length": directions(params)[1],
            "x": x[:, [0, 4, 7]],
            "fit": fit.mean(),
        }

    return joint_distribution_test(draw_joint, move, statistics=statistics, sweeps=1, replications=2000)


def test_with_several_factors_the_coordinates_carry_their_jacobian_in_any_frame():
    model, generator = svjax.FactorSV(market=False, factors=2), np.random.default_rng(0)
    data = Data(pd.DataFrame(generator.normal(size=(30, 5))))
    target = jax.device_put(model.target(data, 30))
    sites, centre = jax.jit(FactorTarget.first_sites)(target, starting_values(model, data))
    theta, space = centre + generator.normal(size=centre.shape), target.space

    def values(theta, sites=sites):
        params = target.parameters(sites, theta)[0]
        return jnp.concatenate([jnp.ravel(params[name]) for name in space.names])

    params, log_prior = jax.jit(FactorTarget.parameters)(target, sites, theta)
    expected = sum(space.prior(name).log_density(params[name]) for name in space.names)
    assert log_prior == pytest.approx(expected + np.linalg.slogdet(jax.jit(jax.jacfwd(values))(theta))[1])
    moved, (again,) = jax.jit(FactorTarget.reframed)(target, sites, theta[None])
    assert not np.array_equal(moved.frame.anchors, sites.frame.anchors)
    np.testing.assert_allclose(np.abs(jax.jit(values)(again, moved)), np.abs(jax.jit(values)(theta)))


def test_the_sampler_keeps_the_joint_distribution():
    result = joint_test(FactorTarget)
    assert result.passed and result.table["moved"].min() > 0.7, result.table


@pytest.mark.slow
def test_it_fails_with_a_wrong_jacobian():
    assert joint_test(WithoutJacobian).p_value < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("step", [0, 0.3], ids=["plain", "common level"])
def test_the_filters_scores_are_near_a_large_particle_filters(step):
    params = {
        "mu": np.full(3, -0.5),
        "phi": np.full(3, 0.9),
        "sigma": np.full(3, 0.4),
        "loadings": np.ones((3, 1)),
    }
    params |= {"factor_phi": np.array([0.95]), "factor_sigma": np.array([0.3])}
    params |= {"sigma_common": step} if step else {}
    model, generator = svjax.FactorSV(market=False, common=bool(step)), np.random.default_rng(0)
    y, held = model.simulate(params, 60).y, {**params, "scales": np.full(3, 2.0)}
    panel, mean = model.panel(y, held["scales"], 60), np.r_[params["mu"], 0, 0]
    draws, ends = jax.tree.map(lambda own: np.stack([own] * 50), (held, mean))
    _, scores = jax.jit(FactorFilter(model.process))(jax.random.key(0), draws, ends, panel)
    h, theirs = np.tile(mean, (50_000, 1)), []
    for returns in y:
        h = (
            mean
            + np.array([0.9, 0.9, 0.9, 0.95, 1]) * (h - mean)
            + np.array([0.4, 0.4, 0.4, 0.3, step]) * generator.normal(size=h.shape)
        )
        matrices = covariances(params["loadings"], h[:, :4] + h[:, 4:])
        logs = -0.5 * (
            np.linalg.slogdet(2 * np.pi * matrices)[1] + np.linalg.solve(matrices, returns) @ returns
        )
        theirs.append(special.logsumexp(logs) - np.log(len(h)))
        h = h[generator.choice(len(h), len(h), p=special.softmax(logs))]
    errors = special.logsumexp(scores, axis=0) - np.log(50) - theirs
    print(errors.mean(), errors.std())
    assert abs(errors.mean()) < 0.02 and errors.std() < 0.08


def test_the_filters_draws_are_weighted_by_their_earlier_scores_and_never_collapse():
    scores = np.random.default_rng(0).normal(size=(100, 30)) * np.r_[0.3, 0.3, np.full(28, 5)]
    shares = _shares(scores)
    np.testing.assert_allclose(
        shares[:, :3], special.softmax(np.c_[0 * scores[:, 0], scores[:, :2].cumsum(1)], 0)
    )
    assert (1 / np.sum(shares**2, axis=0) >= 15).all() and shares[:, -1].argmax() == scores[:, :-1].sum(
        1
    ).argmax()
