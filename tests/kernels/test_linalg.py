import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from svjax.families.sv.higher_orders import conjugate_gradient
from svjax_kernels.linalg.recurrences import carried_recurrence, inverse_pivots, linear_recurrence
from svjax_kernels.linalg.tridiagonal import factorise

pytestmark = pytest.mark.usefixtures("x64")
N = 11
LINK, DRIVE = np.random.default_rng(0).uniform(-1, 1, (2, N))


@pytest.mark.parametrize(
    ("solve", "off_diagonal"),
    [
        (linear_recurrence, np.diag(LINK[1:], -1)),
        (lambda a, b: linear_recurrence(a, b, reverse=True), np.diag(LINK[:-1], 1)),
        (carried_recurrence, np.diag(LINK[:-1], -1)),
    ],
)
def test_recurrences_solve_bidiagonal_systems(solve, off_diagonal):
    np.testing.assert_allclose(
        solve(LINK, DRIVE), np.linalg.solve(np.eye(N) - off_diagonal, DRIVE), rtol=1e-12
    )
    check_grads(jax.jit(solve), (LINK, DRIVE), order=1)


def test_pivots_have_first_and_second_derivatives():
    check_grads(jax.jit(inverse_pivots), (3 + DRIVE, LINK**2), order=2, modes=["rev"])


def test_gaussian_path_matches_dense_algebra():
    precision = np.diag(3 + DRIVE) - np.diag(LINK[:-1], 1) - np.diag(LINK[:-1], -1)
    covariance, path = (
        np.linalg.inv(precision),
        factorise(jnp.asarray(3 + DRIVE), jnp.asarray(LINK), jnp.asarray(DRIVE)),
    )
    root = jax.jacobian(path.transport)(jnp.zeros(N))
    np.testing.assert_allclose(path.mean(), covariance @ DRIVE, rtol=1e-12)
    np.testing.assert_allclose(path.marginal_variance(), np.diag(covariance), rtol=1e-12)
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-14)
    np.testing.assert_allclose(path.log_determinants().sum(), np.linalg.slogdet(root)[1], rtol=1e-12)


@pytest.mark.parametrize("steps", [4, 9])
def test_conjugate_gradients_solve_in_as_many_steps_as_unknowns_and_then_stay(steps):
    root = np.random.default_rng(0).normal(size=(4, 6))
    matrix = root @ root.T
    for vector in (root[:, 0], np.zeros(4)):
        found = conjugate_gradient(
            lambda x: matrix @ x, jnp.asarray(vector), lambda x: x / np.diag(matrix), steps
        )
        np.testing.assert_allclose(found, np.linalg.solve(matrix, vector), atol=1e-9)
