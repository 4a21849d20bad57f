import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import svjax
from svjax.runtime import cache, programs, stored
from svjax_kernels.adaptation.modes import positive_inverse

# Prints a result, and how many programs were traced to get it.
CALL = """
import jax, numpy, svjax
from svjax.runtime.precision import float64
from svjax.runtime.programs import Runner
from svjax_kernels.adaptation.modes import positive_inverse
before, traced, jit = dict(jax.config.values), [], jax.jit
jax.jit = lambda function, **options: traced.append(function is positive_inverse) or jit(function, **options)
with float64():
    print(Runner().call(positive_inverse, 4 * numpy.eye(2), numpy.float64(1))[0, 0], sum(traced))
assert dict(jax.config.values) == before
"""
FRESH, STORED = "0.25 1\n", "0.25 0\n"


def start(folder, *arguments, **variables):
    environment = {**os.environ, "SVJAX_CACHE_DIR": str(folder), **variables}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)  # beside JAX's own cache, svjax stores nothing
    command = [sys.executable, *(arguments or ["-c", CALL])]
    return subprocess.Popen(
        command,
        env=environment,
        cwd=Path(folder).anchor,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def run(folder, *arguments, warning="", **variables):
    output, errors = start(folder, *arguments, **variables).communicate()
    assert warning in errors if warning else not errors
    return output


def test_the_cache_is_shared_spares_tracing_and_mends_itself(tmp_path):
    together = [start(tmp_path) for _ in range(2)]
    assert {process.communicate() for process in together} <= {(FRESH, ""), (STORED, "")}
    assert run(tmp_path) == STORED
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-50])
    assert [run(tmp_path), run(tmp_path)] == [FRESH, STORED]
    tmp_path.chmod(0o777)
    assert run(tmp_path, warning="others can write") == FRESH


def test_a_stored_program_that_cannot_be_loaded_is_compiled_again(monkeypatch):
    def inverse():
        monkeypatch.setattr(programs, "_programs", {})
        return programs.Runner().call(positive_inverse, 4 * np.eye(2, dtype=np.float32), np.float32(1))[0, 0]

    inverse()
    tried = []
    monkeypatch.setattr(stored.Entry, "loaded", lambda entry, device: tried.append(entry.results.shape))
    assert inverse() == pytest.approx(0.25) and tried == [(2, 2)]


@pytest.mark.slow
def test_a_stale_program_is_never_used(tmp_path):
    root, folder = Path(svjax.__file__).parents[1], tmp_path / "cache"
    assert run(folder) == FRESH
    assert run(folder, XLA_FLAGS="--xla_cpu_enable_fast_min_max=true") == FRESH
    assert run(folder, SVJAX_NO_CACHE="1") == FRESH
    changed = shutil.copytree(root / "kernels", tmp_path / "kernels") / "svjax_kernels/adaptation/modes.py"
    changed.write_text(
        changed.read_text().replace("curvature.T, posinf=0, neginf=0) / 2", "curvature.T) / 4")
    )
    assert run(folder, PYTHONPATH=f"{tmp_path / 'kernels'}{os.pathsep}{root}") == "0.5 1\n"
    assert run(folder) == STORED


def test_a_folder_that_cannot_be_made_costs_only_time(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_chosen", None)
    (tmp_path / "file").touch()
    assert run(tmp_path / "file" / "cache") == FRESH
    with pytest.warns(svjax.FitWarning, match="compiled afresh"):
        assert svjax.enable_cache(tmp_path / "file" / "cache") is None
    before = dict(jax.config.values)
    assert svjax.enable_cache(tmp_path / "own") == cache.cache_folder() and dict(jax.config.values) == before
    svjax.disable_cache()
    assert cache.cache_folder() is None


def test_a_warm_fit_imports_only_what_it_needs(tmp_path, basic_fit):
    code = """
import sys, svjax
fit = svjax.fit(svjax.SV(), svjax.example_returns()[:500])
heavy = {"blackjax", "optax", "matplotlib", "xarray", "scipy.stats", "scipy.optimize"}
print(fit.draws["phi"].mean(), *heavy & set(sys.modules))
"""
    assert run(os.environ["SVJAX_CACHE_DIR"], "-c", code).split() == [str(basic_fit.draws["phi"].mean())]


@pytest.mark.slow
def test_the_command_keeps_its_programs_unless_told_not_to(tmp_path):
    svjax.example_returns().to_csv(tmp_path / "y.csv")
    command = ["-m", "svjax", "fit", tmp_path / "y.csv", "--kind", "returns", "--model", "garch"]
    run(tmp_path / "cache", *command, "--no-cache")
    assert not (tmp_path / "cache").exists()
    tables = [run(tmp_path / "cache", *command).split("\n\n")[1] for _ in range(2)]
    assert tables[0] == tables[1] and list((tmp_path / "cache").iterdir())


@pytest.mark.slow
def test_a_warm_forecast_compiles_nothing(basic_fit, tmp_path):
    code = """
import sys, jax, svjax
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
print(svjax.load(sys.argv[1]).forecast(5).returns.sum(), *(event for event in events if "compile" in event))
"""
    basic_fit.save(tmp_path / "fit.nc")
    cold, warm = (run(tmp_path / "cache", "-c", code, tmp_path / "fit.nc").split() for _ in range(2))
    assert len(cold) > 1 and warm == cold[:1]


@pytest.mark.parametrize("is_running", [True, False])
def test_the_collector_is_left_as_it_was_found(returns, is_running):
    (gc.enable if is_running else gc.disable)()
    try:
        svjax.fit(svjax.SV(), returns)
        assert gc.isenabled() == is_running
    finally:
        gc.enable()
