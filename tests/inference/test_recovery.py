"""Default runs on 3,000 days that none of the library's code simulated."""

import numpy as np
import pytest

import svjax
from experiments.cases import SV_CASES, regressors
from tests.plain_sv import simulate

DAYS = 3000


def assert_recovers(fit, truth):
    print(fit, {name: values.mean() for name, values in fit.sample_stats.items()})
    table = fit.summary()
    assert table["r_hat"].max() <= 1.01 and table[["ess_bulk", "ess_tail"]].min().min() >= 400
    assert ((table["mean"] - np.hstack([truth[name] for name in fit.draws])).abs() < 3.5 * table["sd"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SV_CASES if name != "basic"])
def test_each_part_recovers_its_parameters(name, tmp_path):
    options, truth = SV_CASES[name]
    data, hidden = simulate(options, truth, DAYS, 1, **regressors(truth, DAYS))
    fit = svjax.fit(svjax.SV(**options), **data)
    assert_recovers(fit, truth)
    bands, volatility = fit.volatility(), np.exp(hidden["h"] / 2)
    assert 0.88 < np.mean((bands["lower"] < volatility) & (volatility < bands["upper"])) < 0.995
    if name == "switching":
        assert np.mean(fit.regime_probabilities()[1].round() == hidden["regimes"]) > 0.9
    if name == "jumps":
        assert fit.jump_probability()[np.abs(hidden["jumps"]) > 6 * volatility].mean() > 0.9
    fit.save(tmp_path / "fit.nc")
    assert repr(svjax.load(tmp_path / "fit.nc")) == repr(fit)
