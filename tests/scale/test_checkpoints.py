import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import svjax
from svjax.engine import batching, checkpoint, stretch
from tests.scale.common import assert_same, frame_of, quietly

RUN = {"warmup": 60, "draws": 80, "chains": 5}
FIXTURE = Path(__file__).with_name("checkpoint_1")


def counted(monkeypatch, function, *args, stop_after=None, **options):
    """The result and the number of draws taken, with a Ctrl-C after `stop_after` of them."""
    taken, record = [], stretch.Stretch.record

    def recording(self, row, chunk, count):
        if stop_after is not None and sum(taken) >= stop_after:
            raise KeyboardInterrupt
        record(self, row, chunk, count)
        taken.append(count)

    with monkeypatch.context() as patch:
        patch.setattr(stretch.Stretch, "record", recording)
        patch.setattr(batching, "_CHUNK_SECONDS", 0)
        try:
            return quietly(function, *args, **options), sum(taken)
        except KeyboardInterrupt:
            return None, sum(taken)


def test_an_interrupted_fit_resumes_to_the_same_draws(returns, tmp_path, monkeypatch):
    whole, total = counted(monkeypatch, svjax.fit, svjax.SV(), returns, **RUN)
    options, taken = {**RUN, "checkpoint": tmp_path / "run"}, 0
    for stop_after in (30, 175, 250, None):
        fit, count = counted(monkeypatch, svjax.fit, svjax.SV(), returns, stop_after=stop_after, **options)
        taken += count
        assert (fit is None) == (stop_after is not None)
    assert_same(whole, fit)
    assert taken == total == 5 * 140
    again, count = counted(monkeypatch, svjax.fit, svjax.SV(), returns, **options)
    assert count == 0 and repr(again) == repr(fit) and list(tmp_path.iterdir()) == [tmp_path / "run"]


def test_interrupted_series_resume_to_the_same_draws(returns, tmp_path, monkeypatch):
    arguments, options = (
        (svjax.fit_many, svjax.SV(), frame_of(returns)),
        {**RUN, "checkpoint": tmp_path / "run"},
    )
    whole, total = counted(monkeypatch, *arguments, **RUN)
    _, before = counted(monkeypatch, *arguments, stop_after=1600, **options)
    fits, after = counted(monkeypatch, *arguments, **options)
    assert before + after == total and after
    for name, fit in whole.items():
        assert_same(fit, fits[name])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"sampler": "mixture"}, {"precision": "float32", "batch": 2}], ids=str)
def test_other_kinds_of_run_resume(returns, tmp_path, monkeypatch, options):
    arguments, options = (svjax.fit, svjax.SV(), returns), {**RUN, **options}
    whole, _ = counted(monkeypatch, *arguments, **options)
    for stop_after in (200, 300, None):
        fit, _ = counted(
            monkeypatch, *arguments, stop_after=stop_after, checkpoint=tmp_path / "run", **options
        )
    assert_same(whole, fit)


@pytest.mark.slow
def test_a_killed_process_resumes_to_the_same_draws(returns, tmp_path, monkeypatch):
    path, run = tmp_path / "run", {"chains": 2, "draws": 40_000}
    code = f"import svjax; svjax.fit(svjax.SV(), svjax.example_returns()[:500], checkpoint={str(path)!r}, **{run})"
    with subprocess.Popen([sys.executable, "-c", code]) as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > 1e6):
            time.sleep(0.05)
        process.kill()
    assert process.returncode < 0 and b'"journals": {"fit"' in path.read_bytes()
    assert_same(svjax.fit(svjax.SV(), returns, **run), svjax.fit(svjax.SV(), returns, checkpoint=path, **run))


def test_other_runs_and_damaged_files_are_refused_and_left_alone(returns, tmp_path, monkeypatch):
    path = tmp_path / "run"
    counted(monkeypatch, svjax.fit, svjax.SV(), returns, stop_after=100, checkpoint=path, **RUN)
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
    refused(good.replace(b"checkpoint 1", b"checkpoint 2", 1), "format version 2.*upgrade")
    monkeypatch.setattr("svjax.samplers.transport._FIRST_STEPS", 9)
    refused(good, "tuned differently")


def test_a_failed_write_leaves_the_last_checkpoint(returns, tmp_path, monkeypatch):
    path = tmp_path / "run"
    counted(monkeypatch, svjax.fit, svjax.SV(), returns, stop_after=100, checkpoint=path, **RUN)
    good = path.read_bytes()

    def full_disk(_):
        yield b"half"
        raise OSError("no space left")

    monkeypatch.setattr(checkpoint, "pack", full_disk)
    with pytest.raises(OSError, match="no space"):
        svjax.fit(svjax.SV(), returns, checkpoint=path, **RUN)
    assert path.read_bytes() == good and list(tmp_path.iterdir()) == [path]


def test_a_checkpoint_of_format_1_resumes(returns, tmp_path, monkeypatch):
    """The file is of this run, interrupted after 176 of its 192 draws."""
    run, path = {"warmup": 40, "draws": 8}, shutil.copy(FIXTURE, tmp_path / "run")
    fit, count = counted(monkeypatch, svjax.fit, svjax.SV(), returns, checkpoint=path, **run)
    assert 0 < count <= 16
    assert_same(quietly(svjax.fit, svjax.SV(), returns, **run), fit, 1e-4)
