import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from svjax.runtime.precision import make_key
from svjax_kernels import random
from svjax_kernels.elementary import log

pytestmark = pytest.mark.usefixtures("x64")


def test_log_matches_numpy_to_rounding():
    x = np.r_[np.logspace(-300, 300, 20001), np.linspace(0.5, 2, 20001), 1 + np.logspace(-15, -1, 50)]
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)
    np.testing.assert_array_equal(log(jnp.array([0, -1, np.inf, np.nan])), [-np.inf, np.nan, np.inf, np.nan])
    assert jax.grad(log)(jnp.array(4.0)) == 0.25


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (random.uniform, stats.uniform()),
        (random.normal, stats.norm()),
        (lambda key, shape: random.gamma(key, jnp.array(1.2), shape), stats.gamma(1.2)),
    ],
)
def test_draws_follow_their_law_and_are_independent(draw, law):
    table = jax.jit(jax.vmap(lambda key: draw(key, (2000,))))
    draws = np.array([table(jax.random.split(make_key(seed), 3000)) for seed in range(5)])
    assert stats.binomtest(int((draws > law.isf(1e-4)).sum()), draws.size, 1e-4).pvalue > 1e-3
    places = law.cdf(draws[1])
    assert stats.kstest(places.ravel(), "uniform").pvalue > 1e-3
    for first, second in ((places[:, 1:], places[:, :-1]), (places[1:], places[:-1])):
        cells = np.histogram2d(first.ravel(), second.ravel(), 30, [[0, 1], [0, 1]])[0]
        assert stats.chi2_contingency(cells).pvalue > 1e-3


def test_normal_draws_that_share_a_radius_are_independent():
    draws = jax.vmap(lambda key: random.normal(key, (301,)))(jax.random.split(make_key(0), 2000))
    first, second = (stats.norm.cdf(part).ravel() for part in (draws[:, :150], draws[:, 151:]))
    assert stats.chisquare(np.histogram2d(first, second, 30, [[0, 1], [0, 1]])[0].ravel()).pvalue > 1e-3


def test_a_key_made_on_the_host_is_the_one_jax_would_make(x64):
    for seed in (0, 7, 2**63 - 1):
        assert make_key(seed) == jax.random.key(seed, impl=random.SPLITMIX)
