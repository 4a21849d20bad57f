import gc
import os
import sys
import tempfile

os.environ.setdefault("MPLBACKEND", "agg")
# The workers and their subprocesses inherit one fresh cache, so a run compiles each program once.
if "SVJAX_TEST_CACHE" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory(prefix="svjax-tests-")
    os.environ["SVJAX_TEST_CACHE"] = _CACHE.name
os.environ["SVJAX_CACHE_DIR"] = os.environ["SVJAX_TEST_CACHE"]

gc.set_threshold(200_000, 20, 100)  # tracing makes many objects and few cycles

import pytest

import svjax
from svjax.engine import batch
from svjax.runtime import programs
from svjax.runtime.precision import float64


@pytest.fixture
def x64():
    with float64():
        yield


@pytest.fixture
def no_compiling(monkeypatch):
    def refuse(*_):
        raise AssertionError("bad input reached the compiler")

    monkeypatch.setattr(programs, "_program_for", refuse)


@pytest.fixture(scope="session")
def returns():
    """Most tests fit this length, so that they share their compiled programs."""
    return svjax.example_returns().iloc[:500]


@pytest.fixture(scope="session")
def basic_fit(returns):
    return svjax.fit(svjax.SV(), returns)


@pytest.fixture
def patch_arrays(monkeypatch):
    """Replaces a function of `engine.batch` in every module that has imported it."""

    def patch(name, replacement):
        original = getattr(batch, name)
        for module_name, module in list(sys.modules.items()):
            if module_name.startswith("svjax.") and vars(module).get(name) is original:
                monkeypatch.setattr(module, name, replacement)

    return patch
