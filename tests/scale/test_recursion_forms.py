"""Each recursion's form for an accelerator gives the same numbers as its form for a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from svjax import statespace as ss
from svjax.families.sv import superposition as block_tridiagonal
from svjax.runtime.precision import settings
from svjax_kernels.densities.series import Mean, Series
from svjax_kernels.filters import hamilton, kalman, kalman_smoothers, scalar_kalman, two_regimes
from svjax_kernels.linalg import recurrences
from svjax_kernels.linalg.recursion import recursion
from tests.statespace.test_kalman import random_case

slow = pytest.mark.slow
DAYS = 7
LONG = 139  # blocks of blocks, with a ragged end


def assert_forms_agree(function, *args):
    """In value and in gradient."""

    def total(*args):
        values = jax.tree.leaves(function(*args))
        return sum(jnp.sum(jnp.sin(jnp.where(jnp.isfinite(v), v, 0))) for v in values), values

    results = []
    for is_associative in (False, True):
        with settings(True, is_associative):
            both = jax.jit(jax.value_and_grad(total, tuple(range(len(args))), has_aux=True))
            results.append(jax.tree.leaves(jax.device_get(both(*args))))
    for first, second in zip(*results, strict=True):
        assert not np.isnan(first).any()
        np.testing.assert_allclose(second, first, rtol=1e-8, atol=1e-9)


def block_path(a, b, c):
    path = block_tridiagonal.factorise((3 + a, b, 4 + c), ((a, b), (c, a * b)), (b, c))
    return path.transport((c, a)), path.log_determinants(), path.variance_of_sum()


RECURSIONS = {
    "linear": lambda a, b, c: [recurrences.linear_recurrence(a, b, reverse=back) for back in (False, True)],
    "carried": lambda a, b, c: recurrences.carried_recurrence(a, b),
    "pivots": lambda a, b, c: recurrences.inverse_pivots(2 + a, b),
    "riccati": lambda a, b, c: scalar_kalman.gains(a[0], a, b, c).variance,
    "two regimes": lambda a, b, c: two_regimes.run_filter({"p00": c[0], "p11": c[1]}, -300 * a, -3 * b),
    "blocks": block_path,
    "arma": lambda a, b, c: Mean(ar=2, ma=1).errors(
        {"ar": a[:2] / 2, "ma": c[:1]}, Series(b, 1.0 * (c > 0.1), a, a)
    ),
    "nonlinear": lambda a, b, c: recursion(lambda x, day, p: (jnp.sin(p * x[0] + day),), (c[0],), a, b[0]),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[slow] * (n in ("blocks", "arma", "two regimes"))) for n in RECURSIONS]
)
def test_associative_recurrences_equal_the_scans(name):
    assert_forms_agree(RECURSIONS[name], *np.random.default_rng(0).random((3, LONG)))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[slow] * (n not in ("linear", "pivots"))) for n in RECURSIONS]
)
def test_a_tpus_recurrences_equal_the_scans(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    # JAX keeps its traces by shape, so this length is one that no other test has.
    assert_forms_agree(RECURSIONS[name], *np.random.default_rng(0).random((3, LONG + 2)))


@pytest.mark.parametrize("lags", [0, pytest.param(1, marks=slow)])
def test_the_associative_hamilton_filter_equals_the_scan(lags):
    generator, shape = np.random.default_rng(0), (3 - lags,) * (lags + 1)
    transition = generator.dirichlet(np.ones(shape[0]), (DAYS, shape[0]))
    transition[:, 0] = np.eye(shape[0])[0]
    densities = -900 * generator.random((DAYS, *shape)) ** 9

    def smoothed(densities, transition, first):
        run = hamilton.run_filter(densities, transition, first)
        return run, hamilton.smooth(run.log_filtered, transition)

    assert_forms_agree(smoothed, densities, transition, np.full(shape, 1 / np.prod(shape)))


def random_model(parts):
    _, start, y = random_case(0)
    return ss.kalman_filter(ss.LinearGaussian(**parts, **start), y)


def local_level(gap):
    y = np.r_[[np.nan] * gap, np.random.default_rng(0).normal(size=10)]
    return lambda v: ss.kalman_log_likelihood(
        ss.LinearGaussian(design=1.0, transition=1.0, observation_cov=v[0], state_cov=v[1], start="diffuse"),
        y,
    )


@slow
@pytest.mark.parametrize(
    ("function", "argument"),
    [
        (local_level(1), np.array([0.5, 0.2])),
        # still diffuse after the opening days
        (local_level(9), np.array([0.5, 0.2])),
        (random_model, random_case(0)[0]),
    ],
    ids=["diffuse", "late start", "random"],
)
def test_the_associative_kalman_filter_equals_the_scan(function, argument):
    assert_forms_agree(function, argument)


@slow
def test_the_smoothers_and_the_draws_are_the_same_at_once():
    """With a diffuse start, two series and gaps."""
    generator = np.random.default_rng(0)
    y = np.where(generator.random((14, 2)) < 0.2, np.nan, generator.normal(size=(14, 2)))
    matrices = kalman.Matrices(
        np.array([[1, 0.3], [0.5, 0.15]]),
        np.zeros(2),
        np.eye(2),
        np.array([[1.0, 1], [0, 1]]),
        np.ones(2),
        np.eye(2),
    )
    system, logs = (
        kalman.System(matrices, kalman.Belief(np.zeros(2), np.zeros((2, 2)), np.eye(2))),
        -generator.random((14, 3)),
    )

    def results(system, y):
        regimes = hamilton.draw_regimes(key := jax.random.key(0), jnp.asarray(logs), jnp.eye(3) / 2 + 1 / 6)
        return kalman_smoothers.fixed_interval(system, y), kalman_smoothers.simulate(key, system, 14), regimes

    found = []
    for is_associative in (False, True):
        with settings(True, is_associative):
            found.append(jax.tree.leaves(jax.device_get(jax.jit(results)(system, y))))
    for first, second in zip(*found, strict=True):
        np.testing.assert_allclose(second, first, atol=1e-8)
