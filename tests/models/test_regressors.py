import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import svjax
from experiments.cases import BASIC
from svjax.models.preparation import prepare_data

DATES = pd.bdate_range("2020-01-01", periods=60)
Y = pd.Series(np.random.default_rng(0).normal(size=60), DATES)
X = pd.DataFrame(np.random.default_rng(1).normal(size=(60, 2)), DATES, ["oil", "rate"])
CONSTANT = svjax.SV(mean="constant")


def test_regressors_are_aligned_by_date_and_keep_their_names():
    y, longer = (
        Y.iloc[5:].mask(DATES[5:] == DATES[9]),
        X.iloc[::-1].drop(DATES[9]).assign(up=lambda f: f["oil"] > 0),
    )
    data = prepare_data(CONSTANT, y, x=longer, w=svjax.after_closure(y))
    pd.testing.assert_frame_equal(
        data.x[["oil", "rate"]].drop(DATES[9]), X.iloc[5:].drop(DATES[9]), check_column_type=False
    )
    labels = {p.name: p.labels for p in CONSTANT.every_parameter(data)}
    assert (labels["delta"], labels["gamma"]) == (("oil", "rate", "up"), ("after_closure",))


def test_the_dummy_marks_days_after_weekends_and_holidays():
    days = pd.DatetimeIndex(["2024-07-02", "2024-07-03", "2024-07-05", "2024-07-08", "2024-07-09"])
    assert svjax.after_closure(days).tolist() == [0, 0, 1, 1, 0]
    assert svjax.after_closure(
        pd.Series([1, np.nan, 1], pd.date_range("2024-07-03", periods=3))
    ).tolist() == [0, 0, 1]


@pytest.mark.usefixtures("no_compiling")
@pytest.mark.parametrize(
    ("model", "extras", "message"),
    [
        (CONSTANT, {"x": X.shift(1, "D")}, "x is not aligned with y: it has no row for 2020-01-01"),
        (CONSTANT, {"x": X.to_numpy()[1:]}, "59 rows"),
        (CONSTANT, {"x": X.shift(1)}, "'oil' of x is missing at 2020-01-01"),
        (CONSTANT, {"x": X.assign(both=X["oil"] - X["rate"])}, "'both' of x is zero, or collinear"),
        (CONSTANT, {"x": X.assign(one=3.0)}, "collinear.*const"),
        (svjax.SV(), {"w": np.ones(60)}, "collinear.*mu"),
        (svjax.SV(), {"x": X.assign(name="a")}, "x is not numeric"),
        (svjax.SV(dynamics="long-memory"), {"w": X}, "would ignore w"),
        (svjax.SV(fixed={"delta": [1.0]}), {}, "would ignore what it says of delta"),
        (svjax.SV(fixed={"delta": [1.0]}), {"x": X}, "delta takes 2"),
        (svjax.SV(measurement="realized"), {}, "needs measured="),
        (svjax.SV(measurement="realized"), {"measured": Y}, "measured is -0.132.* at 2020-01-02"),
        (svjax.SV(measurement="andersen"), {"measured": 10 * Y.abs()}, "count_unit"),
        (svjax.SV(), {"x": X, "sampler": "mixture"}, "cannot take x.*'transport' can"),
        (svjax.SV(jumps=True), {"sampler": "single-move"}, "jumps=True"),
        (svjax.SV(), {"sampler": svjax.samplers.Transport(regimes="gibbs")}, "would ignore regimes"),
    ],
)
def test_bad_extras_are_refused(model, extras, message):
    with pytest.raises(svjax.InputError, match=message):
        svjax.fit(model, Y, **extras)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jumps": True, "errors": "ged"}, "jumps=True with errors='ged'"),
        ({"jumps": True, "arma": (1, 0)}, "jumps=True with arma"),
        ({"dynamics": "random-walk", "measurement": "andersen"}, "random-walk"),
        ({"dynamics": "switching", "stationary": False}, "stationary=False"),
        ({"count_unit": 5}, "count_unit"),
        ({"arma": 1}, "pair"),
        ({"dynamics": "superposition", "fixed": {"phi1": 0.5, "phi2": 0.9}}, "phi2 < phi1"),
        ({"arma": (0, 2), "fixed": {"ma": [0.5, -0.8]}}, "not invertible"),
    ],
)
def test_clashing_parts_are_refused_by_name(options, message):
    with pytest.raises(svjax.InputError, match=message):
        svjax.SV(**options)


def test_a_constrained_prior_keeps_its_normalising_constant():
    model = svjax.SV(dynamics="superposition", priors="omori")
    mass = integrate.quad(lambda p: stats.beta(20, 1.5).pdf(p) * stats.beta(10, 10).cdf(p), 0, 1)[0]
    assert model.space(prepare_data(model, Y)).log_mass == pytest.approx(np.log(mass), abs=1e-3)
    model = svjax.GARCH()
    mass = integrate.quad(lambda a: stats.beta(1.5, 5).pdf(a) * (1 - a) ** 2, 0, 1)[0]
    assert model.space(prepare_data(model, Y)).log_mass == pytest.approx(np.log(mass), abs=1e-3)


def test_simulation_applies_the_regressors():
    model, extra = (
        svjax.SV(mean="constant", arma=(1, 1)),
        {"const": 1, "delta": [2, 0], "ar": [0.5], "ma": [0.3]},
    )
    plain = svjax.SV().simulate(BASIC, n=60)
    run = model.simulate({**BASIC, **extra, "gamma": [0.4]}, x=X, w=np.arange(60) == 20)
    start = 0.4 / 60 / (1 - 0.96) * 0.96 ** np.arange(60)  # from the level that w's mean gives
    np.testing.assert_allclose(
        run.h - plain.h, start + np.r_[np.zeros(20), 0.4 * 0.96 ** np.arange(40)], atol=1e-12
    )
    u, e = run.y - 1 - 2 * X["oil"].to_numpy(), plain.y * np.exp((run.h - plain.h) / 2)
    np.testing.assert_allclose(u[1:], 0.5 * u[:-1] + e[1:] + 0.3 * e[:-1], atol=1e-12)
