"""The SV step inside a user's Gibbs sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import svjax
from svjax.diagnostics import ess_bulk, joint_distribution_test
from svjax.priors import Beta, Gamma, Normal
from tests.agreement import mcse

DAYS = 20
X = np.random.default_rng(0).normal(size=DAYS)
PRIORS = {"mu": Normal(0.5, 0.7), "phi": Beta(10, 2), "sigma": Gamma(6, 12)}


def draw_slope(key, x, y, h):
    """Under a N(0, 1) prior."""
    precision = 1 + jnp.sum(x**2 * jnp.exp(-h))
    return jnp.sum(x * y * jnp.exp(-h)) / precision + jax.random.normal(key) / jnp.sqrt(precision)


def regression_test(residuals_of, **options):
    init, step = svjax.pure.sv_step(svjax.SV(priors=PRIORS))
    template = init(np.random.default_rng(1).normal(size=DAYS))

    def redraw(key, state, _):
        return state["slope"] * X + jnp.exp(state["h"] / 2) * jax.random.normal(key, (DAYS,))

    def draw_joint(key):
        keys = jax.random.split(key, 6)
        mu, phi = 0.5 + 0.7 * jax.random.normal(keys[0]), 2 * jax.random.beta(keys[1], 10, 2) - 1
        sigma, shocks = jax.random.gamma(keys[2], 6) / 12, jax.random.normal(keys[3], (DAYS,))
        first = sigma * shocks[0] / jnp.sqrt(1 - phi**2)
        rest = jax.lax.scan(lambda x, shock: (phi * x + sigma * shock,) * 2, first, shocks[1:])[1]
        params = {"mu": mu, "phi": phi, "sigma": sigma}
        state = {"slope": jax.random.normal(keys[4]), "h": mu + jnp.append(first, rest), "params": params}
        return state, redraw(keys[5], state, None)

    def sweep(key, state, y):
        slope_key, key = jax.random.split(key)
        slope = draw_slope(slope_key, X, y, state["h"])
        moved = step(key, template._replace(h=state["h"], params=state["params"]), residuals_of(y, slope))
        return {"slope": slope, "h": moved.h, "params": moved.params}

    return joint_distribution_test(draw_joint, sweep, redraw_data=redraw, **options)


@pytest.mark.slow
def test_it_passes_the_joint_distribution_test_inside_a_regression(x64):
    result = regression_test(lambda y, slope: y - slope * X, replications=3000, sweeps=6)
    assert result.passed and result.table["moved"].min() > 0.99


@pytest.mark.slow
def test_a_sweep_with_the_wrong_residuals_fails_that_test(x64):
    assert not regression_test(lambda y, slope: y - 0.5 * slope * X, replications=3000, sweeps=6).passed


def chain(model, first, y, sweeps=1200):
    init, step = svjax.pure.sv_step(model)

    def sweep(state, key):
        state = step(key, state, y)
        return state, {**state.params, "last": state.h[-1]}

    return jax.device_get(jax.lax.scan(sweep, init(first), jax.random.split(jax.random.key(0), sweeps))[1])


def assert_same(draws, fit):
    for name, theirs in fit.draws.items():
        ours = draws[name][None, 200:].astype(float)
        assert ess_bulk(ours) > 300 and abs(ours.mean() - theirs.mean()) < 4.5 * np.hypot(
            mcse(ours), mcse(theirs)
        )


@pytest.mark.slow
def test_in_single_precision_it_finds_the_posterior_from_residuals_unlike_the_first(returns):
    model, y = svjax.SV(priors="stochvol"), returns.to_numpy()
    draws = chain(model, 30 * np.random.default_rng(0).normal(size=len(y)), y)
    assert draws["mu"].dtype == np.float32
    assert_same(draws, svjax.fit(model, y))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"leverage": True}, {"errors": "t"}, {"dynamics": "random-walk"}, {"fixed": {"mu": 0.0}}],
    ids=str,
)
def test_each_model_that_it_takes_matches_a_fit(options, returns, x64):
    model, y = svjax.SV(**options), returns.to_numpy().copy()
    y[[3, 100]] = np.nan
    assert_same(chain(model, y, y, 3000), svjax.fit(model, y))


@pytest.mark.parametrize(
    "options", [{"jumps": True}, {"mean": "constant"}, {"errors": "t", "leverage": True}]
)
def test_what_it_cannot_take_is_named(options):
    with pytest.raises(svjax.InputError, match=list(options)[-1]):
        svjax.pure.sv_step(svjax.SV(**options))
