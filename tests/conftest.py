import os

os.environ.setdefault("MPLBACKEND", "agg")

import pytest

import svjax
from svjax.inference.runtime import Clock, float64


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
