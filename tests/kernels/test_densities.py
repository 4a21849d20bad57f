import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import svjax
from svjax.data.series import Data
from svjax.models.starts import starting_values
from svjax.runtime.precision import make_key
from svjax_kernels.densities.errors import ERROR_LAWS

pytestmark = pytest.mark.usefixtures("x64")


def unit_ged(lam):
    return stats.gennorm(2 / (1 + lam), scale=1 / stats.gennorm(2 / (1 + lam)).std())


@pytest.mark.parametrize(
    ("name", "params", "reference"),
    [
        ("normal", {}, stats.norm()),
        ("t", {"nu": 5.0}, stats.t(5, scale=np.sqrt(3 / 5))),
        ("ged", {"lam": 0.6}, unit_ged(0.6)),
        ("ged", {"lam": -0.7}, unit_ged(-0.7)),
    ],
)
def test_error_laws_match_scipy(name, params, reference):
    process, x, params = ERROR_LAWS[name], jnp.linspace(-3, 3, 13), jax.tree.map(jnp.asarray, params)
    np.testing.assert_allclose(process.log_density(params, x), reference.logpdf(x), rtol=1e-10)
    np.testing.assert_allclose(process.cdf(params, x), reference.cdf(x), atol=1e-10)
    assert (
        stats.kstest(np.asarray(process.sample(make_key(0), params, (50_000,))[0]), reference.cdf).pvalue
        > 1e-3
    )


def test_leverage_joint_density_matches_its_definition():
    y, x = np.random.default_rng(0).normal(size=(2, 12))
    y[4] = np.nan
    mu, phi, sigma, rho = 0.3, 0.9, 0.4, -0.6
    expected = stats.norm(0, sigma / np.sqrt(1 - phi**2)).logpdf(x[0]) + np.nansum(
        stats.norm(0, np.exp((mu + x) / 2)).logpdf(y)
    )
    for t in range(11):
        shock, share = (0, 1) if t == 4 else (y[t] * np.exp(-(mu + x[t]) / 2), 1 - rho**2)
        expected += stats.norm(phi * x[t] + sigma * rho * shock, sigma * np.sqrt(share)).logpdf(x[t + 1])
    target = svjax.SV(leverage=True).target(Data(pd.Series(y)), 12)
    params = jax.tree.map(jnp.asarray, {"mu": mu, "phi": phi, "sigma": sigma, "rho": rho})
    assert target.process.log_joint_terms(params, target.series, (jnp.asarray(x),)).sum() == pytest.approx(
        expected, rel=1e-12
    )


@pytest.mark.parametrize("errors", ERROR_LAWS)
def test_gradients_are_finite_on_missing_and_zero_days(errors):
    model, data = svjax.SV(errors=errors), Data(pd.Series([np.nan, 1, 0, -2, np.nan, 0, 0.5, np.nan]))
    target = model.target(data, 8)
    gradient = jax.jit(jax.grad(lambda *args: target.process.log_joint_terms(*args).sum(), (0, 2)))(
        starting_values(model, data), target.series, (jnp.zeros(8),)
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
