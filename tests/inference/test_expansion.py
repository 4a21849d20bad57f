import jax
import numpy as np
import pytest

import svjax
from svjax.models.preparation import prepare_data
from svjax.models.starts import starting_points
from svjax.runtime import cache, programs
from svjax_kernels.adaptation import gradient as expanding
from svjax_kernels.adaptation.modes import find_map
from svjax_kernels.mcmc.targets import MappedTarget, Position
from tests.agreement import errors_of

pytestmark = pytest.mark.usefixtures("x64")
search = jax.jit(lambda *problem: expanding.expand(find_map(*problem)[0]))


def expanded(y):
    model = svjax.SV()
    data = prepare_data(model, y)
    return search(model.target(data, 1536), starting_points(model, data))


def test_the_expansion_follows_the_exact_map_on_a_long_series():
    (mapped, is_close), generator = expanded(svjax.example_returns()[-1500:]), np.random.default_rng(0)
    points = [Position(generator.normal(size=3), (generator.normal(size=1536),)) for _ in range(20)]
    density = jax.jit(MappedTarget.log_density)
    exact, quadratic = (
        [float(density(m, point)) for point in points] for m in (expanding.with_exact_map(mapped), mapped)
    )
    assert is_close and 0 < np.std(np.subtract(exact, quadratic)) < 0.5 < np.std(exact)


def test_a_vague_posterior_keeps_the_exact_map():
    assert not expanded(np.random.default_rng(0).normal(size=1500))[1]


def test_a_vague_sigma_keeps_the_exact_map():
    assert not expanded(svjax.SV().simulate({"mu": 0, "phi": 0.95, "sigma": 0.08}, 1500, seed=1).y)[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::svjax.FitWarning")
def test_an_expansion_that_diverges_is_dropped(monkeypatch):
    monkeypatch.setattr(expanding, "_MAX_MISFIT", np.inf)
    monkeypatch.setattr(expanding, "_MAX_SD_OF_LOG_SIGMA", np.inf)
    monkeypatch.setattr(programs, "_programs", {})
    with cache.without_cache():
        fit = svjax.fit(svjax.SV(), np.random.default_rng(0).normal(size=1500), seed=0)
    assert any(getattr(signature[0], "variant", (False,))[0] for signature in programs._programs)
    assert fit.resumable[0].mapped.sites.expansion is None
    assert fit.summary()["ess_bulk"].min() > 1000
    assert fit.sample_stats["diverging"].mean() < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("units", [1e-45, 1e45])
def test_units_beyond_float32_give_the_same_posterior(units):
    y, model = svjax.example_returns()[-1500:], svjax.SV()
    usual, scaled = (svjax.fit(model, y * own).summary() for own in (1, units))
    scaled.loc["mu", "mean"] -= 2 * np.log(units)
    assert (abs(scaled["mean"] - usual["mean"]) < 4 * np.hypot(errors_of(scaled), errors_of(usual))).all()
