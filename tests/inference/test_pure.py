import jax
import numpy as np
import pandas as pd
import pytest

import svjax
from svjax import statespace as ss
from svjax.diagnostics import r_hat
from svjax.models.preparation import blank_data, prepare_data
from svjax.models.starts import template_of
from svjax.priors import Beta, Normal
from tests.agreement import mcse

MODELS = [
    svjax.SV(mean="constant", in_mean=True, jumps=True, errors="t"),
    svjax.SV(priors="omori"),
    svjax.SV(dynamics="random-walk"),
    svjax.SV(priors={"mu": Normal(1, 2), "phi": Beta(3, 3)}),
    svjax.GARCH(kind="egarch", mean="constant"),
    svjax.MSGARCH(form="gray"),
    ss.LocalLevel(),
    ss.ARMA(),
    ss.CycleSeasonal(),
    ss.PreliminaryFinal(),
    ss.TimeVaryingRegression(),
    ss.MarkovAR(switching_variance=True, ordered_by="variance"),
]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("model", MODELS, ids=str)
def test_priors_scaled_on_the_device_equal_those_made_on_the_host(model, returns):
    y = pd.Series(0.03 * returns.to_numpy()[:101] + 0.01).mask(lambda y: y.index % 17 == 3)
    days, template = (
        model.padded_length(101),
        template_of(model, blank_data(model, 101), model.padded_length(101), True),
    )
    target, starts = jax.jit(type(template).fitted_out)(template, y.to_numpy())
    expected = model.target(prepare_data(model, y), days)
    for ours, theirs in zip(*map(jax.tree.leaves, (target, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)
    assert all(np.isfinite(values).all() for values in starts.values())


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
def test_the_pure_sampler_agrees_with_fit_under_jit_and_vmap(basic_fit, returns, double):
    with jax.enable_x64(double):
        sample = jax.jit(jax.vmap(svjax.pure.sampler(svjax.SV(), draws=410)))
        series = np.stack([returns, returns / 100, np.full(500, np.nan)])
        draws, stats = jax.device_get(sample(jax.random.split(jax.random.key(0), 3), series))
    assert draws["phi"].shape == stats["diverging"].shape == (3, 4, 410) and np.isnan(draws["phi"][2]).all()
    assert draws["phi"].dtype == (np.float64 if double else np.float32)
    for name, theirs in basic_fit.draws.items():
        for ours in (draws[name][0], draws[name][1] + 2 * np.log(100) * (name == "mu")):
            assert (
                abs(ours.mean() - theirs.mean()) < 4 * np.hypot(mcse(ours), mcse(theirs))
                and r_hat(ours) < 1.02
            )


def test_the_pure_sampler_refuses_what_it_cannot_take():
    with pytest.raises(svjax.InputError, match="needs measured="):
        svjax.pure.sampler(svjax.SV(measurement="realized"))
    with pytest.raises(svjax.InputError, match="jax.vmap"):
        svjax.pure.sampler(svjax.SV())(jax.random.key(0), np.ones((2, 50)))
