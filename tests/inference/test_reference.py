"""Posteriors computed without MCMC, by a grid filter and importance sampling."""

import time

import numpy as np
import pandas as pd
import pytest

import svjax
from tests.real_data import reference_case, series, table

CASES = [
    *(f"{name}:{model}" for name in ("gbpusd", "sp500_2014_2018") for model in ("sv", "asv", "svt", "svged")),
    *(f"{name}:{model}" for name in ("nikkei_1984_2000", "sp500_1999_2018") for model in ("sv", "asv")),
    "usdjpy_1987_1997:svged",
    "sp500_2014_2018:asvt",
]
QUICK = ("sp500_2014_2018:asv",)


@pytest.mark.parametrize("key", [k if k in QUICK else pytest.param(k, marks=pytest.mark.slow) for k in CASES])
def test_default_run_matches_the_reference(key):
    model, y, reference = reference_case(key)
    fit, mean, sd = svjax.fit(model, y), pd.Series(reference["mean"]), pd.Series(reference["sd"])
    summary, began = fit.summary(), time.perf_counter()
    evidence = fit.log_marginal_likelihood()
    print(
        key,
        fit.timings,
        evidence,
        reference["log_marginal_likelihood"],
        f"{time.perf_counter() - began:.1f} s",
    )
    assert abs(evidence.value - reference["log_marginal_likelihood"]) < 0.15 and evidence.std_error <= 0.05
    assert ((summary["mean"] - mean).abs() < 0.2 * sd).all(), summary
    assert ((summary["sd"] / sd - 1).abs() < 0.2).all(), summary
    assert summary["r_hat"].max() <= 1.01 and summary["ess_bulk"].min() >= 1000


def awkward(name):
    if name == "white noise":
        return np.random.default_rng(0).normal(size=1000)
    if name == "crash":
        return series("gbpusd").mask(np.arange(945) == 400, -25.0)
    if name == "peg":
        return 100 * np.log(table("ecb_exrates")["CHF"]).diff().dropna()
    return series("gbpusd")[: int(name)]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"leverage": True}, {"errors": "t"}, {"errors": "ged"}], ids=str)
@pytest.mark.parametrize("name", ["white noise", "crash", "peg", "10", "100"])
def test_awkward_series_converge_without_a_warning(name, options):
    assert svjax.fit(svjax.SV(**options), awkward(name)).summary()["ess_bulk"].min() >= 1000
