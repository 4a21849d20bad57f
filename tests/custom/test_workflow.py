"""Priors, starting values, and the groups that ArviZ's model checks read."""

import warnings

import numpy as np
import pytest
from scipy import stats

import svjax
from svjax import InputError
from svjax.models.parameters import Parameter
from svjax.priors import Density, HalfCauchy, StudentT, Truncated, from_plain, to_plain
from tests.agreement import mcse

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

LAWS = [
    (StudentT(3, 1, 2), stats.t(3, 1, 2)),
    (HalfCauchy(2), stats.halfcauchy(scale=2)),
    (Density(stats.laplace(3, 0.5).logpdf), stats.laplace(3, 0.5)),
    (Density(lambda x: -0.5 * ((x - 1000) / 0.01) ** 2), stats.norm(1000, 0.01)),
    (Density(stats.cauchy.logpdf), stats.cauchy()),
    (Density(stats.weibull_min(0.7).logpdf, low=0), stats.weibull_min(0.7)),
    (Density(stats.weibull_max(2).logpdf, high=0), stats.weibull_max(2)),
    (Density(stats.triang(0.3).logpdf, low=0, high=1), stats.triang(0.3)),
    (Density(lambda x: 0 * x, low=-1, high=1), stats.uniform(-1, 2)),
    (Truncated(Density(stats.norm.logpdf), low=1), stats.truncnorm(1, np.inf)),
]


@pytest.mark.parametrize(("prior", "law"), LAWS, ids=[law.dist.name for _, law in LAWS])
def test_priors_have_scipys_densities_and_quantiles(prior, law, x64):
    parameter, levels = Parameter("a", from_plain(to_plain(prior)), 0.0), np.array([0.001, 0.2, 0.6, 0.999])
    assert law.cdf(parameter.prior_quantile(levels)) == pytest.approx(levels, abs=1e-4)
    found = [parameter.block().prior.log_density(value) for value in law.ppf(levels)]
    assert found == pytest.approx(law.logpdf(law.ppf(levels)), abs=1e-3)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda x: 0 * x, {}, "proper"),
        (lambda x: -np.log(x), {"low": 0}, "proper"),
        (lambda x: np.sin(1e5 * x) - x**2, {}, "too rough"),
        (lambda x: np.nan * x, {}, "not finite anywhere"),
        (3, {}, "number for each"),
    ],
)
def test_a_density_that_is_no_prior_is_refused(function, options, message):
    with pytest.raises(InputError, match=message):
        Density(function, **options)


@pytest.mark.slow
def test_a_fit_under_a_written_prior_and_a_start_is_the_same_fit(returns, basic_fit, tmp_path):
    model = svjax.SV(priors={"sigma": Density(lambda s: np.log(s) - 4 * s, low=0)})
    fit = svjax.fit(model, returns, start={"phi": 0.3, "sigma": 1.0})
    errors = [mcse(own.draws["sigma"]) for own in (fit, basic_fit)]
    assert abs(fit.draws["sigma"].mean() - basic_fit.draws["sigma"].mean()) < 4 * np.hypot(*errors)
    fit.save(tmp_path / "fit.nc")
    assert svjax.load(tmp_path / "fit.nc").model == model


@pytest.mark.parametrize(
    ("model", "start", "message"),
    [
        (svjax.SV(), {"ph": 0.5}, "Did you mean 'phi'"),
        (svjax.SV(), {"phi": 1.5}, "outside its range"),
        (svjax.SV(fixed={"mu": 0}), {"mu": 1}, "fixes it"),
        (svjax.GARCH(), {"alpha": 0.5, "beta": 0.6}, "alpha"),
    ],
)
def test_a_bad_start_is_refused(model, start, message, returns, no_compiling):
    with pytest.raises(InputError, match=message):
        svjax.fit(model, returns, start=start)


def test_a_model_shows_its_priors(returns, basic_fit):
    table = svjax.SV(priors="omori", fixed={"sigma": 0.2}).prior_summary()
    assert list(table.index) == ["mu", "phi", "sigma"] and table.loc["sigma", "prior"] == "fixed"
    assert table.loc["phi", "median"] == pytest.approx(2 * stats.beta(20, 1.5).median() - 1)
    own = svjax.SV().prior_summary(returns)
    assert own.equals(basic_fit.prior_summary()) and list(own["follows_data"]) == [True, False, False]
    assert own.loc["mu", "median"] == pytest.approx(np.log(np.mean(returns**2)))


def test_simulations_from_the_prior_have_its_moments():
    simulated = svjax.simulate_prior(svjax.SV(priors="omori"), n=20, draws=4000)
    assert stats.kstest((simulated.params["phi"] + 1) / 2, stats.beta(20, 1.5).cdf).pvalue > 0.001
    misses = np.log(simulated.y[:, 7] ** 2) - simulated.params["mu"] + 1.2704
    assert abs(misses.mean()) < 4 * stats.sem(misses)
    assert svjax.simulate_prior(svjax.GARCH(), 5 * simulated.y[0], draws=3).y.shape == (3, 20)


@pytest.mark.slow
def test_pointwise_terms_sum_to_the_likelihood_and_rank_models(returns, basic_fit):
    gapped = returns.mask(np.arange(500) == 9)
    fits = {"sv": svjax.fit(svjax.SV(), gapped), "garch": svjax.fit(svjax.GARCH(), gapped)}
    data = {name: fit.to_arviz(predictive=True, draws=400) for name, fit in fits.items()}
    for name, own in data.items():
        assert own.log_likelihood["y"].shape == own.posterior_predictive["y"].shape == (4, 100, 499)
        params = {key: own.posterior[key].to_numpy()[2, 5] for key in fits[name].draws}
        exact = svjax.log_likelihood(fits[name].model, params, gapped).value
        assert own.log_likelihood["y"].to_numpy()[2, 5].sum() == pytest.approx(exact, abs=1e-3)
        assert np.median(own.posterior_predictive["y"].to_numpy().std(axis=2)) == pytest.approx(
            returns.std(), rel=0.25
        )
    assert set(arviz.compare(data).index) == set(fits)
    loo = arviz.loo(data["sv"])
    assert 1 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 5
    (arviz.plot_ppc if hasattr(arviz, "plot_ppc") else arviz.plot_ppc_dist)(data["sv"])
