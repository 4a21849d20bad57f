"""Users' own samplers, and the comparison of samplers."""

import pickle
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import svjax
from svjax.samplers import BlackJAX
from tests.agreement import errors_of
from tests.joint import small_model
from tests.real_data import reference_case

pytestmark = pytest.mark.filterwarnings("ignore::svjax.FitWarning")
MALA = BlackJAX(blackjax.mala, step_size=0.05, target_acceptance=0.57, name="mala")


def hmc(log_density, step_size, steps=8):
    return blackjax.hmc(log_density, step_size, jnp.ones(log_density.size), steps)


def mclmc(log_density, step_size):
    return blackjax.mclmc(log_density, L=30.0, step_size=step_size)


def tempered(log_density, step_size, power=0.9):
    """Wrong on purpose."""
    return blackjax.hmc(lambda x: power * log_density(x), step_size, jnp.ones(log_density.size), 8)


def assert_agree(ours, theirs):
    ours, theirs = ours.summary(), theirs.summary()
    assert ((ours["mean"] - theirs["mean"]).abs() < 4 * np.hypot(errors_of(ours), errors_of(theirs))).all()


@pytest.fixture(scope="module")
def by_mala(returns):
    return svjax.fit(svjax.SV(), returns, sampler=MALA)


def test_mala_is_tuned_and_agrees(by_mala, basic_fit):
    assert_agree(by_mala, basic_fit)
    assert by_mala.sample_stats["acceptance_rate"].mean() == pytest.approx(0.57, abs=0.08)
    assert (by_mala.sample_stats["n_steps"] == 1).all()
    np.testing.assert_allclose(by_mala.volatility()["mean"], basic_fit.volatility()["mean"], rtol=0.1)


def test_its_fit_loads_without_its_code_and_goes_on(by_mala, tmp_path):
    by_mala.save(tmp_path / "fit.nc")
    loaded = svjax.load(tmp_path / "fit.nc")
    assert (loaded.sampler.name, loaded.sampler.options()) == ("mala", MALA.options())
    pd.testing.assert_frame_equal(loaded.summary(), by_mala.summary())
    assert pickle.loads(pickle.dumps(loaded)).sampler.name == "mala"
    assert loaded.update(svjax.example_returns().iloc[500:505]).sampler.name == "transport"


def test_a_checkpoint_knows_the_algorithm(returns, tmp_path):
    options = {"checkpoint": tmp_path / "run", "draws": 50, "warmup": 50}
    first, again = (svjax.fit(svjax.SV(), returns, sampler=MALA, **options) for _ in range(2))
    np.testing.assert_array_equal(first.draws["mu"], again.draws["mu"])
    other = BlackJAX(hmc, step_size=0.05, target_acceptance=0.57, name="mala")
    with pytest.raises(svjax.InputError, match="checkpoint"):
        svjax.fit(svjax.SV(), returns, sampler=other, **options)


@pytest.mark.slow
def test_an_inexact_sampler_leaves_a_doubt_that_is_saved(returns, tmp_path):
    fit = svjax.fit(
        svjax.GARCH(), returns, sampler=BlackJAX(mclmc, step_size=0.3, exact=False), draws=200, warmup=50
    )
    fit.save(tmp_path / "fit.nc")
    assert sum("is not exact" in doubt for doubt in svjax.load(tmp_path / "fit.nc").doubts()) == 1
    assert (fit.sample_stats["n_steps"] == 2).all()


class Walker(NamedTuple):
    position: jax.Array


class Moved(NamedTuple):
    acceptance_rate: jax.Array


def random_walk(log_density, step_size):
    def step(key, state):
        move, accept = jax.random.split(key)
        proposal = state.position + step_size * jax.random.normal(move, state.position.shape)
        rate = jnp.minimum(jnp.exp(log_density(proposal) - log_density(state.position)), 1)
        return Walker(jnp.where(jax.random.uniform(accept) < rate, proposal, state.position)), Moved(rate)

    return blackjax.base.SamplingAlgorithm(Walker, step)


@pytest.mark.slow
def test_a_users_algorithm_is_calibrated_in_a_study_and_fits_many(returns):
    sampler, model = BlackJAX(random_walk, target_acceptance=0.3), svjax.GARCH(start_variance=1.0)
    study = svjax.simulation_study(model, "prior", n=60, replications=100, sampler=sampler, draws=1000)
    assert (study.summary()["rank_p"] > 0.001).all()
    fits = svjax.fit_many(model, {"a": returns[:60], "b": returns[60:120]}, sampler=sampler, draws=100)
    assert [fit.sampler.name for fit in fits.values()] == ["blackjax"] * 2


@pytest.mark.slow
@pytest.mark.parametrize("coordinates", ["transport", "centred", "non-centred"])
def test_ranks_are_uniform_in_every_coordinates(coordinates):
    # Centred chains need many short steps to follow the funnels where sigma is small and where rho nears 1.
    steps, acceptance = (48, 0.97) if coordinates == "centred" else (8, 0.85)
    sampler = BlackJAX(partial(hmc, steps=steps), target_acceptance=acceptance, coordinates=coordinates)
    model = svjax.SV(leverage=True, priors="omori")
    study = svjax.simulation_study(model, "prior", n=30, replications=300, sampler=sampler, draws=1500)
    assert (study.summary()["rank_p"] > 0.001).all()


def test_a_subclass_of_a_sampler_runs_and_is_saved(returns, tmp_path):
    @dataclass(frozen=True, kw_only=True)
    class Careful(svjax.samplers.Transport):
        name = "careful"
        note: str = "mine"

    svjax.fit(svjax.SV(), returns, sampler=Careful(), draws=100).save(tmp_path / "fit.nc")
    assert svjax.load(tmp_path / "fit.nc").sampler.options()["note"] == "mine"


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (BlackJAX(lambda density, size: 3), "must give a BlackJAX algorithm"),
        (BlackJAX(blackjax.hmc), "inverse_mass_matrix"),
        (BlackJAX(lambda density, size: blackjax.mala(lambda x: jnp.nan * density(x), size)), "NaN"),
        (BlackJAX(mclmc, target_acceptance=0.8), "no acceptance_rate"),
        (blackjax.mala, "samplers.BlackJAX"),
    ],
)
def test_a_bad_sampler_is_refused(sampler, message, returns, no_compiling):
    with pytest.raises(svjax.InputError, match=message):
        svjax.fit(svjax.SV(), returns, sampler=sampler)


def test_a_comparison_shows_up_a_wrong_sampler_and_a_failed_one(returns, tmp_path):
    samplers = {
        "wrong": BlackJAX(tempered, target_acceptance=0.8),
        "failed": "ar-mh",
        "mala": MALA,
        "$a$": "transport",
    }
    table = svjax.compare_samplers(svjax.SV(), returns, samplers, draws=1000, plot=tmp_path / "rates.png")
    assert table["agrees"].to_dict() == {"$a$": True, "mala": True, "wrong": False, "failed": False}
    assert list(table.index) == ["$a$", "mala", "wrong", "failed"]
    assert "standard errors apart" in table.at["wrong", "reason"]
    assert "cannot take" in table.at["failed", "reason"]
    assert table.at["$a$", "ess_per_gradient"] > table.at["mala", "ess_per_gradient"] > 0
    assert (tmp_path / "rates.png").stat().st_size


@pytest.mark.slow
def test_blackjaxs_own_adaptation_on_a_target_matches_the_reference(x64):
    model, y, reference = reference_case("sp500_2014_2018:asv")
    target, keys = svjax.pure.target(model, y), jax.random.split(jax.random.key(0), 3)
    warm_up = blackjax.window_adaptation(blackjax.nuts, target.log_density)
    (state, tuned), _ = warm_up.run(keys[0], target.initial_position(keys[1]), 500)
    nuts, keep = (
        blackjax.nuts(target.log_density, **tuned),
        lambda state, _: target.parameters(state.position),
    )
    _, draws = blackjax.util.run_inference_algorithm(keys[2], nuts, 3000, initial_state=state, transform=keep)
    for name, values in draws.items():
        assert values.mean() == pytest.approx(reference["mean"][name], abs=0.2 * reference["sd"][name])
        assert values.std() == pytest.approx(reference["sd"][name], rel=0.2)


def wrong_at_the_end(log_density, step_size):
    return blackjax.hmc(lambda x: log_density(x.at[-5:].add(-1.0)), step_size, jnp.ones(log_density.size), 5)


def frozen_at_the_end(log_density, step_size):
    return blackjax.hmc(log_density, step_size, jnp.ones(log_density.size).at[-5:].set(1e-12), 5)


@pytest.mark.slow
@pytest.mark.parametrize("build", [wrong_at_the_end, frozen_at_the_end])
def test_a_comparison_judges_the_path(returns, build):
    table = svjax.compare_samplers(svjax.SV(), returns, {"it": BlackJAX(build, step_size=0.3)}, draws=1000)
    assert not table.at["it", "agrees"] and "log variance at 2016-12" in table.at["it", "reason"]


def test_work_is_counted_through_loops_and_branches(returns):
    def wasteful(log_density, step_size):
        """It reports how often it evaluated the density as its acceptance rate, in hundredths."""

        def step(key, state):
            static_length = jax.random.randint(key, (), 0, 9)
            total = jax.lax.fori_loop(
                0, static_length, lambda n, total: total + log_density(n * state.position), 0.0
            )
            total += jax.lax.map(log_density, jnp.stack([state.position] * 3)).sum()
            total += jax.lax.cond(
                static_length > 4, lambda: jax.vmap(jax.grad(log_density))(jnp.eye(2, 3)).sum(), lambda: 0.0
            )
            return Walker(state.position + 1e-9 * jnp.tanh(total)), Moved(
                (static_length + 3 + 2 * (static_length > 4)) / 100
            )

        return blackjax.base.SamplingAlgorithm(Walker, step)

    stats = svjax.fit(svjax.GARCH(), returns, sampler=BlackJAX(wasteful), warmup=0, draws=50).sample_stats
    np.testing.assert_allclose(stats["n_steps"], 100 * stats["acceptance_rate"], rtol=1e-6)
    assert len(np.unique(stats["n_steps"])) == 9


def test_a_new_step_size_compiles_nothing(by_mala, returns, caplog):
    with jax.log_compiles():
        fit = svjax.fit(svjax.SV(), returns, sampler=replace(MALA, step_size=1e-5), warmup=0, draws=25)
    assert fit.sample_stats["acceptance_rate"].min() > 0.99
    assert fit.timings["compile"] == 0 and "XLA compilation" not in caplog.text


@pytest.mark.slow
def test_an_exact_sampler_with_many_short_chains_agrees_and_a_wrong_or_unsettled_one_does_not():
    def ghmc(log_density, step_size):
        return blackjax.ghmc(log_density, step_size, jnp.ones(log_density.size), 0.2, 0.1)

    samplers = {
        "ghmc": BlackJAX(ghmc, step_size=0.25),
        "default": "transport",
        "wrong": BlackJAX(partial(tempered, power=0.7), step_size=0.2),
        "unsettled": BlackJAX(ghmc, step_size=0.002),
    }
    y = svjax.SV().simulate({"mu": 0, "phi": 0.9, "sigma": 0.4}, 200, seed=1).y
    table = svjax.compare_samplers(svjax.SV(), y, samplers, chains=256, superchains=8, warmup=200, draws=20)
    assert table["agrees"].to_dict() == {"ghmc": True, "default": True, "wrong": False, "unsettled": False}
    assert table["r_hat"]["ghmc"] < 1.05


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chees", "meads"])
def test_cross_chain_adaptations_agree_and_are_calibrated(name, returns):
    table = svjax.compare_samplers(
        svjax.SV(leverage=True), returns[:200], {name: name}, chains=64, superchains=8, draws=200
    )
    assert table["agrees"][name], table["reason"][name]
    assert table["ess_per_gradient"][name] > 0.005
    sampler = svjax.samplers.ChEES if name == "chees" else svjax.samplers.MEADS
    sampler = sampler(ensemble=16, adaptation_steps=60)
    study = svjax.simulation_study(small_model(), n=16, replications=300, sampler=sampler, draws=1000)
    assert study.summary()["rank_p"].min() > 0.001


@pytest.mark.slow
def test_a_pure_samplers_superchains_share_their_starts(returns):
    still = BlackJAX(blackjax.mala, step_size=1e-12)
    sample = svjax.pure.sampler(svjax.SV(), sampler=still, chains=8, superchains=4, warmup=0, draws=1)
    mu = sample(jax.random.key(0), returns.to_numpy()[:50])[0]["mu"].reshape(2, 4)
    np.testing.assert_allclose(mu[0], mu[1], atol=1e-4)
    assert np.ptp(mu[0]) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("coordinates", ["transport", "centred", "non-centred"])
def test_the_pure_target_has_the_engines_coordinates(coordinates, returns, x64):
    def stay_at_one_point(log_density, step_size):
        def init(position):
            return blackjax.mcmc.random_walk.init(jnp.sin(jnp.arange(len(position))), log_density)

        return blackjax.base.SamplingAlgorithm(init, lambda key, state: (state, None))

    y = returns[:100]
    sampler = BlackJAX(stay_at_one_point, coordinates=coordinates)
    fit = svjax.fit(svjax.SV(), y, sampler=sampler, warmup=0, draws=1, keep_paths=True, seed=5)
    target = svjax.pure.target(svjax.SV(), y, coordinates=coordinates)
    position = jnp.sin(jnp.arange(target.size))
    np.testing.assert_allclose(fit.paths[0, 0], target.path(position), atol=1e-4)
    assert fit.draws["sigma"][0, 0] == pytest.approx(float(target.parameters(position)["sigma"]), rel=1e-5)
