import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import svjax
from svjax import statespace as ss
from svjax.runtime.precision import make_key
from svjax_kernels.filters import two_regimes


def enumerate_paths(log_densities, transition, initial):
    days, regimes = log_densities.shape
    paths, steps = np.array(list(itertools.product(range(regimes), repeat=days))), np.arange(1, days)
    moves = np.broadcast_to(transition, (days, regimes, regimes))[steps, paths[:, :-1], paths[:, 1:]]
    densities = np.exp(np.nan_to_num(log_densities)[np.arange(days), paths].sum(axis=1))
    joint = initial[paths[:, 0]] * moves.prod(axis=1) * densities
    return joint, np.einsum("p,ptr->tr", joint / joint.sum(), np.eye(regimes)[paths])


def assert_draws_follow(paths, joint, regimes):
    counts = np.bincount(
        np.asarray(paths, int) @ regimes ** np.arange(paths.shape[1])[::-1], minlength=len(joint)
    )
    expected = len(paths) * joint / joint.sum()
    common = expected > 8
    cells = [np.r_[part[common], part[~common].sum() + 1e-9] for part in (counts, expected)]
    assert stats.chisquare(*cells).pvalue > 1e-3


@pytest.mark.parametrize("shape", [(3,), (6, 3)], ids=["constant", "time-varying"])
def test_filter_smoother_and_draws_match_enumeration(shape):
    generator = np.random.default_rng(0)
    case = (
        generator.normal(size=(6, 3)),
        generator.dirichlet(np.ones(3), shape),
        generator.dirichlet(np.ones(3)),
    )
    case[0][2] = np.nan
    (joint, smoothed), result = enumerate_paths(*case), ss.hamilton_filter(*case)
    assert result.log_likelihood == pytest.approx(np.log(joint.sum()), abs=1e-12)
    early = case[0][:4], case[1][:4], case[2]
    np.testing.assert_allclose(result.filtered[3], enumerate_paths(*early)[1][-1], atol=1e-12)
    np.testing.assert_allclose(ss.kim_smoother(*case), smoothed, atol=1e-12)
    assert_draws_follow(ss.sample_regimes(*case, draws=40_000), joint, 3)


@pytest.mark.usefixtures("x64")
def test_the_two_regime_recursion_matches_enumeration():
    densities, params = (
        np.random.default_rng(1).normal(size=(7, 2)),
        {"p00": jnp.array(0.8), "p11": jnp.array(0.6)},
    )
    joint, smoothed = enumerate_paths(densities, np.array([[0.8, 0.2], [0.4, 0.6]]), np.array([2, 1]) / 3)
    result = jax.jit(two_regimes.run_filter)(params, *densities.T)
    assert result.log_likelihood_terms.sum() == pytest.approx(np.log(joint.sum()), abs=1e-12)
    np.testing.assert_allclose(
        jax.jit(two_regimes.smooth)(params, result.filtered), smoothed[:, 1], atol=1e-12
    )
    draw = jax.jit(jax.vmap(lambda key: two_regimes.draw(key, params, result.filtered)))
    assert_draws_follow(draw(jax.random.split(make_key(0), 40_000)), joint, 2)


@pytest.mark.usefixtures("x64")
def test_a_regime_returns_from_any_improbability():
    densities, stay = np.array([[0, -5000.0], [-9000.0, 0]]), np.eye(2)
    assert ss.hamilton_filter(densities, stay, [0.5, 0.5]).log_likelihood == pytest.approx(np.log(0.5) - 5000)
    slopes = jax.jit(jax.grad(lambda d: ss.hamilton_filter(d, stay, [0.5, 0.5]).log_likelihood))(densities)
    np.testing.assert_allclose([slopes, ss.kim_smoother(densities, stay, [0.5, 0.5])], [[[0, 1], [0, 1]]] * 2)


@pytest.mark.parametrize(
    ("transition", "initial", "message"),
    [
        ([[0.9, 0.2], [0.5, 0.5]], None, "each row of transition must sum to one, not 1.1"),
        ([[1.1, -0.1], [0.5, 0.5]], None, "transition must hold probabilities"),
        (np.eye(3), None, "transition has shape"),
        (np.eye(2), None, "give initial"),
        (np.eye(2), [0.5, 0.4], "initial must sum to one"),
    ],
)
def test_bad_probabilities_are_named(transition, initial, message):
    with pytest.raises(svjax.InputError, match=message):
        ss.hamilton_filter(np.zeros((5, 2)), transition, initial)
