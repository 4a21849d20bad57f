import os
import tempfile

os.environ.setdefault("MPLBACKEND", "agg")
# The workers and their subprocesses inherit one fresh cache, so a run compiles each program once.
if "SVJAX_TEST_CACHE" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory(prefix="svjax-tests-")
    os.environ["SVJAX_TEST_CACHE"] = _CACHE.name
os.environ["SVJAX_CACHE_DIR"] = os.environ["SVJAX_TEST_CACHE"]

import pytest

import svjax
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
