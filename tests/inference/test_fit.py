import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import svjax
from svjax.engine import placement, stages
from svjax.results.doubts import find_doubts

NOISE = np.random.default_rng(0).normal(size=100)


def quick(y, model=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", svjax.FitWarning)
        return svjax.fit(model or svjax.SV(), y, **{"warmup": 40, "draws": 30, **options})


@pytest.mark.usefixtures("no_compiling")
@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([], {}, "no data"),
        (None, {}, "no data"),
        ([np.nan] * 20, {}, "all missing"),
        (np.ones(20), {}, "constant"),
        (np.zeros(20), {}, "constant"),
        (np.r_[NOISE, np.inf], {}, "infinite at 100"),
        (["a"] * 20, {}, "not numeric"),
        (pd.Series([*NOISE, "n/a"]), {}, "not numeric"),
        (NOISE + 1j, {}, "not numeric"),
        ("prices.csv", {}, "not numeric"),
        (NOISE.reshape(50, 2), {}, "more than one column"),
        (pd.DataFrame({"a": NOISE, "b": NOISE}), {}, "2 columns"),
        (NOISE[:9], {}, "at least 10"),
        (pd.Series(NOISE, pd.date_range("2020", periods=100)[::-1]), {}, "must increase"),
        (NOISE, {"sampler": "gibbs"}, "'transport'"),
        (NOISE, {"chain": 2}, "'chains'"),
        (NOISE, {"chains": 0}, "chains must be"),
        (NOISE, {"draws": 2.5}, "draws must be"),
        (NOISE, {"seed": -1}, "seed must be"),
        (NOISE, {"zeros": "drop"}, "'keep', 'missing'"),
        (NOISE, {"measured": NOISE}, "ignore measured"),
        (NOISE, {"draws": 10**8, "chains": 1000}, r"need about [\d,.]+ GB"),
    ],
)
def test_bad_input_is_refused_before_compiling(y, options, message):
    with pytest.raises(svjax.InputError, match=message):
        svjax.fit(svjax.SV(), y, **options)


def test_a_default_fit_converges(basic_fit):
    table = basic_fit.summary()
    assert list(basic_fit.draws) == ["mu", "phi", "sigma"] == list(table.index)
    assert basic_fit.draws["phi"].shape == (4, 1000)
    assert table["r_hat"].max() <= 1.01 and table["ess_bulk"].min() >= 1000
    assert set(basic_fit.timings) == {"compile", "warmup", "sampling"}
    assert basic_fit.paths is None


def test_draws_depend_on_the_seed_and_chain_alone(returns, monkeypatch):
    draws = quick(returns).draws["phi"]
    assert not np.array_equal(draws, quick(returns, seed=1).draws["phi"])
    assert len({tuple(chain) for chain in draws}) == 4
    monkeypatch.setattr(placement, "cores", lambda: 1)
    monkeypatch.setattr(stages, "_STEP_SECONDS", 0)
    np.testing.assert_array_equal(draws[:1], quick(returns, chains=1).draws["phi"])
    np.testing.assert_array_equal(draws, quick(returns, chains=6, draws=50).draws["phi"][:4, :30])


def test_any_container_gives_the_same_draws(returns):
    single = returns.to_numpy(np.float32)
    expected = quick(single.astype(float)).draws["sigma"]
    for y in (
        single,
        single.tolist(),
        jnp.asarray(single),
        pd.DataFrame(single),
        pd.Series(single, dtype="Float32"),
    ):
        np.testing.assert_array_equal(quick(y).draws["sigma"], expected)


def test_default_priors_follow_the_scale(returns, basic_fit):
    scaled = svjax.fit(svjax.SV(), returns / 100)
    shift = pd.Series({"mu": 2 * np.log(100), "phi": 0, "sigma": 0})
    difference = scaled.summary()["mean"] + shift - basic_fit.summary()["mean"]
    assert (difference.abs() < 0.1 * basic_fit.summary()["mcse"]).all()
    np.testing.assert_allclose(100 * scaled.volatility(), basic_fit.volatility(), rtol=1e-3)


def test_a_second_fit_compiles_nothing(returns, basic_fit):
    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        again = quick(3 * returns.to_numpy()[:490][::-1], seed=5, chains=2)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert again.timings["compile"] == 0 and not compiled


def test_missing_days_widen_the_band(returns):
    y = returns.copy()
    y.iloc[[0, *range(200, 240), -2]] = np.nan
    bands = svjax.fit(svjax.SV(), y).volatility()
    width = np.log(bands["upper"] / bands["lower"])
    assert bands.index.equals(y.index) and np.isfinite(bands).all().all()
    assert width.iloc[210:230].mean() > width[y.notna()].quantile(0.75)


def test_zeros_are_counted_warned_of_and_can_be_missing(returns):
    y = returns.mask(np.arange(500) % 50 < 10, 0.0)
    with pytest.warns(svjax.FitWarning) as caught:
        kept = svjax.fit(svjax.SV(), y, warmup=100, draws=100, zeros="keep")
    assert 'zeros="missing"' in str(caught[0].message) and caught[0].filename == __file__
    assert kept.zeros == (y == 0).sum() and f"{kept.zeros} exact zeros" in repr(kept)
    assert np.isfinite(kept.volatility()).all().all() and np.isfinite(kept.draws["sigma"]).all()
    np.testing.assert_array_equal(quick(y, zeros="missing").draws["mu"], quick(y.mask(y == 0)).draws["mu"])


def test_prices_and_short_runs_warn(returns):
    with pytest.warns(svjax.FitWarning) as caught:
        svjax.fit(svjax.SV(), 100 * np.exp(returns.cumsum() / 100), warmup=10, draws=10)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "prices" in messages and "effective sample size" in messages and "R-hat" in messages


def test_divergences_warn_above_a_trace(basic_fit):
    diverging = np.arange(8000).reshape(4, -1)
    assert not find_doubts(basic_fit.scalar_draws(), {"diverging": diverging < 5})
    assert "target_acceptance" in find_doubts(basic_fit.scalar_draws(), {"diverging": diverging < 100})[0]


def test_kept_paths_give_the_volatility(returns):
    fit = quick(returns, keep_paths=True, draws=300)
    volatility = np.exp(fit.paths.astype(float) / 2)
    assert fit.paths.shape == (4, 300, 500)
    np.testing.assert_allclose(fit.volatility()["mean"], volatility.mean(axis=(0, 1)), rtol=1e-5)
    np.testing.assert_allclose(
        fit.volatility()["upper"], np.quantile(volatility, 0.975, axis=(0, 1)), rtol=1e-3
    )


def test_every_parameter_can_be_fixed(tmp_path):
    params = {"mu": 0.0, "phi": 0.95, "sigma": 0.3}
    truth = svjax.SV().simulate(params, n=2000, seed=3)
    fit = svjax.fit(svjax.SV(fixed=params), truth.y, draws=250)
    bands, volatility = fit.volatility(), np.exp(truth.h / 2)
    assert fit.draws == {} and fit.summary().empty and "fixed" in repr(fit)
    assert np.mean((bands["lower"] < volatility) & (volatility < bands["upper"])) == pytest.approx(
        0.95, abs=0.04
    )
    fit.save(tmp_path / "fit.nc")
    assert svjax.load(tmp_path / "fit.nc").volatility().equals(bands)


def test_the_progress_bar_shows_only_when_wanted(returns, capsys):
    quick(returns)
    assert capsys.readouterr().err == ""
    quick(returns, progress=True)
    assert "sampling" in capsys.readouterr().err
