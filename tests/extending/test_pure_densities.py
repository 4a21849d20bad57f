import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import svjax
from svjax import pure

SV = {"mu": 0.1, "phi": 0.95, "sigma": 0.2}
GJR = {"omega": 0.05, "alpha": 0.03, "gamma": 0.1, "beta": 0.88}
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def y(returns):
    return np.where(np.arange(120) == 30, np.nan, returns.iloc[:120])


def test_the_centred_density_is_the_models(y, x64):
    target = pure.target(svjax.SV(fixed=SV), y, coordinates="centred")

    def plain(position):
        h = np.asarray(target.path(position))
        steps = stats.norm.logpdf(h[1:], 0.1 + 0.95 * (h[:-1] - 0.1), 0.2).sum()
        first = stats.norm.logpdf(h[0], 0.1, 0.2 / np.sqrt(1 - 0.95**2))
        return first + steps + np.nansum(stats.norm.logpdf(y, 0, np.exp(h / 2)))

    a, b = jax.vmap(target.initial_position)(jax.random.split(KEY))
    assert target.log_density(a) - target.log_density(b) == pytest.approx(plain(a) - plain(b), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("coordinates", ["centred", "non-centred"])
@pytest.mark.parametrize("model", [svjax.SV(leverage=True), svjax.UCSV()])
def test_coordinates_differ_by_their_jacobians(model, coordinates, y, x64):
    """So each gives the parameters and the paths one density."""

    def density(target):
        def point(position):
            return jnp.concatenate(
                [jnp.stack(list(target.parameters(position).values())), target.path(position).ravel()]
            )

        @jax.jit
        def at(key):
            position = target.initial_position(key)
            return point(position), target.log_density(position) - jnp.linalg.slogdet(
                jax.jacfwd(point)(position)
            )[1]

        return jax.vmap(at)(jax.random.split(KEY))

    (points, ours), (same, theirs) = (
        density(pure.target(model, y[:40], coordinates=c)) for c in (coordinates, "transport")
    )
    np.testing.assert_allclose(points, same, atol=1e-7)
    assert np.diff(ours) == pytest.approx(np.diff(theirs), abs=1e-6)


@pytest.mark.slow
def test_targets_are_made_and_used_under_jit_and_vmap(y):
    def slope(y):
        target = pure.target(svjax.GARCH(), y)
        return jax.grad(target.log_density)(jnp.zeros(target.size)), target.parameters(jnp.zeros(target.size))

    slopes, modes = jax.device_get(jax.jit(jax.vmap(slope))(jnp.stack([y, 10 * y])))
    assert slopes.dtype == jnp.float32
    assert np.abs(slopes).max() < 0.3
    assert modes["omega"][1] == pytest.approx(100 * modes["omega"][0], rel=0.05)
    assert float(jax.jit(lambda: slope(y))()[1]["beta"]) == pytest.approx(modes["beta"][0], abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("coordinates", ["transport", "centred", "non-centred"])
@pytest.mark.parametrize(
    "model",
    [
        svjax.SV(errors="t", leverage=True, jumps=True),
        *(svjax.SV(dynamics=kind) for kind in ("random-walk", "superposition", "switching", "long-memory")),
        svjax.MSGARCH(form="haas"),
        svjax.FactorSV(market=False),
    ],
    ids=str,
)
def test_every_family_has_a_target(model, coordinates, returns):
    y = (
        pd.DataFrame(returns.to_numpy()[:400].reshape(4, 100).T + returns.to_numpy()[400:, None])
        if model.inputs.is_panel
        else returns[:100]
    )
    target = pure.target(model, y, coordinates=coordinates)
    value, slope = jax.jit(jax.value_and_grad(target.log_density))(
        position := jax.jit(target.initial_position)(KEY)
    )
    assert np.isfinite(value) and np.isfinite(slope).all()
    assert len(jax.jit(target.path)(position)) == 100


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (svjax.GARCH(kind="gjr"), GJR),
        (svjax.SV(leverage=True), {**SV, "rho": -0.5}),
        (svjax.statespace.LocalLevel(), {"var_obs": 1.0, "var_level": 0.1}),
    ],
)
def test_the_likelihood_and_its_gradient(model, params, y, x64):
    function, name = pure.log_likelihood(model), list(params)[1]
    value, slope = jax.jit(jax.value_and_grad(function))(params, y)
    low, at, high = (
        svjax.log_likelihood(model, {**params, name: params[name] + d}, y).value for d in (-1e-4, 0, 1e-4)
    )
    assert value == pytest.approx(at, abs=1e-5)
    assert slope[name] == pytest.approx((high - low) / 2e-4, rel=1e-3)
    assert function(params, y) == pytest.approx(at, abs=1e-5)
    assert np.isnan(function({**params, name: -2.0}, y))


def test_a_grid_that_is_too_small_gives_no_number(y, x64):
    assert np.isnan(pure.log_likelihood(svjax.SV(), points=16)({**SV, "phi": 0.995}, y))


@pytest.mark.slow
def test_the_simulator_has_the_models_moments():
    simulate = pure.simulator(svjax.SV(), 50)
    drawn = jax.jit(jax.vmap(simulate, (0, None)))(jax.random.split(KEY, 4000), SV)
    assert stats.kstest(drawn.h[:, -1], stats.norm(0.1, 0.2 / np.sqrt(1 - 0.95**2)).cdf).pvalue > 0.001
    assert stats.kstest((drawn.y * np.exp(-drawn.h / 2))[:, 7], "norm").pvalue > 0.001
    assert jax.grad(lambda own: simulate(KEY, own).h.mean())(SV)["mu"] == pytest.approx(1)
    with pytest.raises(svjax.InputError, match="no value for 'sigma'"):
        simulate(KEY, {"mu": 0.0, "phi": 0.9})


def test_models_without_these_are_refused(y, no_compiling):
    with pytest.raises(svjax.InputError, match="no density with a gradient"):
        pure.target(svjax.MSGARCH(), y)
    with pytest.raises(svjax.InputError, match="no filter"):
        pure.log_likelihood(svjax.UCSV())
