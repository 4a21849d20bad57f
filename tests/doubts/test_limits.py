"""Sizes past a limit are refused before any work, and two writers never lose each other's."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import svjax
from svjax.exceptions import LIMITS
from svjax.runtime.writing import locked
from tests.test_docs import ROOT

WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 150)))
CALLS = {
    "lags": lambda fit: svjax.VAR(lags=10**6),
    "coefficients": lambda fit: svjax.fit(svjax.VAR(lags=13), WIDE),
    "series": lambda fit: svjax.fit(svjax.FactorSV(), np.zeros((20, 10**4))),
    "draws": lambda fit: svjax.fit(svjax.SV(), fit.y, draws=10**9),
    "warmup": lambda fit: svjax.fit(svjax.SV(), fit.y, warmup=10**9),
    "chains": lambda fit: svjax.fit(svjax.SV(), fit.y, chains=10**7),
    "horizon": lambda fit: fit.forecast(10**7),
    "particles": lambda fit: svjax.backtest(svjax.SV(), fit.y, start=400, particles=10**9),
    "n": lambda fit: svjax.SV().simulate({}, 10**10),
    "replications": lambda fit: svjax.simulation_study(svjax.SV(), None, replications=10**9),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_size_past_its_limit_is_refused_and_the_manual_gives_the_limit(name, basic_fit, no_compiling):
    with pytest.raises(svjax.InputError, match=f"{name}.* over the limit of {LIMITS[name]:,}"):
        CALLS[name](basic_fit)
    rows = (ROOT / "docs/limits.md").read_text().splitlines()
    assert any(name in row and f"| {LIMITS[name]:,} |" in row for row in rows)


def test_a_size_within_the_limits_must_still_fit_in_memory(basic_fit, no_compiling):
    with pytest.raises(svjax.InputError, match="GB of memory"):
        basic_fit.forecast(10**4, draws=10**8)


def test_the_slower_of_two_updates_does_not_lose_the_others_day(basic_fit, tmp_path):
    y, path = svjax.example_returns(), tmp_path / "fit.nc"
    basic_fit.save(path)
    slow, quick = svjax.load(path), svjax.load(path)
    quick.update(y[:502]).save(path)
    with pytest.raises(svjax.InputError, match="has changed since"):
        slow.update(y[:501]).save(path)
    assert len(svjax.load(path).y) == 502 and [file.name for file in tmp_path.iterdir()] == ["fit.nc"]


def test_a_checkpoint_serves_one_run_at_a_time_and_a_killed_one_frees_it(returns, tmp_path, no_compiling):
    path = tmp_path / "run"
    job = f"from svjax.runtime.writing import locked\nwith locked({str(path)!r}): print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", job], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        with pytest.raises(svjax.InputError, match="another run is using"):
            svjax.fit(svjax.SV(), returns, checkpoint=path)
        with pytest.raises(svjax.InputError, match="another run is using"):
            svjax.simulation_study(svjax.SV(), {"mu": 0, "phi": 0.9, "sigma": 0.3}, checkpoint=path)
        other.kill()
    with locked(path, wait=False):
        assert not path.exists()
