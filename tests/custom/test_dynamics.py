"""A log variance of the user's own."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats

import svjax
from svjax.diagnostics import mcse
from svjax.priors import Beta, Gamma, Normal

PRIORS = {
    "mu": Normal(0, 1),
    "phi": Beta(20, 1.5, low=-1, high=1),
    "sigma": Gamma(4, 16),
    "lift": Normal(0, 0.3),
}
TRUTH = {"mu": -1.0, "phi": 0.9, "sigma": 0.2, "lift": 0.4}


def normal_days(params, y, h):
    return norm.logpdf(y, 0, jnp.exp(h[:, 0] / 2))


def normal_day(key, params, y, h):
    return jnp.exp(h[0] / 2) * jax.random.normal(key)


def initial(params):
    return params["mu"], params["sigma"] / jnp.sqrt(1 - params["phi"] ** 2)


def after_a_fall(params, h, y):
    return params["mu"] + params["phi"] * (h - params["mu"]) + params["lift"] * ((y < 0) - 0.5), params[
        "sigma"
    ]


def curved(params, h, y):
    mean = params["mu"] + params["phi"] * (h - params["mu"]) + params["lift"] * jnp.tanh(y * jnp.exp(-h / 2))
    return mean, params["sigma"] * (1 + 0.5 * jnp.tanh(h))


def model_with(transition):
    dynamics = svjax.Dynamics(initial=initial, transition=transition)
    return svjax.Custom(normal_days, parameters=PRIORS, dynamics=dynamics, simulate=normal_day)


THRESHOLD = model_with(after_a_fall)


def test_simulated_paths_follow_the_transition(x64):
    y, h, _ = svjax.pure.simulator(THRESHOLD, 5000)(jax.random.key(0), TRUTH)
    shocks = (h[1:] - after_a_fall(TRUTH, h[:-1], y[:-1])[0]) / TRUTH["sigma"]
    assert stats.kstest(shocks, "norm").pvalue > 0.001
    assert stats.kstest(y * np.exp(-h / 2), "norm").pvalue > 0.001


@pytest.mark.slow
def test_the_density_in_each_set_of_coordinates_is_the_models(x64, returns):
    y = returns.to_numpy()[:12]
    model = model_with(curved)
    prior = svjax.pure.prior(model)
    for coordinates in ("transport", "centred", "non-centred"):
        target = svjax.pure.target(model, y, coordinates=coordinates)

        def point(position, target=target):
            return jnp.append(
                jnp.stack([target.parameters(position)[name] for name in PRIORS]), target.path(position)
            )

        @jax.jit
        def gap(key, target=target, point=point):
            position = target.initial_position(key)
            params, h = target.parameters(position), target.path(position)
            exact = prior.log_density(params) + norm.logpdf(h[0], *initial(params))
            exact += (
                norm.logpdf(h[1:], *curved(params, h[:-1], y[:-1])).sum()
                + normal_days(params, y, h[:, None]).sum()
            )
            return target.log_density(position) - exact - jnp.linalg.slogdet(jax.jacfwd(point)(position))[1]

        assert np.ptp([gap(jax.random.key(seed)) for seed in range(4)]) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("transition", [after_a_fall, curved])
def test_a_study_from_the_prior_has_uniform_ranks(transition):
    study = svjax.simulation_study(model_with(transition), n=[100], replications=300, progress=False)
    table = study.summary().droplevel(["design", "n"])
    assert table["rank_p"].min() > 0.001
    assert abs(table.at["h", "coverage"] - 0.95) < 4 * table.at["h", "coverage_se"]


@pytest.mark.slow
def test_sv_with_leverage_written_as_dynamics_is_the_built_in_model():
    def leverage(params, h, y):
        shock = params["sigma"] * params["rho"] * y * jnp.exp(-h / 2)
        return params["mu"] + params["phi"] * (h - params["mu"]) + shock, params["sigma"] * jnp.sqrt(
            1 - params["rho"] ** 2
        )

    priors = {name: PRIORS[name] for name in ("mu", "phi", "sigma")} | {"rho": Beta(4, 4, low=-1, high=1)}
    y = svjax.SV(leverage=True).simulate({"mu": 0, "phi": 0.95, "sigma": 0.25, "rho": -0.6}, 1000, seed=1).y
    mine = svjax.fit(replace(model_with(leverage), parameters=priors), y)
    usual = svjax.fit(svjax.SV(leverage=True, priors=priors), y)
    for name in priors:
        draws = mine.draws[name], usual.draws[name]
        assert abs(draws[0].mean() - draws[1].mean()) < 4 * np.hypot(*map(mcse, draws)), name
    np.testing.assert_allclose(mine.volatility()["mean"], usual.volatility()["mean"], rtol=0.04)
    risks = [fit.forecast(5, tails="model", draws=200_000).value_at_risk(0.05) for fit in (mine, usual)]
    np.testing.assert_allclose(*risks, rtol=0.03)
    evidence = [fit.log_marginal_likelihood() for fit in (mine, usual)]
    assert abs(evidence[0].value - evidence[1].value) < 4 * np.hypot(
        evidence[0].std_error, evidence[1].std_error
    )


def test_threshold_sv_is_sampled_efficiently_forecasts_by_its_law_and_is_saved(tmp_path):
    y = np.array(svjax.pure.simulator(THRESHOLD, 500)(jax.random.key(1), TRUTH).y, float)
    y[-1] = -0.1
    fit = svjax.fit(THRESHOLD, y)
    table = fit.summary()
    assert (np.abs(table["mean"] - pd.Series(TRUTH)) < 4 * table["sd"]).all()
    assert table[["ess_bulk", "ess_tail"]].min(axis=None) / fit.sample_stats["n_steps"].sum() > 0.03
    fit.save(path := tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(svjax.load(path).volatility(), fit.volatility())
    code = {"log_likelihood": normal_days, "simulate": normal_day}
    with pytest.raises(svjax.InputError, match="holds no code"):
        svjax.load(path, **code).forecast()
    with pytest.raises(svjax.InputError, match="not the one that was fitted"):
        svjax.load(path, **code, dynamics=svjax.Dynamics(initial, curved))
    ahead = 2 * np.log(svjax.load(path, **code, dynamics=THRESHOLD.dynamics).forecast(1).volatility_draws)
    params = jax.tree.map(np.ravel, fit.draws_at(fit.thin))
    expected = after_a_fall(params, fit.last_state[..., 0].ravel(), -0.1)[0]
    assert abs(np.mean(ahead) - expected.mean()) < 4 * np.std(np.asarray(ahead)) / np.sqrt(len(expected))


def test_a_missing_day_is_a_doubt_only_if_the_transition_reads_it(returns):
    y = returns.iloc[:50].mask(np.arange(50) == 9)
    with pytest.warns(svjax.FitWarning, match="is given 0 for its 1 missing value"):
        svjax.pure.prior(THRESHOLD, y)
    svjax.pure.prior(model_with(lambda params, h, y: (params["phi"] * h, params["sigma"])), y)


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        (lambda params, h, y: h, "must return \\(mean, sd\\)"),
        (lambda params, h, y: (h, params["rho"]), "transition failed when JAX traced it, with KeyError"),
        (lambda params, h, y: (h, -params["sigma"]), "with the density of h, is not finite"),
    ],
)
def test_a_faulty_transition_is_refused(returns, transition, message):
    with pytest.raises(svjax.InputError, match=message):
        svjax.fit(model_with(transition), returns.iloc[:50])


@pytest.mark.parametrize("lags", [0, 1])
def test_dynamics_that_are_smuggled_into_the_likelihood_cannot_be_simulated(lags):
    def smuggled(params, y, h):
        before = jnp.append(h[0], h[:-1, 0])
        mean = params["mu"] + params["phi"] * (before - params["mu"])
        lift = params["lift"] * (jnp.append(0, y[:-1]) < 0)
        change = norm.logpdf(h[:, 0], mean + lift, params["sigma"]) - norm.logpdf(
            h[:, 0], mean, params["sigma"]
        )
        return normal_days(params, y, h) + change

    model = svjax.Custom(smuggled, parameters={"lift": PRIORS["lift"]}, simulate=normal_day, lags=lags)
    with pytest.raises(svjax.InputError, match="svjax.Dynamics"):
        svjax.simulation_study(model, TRUTH, n=100, replications=2)


@pytest.mark.slow
def test_it_backtests_reports_and_gives_predictive_groups(returns, tmp_path):
    result = svjax.backtest(THRESHOLD, returns.iloc[:330], start=300)
    usual = svjax.backtest(svjax.SV(), returns.iloc[:330], start=300)
    assert abs(result.forecasts["log_score"].mean() - usual.forecasts["log_score"].mean()) < 0.1
    fit = svjax.fit(THRESHOLD, returns.iloc[:300], keep_paths=True)
    fit.report(tmp_path / "report.html")
    terms = fit.to_arviz(predictive=True).log_likelihood["y"][0, 0]
    np.testing.assert_allclose(terms, stats.norm.logpdf(fit.y, 0, np.exp(fit.paths[0, 0] / 2)), atol=1e-4)
    assert pickle.loads(pickle.dumps(THRESHOLD)) == THRESHOLD != model_with(curved)
