import os
import subprocess
import sys

import pytest

import svjax

COMPILE = """
import jax, numpy
from svjax.runtime.cache import quiet_cache
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append("cache_hits" in event))
with quiet_cache():
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    print(jax.jit(jax.numpy.cumsum)(numpy.ones(3))[-1], sum(hits))
"""


def run(folder, *arguments):
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": "", "SVJAX_CACHE_DIR": str(folder)}
    result = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, check=True
    )
    assert not result.stderr
    return result.stdout


def test_the_cache_is_used_and_mends_itself(tmp_path):
    assert run(tmp_path, "-c", COMPILE) == "3.0 0\n"
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:50])
    assert run(tmp_path, "-c", COMPILE) == "3.0 0\n"
    assert int(run(tmp_path, "-c", COMPILE).split()[1]) >= 1


def test_a_folder_that_cannot_be_made_costs_only_time(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path / "file" / "cache", "-c", COMPILE) == "3.0 0\n"
    with pytest.warns(svjax.FitWarning, match="compiled afresh"):
        assert svjax.enable_cache(tmp_path / "file" / "cache") is None


@pytest.mark.slow
def test_the_command_keeps_its_programs_unless_told_not_to(tmp_path):
    svjax.example_returns().to_csv(tmp_path / "y.csv")
    command = ["-m", "svjax", "fit", tmp_path / "y.csv", "--kind", "returns", "--model", "garch"]
    run(tmp_path / "cache", *command, "--no-cache")
    assert not (tmp_path / "cache").exists()
    tables = [run(tmp_path / "cache", *command).split("\n\n")[1] for _ in range(2)]
    assert tables[0] == tables[1] and list((tmp_path / "cache").iterdir())
