import warnings

import numpy as np
import pandas as pd
import pytest

import svjax
from svjax.priors import Uniform
from svjax.samplers import NUTS, Mixture, MultiMove
from tests.agreement import errors_of
from tests.real_data import reference_case

REFERENCE_ERROR = 0.05  # of the reference means, in posterior sds


def assert_matches(summary, reference):
    mean, sd = pd.Series(reference["mean"]), pd.Series(reference["sd"])
    assert ((summary["mean"] - mean).abs() < 4 * errors_of(summary) + REFERENCE_ERROR * sd).all(), summary
    assert ((summary["sd"] / sd - 1).abs() < 0.06 + 4 / np.sqrt(summary["ess_bulk"])).all(), summary


def lenient_fit(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", svjax.FitWarning)
        return svjax.fit(*args, **options)


SHORT, LONG = ("gbpusd", "sp500_2014_2018"), ("nikkei_1984_2000", "sp500_1999_2018")


def keys(models):
    every = [f"{s}:{m}" for s in SHORT for m in ("sv", "svt", "svged", "asv")]
    every += [f"{s}:{m}" for s in LONG for m in ("sv", "asv")] + ["usdjpy_1987_1997:svged"]
    return [key for key in every if key.split(":")[1] in models]


RUNS = [
    *(("single-move", key, 50_000) for key in keys(["sv", "svt", "svged"])),
    *(
        ("multi-move", key, 18_000 if "usdjpy" in key else 6000)
        for key in keys(["sv", "svt", "svged", "asv"])
    ),
    *(("mixture", key, 1500) for key in keys(["sv", "svt"])),
    *(("mixture", key, 4000) for key in keys(["asv"])),
    *(("nuts", key, 200) for key in keys(["sv", "svt", "svged", "asv"])),
    (Mixture(components=7, parameter_step="nuts"), "gbpusd:asv", 1500),
    (Mixture(parameter_step="tailored-hessian"), "gbpusd:sv", 1500),
    (Mixture(exact=False), "gbpusd:svt", 2500),
]


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "key", "draws"), RUNS, ids=str)
def test_samplers_match_the_reference(sampler, key, draws):
    model, y, reference = reference_case(key)
    summary = lenient_fit(
        model, y, sampler=sampler, draws=draws, warmup=120 if sampler == "nuts" else None
    ).summary()
    print(summary.to_string())
    assert_matches(summary, reference)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler",
    [
        "mixture",
        *(name for name in ("single-move", "multi-move", "nuts")),
    ],
)
def test_samplers_agree_on_missing_days_and_zeros(returns, sampler, tmp_path):
    y = returns.copy()
    y.iloc[[0, 100, 101, 102, -1]], y.iloc[[7, 300]] = np.nan, 0.0
    expected = svjax.fit(svjax.SV(), y)
    fit = lenient_fit(
        svjax.SV(),
        y,
        sampler=sampler,
        draws={"single-move": 10_000, "multi-move": 12_000, "nuts": 500}.get(sampler, 3000),
    )
    ours, theirs = fit.summary(), expected.summary()
    assert ((ours["mean"] - theirs["mean"]).abs() < 4 * np.hypot(errors_of(ours), errors_of(theirs))).all(), (
        ours
    )
    bands = np.log(expected.volatility())
    # Each median of 1,000 paths has a standard error of 1.25 sd/√1000, and the band spans 3.92 sds.
    error = np.sqrt(2) * 1.25 * (bands["upper"] - bands["lower"]) / 3.92 / np.sqrt(1000)
    assert ((np.log(fit.volatility()["median"]) - bands["median"]).abs() < 5 * error).all()
    fit.save(tmp_path / "fit.nc")
    assert repr(svjax.load(tmp_path / "fit.nc")) == repr(fit)
    assert ("tree depth" in repr(fit)) == (sampler == "nuts")


@pytest.mark.slow
def test_uncorrected_draws_come_with_weights(returns, tmp_path):
    fit = lenient_fit(
        svjax.SV(), returns, sampler=Mixture(components=7, exact=False), draws=500, keep_paths=True
    )
    assert fit.weights.shape == (4, 500) and fit.weights.sum() == pytest.approx(1) and fit.weights.std() > 0
    assert fit.summary().loc["phi", "mean"] == pytest.approx(
        np.average(fit.draws["phi"], weights=fit.weights)
    )
    assert fit.summary(weighted=False).loc["phi", "mean"] == pytest.approx(fit.draws["phi"].mean())
    np.testing.assert_allclose(
        fit.volatility()["mean"], np.tensordot(fit.weights, np.exp(fit.paths / 2)), rtol=1e-5
    )
    assert len(fit.plot(tmp_path / "draws.png", kind="draws").axes) == 9


@pytest.mark.usefixtures("no_compiling")
@pytest.mark.parametrize(
    ("model", "sampler", "message"),
    [
        (svjax.SV(leverage=True), "single-move", "leverage=True.*'transport' can"),
        (svjax.SV(leverage=True, errors="t"), "multi-move", "leverage=True.*'transport' can"),
        (svjax.SV(errors="ged"), "mixture", "errors='ged'.*'transport' can"),
        (svjax.SV(priors={"mu": Uniform(-5, 5)}), "mixture", "prior Uniform.*on mu.*'transport' can"),
        (svjax.SV(), MultiMove(knots=600), "too many"),
    ],
)
def test_samplers_refuse_by_name(returns, model, sampler, message):
    with pytest.raises(svjax.InputError, match=message):
        svjax.fit(model, returns, sampler=sampler)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Mixture(components=8),
        lambda: Mixture(step="nuts"),
        lambda: MultiMove(knots=-1),
        lambda: NUTS(max_depth=0),
    ],
)
def test_bad_sampler_options_are_refused(make):
    with pytest.raises(svjax.InputError):
        make()
