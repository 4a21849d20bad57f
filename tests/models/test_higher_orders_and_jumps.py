"""AR(p) dynamics and correlated jumps."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import svjax
from svjax.data.series import Data
from svjax.families.sv import jump_moves
from svjax.families.sv.correlated_jumps import CorrelatedJumpProcess, HalfLine
from svjax.families.sv.higher_orders import Autoregression
from svjax.families.sv.jump_moves import JumpMoves
from tests.joint import check_sv_kernel, mapped_step, small_model, transport_kernel
from tests.scale.common import quietly

BASIC = {"mu": -0.5, "sigma": 0.3, "rho": -0.5}
SECOND_ORDER = BASIC | {"phi": [0.5, 0.4]}
JUMPS = BASIC | {"phi": 0.9, "kappa": 0.05, "mu_jump": -0.5, "sigma_jump": 1.5}
CORRELATED = JUMPS | {"h_jump": 0.7, "jump_slope": -2.0}
AR2, JUMPING = svjax.SV(dynamics="ar", order=2, leverage=True), svjax.SV(jumps="correlated", leverage=True)


def bootstrap_filter(y, p, size=200_000):
    """It draws the jumps, and the days before the first, as the model states them."""
    generator, phi, total = np.random.default_rng(0), np.atleast_1d(p["phi"]), 0.0
    x = np.zeros((len(phi), size))
    for _ in range(100):
        x = np.vstack([phi @ x + p["sigma"] * generator.normal(size=size), x[:-1]])
    for value in y:
        jumped, sd = generator.random(size) < p.get("kappa", 0), np.exp((p["mu"] + x[0]) / 2)
        j = jumped * generator.exponential(p.get("h_jump", 0), size)
        k = jumped * generator.normal(
            p.get("mu_jump", 0) + p.get("jump_slope", 0) * j, p.get("sigma_jump", 0)
        )
        shock = generator.normal(size=size) if np.isnan(value) else (value - k) / sd
        weights = np.ones(size) if np.isnan(value) else stats.norm.pdf(shock) / sd
        total += np.log(weights.mean())
        kept = np.searchsorted(np.cumsum(weights / weights.sum()), (np.arange(size) + 0.5) / size)
        step = p["sigma"] * (
            p["rho"] * shock[kept] + np.sqrt(1 - p["rho"] ** 2) * generator.normal(size=size)
        )
        x = np.vstack([phi @ x[:, kept] + j[kept] + step, x[:-1, kept]])
    return total


@pytest.mark.parametrize(("model", "params"), [(AR2, SECOND_ORDER), (JUMPING, CORRELATED)])
def test_the_likelihood_agrees_with_a_plain_filter(model, params):
    y = model.simulate(params, 80, seed=2).y
    y[30] = np.nan
    assert quietly(svjax.log_likelihood, model, params, y).value == pytest.approx(
        bootstrap_filter(y, params), abs=0.2
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"leverage": True, "errors": "t"}], ids=str)
def test_the_grid_agrees_with_the_particle_filter_under_correlated_jumps(options):
    model = svjax.SV(jumps="correlated", **options)
    params = CORRELATED | {"nu": 7.0} if options else {n: v for n, v in CORRELATED.items() if n != "rho"}
    y = model.simulate(params, 80, seed=2).y
    y[[30, 31, 50]] = np.nan
    exact = quietly(svjax.log_likelihood, model, params, y)
    estimate = quietly(svjax.log_likelihood, model, params, y, method="particle", particles=30_000)
    assert exact.std_error == 0 and abs(exact.value - estimate.value) < 5 * estimate.std_error < 0.1


def test_jumps_in_h_that_shrink_to_zero_give_the_plain_jump_models_likelihood():
    y = JUMPING.simulate(CORRELATED, 80, seed=2).y
    plain = quietly(svjax.log_likelihood, svjax.SV(jumps=True, leverage=True), JUMPS, y)
    ours = quietly(svjax.log_likelihood, JUMPING, CORRELATED | {"h_jump": 1e-9}, y)
    assert ours.value == pytest.approx(plain.value, abs=1e-5)


@pytest.mark.slow
def test_the_evidence_and_the_estimate_under_correlated_jumps_agree_with_quadrature():
    free = ("kappa", "h_jump")
    priors = {"kappa": svjax.priors.Beta(2, 30), "h_jump": svjax.priors.Beta(4, 4, low=0, high=1)}
    held = {name: value for name, value in CORRELATED.items() if name not in free}
    model = svjax.SV(jumps="correlated", leverage=True, fixed=held, priors=priors)
    y = JUMPING.simulate(CORRELATED, 200, seed=2).y
    kappas, sizes = (np.arange(20) + 0.5) / 80, (np.arange(12) + 0.5) / 12
    logs = np.array(
        [[svjax.log_likelihood(model, {"kappa": k, "h_jump": j}, y).value for j in sizes] for k in kappas]
    )
    joint = logs + stats.beta(2, 30).logpdf(kappas)[:, None] + stats.beta(4, 4).logpdf(sizes)
    estimate = quietly(quietly(svjax.fit, model, y).log_marginal_likelihood)
    assert abs(estimate.value - special.logsumexp(joint) + np.log(80 * 12)) < 4 * estimate.std_error < 0.2
    assert quietly(svjax.mle, model, y).log_likelihood == pytest.approx(logs.max() + 0.05, abs=0.05)


@pytest.mark.parametrize(
    ("model", "params", "plain"),
    [
        (svjax.SV(dynamics="ar", order=1, leverage=True), BASIC | {"phi": [0.9]}, svjax.SV(leverage=True)),
        (JUMPING, CORRELATED | {"h_jump": 1e-9}, svjax.SV(jumps=True, leverage=True)),
    ],
)
def test_the_limits_are_the_plain_models(model, params, plain, x64):
    known = {name: jnp.asarray(JUMPS[name]) for name in JUMPS}
    run = plain.simulate(
        {p.name: JUMPS[p.name] for p in plain.free_parameters(Data(pd.Series([1.0, -1.0])))}, 50
    )
    series, path = plain.series(Data(pd.Series(run.y)), 50), (jnp.asarray(run.h + 0.5),)
    ours = model.process.log_joint_terms(
        jax.tree.map(jnp.asarray, params, is_leaf=lambda v: isinstance(v, list)), series, path
    )
    assert float(ours.sum()) == pytest.approx(
        float(plain.process.log_joint_terms(known, series, path).sum()), abs=1e-5
    )


@pytest.mark.parametrize(("pull", "precision"), [(-2.0, 0.0), (-30.0, 20.0), (-3.0, 4.0), (25.0, 16.0)])
def test_a_jumps_size_has_the_mass_and_the_law_that_quadrature_gives(pull, precision, x64):
    def mass(top):
        return integrate.quad(
            lambda j: np.exp(pull * j - precision * j**2 / 2), 0, top, points=[min(top, 1.5)]
        )[0]

    law = HalfLine(jnp.full(20_000, pull), jnp.full(20_000, precision))
    assert law.log_mass()[0] == pytest.approx(np.log(mass(20)), abs=1e-6)
    assert law.mass_times(1.0)[0] == pytest.approx(np.e * mass(20), rel=1e-6)
    levels = [mass(top) / mass(20) for top in np.quantile(law.draw(jax.random.key(0)), [0.1, 0.5, 0.9])]
    np.testing.assert_allclose(levels, [0.1, 0.5, 0.9], atol=0.014)


def test_the_distribution_function_under_correlated_jumps_is_the_densitys_integral(x64):
    y, process = np.linspace(-40, 20, 6001), JUMPING.process
    day = jax.tree.map(lambda column: column[0], JUMPING.series(Data(pd.Series([1.0, -1.0])), 2))._replace(
        y=jnp.asarray(y)
    )
    state = {"memory": (jnp.zeros(len(y)),), "regime": None, "mixing": {}, "arma": ()}
    density = np.exp(process.today_log_density(CORRELATED, state, day))
    np.testing.assert_allclose(
        process.today_cdf(CORRELATED, state, day),
        integrate.cumulative_trapezoid(density, y, initial=0),
        atol=1e-4,
    )
    mean, variance = process.today_moments(CORRELATED, state, day)
    np.testing.assert_allclose(
        [density @ y / 100, density @ y**2 / 100], [np.mean(mean), np.mean(variance + mean**2)], rtol=1e-4
    )


class FromRest(Autoregression):
    def arrival_sds(self, params, days):
        return params["sigma"]


class WithTheSlopeTurned(CorrelatedJumpProcess):
    def given_step(self, params, *rest):
        return super().given_step({**params, "jump_slope": -params["jump_slope"]}, *rest)


WRONG = {
    "ar": lambda process: dataclasses.replace(process, dynamics=FromRest(True, False, 3)),
    "ar1": lambda process: WithTheSlopeTurned(**vars(process)),
}


@pytest.mark.slow
@pytest.mark.parametrize("is_right", [True, False])
@pytest.mark.parametrize("options", [{"dynamics": "ar", "order": 3}, {"jumps": "correlated"}], ids=str)
def test_the_joint_distribution_is_kept_and_a_wrong_variant_fails(options, is_right):
    model = small_model(leverage=True, **options)

    def wrap(target):
        return (
            target if is_right else dataclasses.replace(target, process=WRONG[model.dynamics](target.process))
        )

    step = mapped_step(model, lambda mapped: transport_kernel(mapped, 8), wrap)
    result = check_sv_kernel(model, step, sweeps=3, replications=3000)
    assert result.passed if is_right else result.p_value < 1e-8, result.table


class WithoutTheProposalsOdds(JumpMoves):
    def log_chance_of_birth(self, *proposal):
        return super().log_chance_of_birth(*proposal) - 0.7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "errors"), [(JumpMoves, "normal"), (JumpMoves, "t"), (WithoutTheProposalsOdds, "normal")]
)
def test_births_and_deaths_keep_the_joint_distribution_and_wrong_odds_fail(kind, errors, monkeypatch):
    monkeypatch.setattr(jump_moves, "_BLOCK", 8)
    model = small_model(leverage=True, jumps="correlated", errors=errors)
    step = mapped_step(model, lambda mapped: kind(transport_kernel(mapped, 8)), moves=2)
    result = check_sv_kernel(model, step, padding=3, sweeps=2, replications=4000)
    assert result.passed if kind is JumpMoves else result.p_value < 1e-8, result.table


@pytest.mark.slow
@pytest.mark.parametrize("model", [AR2, JUMPING], ids=["ar", "jumps"])
def test_a_fit_saves_forecasts_and_doubts_a_needless_order(model, returns, tmp_path):
    fit = quietly(svjax.fit, model, returns, warmup=100, draws=150)
    fit.save(tmp_path / "fit.nc")
    loaded = quietly(svjax.load, tmp_path / "fit.nc")
    assert (
        loaded.model == model
        and 0 < quietly(loaded.forecast, 3, draws=5000).value_at_risk(0.01).iloc[-1] < 10
    )
    if model.order:
        assert any("order=2 is more than the data can tell" in doubt for doubt in loaded.doubts())
    else:
        assert fit.jump_probability().mean() == pytest.approx(fit.draws["kappa"].mean(), rel=0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"order": 2},
        {"order": 0, "dynamics": "ar"},
        {"jumps": "correlated", "dynamics": "ar"},
        {"jumps": "both"},
    ],
)
def test_what_cannot_work_is_refused(options):
    with pytest.raises(svjax.InputError, match=next(iter(options))):
        svjax.SV(**options)
