import dataclasses
import warnings

import numpy as np
import pytest
from scipy import integrate, stats

import svjax
from experiments.cases import SV_CASES
from svjax.data.series import Data
from svjax.evidence.parameter_space import bridge
from svjax.priors import LogNormal
from tests.inference.test_recovery import SWITCHING
from tests.real_data import reference_case

slow = pytest.mark.slow


def assert_agree(first, second, slack=0.0):
    print(first, second)
    assert abs(first.value - second.value) < 4 * np.hypot(first.std_error, second.std_error) + slack


@pytest.mark.parametrize("ladder", [2, 5])
def test_the_bridge_is_unbiased_with_an_honest_error(ladder):
    # From N(0, 1) to 5 N(3, 1), every rung is normal.
    generator, places = np.random.default_rng(0), np.linspace(0, 3, ladder)
    runs = np.array(
        [bridge([np.log(5) + 3 * generator.normal(m, size=500) - 4.5 for m in places]) for _ in range(200)]
    )
    assert abs(runs[:, 0].mean() - np.log(5)) < 4 * runs[:, 1].mean() / np.sqrt(200)
    assert runs[:, 0].std() / runs[:, 1].mean() == pytest.approx(1, abs=4 / np.sqrt(400))


@pytest.fixture(scope="module")
def constant_variance(returns):
    """One free parameter, so that quadrature gives the truth."""
    model, y = (
        svjax.GARCH(fixed={"alpha": 0, "beta": 0}, priors={"omega": LogNormal(-0.5, 0.5)}),
        returns.to_numpy()[:40],
    )

    def log_likelihood(omega):
        return stats.norm.logpdf(y, 0, np.sqrt(omega)).sum()

    def integral(f):
        prior = stats.lognorm(0.5, scale=np.exp(-0.5))
        return integrate.quad(lambda v: f(v) * np.exp(log_likelihood(v)) * prior.pdf(v), 0.05, 5, epsabs=0)[0]

    mass = integral(lambda v: 1)
    mean_deviance, centre = -2 * integral(log_likelihood) / mass, np.exp(integral(np.log) / mass)
    return svjax.fit(model, y, sampler="ar-mh"), np.log(mass), 2 * mean_deviance + 2 * log_likelihood(centre)


@pytest.mark.parametrize("method", ["bridge", "chib", "importance", "gelfand-dey", "prior"])
def test_every_method_matches_quadrature(constant_variance, method):
    fit, truth, _ = constant_variance
    estimate = fit.log_marginal_likelihood(method=method, draws=1000)
    assert abs(estimate.value - truth) < 4 * estimate.std_error < 0.3


def test_the_harmonic_mean_warns_and_dic_matches_quadrature(constant_variance):
    fit, truth, dic = constant_variance
    with pytest.warns(svjax.FitWarning, match="infinite variance"):
        assert fit.log_marginal_likelihood(method="harmonic-mean").value == pytest.approx(truth, abs=1.5)
    assert abs(fit.dic().value - dic) < 4 * fit.dic().std_error < 0.4


@slow
def test_a_loaded_fit_and_a_filter_give_the_same_evidence(basic_fit, tmp_path):
    basic_fit.save(tmp_path / "fit.nc")
    own = basic_fit.log_marginal_likelihood()
    assert_agree(own, svjax.load(tmp_path / "fit.nc").log_marginal_likelihood(draws=2000))
    assert_agree(own, basic_fit.log_marginal_likelihood(method="chib", draws=400, particles=300))


@slow
def test_the_papers_methods_match_the_reference():
    model, y, reference = reference_case("sp500_2014_2018:asv")
    fit = svjax.fit(model, y)
    for method, draws in (("chib", None), ("importance", 150), ("gelfand-dey", 150)):
        assert_agree(
            fit.log_marginal_likelihood(method=method, draws=draws),
            svjax.Estimate(reference["log_marginal_likelihood"], 0.03),
        )
    print(fit.dic(draws=40))
    assert 2 < fit.dic(draws=40).effective_parameters < 6


@slow
def test_the_spread_over_seeds_matches_the_reported_error():
    model, y, _ = reference_case("gbpusd:sv")
    runs = np.array([svjax.fit(model, y, seed=seed).log_marginal_likelihood(seed=seed) for seed in range(20)])
    print(runs[:, 0].std(ddof=1), runs[:, 1].mean())
    assert 0.001 < stats.chi2(19).cdf(19 * runs[:, 0].var(ddof=1) / np.mean(runs[:, 1] ** 2)) < 0.999


OTHERS = {
    **{
        name: (svjax.SV(**SV_CASES[name][0]), SV_CASES[name][1])
        for name in ("random walk", "superposition", "switching", "long memory", "jumps", "realized")
    },
    "EGARCH": (
        svjax.GARCH(kind="egarch", errors="t"),
        {"omega": 0.01, "alpha": 0.2, "gamma": -0.1, "beta": 0.95, "nu": 7},
    ),
    "MS-GARCH": (svjax.MSGARCH(), SWITCHING),
}


@slow
@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.filterwarnings("ignore:the effective sample size", "ignore:R-hat is")
def test_two_methods_agree_and_forecasts_run_on_the_other_models(name):
    model, truth = OTHERS[name]
    run = model.simulate(truth, n=400, seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", svjax.FitWarning)
        fit = svjax.fit(model, run.y, measured=run.measured, draws=1000 if name == "MS-GARCH" else 500)
    second = "chib" if name == "MS-GARCH" else "importance"
    assert_agree(
        fit.log_marginal_likelihood(), fit.log_marginal_likelihood(method=second, draws=400, particles=500)
    )
    assert fit.residuals().tests()["p_value"].min() > 1e-3
    # Tomorrow's volatility is near today's only if the last day's state was carried over.
    assert (
        abs(np.log(fit.forecast(1).volatility["median"].iloc[0] / fit.volatility()["median"].iloc[-1])) < 0.3
    )


@slow
def test_compare_prefers_the_true_model():
    sv, gjr = svjax.SV(), svjax.GARCH(kind="gjr")
    truths = {
        "sv": {"mu": 0, "phi": 0.9, "sigma": 0.5},
        "gjr": {"omega": 0.05, "alpha": 0.02, "gamma": 0.25, "beta": 0.82},
    }
    for name, truth in truths.items():
        y = {"sv": sv, "gjr": gjr}[name].simulate(truth, n=1000).y
        table = svjax.compare({"sv": svjax.fit(sv, y), "gjr": svjax.fit(gjr, y, sampler="ar-mh")})
        print(table)
        assert table.index[0] == table["dic"].idxmin() == name and table["evidence_against"].tolist() == [
            "",
            "decisive",
        ]


def test_compare_ranks_and_refuses_other_data(constant_variance, basic_fit):
    fit = constant_variance[0]
    worse = svjax.fit(fit.model.with_priors(omega=LogNormal(1.5, 0.5)), fit.y, sampler="ar-mh")
    table = svjax.compare({"worse": worse, "better": fit})
    assert list(table.index) == ["better", "worse"] and table["probability"].sum() == pytest.approx(1)
    assert np.log(table["probability"].iloc[0] / table["probability"].iloc[1]) == pytest.approx(
        table["log_bayes_factor"].iloc[1]
    )
    for other in (basic_fit, dataclasses.replace(fit, data=Data(fit.y / 100))):
        with pytest.raises(svjax.InputError, match="'a' and 'b' were fitted to different data"):
            svjax.compare({"a": fit, "b": other})


def test_residuals_are_uniform_only_under_the_right_model(basic_fit, constant_variance, tmp_path):
    truth = {"mu": 0.0, "phi": 0.95, "sigma": 0.4}
    data = Data(basic_fit.y * 0 + svjax.SV().simulate(truth, n=500).y)
    known = dataclasses.replace(
        basic_fit, data=data, draws={name: np.full((4, 1000), v) for name, v in truth.items()}
    )
    residuals = known.residuals()
    assert residuals.tests()["p_value"].min() > 1e-3 and residuals.uniform.index.equals(data.y.index)
    assert dataclasses.replace(constant_variance[0], data=data).residuals().tests()["p_value"].iloc[3] < 1e-6
    assert len(residuals.plot(tmp_path / "residuals.png").axes) == 4
