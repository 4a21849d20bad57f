import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats
from statsmodels.tsa.stattools import acf

import svjax
from svjax import diagnostics as d


def ar1(a, chains=4, draws=1000, seed=0):
    noise = np.random.default_rng(seed).normal(size=(chains, draws + 500))
    return signal.lfilter([1], [1, -a], noise)[:, 500:]


@pytest.mark.parametrize(
    "draws",
    [
        ar1(0.9),
        ar1(-0.5),
        ar1(0.3, 2, 101),
        ar1(0.5) + np.arange(4)[:, None],
        np.round(np.exp(ar1(0.5))),
        ar1(0, 3, 9),
    ],
)
def test_rank_diagnostics_match_arviz(draws):
    assert d.r_hat(draws) == pytest.approx(arviz.rhat(draws))
    assert d.gelman_rubin(draws) == pytest.approx(arviz.rhat(draws, method="identity"))
    assert d.ess_bulk(draws) == pytest.approx(arviz.ess(draws, method="bulk"))
    assert d.ess_tail(draws) == pytest.approx(arviz.ess(draws, method="tail", prob=(0.05, 0.95)))
    assert d.mcse(draws) == pytest.approx(arviz.mcse(draws, method="mean"))


@pytest.mark.parametrize("window", ["parzen", "daniell"])
@pytest.mark.parametrize("a", [-0.5, 0, 0.5, 0.95])
def test_spectral_estimates_match_an_autoregression(a, window):
    draws = ar1(a, 4, 200_000)
    assert d.inefficiency_factor(draws, window=window) == pytest.approx((1 + a) / (1 - a), rel=0.08)
    assert d.numerical_standard_error(draws, window=window) == pytest.approx(
        1 / (1 - a) / draws.size**0.5, rel=0.04
    )


def test_autocorrelation_matches_statsmodels():
    np.testing.assert_allclose(d.autocorrelation(ar1(0.7)[0], 20), acf(ar1(0.7)[0], nlags=20), atol=1e-12)


def test_geweke_has_its_size_and_sees_a_drift():
    scores = [d.geweke(chain).z for chain in ar1(0.5, 300, 10_000)]
    assert stats.kstest(scores, "norm").pvalue > 1e-3
    assert d.geweke(ar1(0.5) + np.linspace(1, 0, 1000)).p_value < 1e-4


@pytest.mark.parametrize(
    ("a", "chains", "draws"), [(0.9, 4, 1000), (-0.5, 4, 1000), (0.8, 64, 100), (0.8, 4, 250)]
)
def test_diagnostics_have_their_sizes_on_several_and_on_short_chains(a, chains, draws):
    runs = ar1(a, 600 * chains, draws + 100)[:, 100:].reshape(600, chains, draws)
    rejected = np.mean([d.geweke(run).p_value < 0.05 for run in runs])
    assert abs(rejected - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 600)
    assert np.mean([d.inefficiency_factor(run) for run in runs]) == pytest.approx((1 + a) / (1 - a), rel=0.05)


def test_geweke_sees_drifts_that_cancel():
    assert d.geweke(ar1(0.5) + np.outer([1, -1, 1, -1], np.arange(1000) < 100)).p_value < 1e-6


def test_raftery_lewis():
    independent = d.raftery_lewis(ar1(0, 1, 100_000))
    assert (
        independent.minimum == 3746
        and independent.thin == 1
        and independent.dependence == pytest.approx(1, abs=0.05)
    )
    slow = d.raftery_lewis(ar1(0.9, 1, 200_000))
    shares = (ar1(0.9, 400, slow.total, seed=1) <= stats.norm(0, (1 - 0.81) ** -0.5).ppf(0.025)).mean(axis=1)
    assert np.mean(np.abs(shares - 0.025) < 0.005) == pytest.approx(0.95, abs=0.045)
    with pytest.raises(svjax.InputError, match="3,746"):
        d.raftery_lewis(ar1(0, 1, 1000))


def test_intervals_of_a_skewed_law():
    draws = stats.expon.ppf(np.linspace(0, 1, 100_001)[1:-1])
    assert d.credible_interval(draws, 0.9) == pytest.approx(stats.expon.ppf([0.05, 0.95]), abs=1e-3)
    assert d.highest_density_interval(draws, 0.9) == pytest.approx((0, np.log(10)), abs=1e-3)


ON_DRAWS = [name for name in d.__all__ if name not in ("joint_distribution_test", "nested_r_hat")]


@pytest.mark.parametrize("name", ON_DRAWS)
def test_odd_chains_get_an_answer_or_a_message(name):
    function = getattr(d, name)
    if name == "gelman_rubin":
        with pytest.raises(svjax.InputError, match="2 chains"):
            function(ar1(0.5, 1))
    else:
        assert np.isfinite(function(ar1(0.5, 1, 5000)[0])).all()
    if name == "raftery_lewis":
        with pytest.raises(svjax.InputError, match="constant"):
            function(np.full((2, 5000), 0.1))
    else:
        expected = (
            0.1 if "interval" in name else 0 if name in ("mcse", "numerical_standard_error") else np.nan
        )
        np.testing.assert_equal(np.asarray(function(np.full((2, 500), 0.1))), expected)
    if "interval" not in name:
        with pytest.raises(svjax.InputError, match="too short"):
            function([[0.0], [1.0]])
    for bad in (np.zeros((2, 9, 2)), [np.nan] * 200):
        with pytest.raises(svjax.InputError):
            function(bad)


def test_joint_distribution_test_on_a_conjugate_normal():
    def draw_joint(key):
        mean, noise = jax.random.normal(key, (2,))
        return mean, mean + noise

    def check(variance):
        return d.joint_distribution_test(
            draw_joint,
            lambda key, mean, y: y / 2 + jnp.sqrt(variance) * jax.random.normal(key),
            redraw_data=lambda key, mean, y: mean + jax.random.normal(key),
        )

    assert check(0.5).passed and not check(0.65).passed
    with pytest.raises(svjax.InputError, match="ever moved"):
        d.joint_distribution_test(draw_joint, lambda key, mean, y: mean)


def test_nested_r_hat_matches_its_expectation_and_sees_a_shared_start():
    draws = np.random.default_rng(0).normal(size=(6400, 1))
    # With one draw a chain, its square less one is a chi-square over its degrees of freedom, over the size.
    assert abs(32 * (d.nested_r_hat(draws, 200) ** 2 - 1) - 1) < 4 * np.sqrt(2 / 199)
    labels = np.arange(6400) // 400
    stuck = draws + 0.2 * labels[:, None]
    assert d.nested_r_hat(stuck, labels) > 1.2 > 1.01 > d.nested_r_hat(stuck, 16)
    assert np.isnan(d.nested_r_hat(np.ones((8, 2)), 2))
    with pytest.raises(svjax.InputError, match="equal size"):
        d.nested_r_hat(draws[:7], 2)


def test_geweke_keeps_its_size_when_a_chain_lingers_in_a_heavy_tail():
    """As mu does while phi is near 1."""
    runs = np.exp(ar1(0.95, 1600, 1000) / ar1(0.95, 1600, 1000).std()) * np.random.default_rng(5).normal(
        size=(1600, 1000)
    )
    rejected = np.mean([d.geweke(run).p_value < 0.01 for run in runs.reshape(400, 4, 1000)])
    assert rejected < 0.01 + 3 * np.sqrt(0.01 / 400)
