"""Particle marginal Metropolis-Hastings, on a linear model whose likelihood is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import svjax
from svjax import statespace as ss
from svjax.diagnostics import joint_distribution_test
from svjax.families.custom.particle_mh import ParticleTarget, ParticleWalk, WalkState
from svjax.models.preparation import prepare_data
from svjax.priors import Gamma, Normal
from svjax.samplers import ParticleMH
from tests.agreement import mcse

NOISY_AR = ss.Nonlinear(
    initial=lambda key, p, n: p["s"] / jnp.sqrt(1 - p["a"] ** 2) * jax.random.normal(key, (n,)),
    transition=lambda key, p, x, t: p["a"] * x + p["s"] * jax.random.normal(key, x.shape),
    log_observation=lambda p, y, x, t: norm.logpdf(y, p["c"] + x),
    params={"a": 0.7},
)
PRIORS = {"c": Normal(0, 1), "s": Gamma(4, 5)}


def covariance(params, days):
    return params["s"] ** 2 / 0.51 * 0.7 ** np.abs(np.arange(days) - np.arange(days)[:, None]) + np.eye(days)


Y = np.random.default_rng(0).multivariate_normal(np.full(50, 0.5), covariance({"s": 0.8}, 50))


@pytest.mark.slow
def test_it_matches_nuts_on_the_exact_likelihood(tmp_path):
    def exact(params, y):
        root = jnp.linalg.cholesky(covariance(params, 50))
        return norm.logpdf(jax.scipy.linalg.solve_triangular(root, y - params["c"], lower=True)) - jnp.log(
            jnp.diag(root)
        )

    nuts = svjax.fit(svjax.Custom(exact, parameters=PRIORS, volatilities=0), Y, sampler="nuts")
    fit = svjax.fit(svjax.Custom(NOISY_AR, parameters=PRIORS), Y, sampler=ParticleMH(particles=100))
    for name, ours in fit.draws.items():
        assert abs(ours.mean() - nuts.draws[name].mean()) < 4 * np.hypot(mcse(ours), mcse(nuts.draws[name]))
        assert ours.std() == pytest.approx(nuts.draws[name].std(), rel=0.15)
    fit.save(tmp_path / "fit.nc")
    assert "would be most efficient" in repr(svjax.load(tmp_path / "fit.nc"))


@pytest.mark.slow
def test_too_few_particles_raise_a_doubt_that_advises_more():
    with pytest.warns(svjax.FitWarning):
        fit = svjax.fit(
            svjax.Custom(NOISY_AR, parameters=PRIORS), Y, sampler=ParticleMH(particles=4), draws=100
        )
    assert any("with 4 particles" in doubt for doubt in fit.doubts())


@pytest.mark.slow
def test_it_passes_the_joint_distribution_test(x64):
    model = svjax.Custom(NOISY_AR, parameters=PRIORS)
    target = model.target(prepare_data(model, Y[:10]), 10)

    def on(y):
        return ParticleTarget(target.process, target.space, target.series._replace(y=y))

    def draw_joint(key):
        keys = jax.random.split(key, 5)
        params = {"c": jax.random.normal(keys[0]), "s": jax.random.gamma(keys[1], 4) / 5}
        y = params["c"] + jnp.linalg.cholesky(covariance(params, 10)) @ jax.random.normal(keys[2], (10,))
        theta = target.space.unconstrain(params)
        # At rest a chain's estimate is drawn in proportion to its own size.
        estimates = jax.vmap(lambda key: on(y).estimate(key, theta, 16))(jax.random.split(keys[3], 100))
        return WalkState(theta, estimates[jax.random.categorical(keys[4], estimates)]), y

    def step(key, state, y):
        return ParticleWalk(on(y), 0.5 * jnp.eye(2), jnp.zeros(()), 16).step(key, state)[0]

    assert joint_distribution_test(draw_joint, step, replications=2000).passed
