import numpy as np
import pytest

import svjax
from svjax.models.preparation import prepare_data
from svjax.runtime.precision import Clock
from svjax.samplers import expanding
from svjax.samplers.charting import evaluate, find_chart
from svjax.samplers.expanding import expand_chart
from svjax_kernels.samplers.chart import Position

pytestmark = pytest.mark.usefixtures("x64")


def charts(y):
    model, clock = svjax.SV(), Clock()
    data = prepare_data(model, y)
    chart = find_chart(clock, model.target(data, 1536), model.starting_values(data))
    return chart, expand_chart(clock, chart)


def test_the_expansion_follows_the_exact_map_on_a_long_series():
    both, generator = charts(svjax.example_returns()[-1500:]), np.random.default_rng(0)
    points = [Position(generator.normal(size=3), (generator.normal(size=1536),)) for _ in range(20)]
    exact, expanded = (
        [float(evaluate(Clock(), chart, point).logdensity) for point in points] for chart in both
    )
    assert 0 < np.std(np.subtract(exact, expanded)) < 0.5 < np.std(exact)


def test_a_vague_posterior_keeps_the_exact_map():
    assert charts(np.random.default_rng(0).normal(size=1500))[1] is None


@pytest.mark.filterwarnings("ignore::svjax.FitWarning")
def test_an_expansion_that_diverges_is_dropped_in_the_warm_up(monkeypatch):
    monkeypatch.setattr(expanding, "_MAX_MISFIT", np.inf)
    monkeypatch.setattr(expanding, "_MAX_SD_OF_LOG_SIGMA", np.inf)
    y = np.random.default_rng(0).normal(size=1500)
    assert charts(y)[1] is not None
    fit = svjax.fit(svjax.SV(), y, seed=0)
    assert fit.summary()["ess_bulk"].min() > 1000
    assert fit.sample_stats["diverging"].mean() < 0.005


def test_a_vague_sigma_keeps_the_exact_map():
    assert charts(svjax.SV().simulate({"mu": 0, "phi": 0.95, "sigma": 0.08}, 1500, seed=1).y)[1] is None
