"""Mistakes in a user's function that one point would hide."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import svjax
from svjax import statespace
from svjax.models.preparation import prepare_data
from svjax.priors import Normal
from tests.scale.common import quietly

X, Y = np.random.default_rng(0).normal(size=(2, 50))


def custom(function, volatilities=0, **options):
    return svjax.Custom(function, parameters={"b": Normal(0, 2)}, volatilities=volatilities, **options)


@pytest.mark.parametrize(
    "mean",
    [lambda b, lag: b * lag, lambda b, lag: b**3 * jnp.abs(lag), lambda b, lag: jnp.maximum(b - 1, 0) * lag],
)
def test_a_gap_in_a_lag_is_refused_though_its_coefficient_starts_at_zero(mean):
    model = custom(lambda p, y, h: norm.logpdf(y, mean(p["b"], jnp.r_[0, y[:-1]])))
    with pytest.raises(svjax.InputError, match="term at 6 depends on one"):
        svjax.fit(model, np.where(np.arange(50) == 5, np.nan, Y))


def test_other_code_is_refused_by_a_checkpoint_and_a_saved_fit(tmp_path):
    def regression(x):
        return lambda p, y, h: norm.logpdf(y, p["b"] * x)

    run = {"warmup": 25, "draws": 25, "checkpoint": tmp_path / "run"}
    quietly(svjax.fit, custom(regression(X)), Y, **run).save(tmp_path / "fit.nc")
    with pytest.raises(svjax.InputError, match="other code"):
        svjax.fit(custom(regression(-X)), Y, **run)
    with pytest.raises(svjax.InputError, match="not the one that was fitted"):
        svjax.load(tmp_path / "fit.nc", log_likelihood=regression(-X))
    assert svjax.load(tmp_path / "fit.nc", log_likelihood=regression(X.copy())).shape == (4, 25)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p, y, h: norm.logpdf(y, p["b"], jnp.exp(h / 2)).sum(axis=1), "every other day"),
        (lambda p, y, h: norm.logpdf(y, p["b"], jnp.exp(h / 2))[0], "every other day"),
        (lambda p, y, h: norm.logpdf(y[:, None], p["b"] * X).mean(axis=1), "every other day"),
        (lambda p, y, h: norm.logpdf(y, p["b"], jnp.exp(h[:, 1] / 2)), "past the end"),
        (
            lambda p, y, h: norm.logpdf(y, p["b"] * jnp.asarray(X)[jnp.arange(50) + 1]),
            "past the end.* for 49",
        ),
        (
            lambda p, y, h: jax.lax.map(lambda t: norm.logpdf(y[t + 1], p["b"]), jnp.arange(50)),
            "past the end",
        ),
    ],
)
def test_wrong_shapes_and_indices_are_refused(function, message):
    with pytest.raises(svjax.InputError, match=message):
        svjax.fit(custom(function, 1), Y)


@pytest.mark.parametrize(
    "function",
    [
        lambda p, y, h: norm.logpdf(y, (p["b"] * np.tri(50, k=-1) * y).sum(axis=1)),
        lambda p, y, h: norm.logpdf(y, jnp.where(jnp.arange(50) < 49, p["b"] * y[jnp.arange(50) + 1], 0)),
        lambda p, y, h: norm.logpdf(y, p["b"] * y.at[jnp.arange(50) + 1].get(mode="clip")),
    ],
)
def test_a_matrix_of_lags_and_an_index_that_is_guarded_are_no_mistakes(function):
    assert np.isfinite(prepare_data(custom(function), Y).code_fingerprint).all()


@pytest.mark.parametrize(
    "run", [statespace.particle_filter, pytest.param(statespace.particle_smoother, marks=pytest.mark.slow)]
)
def test_a_filter_follows_what_its_functions_now_read(run):
    settings = {}
    model = statespace.Nonlinear(
        initial=lambda key, params, n: jnp.zeros(n),
        transition=lambda key, params, x, t: jax.random.normal(key, x.shape),
        log_observation=lambda params, y, x, t: norm.logpdf(y, 0 * x, settings["sd"]),
        log_transition=lambda params, new, old, t: norm.logpdf(new),
    )
    for settings["sd"] in (1.0, 2.0, np.array([3.0])):
        assert run(replace(model), Y, particles=20).log_likelihood == pytest.approx(
            norm.logpdf(Y, 0, settings["sd"]).sum()
        )
