import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import svjax
from svjax.engine import checkpoint, stages
from svjax.engine.chains import Chains
from svjax.engine.placement import Placement
from svjax.engine.running import Progress
from svjax.runtime.writing import unpack
from tests.scale.common import assert_same, frame_of, quietly

RUN = {"warmup": 60, "draws": 80, "chains": 5}
FIXTURE = Path(__file__).with_name("checkpoint_1")


def counted(monkeypatch, function, *args, stop_after=None, **options):
    """The result and the draws taken in one chain of each series, with a Ctrl-C after `stop_after` of them."""
    taken = []

    def counting(method):
        def counted_method(self, batch, *rest):
            if stop_after is not None and sum(taken) >= stop_after:
                raise KeyboardInterrupt
            later = method(self, batch, *rest)
            taken.append((later.series["iteration"] - batch.series["iteration"])[batch.live].sum())
            return later

        return counted_method

    with monkeypatch.context() as patch:
        patch.setattr(Chains, "warm", counting(Chains.warm))
        patch.setattr(Chains, "sample", counting(Chains.sample))
        patch.setattr(stages, "_STEP_SECONDS", 0)
        # With one worker, no draw is under way when another is interrupted.
        patch.setattr("svjax.engine.placement.cores", lambda: 1)
        try:
            return quietly(function, *args, **options), sum(taken)
        except KeyboardInterrupt:
            return None, sum(taken)


def test_an_interrupted_fit_resumes_to_the_same_draws(returns, tmp_path, monkeypatch):
    whole, total = counted(monkeypatch, svjax.fit, svjax.SV(), returns, **RUN)
    options, taken = {**RUN, "checkpoint": tmp_path / "run"}, 0
    for stop_after in (10, 40, 30, None):
        fit, count = counted(monkeypatch, svjax.fit, svjax.SV(), returns, stop_after=stop_after, **options)
        taken += count
        assert (fit is None) == (stop_after is not None)
    assert_same(whole, fit)
    assert taken == total == 140
    again, count = counted(monkeypatch, svjax.fit, svjax.SV(), returns, **options)
    assert count == 0 and repr(again) == repr(fit) and list(tmp_path.iterdir()) == [tmp_path / "run"]


@pytest.mark.slow
def test_interrupted_series_resume_to_the_same_draws(returns, tmp_path, monkeypatch):
    arguments, options = (
        (svjax.fit_many, svjax.SV(), frame_of(returns)),
        {**RUN, "checkpoint": tmp_path / "run"},
    )
    whole, total = counted(monkeypatch, *arguments, **RUN)
    _, before = counted(monkeypatch, *arguments, stop_after=250, **options)
    fits, after = counted(monkeypatch, *arguments, **options)
    assert before + after == total and after
    for name, fit in whole.items():
        assert_same(fit, fits[name])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"sampler": "mixture"}, {"precision": "float32", "batch": 2}], ids=str)
def test_other_kinds_of_run_resume(returns, tmp_path, monkeypatch, options):
    arguments, options = (svjax.fit, svjax.SV(), returns), {**RUN, **options}
    whole, _ = counted(monkeypatch, *arguments, **options)
    for stop_after in (30, 50, None):
        fit, _ = counted(
            monkeypatch, *arguments, stop_after=stop_after, checkpoint=tmp_path / "run", **options
        )
    assert_same(whole, fit)


@pytest.mark.parametrize("how", ["terminate", pytest.param("kill", marks=pytest.mark.slow)])
def test_a_stopped_process_resumes_to_the_same_draws(returns, tmp_path, monkeypatch, how):
    path, run = tmp_path / "run", {"chains": 2, "draws": 6000 if how == "terminate" else 90_000}
    options = {**run, "checkpoint": str(path), "progress": True}
    often = "from svjax.engine import checkpoint; checkpoint._SECONDS_BETWEEN_WRITES = 0.1"
    code = f"{often}; import svjax; svjax.fit(svjax.SV(), svjax.example_returns()[:500], **{options})"
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as process:
        shown = b""
        while process.poll() is None and b"sampling" not in shown:
            shown += process.stderr.read1()
        heads = set()  # each finished write changes the file's head
        while process.poll() is None and how == "kill" and len(heads) < 4:
            heads.add(path.read_bytes()[:32] if path.exists() else b"")
            time.sleep(0.02)
        getattr(process, how)()
    assert process.returncode == -(signal.SIGTERM if how == "terminate" else signal.SIGKILL)
    whole, total = counted(monkeypatch, svjax.fit, svjax.SV(), returns, **run)
    resumed, rest = counted(monkeypatch, svjax.fit, svjax.SV(), returns, checkpoint=path, **run)
    assert 0 < rest < total - whole.warmup
    assert_same(whole, resumed, 1e-6)


def test_a_checkpoint_holds_every_draw_that_the_bar_has_shown(returns, tmp_path, monkeypatch):
    def stop_at_once(phase, *_):
        if phase == "sampling":
            raise KeyboardInterrupt

    options = {**RUN, "checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("svjax.engine.running.Progress", partial(Progress, draws=stop_at_once))
        svjax.fit(svjax.SV(), returns, progress=False, **options)
    assert counted(monkeypatch, svjax.fit, svjax.SV(), returns, **options)[1] < RUN["draws"]


def test_a_write_does_not_grow_with_the_results_already_saved(tmp_path, monkeypatch):
    def opened():
        return checkpoint.Checkpoint(tmp_path / "run", {}, Placement.found())

    written, pack, saved = [], checkpoint.pack, opened()
    monkeypatch.setattr(
        checkpoint, "pack", lambda record: (written.append(len(piece)) or piece for piece in pack(record))
    )
    for number in range(300):
        saved.save({number: {"mean": np.full(1000, number)}}, [{"states": np.zeros(1000)}])
    assert sum(written) < 300 * 3 * 16_000 and (tmp_path / "run").stat().st_size < 300 * 3 * 8000
    with (tmp_path / "run").open("ab") as file:
        file.write(b"a write that a power cut ended")
    assert [result["mean"][0] for result in opened().results.values()] == list(range(300))
    assert svjax.__version__.encode() in (tmp_path / "run").read_bytes()[:200]


def test_other_runs_and_damaged_files_are_refused_and_left_alone(returns, tmp_path, monkeypatch):
    path = tmp_path / "run"
    counted(monkeypatch, svjax.fit, svjax.SV(), returns, stop_after=20, checkpoint=path, **RUN)
    good, middle = path.read_bytes(), path.stat().st_size // 2

    def refused(content, message, function=svjax.fit, model=None, y=returns, **options):
        path.write_bytes(content)
        with pytest.raises(svjax.InputError, match=message):
            function(model or svjax.SV(), y, checkpoint=path, **{**RUN, **options})
        assert path.read_bytes() == content

    refused(good, "other data", y=returns.mask(returns.index == returns.index[9]))
    refused(good, "other seed", seed=1)
    refused(good, "other draws", draws=81)
    refused(good, "other model", model=svjax.SV(priors="omori"))
    refused(good, "other precision", precision="float32")
    refused(good, "other call", svjax.fit_many, y=returns.to_frame())
    for content in (
        b"",
        b"date,price\n",
        good[:middle],
        good[:middle] + bytes([good[middle] ^ 1]) + good[middle + 1 :],
    ):
        refused(content, "damaged")
    refused(good.replace(b"checkpoint 3", b"checkpoint 4", 1), "format version 4.*upgrade")


def test_a_failed_write_leaves_the_last_checkpoint(returns, tmp_path, monkeypatch):
    path = tmp_path / "run"
    counted(monkeypatch, svjax.fit, svjax.SV(), returns, stop_after=20, checkpoint=path, **RUN)
    good = path.read_bytes()

    def full_disk(_):
        yield b"half"
        raise OSError("no space left")

    monkeypatch.setattr(checkpoint, "pack", full_disk)
    with pytest.raises(OSError, match="no space"):
        svjax.fit(svjax.SV(), returns, checkpoint=path, **RUN)
    assert path.read_bytes() == good and list(tmp_path.iterdir()) == [path]


def test_a_checkpoint_of_format_1_keeps_its_draws(returns, tmp_path, monkeypatch):
    """The file is of this run, interrupted after 176 of its 192 draws."""
    run, path = {"warmup": 40, "draws": 8}, shutil.copy(FIXTURE, tmp_path / "run")
    old = unpack(FIXTURE.read_bytes().partition(b"\n")[2])["journals"]["fit"][-1]
    assert (
        counted(monkeypatch, svjax.fit, svjax.SV(), returns, stop_after=10, checkpoint=path, **run)[0] is None
    )
    for _ in range(2):
        fit, _ = counted(monkeypatch, svjax.fit, svjax.SV(), returns, checkpoint=path, **run)
        assert fit.shape == (4, 8) and old["done"].sum() == 16 and np.all(fit.draws["sigma"] > 0)
        for chain, done in enumerate(old["done"]):
            np.testing.assert_array_equal(fit.draws["phi"][chain, :done], old["params"]["phi"][chain, :done])
            np.testing.assert_array_equal(fit.last_state[chain, :done], old["daily"]["end"][chain, :done])


def test_finished_results_of_format_1_come_back_as_they_are(returns, tmp_path):
    """Commit 0bcf1d2 wrote this file, from the first two replications."""
    path = shutil.copy(FIXTURE.with_name("checkpoint_1_study"), tmp_path / "run")
    old = unpack(Path(path).read_bytes().partition(b"\n")[2])["results"]
    options = {"n": 500, "warmup": 60, "draws": 100, "checkpoint": path}
    study = quietly(
        svjax.simulation_study, svjax.SV(), {"mu": -0.5, "phi": 0.9, "sigma": 0.4}, replications=5, **options
    )
    assert len(old) == 2 and len(study.replications) == 15
    for number, scores in old.items():
        np.testing.assert_array_equal(study.replications.loc[int(number), "mean"], scores["mean"])


def test_a_checkpoint_of_format_2_resumes(returns, tmp_path, monkeypatch):
    """The file is of this run, interrupted after 50 of its kept draws."""
    path = shutil.copy(FIXTURE.with_name("checkpoint_2"), tmp_path / "run")
    fit, count = counted(
        monkeypatch, svjax.fit, svjax.SV(), returns[:100], checkpoint=path, warmup=40, draws=60
    )
    assert count == 10 and fit.shape == (4, 60) and fit.sample_stats["acceptance_rate"][:, 50:].mean() > 0.5
