"""Default runs on 3,000 days that none of the library's code simulated."""

import numpy as np
import pytest

import svjax
from experiments.cases import SV_CASES, regressors
from tests.agreement import errors_of
from tests.plain_sv import simulate

DAYS = 3000


def assert_recovers(fit, truth):
    print(fit, {name: values.mean() for name, values in fit.sample_stats.items()})
    table = fit.summary()
    assert table["r_hat"].max() <= 1.01 and table[["ess_bulk", "ess_tail"]].min().min() >= 400
    assert ((table["mean"] - np.hstack([truth[name] for name in fit.draws])).abs() < 3.5 * table["sd"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SV_CASES if name != "basic"])
def test_each_part_recovers_its_parameters(name, tmp_path):
    options, truth = SV_CASES[name]
    data, hidden = simulate(options, truth, DAYS, 1, **regressors(truth, DAYS))
    fit = svjax.fit(svjax.SV(**options), **data)
    assert_recovers(fit, truth)
    bands, volatility = fit.volatility(), np.exp(hidden["h"] / 2)
    assert 0.88 < np.mean((bands["lower"] < volatility) & (volatility < bands["upper"])) < 0.995
    if name == "switching":
        assert np.mean(fit.regime_probabilities()[1].round() == hidden["regimes"]) > 0.9
    if name == "jumps":
        assert fit.jump_probability()[np.abs(hidden["jumps"]) > 6 * volatility].mean() > 0.9
    fit.save(tmp_path / "fit.nc")
    assert repr(svjax.load(tmp_path / "fit.nc")) == repr(fit)


@pytest.mark.slow
def test_gibbs_steps_for_the_regimes_give_the_same_posterior():
    options, truth = SV_CASES["switching"]
    y, samplers = simulate(options, truth, 400, 1)[0]["y"], (None, svjax.samplers.Transport(regimes="gibbs"))
    summed, drawn = (svjax.fit(svjax.SV(**options), y, sampler=sampler).summary() for sampler in samplers)
    assert ((summed["mean"] - drawn["mean"]).abs() < 4 * np.hypot(errors_of(summed), errors_of(drawn))).all()


SWITCHING = {"omega": 0.1, "omega_shift": 0.6, "alpha": 0.08, "beta": 0.7, "p00": 0.99, "p11": 0.98}


@pytest.mark.slow
def test_path_dependent_garch_recovers_its_parameters(tmp_path):
    run = svjax.MSGARCH().simulate(SWITCHING, n=2500)
    fit = svjax.fit(svjax.MSGARCH(), run.y)
    assert_recovers(fit, SWITCHING)
    assert np.mean(fit.regime_probabilities()[1].round() == run.regimes) > 0.85
    assert fit.expected_durations().loc[0, "lower"] < 100 < fit.expected_durations().loc[0, "upper"]
    assert len(fit.plot(tmp_path / "regimes.png").axes[0].collections) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [svjax.MSGARCH(form="klaassen"), svjax.MSGARCH(fixed={"beta": 0})], ids=repr
)
def test_filterable_garch_recovers_its_parameters(model):
    truth = {**SWITCHING, **model.fixed}
    y = model.simulate(truth, n=2500).y
    assert_recovers(svjax.fit(model, y), truth)
    estimate = svjax.mle(model, y)
    assert all(
        abs(value - truth[name]) < 3.5 * estimate.std_errors[name] for name, value in estimate.params.items()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "rate", "least"),
    [("gibbs-hmc", "regime_acceptance_rate", 0.8), ("collapsed", "acceptance_rate", 0.3)],
)
def test_data_with_one_regime_get_a_posterior_and_a_warning(sampler, rate, least):
    y = svjax.GARCH().simulate({"omega": 0.1, "alpha": 0.1, "beta": 0.8}, n=2500).y
    with pytest.warns(svjax.FitWarning) as warnings:
        fit = svjax.fit(svjax.MSGARCH(), y, sampler=sampler, draws=1000)
    assert any("second regime" in str(warning.message) for warning in warnings)
    assert np.isfinite(fit.summary()).all(axis=None) and np.isfinite(fit.volatility()).all(axis=None)
    assert fit.sample_stats[rate].mean() > least  # the warm-up has not spoilt the proposal
