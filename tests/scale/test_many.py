import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import svjax
from svjax.api.study import Study, tabulated
from svjax.cli import main
from svjax.results.posterior import summarise
from svjax_kernels.mcmc.summaries import score
from tests.real_data import table
from tests.scale.common import SHORT, assert_same, frame_of, quietly

TRUTH = {"mu": -0.5, "phi": 0.9, "sigma": 0.4}


def test_each_column_gets_its_own_fit(returns, basic_fit):
    frame = frame_of(returns).assign(flat=1.0, empty=np.nan)
    with pytest.warns(svjax.FitWarning) as caught:
        fits = svjax.fit_many(svjax.SV(), frame)
    assert list(fits) == ["whole", "late", "early"]
    assert [str(warning.message)[:19] for warning in caught] == ["flat was not fitted", "empty was not fitte"]
    assert "constant" in fits.failures["flat"] and "all missing" in repr(fits) and "flat" not in fits
    assert_same(basic_fit, fits["whole"], 1e-6)
    assert fits["late"].y.index.equals(returns.index[120:]) and fits["early"].y.isna().sum() == 10
    assert fits.summary().loc[("late", "phi"), "mean"] == fits["late"].draws["phi"].mean()
    assert fits.volatility().notna().sum().tolist() == [500, 380, 300]


@pytest.mark.slow
def test_a_fit_that_fails_while_running_spares_the_others(returns):
    frame = pd.DataFrame({"huge": returns * 1e90, "usual": returns})
    model = svjax.GARCH(fixed={"omega": 1e-150, "alpha": 0.0}, start_variance=1e-150)
    fits = quietly(svjax.fit_many, model, frame.assign(usual=returns * 1e-75), **SHORT)
    assert list(fits) == ["usual"] and "not finite at the starting values" in fits.failures["huge"]


@pytest.mark.usefixtures("no_compiling")
@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (np.ones(30), {}, "use svjax.fit"),
        (pd.DataFrame(), {}, "no columns"),
        (pd.DataFrame(np.eye(20)[:, :2], columns=["a", "a"]), {}, "more than one column named 'a'"),
        (np.ones((30, 2)), {}, "no series could be fitted.*constant"),
        (np.random.default_rng(0).normal(size=(30, 2)), {"x": np.ones(5)}, "x has 5 rows"),
        (np.random.default_rng(0).normal(size=(30, 2)), {"chain": 2}, "'chains'"),
    ],
)
def test_bad_frames_are_refused(frame, options, message):
    with pytest.raises(svjax.InputError, match=message):
        svjax.fit_many(svjax.SV(), frame, **options)


def test_the_command_fits_many_columns(returns, tmp_path, capsys):
    frame = frame_of(returns).rename(columns={"late": "=1+1", "early": "../early"})
    frame.to_csv(tmp_path / "returns.csv")
    flags = ["--all-columns", "--kind", "returns", "--warmup", "40", "--draws", "30"]
    outputs = ["--save", str(tmp_path / "fit.nc"), "--csv", str(tmp_path / "table.csv")]
    assert main(["fit", str(tmp_path / "returns.csv"), *flags, *outputs]) == 0
    assert "to 3 series" in capsys.readouterr().out
    assert sorted(path.name for path in tmp_path.glob("*.nc")) == [
        "fit-_1_1.nc",
        "fit-_early.nc",
        "fit-whole.nc",
    ]
    assert pd.read_csv(tmp_path / "table.csv")["series"].unique().tolist() == ["whole", "'=1+1", "../early"]


def test_a_study_scores_each_replication(tmp_path):
    options = {"n": 500, "warmup": 60, "draws": 100, "checkpoint": tmp_path / "study"}
    study = quietly(svjax.simulation_study, svjax.SV(), TRUTH, replications=5, **options)
    rows, summary = study.replications.xs("phi", level="parameter"), study.summary().loc["phi"]
    errors = rows["mean"] - 0.9
    assert rows["mean"].nunique() == 5 and (errors.abs() < 4 * rows["sd"]).all()
    assert summary["bias"] == pytest.approx(errors.mean()) and summary["bias_se"] == pytest.approx(
        errors.sem()
    )
    assert summary["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert summary["coverage"] == ((rows["lower"] < 0.9) & (rows["upper"] > 0.9)).mean()
    longer = quietly(svjax.simulation_study, svjax.SV(), TRUTH, replications=6, **options)
    pd.testing.assert_frame_equal(longer.replications.loc[:4], study.replications)
    with pytest.raises(svjax.InputError, match="drawn from the prior"):
        _ = study.ranks


@pytest.mark.slow
def test_draws_from_the_prior_give_ranks():
    study = quietly(svjax.simulation_study, svjax.SV(), "prior", n=500, replications=4, warmup=60, draws=50)
    assert study.ranks.shape == (4, 3) and study.ranks.isin(range(100)).all(axis=None)
    assert study.replications["truth"].nunique() == 12 and "rank_p" in repr(study)


def test_the_rank_test_tells_uniform_ranks_from_heaped_ones():
    names = ("truth", "mean", "sd", "lower", "upper", "r_hat", "inefficiency", "ess", "seconds")
    scores = [{**dict.fromkeys(names, np.ones(2)), "rank": np.array([r % 100, r % 60])} for r in range(200)]
    tables = tabulated(
        {(0, 10, number): own for number, own in enumerate(scores)}, ["even", "heaped"], False, True
    )
    chances = Study(svjax.SV(), 10, 0.95, True, *tables).summary()["rank_p"]
    assert chances["even"] == 1 and chances["heaped"] < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "sampler"),
    [(svjax.SV(measurement="realized"), None), (svjax.SV(), "mixture"), (svjax.GARCH(), None)],
    ids=str,
)
def test_studies_take_other_models_and_samplers(model, sampler):
    study = quietly(
        svjax.simulation_study, model, n=200, replications=12, sampler=sampler, warmup=100, draws=150
    )
    assert not study.failures and study.summary()["coverage"].min() >= 0.7, study


@pytest.mark.slow
def test_every_ecb_currency_converges_in_one_call():
    fits = quietly(svjax.fit_many, svjax.SV(), 100 * np.log(table("ecb_exrates")).diff())
    print(
        fits,
        *fits.doubts(),
        {name: (fit.shape, fit.sample_stats["n_steps"].max()) for name, fit in fits.items()},
    )
    assert len(fits) == 23 and not fits.doubts()


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("persistence", [-0.3, 0.8])
def test_scores_on_the_device_equal_the_summary(persistence):
    chains = signal.lfilter([1], [1, -persistence], np.random.default_rng(0).normal(size=(4, 251))).round(1)
    ours, theirs = jax.jit(score)(chains, 0.3, 0.9), summarise({"a": chains}, 0.9, None).loc["a"]
    for name in ("mean", "sd", "lower", "upper", "r_hat", "inefficiency"):
        assert ours[name] == pytest.approx(theirs[name], rel=1e-9), name
    assert ours["ess"] == pytest.approx(theirs[["ess_bulk", "ess_tail"]].min(), rel=1e-9)
