"""A user's own likelihood, against the built-in models, exact posteriors and the references."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats

import svjax
from svjax import Custom, InputError
from svjax import statespace as ss
from svjax.priors import Gamma, HalfCauchy, Normal
from tests.agreement import mcse
from tests.real_data import reference_case, shared


def basic(params, y, h):
    return norm.logpdf(y, 0, jnp.exp(h[:, 0] / 2))


def located(params, y, h):
    return norm.logpdf(y, params["c"], 2.0)


def agree(first, second):
    return abs(first.mean() - second.mean()) < 4.5 * np.hypot(mcse(first), mcse(second))


def same_volatility(first, second):
    """Each median is of about 1,000 paths, and its error 1.25 times a mean's."""
    errors = 1.25 * np.log(second["upper"] / second["lower"]) / 3.92 * np.sqrt(2 / 1000)
    return (np.abs(np.log(first["median"] / second["median"])) < 5 * errors).all()


@pytest.fixture(scope="module")
def custom_fit(returns):
    return svjax.fit(Custom(basic), returns)


def test_basic_sv_is_the_built_in_model(custom_fit, basic_fit):
    assert all(agree(custom_fit.draws[name], basic_fit.draws[name]) for name in ("mu", "phi", "sigma"))
    assert same_volatility(custom_fit.volatility(), basic_fit.volatility())
    ranking = svjax.compare({"custom": custom_fit, "sv": basic_fit}, dic=False)
    assert ranking["log_bayes_factor"].max() < 4 * np.hypot(*ranking["std_error"])


@pytest.mark.slow
@pytest.mark.parametrize("key", ["gbpusd:sv", "sp500_2014_2018:sv", "sp500_1999_2018:sv"])
def test_basic_sv_matches_the_references(key):
    _, y, reference = reference_case(key)
    fit = svjax.fit(Custom(basic, priors="omori"), y)
    for name, draws in fit.draws.items():
        assert abs(draws.mean() - reference["mean"][name]) < 0.15 * reference["sd"][name]
        assert draws.std() == pytest.approx(reference["sd"][name], rel=0.2)
    assert fit.log_marginal_likelihood().value == pytest.approx(
        reference["log_marginal_likelihood"], abs=0.25
    )


def test_a_saved_fit_holds_no_code_and_takes_it_again(custom_fit, tmp_path):
    custom_fit.save(path := tmp_path / "fit.nc")
    bare = pickle.loads(pickle.dumps(svjax.load(path)))
    pd.testing.assert_frame_equal(bare.summary(), custom_fit.summary())
    assert bare.doubts() == [] and bare.volatility().equals(custom_fit.volatility())
    bare.report(tmp_path / "report.html")
    with pytest.raises(InputError, match="holds no code"):
        bare.log_marginal_likelihood()
    with pytest.raises(InputError, match="not the one that was fitted"):
        svjax.load(path, log_likelihood=lambda params, y, h: basic(params, y, h + 0.1))
    again, first = (
        fit.log_marginal_likelihood() for fit in (svjax.load(path, log_likelihood=basic), custom_fit)
    )
    assert abs(again.value - first.value) < 4 * np.hypot(again.std_error, first.std_error)


def test_with_no_volatilities_it_has_the_conjugate_posterior_and_evidence():
    y = np.random.default_rng(0).normal(1, 2, 40)
    y[7] = np.nan  # which the function does not handle
    seen, model = y[~np.isnan(y)], Custom(located, parameters={"c": Normal(0, 1)}, volatilities=0)
    fit, precision = svjax.fit(model, y), 1 + len(seen) / 4
    assert abs(fit.draws["c"].mean() - seen.sum() / 4 / precision) < 4 * mcse(fit.draws["c"])
    assert fit.draws["c"].std() == pytest.approx(precision**-0.5, rel=0.07)
    exact, found = (
        stats.multivariate_normal(cov=1 + 4 * np.eye(len(seen))).logpdf(seen),
        fit.log_marginal_likelihood(),
    )
    assert abs(found.value - exact) < 4 * found.std_error + 1e-3
    assert svjax.mle(model, y).params["c"] == pytest.approx(seen.mean(), abs=1e-4)


def test_an_array_that_the_function_reads_may_change_between_fits(tmp_path):
    offset, y = np.zeros(40), np.random.default_rng(0).normal(size=40)
    model = Custom(
        lambda params, y: norm.logpdf(y - offset, params["c"]), parameters={"c": Normal(0, 9)}, volatilities=0
    )
    first = svjax.log_likelihood(model, {"c": 0.0}, y).value
    offset = offset + 3
    assert first == pytest.approx(stats.norm.logpdf(y).sum())
    assert svjax.log_likelihood(model, {"c": 0.0}, y).value == pytest.approx(stats.norm.logpdf(y - 3).sum())


@pytest.mark.slow
def test_the_kalman_filter_inside_gives_the_ready_model():
    def level(params, y, h):
        model = ss.LinearGaussian(
            design=[[1.0]],
            transition=[[1.0]],
            start="diffuse",
            observation_cov=params["var_obs"].reshape(1, 1),
            state_cov=params["var_level"].reshape(1, 1),
        )
        return ss.kalman_filter(model, y).log_likelihood_terms

    y, priors = (
        pd.read_csv(shared("data/nile.csv")).iloc[:, -1],
        {"var_obs": Gamma(2, 1e-4), "var_level": Gamma(2, 1e-3)},
    )
    ours, ready = (
        svjax.fit(Custom(level, parameters=priors, volatilities=0), y),
        svjax.fit(ss.LocalLevel(priors=priors), y),
    )
    assert all(agree(ours.draws[name], ready.draws[name]) for name in priors)


@pytest.mark.slow
def test_independent_columns_get_the_posteriors_that_they_would_alone(returns, basic_fit, tmp_path):
    def pair(params, y, h):
        return norm.logpdf(y, params["c"] * jnp.array([1.0, 0.0]), jnp.exp(h / 2)).sum(axis=1)

    frame = pd.DataFrame({"walk": 3 * returns.to_numpy()[::-1] + 1, "ar": returns})
    model = Custom(pair, parameters={"c": Normal(0, 5)}, volatilities=2, dynamics=["random-walk", "ar1"])
    fit = svjax.fit(model, frame, keep_paths=True)
    assert fit.draws["sigma"].shape == (4, 1000, 2) and fit.paths.shape == (4, 1000, 500, 2)
    assert all(
        agree(fit.scalar_draws()[f"{name}[1]"], basic_fit.draws[name]) for name in ("mu", "phi", "sigma")
    )
    assert same_volatility(fit.volatility(of=1), basic_fit.volatility())
    fit.save(tmp_path / "fit.nc")
    loaded = svjax.load(tmp_path / "fit.nc", log_likelihood=pair)
    assert loaded.y.equals(frame) and np.array_equal(loaded.paths, fit.paths)
    loaded.report(tmp_path / "report.html")
    terms = loaded.to_arviz(predictive=True, draws=8).log_likelihood["y"].to_numpy()[0, 0]
    centre = [fit.draws["c"][0, 0], 0]
    assert terms == pytest.approx(
        stats.norm.logpdf(frame, centre, np.exp(fit.paths[0, 0] / 2)).sum(axis=1), abs=1e-4
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p, y, h: basic(p, y, h).sum(), r"float for each day.*shape \(\)"),
        (lambda p, y, h: norm.logpdf(y, 0, jnp.exp(h / 2)), r"shape \(60, 60\).*h\[:, 0\]"),
        (lambda p, y, h: None, "a NoneType"),
        (lambda p, y, h: jnp.log(-p["s"]) + y, "not finite at the start"),
        (lambda p, y, h: jnp.sqrt(p["s"] - p["s"]) + y, "gradient in 's' is not finite"),
        (lambda p, y, h: np.exp(h[:, 0]), "jax.numpy"),
        (lambda p, y, h: p["typo"] + y, "KeyError"),
        (lambda p, y, h: basic(p, y - 0.5 * jnp.roll(y, 1), h), "missing values.*depends on one"),
    ],
)
def test_a_function_that_cannot_work_is_refused_with_its_cause(function, message):
    y = np.random.default_rng(0).normal(size=60)
    y[20] = np.nan
    with pytest.raises(InputError, match=message):
        svjax.fit(Custom(function, parameters={"s": HalfCauchy(1)}), y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"mu": Normal(0, 1)}}, "is taken"),
        ({"parameters": {"c": 1.0}}, "svjax.priors"),
        ({"volatilities": 0}, "nothing to estimate"),
        ({"volatilities": 2, "dynamics": ["ar1"]}, "1 entries"),
        ({"shapes": {"b": 2}}, "shapes names"),
        ({"start": {"phi": 2}}, "outside its range"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Custom(basic, **options)


def test_a_start_rescues_a_function_that_is_not_finite_at_the_priors_median():
    y = np.random.default_rng(0).normal(0, 2, 50)
    model = Custom(lambda p, y, h: norm.logpdf(y, 0, p["s"]), parameters={"s": Normal(0, 5)}, volatilities=0)
    with pytest.raises(InputError, match="start="):
        svjax.mle(model, y)
    assert abs(svjax.mle(model, y, start={"s": 1.0}).params["s"]) == pytest.approx(
        np.sqrt(np.mean(y**2)), rel=1e-4
    )
