"""However the work is split, the draws are those of one chain after another on one device."""

import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import svjax
from svjax.engine import batch as arrays
from svjax.engine.chains import Chains
from svjax.engine.placement import Placement
from tests.real_data import reference_case
from tests.scale.common import SHORT, assert_same, frame_of, quietly

ROUNDING = 1e-7
slow = pytest.mark.slow


def run_workers(*arguments):
    command = [sys.executable, "-m", "tests.scale.worker"]
    workers = [
        subprocess.Popen([*command, *map(str, own)], cwd=Path(__file__).parents[2]) for own in arguments
    ]
    try:
        assert [worker.wait(600) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()


@pytest.fixture(scope="module")
def alone(returns):
    return quietly(svjax.fit, svjax.SV(), returns, chains=7, **SHORT)


@slow
def test_four_devices_reproduce_one(alone, tmp_path):
    run_workers([tmp_path, 4])
    assert_same(alone, svjax.load(tmp_path / "0-fit.nc"), ROUNDING)


@pytest.mark.slow
def test_two_processes_reproduce_one_and_refuse_different_jobs(alone, returns, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    run_workers([tmp_path, 1, port, 0], [tmp_path, 1, port, 1])
    many = quietly(svjax.fit_many, svjax.SV(), frame_of(returns), **SHORT)
    for process in (0, 1):
        for name, fit in {"fit": alone, **many}.items():
            assert_same(fit, svjax.load(tmp_path / f"{process}-{name}.nc"), ROUNDING)


@slow
def test_series_side_by_side_reproduce_series_in_turn(returns):
    in_turn = quietly(svjax.fit_many, svjax.SV(), frame_of(returns), **SHORT)
    together = quietly(svjax.fit_many, svjax.SV(), frame_of(returns), batch=5, **SHORT)
    for name, fit in in_turn.items():
        assert_same(fit, together[name], ROUNDING)


@slow
def test_blocks_of_chains_shrink_to_the_memory(alone, returns, monkeypatch):
    blocks, start = set(), Chains.start
    monkeypatch.setattr(Chains, "start", lambda self, batch: blocks.add(self.block) or start(self, batch))
    monkeypatch.setattr(Placement, "memory", lambda _: 7e5)
    assert_same(alone, quietly(svjax.fit, svjax.SV(), returns, chains=7, batch=7, **SHORT), ROUNDING)
    assert blocks == {2}


def test_only_results_leave_the_device(alone, returns, patch_arrays):
    """The CPU's arrays are treated as an accelerator's, so this also runs the daily summaries on the device."""
    copied, to_host = [], arrays.to_host

    def counted(tree):
        copied.extend(leaf.shape for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
        return to_host(tree)

    patch_arrays("to_host", counted)
    patch_arrays("is_host", lambda _: False)
    assert_same(alone, quietly(svjax.fit, svjax.SV(), returns, chains=7, **SHORT), ROUNDING)
    # The largest are the adaptation chains' states, which the evidence goes on from.
    assert max(map(np.prod, copied)) <= 4 * 512


@slow
def test_a_hard_series_goes_on_alone(returns, monkeypatch):
    frame = pd.DataFrame({shift: np.roll(returns, shift) for shift in range(0, 350, 50)})
    frame["hard"] = svjax.SV().simulate({"mu": 0, "phi": 0.3, "sigma": 2.5}, 500).y
    widths, sample = {}, Chains.sample

    def spy(self, batch, *rest):
        steps = np.asarray(batch.tunings.status.steps)
        assert np.ptp(steps) == 0
        widths[int(steps[0])] = batch.width
        return sample(self, batch, *rest)

    monkeypatch.setattr(Chains, "sample", spy)
    fits = quietly(svjax.fit_many, svjax.SV(), frame, batch=32, draws=200)
    hard = fits["hard"].sample_stats["n_steps"].max()
    assert hard > min(widths) and widths[hard] == 1 < max(widths.values())


@slow
@pytest.mark.parametrize(
    ("model", "sampler"),
    [
        *((svjax.SV(), name) for name in ("nuts", "mixture", "multi-move", "single-move")),
        *((svjax.MSGARCH(), name) for name in ("gibbs-hmc", "ar-mh")),
    ],
    ids=str,
)
def test_every_sampler_runs_in_batches(returns, model, sampler):
    options = {"sampler": sampler, "warmup": 8, "draws": 5}
    fits = [quietly(svjax.fit, model, returns[:100], batch=batch, **options) for batch in (None, 2)]
    assert_same(*fits, 1e-4)


@slow
def test_short_chains_are_judged_by_nested_r_hat(returns, tmp_path):
    fit = svjax.fit(svjax.SV(), returns, chains=128, superchains=8, warmup=60, draws=12)
    assert fit.summary()["nested_r_hat"].max() < 1.02 and fit.shape == (128, 12)
    fit.save(tmp_path / "fit.nc")
    assert repr(svjax.load(tmp_path / "fit.nc")) == repr(fit)
    with pytest.warns(svjax.FitWarning) as caught:
        svjax.fit(svjax.SV(), returns, chains=128, superchains=8, warmup=0, draws=1)
    assert "nested R-hat is" in str(caught[0].message)


@pytest.mark.usefixtures("no_compiling")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"superchains": 3}, "cannot make 3 superchains"),
        ({"precision": "half"}, "'float32'"),
        ({"batch": 0}, "batch must be"),
        ({"checkpoint": 3}, "name of a file"),
        ({"checkpoint": "no/such/folder/run"}, "folder does not exist"),
    ],
)
def test_bad_options_are_refused(returns, options, message):
    with pytest.raises(svjax.InputError, match=message):
        svjax.fit(svjax.SV(), returns, **options)


@slow
@pytest.mark.parametrize(
    "key", ["gbpusd:sv", "gbpusd:svged", "sp500_2014_2018:svt", "sp500_2014_2018:asv", "sp500_1999_2018:asv"]
)
def test_float32_reproduces_the_reference(key):
    model, y, reference = reference_case(key)
    summary = svjax.fit(model, y, precision="float32").summary()
    for name, row in summary.iterrows():
        mean, sd = reference["mean"][name], reference["sd"][name]
        assert abs(row["mean"] - mean) < 0.2 * sd and abs(row["sd"] / sd - 1) < 0.2, summary
    assert np.all(summary["r_hat"] <= 1.01)
