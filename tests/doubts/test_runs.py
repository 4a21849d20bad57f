"""Modes, random streams, priors, orderings, divergences and risk figures."""

import dataclasses
import stat

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from arch.data import sp500

import svjax
from svjax import statespace as ss
from svjax.forecast.risk import with_error
from svjax.migrations import upgraded_fit
from svjax.priors import Normal, Truncated
from svjax.results.doubts import mode_doubts
from svjax_kernels.adaptation.modes import Modes
from tests.real_data import log_returns, table
from tests.scale.common import SHORT, quietly

SP500 = log_returns(sp500.load()["Adj Close"])[-1500:]
CRASHED = SP500.mask(np.arange(1500) == 700, -30.0)
slow = pytest.mark.slow


def arch_optimum(y, **options):
    model = arch_model(y, mean="Zero", rescale=False, **options)
    return model.fit(disp="off", backcast=float((y**2).mean()), show_warning=False).loglikelihood


@slow
def test_one_crash_does_not_trap_garch():
    assert quietly(svjax.mle, svjax.GARCH(), CRASHED).log_likelihood > arch_optimum(CRASHED) - 0.5
    assert quietly(svjax.fit, svjax.GARCH(), CRASHED).draws["beta"].mean() == pytest.approx(0.955, abs=0.02)


@slow
@pytest.mark.parametrize("errors", ["normal", "t"])
@pytest.mark.parametrize(
    ("kind", "options"), [("garch", {}), ("gjr", {"o": 1}), ("egarch", {"vol": "EGARCH", "o": 1})]
)
def test_mle_reaches_archs_optimum_on_hard_series(kind, options, errors):
    for y in (CRASHED, log_returns(table("ecb_rates_2005_2015")["CHF"])):
        ours = quietly(svjax.mle, svjax.GARCH(kind=kind, errors=errors), y, zeros="keep")
        assert ours.log_likelihood > arch_optimum(y, dist=errors, **options) - 0.5


def test_a_mode_that_the_draws_miss_is_a_doubt(basic_fit):
    params = {name: np.full(2, values.mean()) for name, values in basic_fit.draws.items()}
    params["phi"][1] = -0.9

    def doubts(shortfall, draws=basic_fit.draws):
        modes = Modes(
            params, np.array([[0, 3, 0], [0, -3, 0]]), np.full((2, 3), 0.3), np.array([0, -shortfall])
        )
        return mode_doubts(basic_fit.model, basic_fit.data, draws, modes)

    weighed = {**basic_fit.draws, "phi": np.where(np.arange(1000) < 250, -0.9, basic_fit.draws["phi"])}
    assert "phi near -0.9" in doubts(1.0)[0] and not doubts(8.0) and not doubts(1.0, weighed)


@slow
def test_unrelated_series_share_no_random_numbers(basic_fit, returns):
    frame = pd.DataFrame({"a": returns.to_numpy(), "b": svjax.example_returns().to_numpy()[500:1000]})
    together, apart = (
        svjax.fit_many(svjax.SV(), frame, draws=1000),
        [basic_fit, svjax.fit(svjax.SV(), frame["b"])],
    )
    for first, second in (together.values(), apart):
        assert abs(np.corrcoef(first.draws["phi"].ravel(), second.draws["phi"].ravel()[:4000])[0, 1]) < 0.1
    assert abs(np.corrcoef([fit.forecast(1).returns.ravel() for fit in apart])[0, 1]) < 0.02
    np.testing.assert_array_equal(basic_fit.forecast(2).returns, basic_fit.forecast(2).returns)


def test_a_backtest_rests_on_no_later_day_and_takes_a_plain_timestamp(returns):
    y, options = (
        returns.tz_localize("UTC"),
        {"start": returns.index[470], "refit_every": 15, "particles": 500, **SHORT},
    )
    first, second = (
        quietly(svjax.backtest, svjax.SV(), series, **options)
        for series in (y, y.mask(np.arange(500) > 488, 0.0))
    )
    pd.testing.assert_frame_equal(first.forecasts[:19], second.forecasts[:19])
    assert first.forecasts.index[0] == y.index[470] and "stale" in str(second.doubts())


@slow
def test_a_prior_for_other_units_is_named(returns):
    assert (
        "the prior of mu"
        in quietly(svjax.fit, svjax.SV(priors="omori"), returns / 100, draws=300).doubts()[0]
    )


@slow
@pytest.mark.parametrize(
    ("model", "name"),
    [
        (svjax.SV(priors={"phi": Truncated(Normal(0.2, 0.005))}), "phi"),
        (svjax.SV(priors={"sigma": svjax.priors.Gamma(400, 10_000)}), "sigma"),
        (svjax.GARCH(mean="constant", priors={"const": Normal(1, 0.1)}), "const"),
    ],
    ids=str,
)
def test_any_prior_that_fights_the_data_is_named(model, name):
    assert any(f"the prior of {name}" in doubt for doubt in quietly(svjax.fit, model, SP500).doubts())


@pytest.mark.slow
def test_regimes_of_one_mean_are_ordered_by_variance():
    generator, regime = np.random.default_rng(0), np.zeros(800, int)
    for day in range(1, 800):
        regime[day] = regime[day - 1] if generator.random() < 0.98 else 1 - regime[day - 1]
    y, model = (
        generator.standard_normal(800) * np.where(regime, 3, 1),
        ss.MarkovRegression(switching_variance=True),
    )
    fit = svjax.fit(model, y)
    # statsmodels gives the turbulent mean an interval of (-0.57, 0.16).
    assert fit.model.ordered_by == "variance"
    assert fit.summary().loc["mean1", ["lower", "upper"]].tolist() == pytest.approx([-0.57, 0.16], abs=0.05)
    assert svjax.mle(model, y + 6 * (1 - regime)).model.ordered_by == "mean"
    released = model.to_plain()
    del released["options"]["ordered_by"]
    assert type(model).from_plain(upgraded_fit({"model": released})["model"]).ordered_pairs() == [
        ("mean0", "mean1")
    ]


@slow
def test_a_default_run_mends_its_own_divergences():
    fit = svjax.fit(svjax.SV(), SP500[-60:])
    assert fit.sample_stats["diverging"].mean() <= 0.005


@slow
def test_energy_is_the_kept_states(returns):
    fit = quietly(
        svjax.fit, svjax.SV(), returns, sampler=svjax.samplers.Transport(steps=1), warmup=50, draws=300
    )
    stats = fit.sample_stats
    # A kept state's energy varies as a chi-square with a degree of freedom for each position and momentum.
    assert stats["acceptance_rate"].min() < 1e-6 and stats["energy"].std() == pytest.approx(
        np.sqrt(515), rel=0.25
    )


@slow
def test_evidence_forecasts_and_comparisons_repeat_the_doubts(basic_fit):
    doubtful = dataclasses.replace(basic_fit, run_doubts=("a doubt",))
    for call in (
        lambda: doubtful.forecast(1),
        doubtful.log_marginal_likelihood,
        lambda: svjax.compare({"a": doubtful}, dic=False),
    ):
        with pytest.warns(svjax.FitWarning, match="a doubt"):
            call()
    assert quietly(doubtful.forecast, 1).doubts() == ["a doubt"]


@slow
def test_a_moment_that_does_not_exist_is_no_number(returns):
    forecast = quietly(
        quietly(svjax.fit, svjax.GARCH(kind="egarch", errors="t"), returns, **SHORT).forecast, 3
    )
    for figures in (
        quietly(lambda: forecast.variance),
        quietly(forecast.expected_shortfall),
        forecast.volatility["mean"],
    ):
        assert figures.notna().tolist() == [True, False, False]
    assert forecast.value_at_risk().notna().all() and "no finite variance" in forecast.doubts()[-1]


@slow
@pytest.mark.parametrize("model", [svjax.SV(), svjax.SV(leverage=True, errors="t")], ids=str)
def test_value_at_risk_is_steady_and_knows_its_error(model):
    fits = [svjax.fit(model, SP500, seed=seed) for seed in range(48)]
    for tails in ("calibrated", "model"):
        table = pd.concat(
            [fit.forecast(1, seed=seed, tails=tails).summary() for seed, fit in enumerate(fits)]
        )
        print(tails, spread := table["var_0.01"].std() / table["var_0.01"].mean())
        for name in ("var_0.01", "es_0.01", "var_0.05"):
            assert table[name].std() / table[f"{name}_se"].mean() == pytest.approx(1, abs=0.45)
    # The calibrated figure is another quantile, which for these data lies further out.
    assert spread < 0.007


@slow
@pytest.mark.parametrize("seed", [0, 5, 6])
def test_rare_divergences_that_hold_up_a_run_get_shorter_steps(returns, seed):
    """With the usual steps, these seeds' chains diverge now and then, and stick."""
    assert not svjax.fit(svjax.GARCH(), returns, seed=seed).doubts()


def test_no_false_digits():
    assert [
        with_error(*pair) for pair in ((3.91234, 0.0213), (1234.5, 27), (0.039123, 0.00096), (np.nan, 1))
    ] == [
        "3.91 ± 0.02",
        "1,230 ± 30",
        "0.039 ± 0.001",
        "none",
    ]


def test_a_flipped_bit_is_refused_and_permissions_are_kept(basic_fit, tmp_path):
    basic_fit.save(path := tmp_path / "fit.nc")
    path.chmod(0o600)
    basic_fit.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    good = path.read_bytes()
    draw = good.index(basic_fit.draws["phi"][0, :2].tobytes()) + 6
    places = [(good, place) for place in np.random.default_rng(0).integers(len(good) - 50, size=40)]
    for content, place in (*places, (good[:-44], draw)):  # the last has lost its seal, as a copy would
        path.write_bytes(content[:place] + bytes([content[place] ^ 16]) + content[place + 1 :])
        with pytest.raises(svjax.InputError, match="checksum"):
            svjax.load(path)
