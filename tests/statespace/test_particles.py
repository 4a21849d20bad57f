"""Every particle method against the Kalman answer, on a linear model."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats

import svjax
from svjax import statespace as ss
from svjax.runtime.precision import make_key
from svjax_kernels.random import normal, uniform

PHI, WIDE = 0.7, 1.4
LINEAR = ss.LinearGaussian(design=1, transition=PHI, observation_cov=1, state_cov=1, initial_cov=1)
MODEL = ss.Nonlinear(
    initial=lambda key, phi, n: normal(key, (n,)),
    transition=lambda key, phi, old, t: phi * old + normal(key, old.shape),
    log_observation=lambda phi, y, state, t: norm.logpdf(y, state),
    log_transition=lambda phi, new, old, t: norm.logpdf(new, phi * old),
    look_ahead=lambda phi, old, t: phi * old,
    cdf=lambda phi, y, state, t: norm.cdf(y, state),
    params=PHI,
)
WIDER = ss.Proposal(
    lambda key, phi, old, given, t: phi * old + WIDE * normal(key, old.shape),
    lambda phi, new, old, given, t: norm.logpdf(new, phi * old, WIDE),
)
PEAK = -0.5 * np.log(2 * np.pi)
Y = np.array([0.3, -0.8, 1.1, np.nan, 0.2, 1.4, 0.6, -0.5])
RUNS, METHODS = 60, ("resampling", "rejection", "metropolis")


def many_runs(function, **options):
    keys = jax.random.split(make_key(0), RUNS)
    return jax.device_get(
        jax.jit(lambda: jax.lax.map(lambda key: function(MODEL, Y, seed=key, **options), keys))()
    )


def assert_unbiased(estimates, truth):
    assert np.all(
        np.abs(estimates.mean(axis=0) - truth) < 4.5 * estimates.std(axis=0) / np.sqrt(RUNS) + 1e-12
    )


def assert_converged(stored, exact):
    assert_unbiased(stored["mean"], exact.mean[:, 0])
    assert_unbiased(stored["variance"] + (stored["mean"] - exact.mean[:, 0]) ** 2, exact.cov[:, 0, 0])
    assert stored["mean"].std(axis=0).max() < 0.12


def bound(method, value):
    return {
        "method": method,
        "log_bound": (lambda phi, y, t: jnp.asarray(value)) if method == "rejection" else None,
    }


FILTERS = {
    **{f"transition-{method}": bound(method, PEAK) for method in METHODS},
    **{f"proposal-{method}": {"proposal": WIDER, **bound(method, PEAK + np.log(WIDE))} for method in METHODS},
    "auxiliary": {"auxiliary": True},
}
QUICK = ("transition-rejection", "proposal-metropolis", "auxiliary")


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in FILTERS]
)
def test_filters_converge_with_an_unbiased_likelihood(name):
    runs, exact = many_runs(ss.particle_filter, particles=1000, **FILTERS[name]), ss.kalman_filter(LINEAR, Y)
    assert_converged(runs.stored, exact.filtered)
    assert_unbiased(np.exp(runs.log_likelihood - exact.log_likelihood), 1)
    places, seen = (
        stats.norm.cdf(Y, exact.forecast.mean[:, 0], np.sqrt(exact.forecast.cov[:, 0, 0])),
        ~np.isnan(Y),
    )
    assert_unbiased(runs.predictive_cdf[:, seen], places[seen])


@pytest.mark.usefixtures("x64")
def test_the_likelihood_is_unbiased_even_with_five_particles():
    run = jax.jit(
        jax.vmap(lambda key: ss.particle_filter(MODEL, Y, particles=5, store=None, seed=key).log_likelihood)
    )
    ratios = np.exp(run(jax.random.split(make_key(1), 100_000)) - ss.kalman_log_likelihood(LINEAR, Y))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios)) < 0.03


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("source", "method"),
    [
        pytest.param(source, method, marks=[] if i == j == 0 else [pytest.mark.slow])
        for i, source in enumerate(("prediction", "filter", "proposal"))
        for j, method in enumerate(METHODS)
    ],
)
def test_smoothers_converge(source, method):
    # A missing day's observation has a log density of zero, which the bound must cover too.
    peak = {"filter": PEAK, "prediction": PEAK, "proposal": PEAK + np.log(WIDE)}[source]
    options = {"source": source, "proposal": WIDER if source == "proposal" else None, **bound(method, peak)}
    assert_converged(
        many_runs(ss.particle_smoother, particles=1000, **options).stored, ss.kalman_smoother(LINEAR, Y)
    )


def test_the_self_organising_filter_finds_the_posterior():
    y, phis = LINEAR.simulate(60, seed=3)[1][:, 0], np.linspace(0.01, 0.99, 50)
    weights = np.exp([ss.kalman_log_likelihood(replace(LINEAR, transition=phi), y) for phi in phis])
    mean = np.average(phis, weights=weights)
    runs = [ss.self_organising_filter(MODEL, y, lambda key, n: uniform(key, (n,)), particles=50_000)]
    # Some hundreds of distinct values survive, so the error is under a twentieth of a posterior sd.
    assert abs(runs[0].stored["mean"]["params"][-1] - mean) < 0.2 * np.sqrt(
        np.average((phis - mean) ** 2, weights=weights)
    )


def test_a_collapse_is_reported_with_its_date():
    y = pd.Series(np.where(np.arange(8) == 5, 60.0, Y), pd.date_range("2020-03-01", periods=8))
    with pytest.warns(svjax.FitWarning, match="collapsed at 2020-03-06"):
        result = ss.particle_filter(MODEL, y)
    assert np.isfinite(result.log_likelihood) and result.stored["mean"].index.equals(y.index)


def test_a_filter_that_stores_no_history_needs_no_memory_for_it():
    def scratch_bytes(days):
        run = jax.jit(lambda y: ss.particle_filter(MODEL, y, particles=5000, store=None).log_likelihood)
        return run.lower(jnp.zeros(days)).compile().memory_analysis().temp_size_in_bytes

    assert scratch_bytes(10_100) - scratch_bytes(100) <= 3 * 4 * 10_000


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MODEL, {"method": "rejection"}, "needs log_bound"),
        (MODEL, bound("rejection", -3.0), "log_bound is no bound"),
        (replace(MODEL, log_transition=None), {"proposal": WIDER}, "needs the model's log_transition"),
        (replace(MODEL, initial=lambda key, phi, n: jnp.zeros(3)), {}, "initial must give 1000"),
        (
            replace(MODEL, log_observation=lambda *_: jnp.zeros(())),
            {},
            "log_observation must give one number",
        ),
    ],
)
def test_bad_models_are_named(model, options, message):
    with pytest.raises(svjax.InputError, match=message):
        ss.particle_filter(model, Y, **options)


def slopes(model, y, **options):
    def estimate(phi, key):
        return ss.particle_filter(
            replace(model, params=phi), y, seed=key, store=None, **options
        ).log_likelihood

    return jax.vmap(jax.grad(estimate), (None, 0))(PHI, jax.random.split(make_key(0), RUNS))


@pytest.mark.parametrize("options", [{}, {"auxiliary": True}, {"proposal": WIDER}])
def test_the_gradient_is_the_kalman_filters(options, x64):
    def exact(phi):
        linear = ss.LinearGaussian(design=1, transition=phi, observation_cov=1, state_cov=1, initial_cov=1)
        return ss.kalman_log_likelihood(linear, y)

    y = np.r_[Y, 2 * np.sin(np.arange(20) / 4)]
    assert_unbiased(slopes(MODEL, y, **options), jax.grad(exact)(PHI))


@pytest.mark.slow
def test_a_gradient_that_cannot_be_consistent_is_refused(x64):
    switching = replace(
        MODEL, transition=lambda key, phi, old, t: 1.0 * jax.random.bernoulli(key, phi, old.shape)
    )
    with pytest.raises(svjax.InputError, match="comparison or a rounding"):
        slopes(switching, Y)
    with pytest.raises(svjax.InputError, match="method='metropolis' has no consistent gradient"):
        slopes(MODEL, Y, method="metropolis")
    with pytest.raises(svjax.InputError, match="smoother has no consistent gradient"):
        jax.grad(lambda phi: ss.particle_smoother(replace(MODEL, params=phi), Y).stored["mean"][0])(PHI)
    # Jumps whose chance is a constant do no harm.
    fixed = replace(
        MODEL, transition=lambda key, phi, old, t: phi * old + jax.random.bernoulli(key, 0.3, old.shape)
    )
    assert np.isfinite(slopes(fixed, Y)).all()
