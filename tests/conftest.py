import os
import tempfile

os.environ.setdefault("MPLBACKEND", "agg")
# The workers and their subprocesses inherit one fresh cache, so a run compiles each program once.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory(prefix="svjax-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _CACHE.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"

import pytest

import svjax
from svjax.runtime.precision import Clock, float64


@pytest.fixture
def x64():
    with float64():
        yield


@pytest.fixture
def no_compiling(monkeypatch):
    def refuse(*_):
        raise AssertionError("bad input reached the compiler")

    monkeypatch.setattr(Clock, "compile", refuse)


@pytest.fixture(scope="session")
def returns():
    """Most tests fit this length, so that they share their compiled programs."""
    return svjax.example_returns().iloc[:500]


@pytest.fixture(scope="session")
def basic_fit(returns):
    return svjax.fit(svjax.SV(), returns)
