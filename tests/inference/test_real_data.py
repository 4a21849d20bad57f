"""The larger models converge on real series by default: a `FitWarning` fails a test."""

import warnings

import numpy as np
import pytest
from scipy.stats import beta, norm

import svjax
from tests.agreement import errors_of, mcse
from tests.real_data import log_returns, series, table

pytestmark = pytest.mark.slow


def converged(model, y, **options):
    fit = svjax.fit(model, y, **options)
    print(fit, {name: values.mean() for name, values in fit.sample_stats.items()})
    return fit.summary()


def test_asais_model_on_the_yen():
    y = log_returns(table("usdjpy")["jpy_per_usd"]["1987":"1997"])
    model, w = svjax.SV(errors="ged", mean="constant", arma=(0, 1)), svjax.after_closure(y)
    ours = converged(model, y, w=w, zeros="missing")
    assert ours.loc["lam", "lower"] > 0.3 and "gamma[after_closure]" in ours.index


def test_asais_sampler_agrees_with_the_default():
    y = log_returns(table("usdjpy")["jpy_per_usd"]["1987":"1988"])
    model = svjax.SV(errors="ged", mean="constant", arma=(0, 1), stationary=False, priors="omori")
    # Under a vague prior, phi has a long left tail that single-move steps reach too seldom to weigh.
    model = model.with_priors(phi=svjax.priors.Normal(0.9, 0.05))
    options = {"w": svjax.after_closure(y), "zeros": "missing"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", svjax.FitWarning)
        ours, his = (
            converged(model, y, **options),
            converged(model, y, **options, sampler="single-move", draws=40_000),
        )
    assert (
        (ours["mean"] - his["mean"]).abs() < 4 * (errors_of(ours) ** 2 + errors_of(his) ** 2) ** 0.5
    ).all()


def test_long_memory_with_leverage_on_the_nikkei():
    summary = converged(svjax.SV(dynamics="long-memory", leverage=True), series("nikkei_1984_2000"))
    assert summary.loc["d", "lower"] > 0.2 and summary.loc["rho", "upper"] < 0


def test_superposition_on_the_sp500():
    summary = converged(svjax.SV(dynamics="superposition", leverage=True), series("sp500_1999_2018"))
    assert summary.loc["phi2", "upper"] < summary.loc["phi1", "lower"]


def test_jumps_on_the_sp500():
    """Commit 0bcf1d2 gives that day 0.899, with a Monte Carlo error of 0.007."""
    y, day = series("sp500_1999_2018"), "2007-02-27"
    fit = svjax.fit(svjax.SV(jumps=True), y, keep_paths=True)
    draws, sd = fit.draws, np.exp(fit.paths[:, :, y.index.get_loc(day)].astype(float) / 2)
    jumped = draws["kappa"] * norm.pdf(y[day], draws["mu_jump"], np.hypot(sd, draws["sigma_jump"]))
    chances = jumped / (jumped + (1 - draws["kappa"]) * norm.pdf(y[day], 0, sd))
    assert fit.jump_probability()[day] == pytest.approx(chances.mean(), abs=1e-4)
    assert abs(chances.mean() - 0.899) < 3 * np.hypot(mcse(chances), 0.007)


def test_realised_volatility_on_spy():
    spy = table("spy_realized_2014_2019")
    model = svjax.SV(measurement="realized", leverage=True, mean="constant")
    # The five-minute variance misses the night, so it falls short of the daily one.
    assert converged(model, log_returns(spy["close"]), measured=1e4 * spy["RV5"]).loc["xi", "upper"] < 0


@pytest.mark.parametrize(
    "options", [{"measurement": "tauchen-pitts"}, {"measurement": "andersen", "count_unit": 1e8}], ids=str
)
def test_volume_on_the_sp500(options):
    from arch.data import sp500

    summary = converged(svjax.SV(**options), series("sp500_2014_2018"), measured=sp500.load()["Volume"])
    assert summary.loc["phi", "lower"] > 0


def test_path_dependent_garch_on_the_smi():
    summary = converged(svjax.MSGARCH(mean="constant"), table("smi")["ret"])
    assert summary.loc[["alpha", "beta"], "mean"].sum() < 0.97


def test_path_dependent_garch_on_the_nikkei_doubts_only_its_prior():
    """Its volatile spells last a few days, and the default prior expects weeks."""
    with pytest.warns(svjax.FitWarning, match="the prior of p11") as caught:
        summary = converged(svjax.MSGARCH(mean="constant"), table("nikkei_giot_laurent")["ret"])
    assert len(caught) == 1 and summary.loc["p11", "mean"] < beta.ppf(0.005, 50, 1.5)
    assert summary.loc[["alpha", "beta"], "mean"].sum() < 0.97


@pytest.mark.slow
def test_switching_sv_converges_by_default_where_its_regimes_are_unclear():
    fit = svjax.fit(svjax.SV(dynamics="switching"), series("sp500_1999_2018").iloc[-1500:])
    print(fit)
    assert fit.doubts() == []
