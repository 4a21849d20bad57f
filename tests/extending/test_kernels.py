"""A user's whole sampler, on the engine."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import svjax
from scripts.examples import EXAMPLE, ROOT
from svjax.diagnostics import joint_distribution_test, mcse
from svjax.engine.chains import Chains
from svjax.priors import Beta, Gamma, InverseGamma, Normal
from svjax.samplers import Kernel
from svjax_kernels.platforms import associative

pytestmark = pytest.mark.filterwarnings("ignore:.*(effective sample size|R-hat):svjax.FitWarning")

# Independent normal days with an unknown variance, whose posterior is known.
SHAPE, SCALE = 4.0, 3.0
CONJUGATE = svjax.Custom(
    lambda params, y: jax.scipy.stats.norm.logpdf(y, 0, jnp.sqrt(params["variance"])),
    parameters={"variance": InverseGamma(SHAPE, SCALE)},
    volatilities=0,
    simulate=lambda key, params, y, h: jnp.sqrt(params["variance"]) * jax.random.normal(key),
)
Y = pd.Series(np.random.default_rng(0).normal(0, 2, 40)).mask(np.arange(40) == 7)


def conjugate_step(key, state, y, extra_days=0):
    shape = SHAPE + (jnp.sum(~jnp.isnan(y)) + extra_days) / 2
    variance = (SCALE + jnp.nansum(y**2) / 2) / jax.random.gamma(key, shape)
    return {"variance": variance, "count": state["count"] + 1, "large": y**2 > variance}


def conjugate(step=conjugate_step, draws=dict):
    return Kernel(lambda key, y: {"variance": 1, "count": 0, "large": y > 0}, step, draws, name="mine")


def sv_kernel(model):
    init, step = svjax.pure.sv_step(model)
    return Kernel(lambda key, y: init(y, key=key), step, lambda state: {**state.params, "h": state.h})


def test_it_draws_the_posterior_and_its_extra_quantities_are_kept_and_saved(tmp_path):
    fit = svjax.fit(CONJUGATE, Y, sampler=conjugate(), chains=64, superchains=8, warmup=10, draws=30)
    exact = stats.invgamma(SHAPE + Y.count() / 2, scale=SCALE + (Y**2).sum() / 2)
    assert stats.kstest(fit.draws["variance"].ravel(), exact.cdf).pvalue > 0.001
    assert list(fit.summary().index) == ["variance"]
    np.testing.assert_array_equal(fit.draws["count"], np.tile(np.arange(11, 41), (64, 1)))
    np.testing.assert_array_equal(fit.draws["large"], Y.to_numpy() ** 2 > fit.draws["variance"][..., None])
    fit.save(tmp_path / "fit.nc")
    loaded = svjax.load(tmp_path / "fit.nc")
    assert loaded.sampler.name == "mine"
    for name, values in fit.draws.items():
        np.testing.assert_array_equal(loaded.draws[name], values)


def test_its_draws_do_not_depend_on_the_batch_or_the_form_for_accelerators():
    def draws(**options):
        return svjax.fit(CONJUGATE, Y, sampler=conjugate(), warmup=5, draws=30, **options).draws

    usual = draws()
    with associative(True):
        others = [draws()]
    for other in [*others, draws(batch=1)]:
        for name, values in usual.items():
            np.testing.assert_allclose(other[name], values, rtol=1e-9)


def test_a_checkpoint_is_of_one_kernel(tmp_path):
    options = {"warmup": 5, "draws": 30, "checkpoint": tmp_path / "run"}
    first, again = (svjax.fit(CONJUGATE, Y, sampler=conjugate(), **options) for _ in range(2))
    np.testing.assert_array_equal(first.draws["large"], again.draws["large"])
    with pytest.raises(svjax.InputError, match="other code"):
        svjax.fit(CONJUGATE, Y, sampler=conjugate(lambda *args: conjugate_step(*args, 9)), **options)


@pytest.mark.slow
def test_it_is_calibrated_in_a_study_of_short_chains_and_a_wrong_one_is_not():
    options = {"n": 20, "replications": 300, "chains": 32, "superchains": 4, "warmup": 2, "draws": 4}
    right, wrong = (
        svjax.simulation_study(CONJUGATE, sampler=conjugate(step), **options)
        for step in (conjugate_step, lambda *args: conjugate_step(*args, 9))
    )
    assert right.doubts() == []
    assert right.summary().at["variance", "r_hat"] < 1.03
    assert wrong.summary().at["variance", "rank_p"] < 0.001 < right.summary().at["variance", "rank_p"]


def test_the_joint_distribution_test_takes_a_model_and_a_kernel():
    assert joint_distribution_test(CONJUGATE, conjugate(), sweeps=1).passed
    assert not joint_distribution_test(
        CONJUGATE, conjugate(lambda *args: conjugate_step(*args, 2)), sweeps=1
    ).passed


def test_one_series_that_gives_nan_does_not_stop_the_others():
    def step(key, state, y):
        return conjugate_step(key, state, y) | {"variance": jnp.sqrt(y[0]) + jax.random.uniform(key)}

    frame = pd.DataFrame({"up": Y.abs(), "down": -Y.abs()})
    with pytest.warns(svjax.FitWarning, match="down was not fitted: the kernel 'mine' gave NaN for variance"):
        fits = svjax.fit_many(CONJUGATE, frame, sampler=conjugate(step), warmup=5, draws=30)
    assert list(fits) == ["up"]


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (
            conjugate(lambda *args: conjugate_step(*args) | {"count": jnp.zeros(2)}),
            "state['count'] is () before it and (2,) after",
        ),
        (conjugate(lambda *args: tuple(conjugate_step(*args).values())), "must keep the shape of its state"),
        (conjugate(draws=lambda state: {"count": state["count"]}), "leaves out 'variance'"),
        (conjugate(draws=lambda state: {"variance": state["large"]}), "gives variance the shape (40,)"),
        (conjugate(draws=lambda state: state["variance"]), "must return a dict"),
        (conjugate(lambda key, *args: conjugate_step(jax.random.key(0), *args)), "ignores its key"),
        (
            conjugate(lambda key, state, y: {**state, "variance": float(y[0])}),
            "step failed when JAX traced it",
        ),
    ],
)
def test_a_faulty_kernel_is_refused_before_anything_compiles(kernel, message, monkeypatch):
    monkeypatch.setattr("svjax.engine.running.run", lambda *_: pytest.fail("it reached the engine"))
    with pytest.raises(svjax.InputError, match=re.escape(message)):
        svjax.fit(CONJUGATE, Y, sampler=kernel)


@pytest.mark.parametrize("warmup", [0, 10**7])
def test_nan_stops_a_long_run_at_once(warmup):
    def step(key, state, y):
        moved = conjugate_step(key, state, y)
        return moved | {
            "variance": jnp.where(moved["count"] == 30, jnp.nan, moved["variance"]),
            "large": y > 0,
        }

    with pytest.raises(svjax.InputError, match="gave NaN for variance"):
        svjax.fit(
            CONJUGATE,
            Y,
            sampler=conjugate(step, lambda s: {"variance": s["variance"]}),
            warmup=warmup,
            draws=10**6,
        )


def test_a_kernel_may_not_move_what_the_model_fixes():
    model = svjax.GARCH(fixed={"beta": 0.5})
    kernel = Kernel(
        lambda key, y: 0.0,
        lambda key, state, y: jax.random.uniform(key) / 4,
        lambda state: dict.fromkeys(("omega", "alpha", "beta"), state),
    )
    with pytest.raises(svjax.InputError, match="moved beta, which the model fixes"):
        svjax.fit(model, Y, sampler=kernel)


@pytest.mark.slow
def test_a_kernel_on_sv_step_agrees_forecasts_and_resumes_like_the_default(returns, tmp_path):
    model = svjax.SV(leverage=True)
    y = returns.mask(np.arange(len(returns)) == 9)
    assert svjax.compare_samplers(model, y, {"mine": sv_kernel(model)}, warmup=50)["agrees"]["mine"]
    mine, usual = (svjax.fit(model, y, sampler=sampler) for sampler in (sv_kernel(model), None))
    mine.save(tmp_path / "fit.nc")
    loaded = svjax.load(tmp_path / "fit.nc")
    ends = loaded.last_state[..., 0], usual.last_state[..., 0]
    assert abs(ends[0].mean() - ends[1].mean()) < 4 * np.hypot(*map(mcse, ends))
    risks = [fit.forecast(3).value_at_risk(0.05) for fit in (loaded, usual)]
    np.testing.assert_allclose(*risks, rtol=0.05)
    assert mine.update(svjax.example_returns().iloc[500:502]).sampler.name == "kernel"


@pytest.mark.slow
def test_default_priors_in_a_kernel_are_those_that_the_truth_was_drawn_from():
    assert joint_distribution_test(svjax.SV(), sv_kernel(svjax.SV()), replications=5000, sweeps=20).passed


@pytest.mark.parametrize("leverage", [False, True])
def test_regimes_given_the_log_variance_match_enumeration(x64, leverage):
    model = svjax.SV(dynamics="switching", leverage=leverage)
    params = {"mu": 0.0, "phi": 0.7, "sigma": 0.6, "mu_shift": 1.0, "p00": 0.8, "p11": 0.6}
    params = jax.tree.map(jnp.asarray, params | ({"rho": -0.7} if leverage else {}))
    h, y = np.array([0.9, 0.1, 1.3, 0.4, 0.8]), np.array([1.0, -2.0, np.nan, 0.5, 1.5])
    target = jax.device_put(model.target(svjax.data.series.Data(pd.Series(y)), 5))
    paths = np.array(list(np.ndindex((2,) * 5)))
    x = h - paths
    rho = -0.7 * leverage * ~np.isnan(y[:-1])
    means = 0.7 * x[:, :-1] + 0.6 * rho * np.nan_to_num(y * np.exp(-h / 2))[:-1]
    weights = stats.norm.pdf(x[:, 1:], means, 0.6 * np.sqrt(1 - rho**2)).prod(axis=1)
    weights *= stats.norm.pdf(x[:, 0], 0, 0.6 / np.sqrt(0.51)) * np.array([2, 1])[paths[:, 0]]
    weights *= np.array([[0.8, 0.2], [0.4, 0.6]])[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    keys = jax.random.split(jax.random.key(0), 40_000)
    drawn = jax.jit(jax.vmap(lambda key: target._regimes_given(key, params, jnp.asarray(h))))(keys)
    counts = np.bincount(drawn @ 2 ** np.arange(5)[::-1], minlength=32)
    expected = len(keys) * weights / weights.sum()
    assert np.all(np.abs(counts - expected) < 4.5 * np.sqrt(expected) + 2)


def manual(*replacement):
    """The names that the manual's two samplers define, after any one replacement in their code."""
    blocks = [match["code"] for match in EXAMPLE.finditer((ROOT / "docs/kernels.md").read_text())]
    code = blocks[0] + blocks[2]
    assert all(len([line for line in block.splitlines() if line]) < 40 for block in blocks)
    assert not replacement or code.count(replacement[0]) == 1
    exec(code.replace(*replacement) if replacement else code, names := {})
    return names


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "kernel", "mistake"),
    [
        ("mixture", "gibbs", ("y / SCALES[wide]", "y / SCALES[wide] ** 2")),
        ("switching", "nuts_gibbs", ("sample_regimes(terms(y, h),", "sample_regimes(terms(y, h) / 4,")),
    ],
)
def test_the_manuals_samplers_are_right_and_a_wrong_variant_fails_both_checks(model, kernel, mistake):
    right, wrong = manual(), manual(*mistake)
    model = right[model]
    kernels = {"right": right[kernel], "wrong": wrong[kernel]}
    tests = {name: joint_distribution_test(model, each) for name, each in kernels.items()}
    assert {name: test.passed for name, test in tests.items()} == {"right": True, "wrong": False}
    table = svjax.compare_samplers(model, svjax.example_returns().iloc[-150:], kernels, draws=2000)
    assert table["agrees"].to_dict() == {"right": True, "wrong": False}, table["reason"].to_dict()
    assert "standard errors apart" in table["reason"]["wrong"]


# The pieces to build one from.


@pytest.mark.slow
def test_sv_steps_chains_start_apart_or_where_they_are_told(returns):
    init, _ = svjax.pure.sv_step(svjax.SV())
    y = returns.to_numpy()[:100]
    states = jax.vmap(lambda key: init(y, key=key))(jax.random.split(jax.random.key(0), 50))
    assert states.params["sigma"].std() > 0.05 and states.h.std(axis=0).min() > 0.05
    given = init(y, key=jax.random.key(0), h=np.arange(100.0), params={"phi": 0.5})
    assert given.params["phi"] == 0.5 and given.h[7] == 7
    with pytest.raises(svjax.InputError, match="h has the shape"):
        init(y, h=np.zeros(3))


def test_the_priors_draws_and_density_are_scipys(x64):
    prior = svjax.pure.prior(
        svjax.SV(priors={"mu": Normal(1, 2), "phi": Beta(20, 1.5), "sigma": Gamma(0.5, 3)})
    )
    laws = {"mu": stats.norm(1, 2), "phi": stats.beta(20, 1.5, -1, 2), "sigma": stats.gamma(0.5, scale=1 / 3)}
    draws = jax.jit(jax.vmap(prior.sample))(jax.random.split(jax.random.key(0), 20_000))
    assert min(stats.kstest(draws[name], law.cdf).pvalue for name, law in laws.items()) > 0.001
    exact = sum(law.logpdf(draws[name]) for name, law in laws.items())
    np.testing.assert_allclose(jax.vmap(prior.log_density)(draws), exact, atol=1e-8)
    assert prior.log_density({"mu": 0.0, "phi": 1.2, "sigma": 0.1}) == -np.inf


@pytest.mark.parametrize(
    "model",
    [
        svjax.SV(leverage=True, errors="t", mean="constant"),
        svjax.GARCH(kind="gjr"),
        svjax.SV(dynamics="ar", order=2),
    ],
    ids=repr,
)
def test_the_prior_is_the_fits_on_a_series_that_is_known_or_traced(x64, returns, model):
    y = 30 * returns.to_numpy()
    prior = svjax.pure.prior(model, y)
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = jax.jit(jax.vmap(prior.sample))(keys)
    for name, theirs in svjax.simulate_prior(model, y, n=20, draws=4000).params.items():
        assert np.min(stats.ks_2samp(np.asarray(draws[name]), theirs).pvalue) > 1e-4, name
    first = jax.tree.map(lambda values: values[0], draws)

    def under_a_trace(y):
        traced = svjax.pure.prior(model, y)
        return traced.sample(keys[0]), traced.log_density(first)

    same, density = jax.jit(under_a_trace)(y)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-8), same, first)
    theta = prior.unconstrain(first)
    jacobian = jax.jacfwd(lambda theta: jax.flatten_util.ravel_pytree(prior.constrain(theta)[0])[0])(theta)
    assert float(density) == pytest.approx(
        float(prior.constrain(theta)[1]) - np.linalg.slogdet(jacobian)[1], abs=1e-8
    )


def wandering(model, y):
    """Not a right sampler, but a cheap one. It keeps a key in its state."""
    start = {name: float(value.mean()) for name, value in svjax.fit(model, y).draws.items()}

    def step(key, state, y):
        return {"key": key, "shift": 1e-4 * jax.random.normal(key)}

    def draws(state):
        return {name: value + state["shift"] for name, value in start.items()}

    return Kernel(lambda key, y: {"key": key, "shift": 0}, step, draws)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_garch_kernel_needs_no_path_and_its_fit_does_what_others_do(returns, tmp_path, precision):
    model, y = svjax.GARCH(), returns.iloc[:200]
    kernel = wandering(model, y)
    fit = svjax.fit(model, y, sampler=kernel, warmup=0, draws=200, precision=precision)
    np.testing.assert_allclose(fit.volatility()["mean"], svjax.fit(model, y).volatility()["mean"], rtol=0.1)
    assert 0.5 < fit.forecast(1).value_at_risk(0.01).iloc[0] < 5
    if precision == "float64":
        fit.report(tmp_path / "report.html")
        assert set(fit.to_arviz().posterior.data_vars) == {"omega", "alpha", "beta"}
        assert (
            len(svjax.backtest(model, returns.iloc[:220], start=200, sampler=kernel, draws=200).forecasts)
            == 20
        )


@pytest.mark.slow
def test_a_switching_kernel_gives_regimes_and_a_superposition_refuses_to_forecast():
    h = jnp.sin(jnp.arange(100.0) / 9)
    high = np.arange(100) >= 60
    y = np.resize([1.0, -1.2], 100) * np.exp(high - 0.5)
    values = {"mu": -1.0, "phi": 0.9, "sigma": 0.1, "mu_shift": 2.0, "p00": 0.95, "p11": 0.95}

    def fitted(model, values, h):
        kernel = Kernel(
            lambda key, y: 0.0,
            lambda key, *_: jax.random.uniform(key),
            lambda u: {**values, "h": h + u / 100},
        )
        return svjax.fit(model, y, sampler=kernel, warmup=0, draws=100)

    switching = fitted(svjax.SV(dynamics="switching"), values, 0.2 * h - 1 + 2 * high)
    np.testing.assert_allclose(
        switching.volatility()["median"], np.exp((0.2 * h - 1 + 2 * high) / 2), rtol=0.01
    )
    assert switching.forecast(1).volatility["median"].iloc[0] == pytest.approx(np.exp(0.4), rel=0.15)
    values = {"mu": -1.0, "phi1": 0.9, "phi2": 0.5, "sigma1": 0.2, "sigma2": 0.2}
    with pytest.raises(svjax.InputError, match="not the whole state"):
        fitted(svjax.SV(dynamics="superposition"), values, h).forecast()


def test_an_interrupted_run_resumes_to_the_same_draws(tmp_path, monkeypatch):
    options = {"sampler": conjugate(), "warmup": 5, "draws": 200}
    sample = Chains.sample

    def stop_midway(self, batch, *rest):
        if batch.stage.done:
            raise KeyboardInterrupt
        return sample(self, batch, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Chains, "sample", stop_midway)
        svjax.fit(CONJUGATE, Y, checkpoint=tmp_path / "run", **options)
    monkeypatch.setattr(Chains, "warm", lambda *_: pytest.fail("it began again"))
    resumed = svjax.fit(CONJUGATE, Y, checkpoint=tmp_path / "run", **options)
    monkeypatch.undo()
    for name, values in svjax.fit(CONJUGATE, Y, **options).draws.items():
        np.testing.assert_array_equal(resumed.draws[name], values)
