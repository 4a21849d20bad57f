"""State-space models with stochastic volatility, against dense algebra and Chan's trend."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import svjax
from svjax.data.series import Data
from svjax.diagnostics import joint_distribution_test
from svjax.models.preparation import prepare_data
from svjax.models.starts import prior_table, starting_values
from svjax.priors import Beta, Gamma, Normal
from svjax.statespace import TimeVaryingRegression
from svjax_kernels.mcmc.paths import surrogate
from svjax_kernels.mcmc.targets import MappedTarget, Position
from svjax_kernels.mcmc.transport import TransportHMC
from tests.real_data import shared

GENERATOR = np.random.default_rng(0)
Y, X, H = GENERATOR.normal(size=14), GENERATOR.normal(size=(14, 1)), GENERATOR.normal(size=(2, 14))
Y[4] = np.nan
SEEN, DAY = ~np.isnan(Y), np.arange(14)


def dense(covariance):
    return stats.multivariate_normal(cov=covariance[SEEN][:, SEEN]).logpdf(Y[SEEN])


@pytest.mark.slow
def test_the_trend_is_summed_out_and_drawn_as_dense_algebra_says(x64):
    target = svjax.UCSV(priors="chan").target(Data(pd.Series(Y)), 14)
    params, prior = target.space.fixed, 10 + np.cumsum(np.exp(H[1]))[np.minimum.outer(DAY, DAY)]
    whole = prior + np.diag(np.exp(H[0]))
    assert target.process.terms_given(params, target.series, H).sum() == pytest.approx(dense(whole))
    keys, gain = (
        jax.random.split(jax.random.key(0), 4000),
        prior[:, SEEN] @ np.linalg.inv(whole[SEEN][:, SEEN]),
    )
    draws = jax.vmap(
        lambda key: target.process.describe(key, params, target.series, jnp.asarray(H))["state 0"]
    )(keys)
    sds = np.sqrt(np.diag(prior - gain @ prior[SEEN]))
    assert np.abs((draws.mean(axis=0) - gain @ Y[SEEN]) / sds).max() < 4 / np.sqrt(4000)
    assert np.abs(draws.std(axis=0) / sds - 1).max() < 4 / np.sqrt(8000)


def test_reverting_coefficients_have_the_dense_likelihood_with_either_errors(x64):
    params = {"var_coef": np.array([0.3, 0.2]), "phi_coef": np.array([0.8, -0.5])}
    columns = zip(np.c_[np.ones(14), X].T, params["var_coef"], params["phi_coef"], strict=True)
    signal = sum(
        np.outer(x, x) * v / (1 - phi**2) * phi ** np.abs(DAY - DAY[:, None]) for x, v, phi in columns
    )
    found = svjax.log_likelihood(TimeVaryingRegression(reverting=True), {**params, "var_obs": 0.7}, Y, x=X)
    assert found.value == pytest.approx(dense(signal + 0.7 * np.eye(14)))
    model = TimeVaryingRegression(reverting=True, errors="sv")
    terms = model.process.terms_given(params, model.series(prepare_data(model, Y, x=X), 14), H[:1])
    assert terms.sum() == pytest.approx(dense(signal + np.diag(np.exp(H[0]))))


SV_PRIORS = {"mu": Normal(0, 0.7), "phi": Beta(10, 2), "sigma": Gamma(6, 12), "var_coef": Gamma(6, 20)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        svjax.UCSV(),
        TimeVaryingRegression(reverting=True, errors="sv", priors=SV_PRIORS),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_sampler_passes_the_joint_distribution_test(model, x64):
    data = prepare_data(model, Y, **({"x": X} if model.inputs.extras else {}))
    target, process = jax.device_put(model.target(data, 14)), model.process
    if not model.inputs.extras:
        target.space.fixed["walk_variance"] = jnp.array(0.5)
    table = jax.device_put(prior_table(model, data, GENERATOR, 50_000))
    sites, centre = target.first_sites(starting_values(model, data))
    bare = type("Unmapped", (type(target),), {"_maps_level": False})

    def draw_joint(key):
        keys = jax.random.split(key, 3)
        params = {
            **{name: v[jax.random.randint(keys[0], (), 0, 50_000)] for name, v in table.items()},
            **target.space.fixed,
        }
        y, states = process.simulate(keys[1], params, target.series)
        motion = process.motion(params)
        x = states[:, -len(motion.mu) :].T - motion.mu[:, None]
        white = surrogate(motion, sites.precision, sites.information).whiten(x.ravel())
        return Position(target.space.unconstrain(params) - centre, (white,)), y * SEEN

    def step(key, position, y):
        own = bare(process, target.space, target.series._replace(y=y))
        mapped = MappedTarget(own, sites, centre, jnp.eye(len(centre)))
        return (
            TransportHMC(mapped, jnp.array(6), jnp.array(0.6))
            .step(key, mapped.evaluate(position))[0]
            .position
        )

    result = joint_distribution_test(draw_joint, step, replications=2000, sweeps=10)
    assert result.passed and result.table["moved"].min() > 0.9


@pytest.fixture(scope="module")
def chan_fit():
    index = pd.read_csv(shared("data/us_pce_index_1947_2026.csv"), index_col=0, parse_dates=True).iloc[:, 0]
    return svjax.fit(svjax.UCSV(priors="chan"), 400 * np.log(index).diff().dropna())


@pytest.mark.slow
def test_the_trend_is_chans(chan_fit):
    chan = pd.read_csv(shared("data/ucsv_trend_chan_2026q2.csv"), index_col=0, parse_dates=True).iloc[:, 0]
    assert list(chan_fit.trend()) == ["mean", "lower", "median", "upper"]
    gaps = (chan_fit.trend()["mean"].loc[chan.index] - chan).abs()
    assert gaps["1952":].max() < 0.3
    # Before then the trend has two modes. A Gibbs sampler's means over 20,000 sweeps have an sd of 0.55 there.
    assert gaps[:"1951"].max() < 0.3 + 0.55
    for name, (mean, sd) in {"sigma_noise": (0.285, 0.076), "sigma_trend": (0.305, 0.096)}.items():
        assert abs(chan_fit.draws[name].mean() - mean) < 0.2 * sd
        assert chan_fit.draws[name].std() == pytest.approx(sd, rel=0.15)


def test_a_loaded_fit_forecasts_and_reports(chan_fit, tmp_path):
    chan_fit.save(tmp_path / "fit.nc")
    fit = svjax.load(tmp_path / "fit.nc")
    ahead, (level, h, g) = fit.forecast(8), fit.last_state.reshape(-1, 3).T
    growth = {
        name: np.exp(draws[:, fit.thin - 1 :: fit.thin].ravel() ** 2 / 2) for name, draws in fit.draws.items()
    }
    variance = level.var() + np.mean(np.exp(h) * growth["sigma_noise"] + np.exp(g) * growth["sigma_trend"])
    assert ahead.draws[:, 0].var() == pytest.approx(variance, rel=0.08)
    assert ahead.summary()["mean"].iloc[0] == pytest.approx(fit.trend()["mean"].iloc[-1], abs=0.12)
    assert (ahead.trend()["upper"].diff().dropna() > 0).all() and "quarter" in repr(ahead)
    ahead.plot(tmp_path / "fan.png")
    fit.report(tmp_path / "report.html")
    assert not fit.volatility(of="trend").equals(fit.volatility(of="noise"))


@pytest.mark.slow
def test_a_time_varying_beta_with_sv_errors_is_recovered():
    model, x = TimeVaryingRegression(errors="sv", constant=False), np.random.default_rng(1).normal(size=400)
    truth = {"mu": -1.0, "phi": 0.93, "sigma": 0.35, "var_coef": [0.01]}
    simulated = model.simulate(truth, x=x)
    fit = svjax.fit(model, simulated.y, x=x)
    assert all(
        abs(draws.mean() - np.ravel(truth[name])[0]) < 3 * draws.std() for name, draws in fit.draws.items()
    )
    states, beta = fit.states(), simulated.states[:, 0]
    assert np.mean((states["0_lower"] < beta) & (beta < states["0_upper"])) > 0.85
    assert fit.to_arviz(predictive=True, draws=40).posterior_predictive["y"].shape == (4, 10, 399)


def test_the_slopes_and_curvatures_are_the_likelihoods(x64):
    data = prepare_data(model := svjax.UCSV(), np.where(np.arange(15) == 4, np.nan, np.sin(np.arange(15))))
    arguments, h = (
        (starting_values(model, data), model.series(data, 15)),
        np.random.default_rng(0).normal(size=(2, 15)),
    )

    def total(h):
        return model.process.terms_given(*arguments, h).sum()

    slope, curvature = jax.jit(model.process.slope_and_curvature)(*arguments, h)
    np.testing.assert_allclose(slope, jax.jit(jax.grad(total))(h), atol=1e-10)
    np.testing.assert_allclose(curvature, -np.einsum("ijij->ij", jax.jit(jax.hessian(total))(h)), atol=1e-10)
