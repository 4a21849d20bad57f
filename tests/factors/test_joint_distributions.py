"""The common level's sampler keeps the joint distribution of a short panel with a missing cell."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import svjax
from svjax.data.series import Data
from svjax.diagnostics import joint_distribution_test
from svjax.families.factor import target as peg_moves
from svjax.families.factor.target import CommonLevelTarget, PegMoves
from svjax.models.starts import starting_values
from svjax.priors import Beta, Gamma, Normal
from svjax_kernels.densities.errors import gamma_from_white, white_from_gamma
from svjax_kernels.densities.motion import draw_paths, stationary
from svjax_kernels.mcmc.targets import MappedTarget, Position
from svjax_kernels.mcmc.transport import TransportHMC
from svjax_kernels.pytrees import pytree
from tests.joint import prior_sampler

pytestmark = pytest.mark.usefixtures("x64")

DAYS = 8
PRIORS = {"mu": Normal(0, 0.6), "loadings": Normal(0, 1), "phi": Beta(10, 3), "factor_phi": Beta(10, 2)}
PRIORS |= {"sigma": Gamma(6, 12), "factor_sigma": Gamma(6, 12)}


def short_panel(series):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(DAYS, series)))
    frame.iloc[4, 1] = np.nan
    return Data(frame)


def has_every_path(key, params):
    mu = jnp.append(params["mu"], 0 * params["factor_phi"])
    phi, sigma = (jnp.append(params[name], params[f"factor_{name}"]) for name in ("phi", "sigma"))
    return draw_paths(key, stationary(mu, phi, sigma), DAYS)


@pytree
class WithoutLeverage(CommonLevelTarget):
    def _shocks(self, params, h, form, latent):
        shocks, log_mixing = CommonLevelTarget._shocks(self, params, h, form, latent)
        return 0 * shocks, log_mixing


def common_level_test(kind, moves=lambda kernel: kernel):
    added = {"sigma_common": Gamma(8, 16), "rho": Beta(2, 8), "nu": Gamma(4, 1, shift=2)}
    model, data = (
        svjax.FactorSV(common=True, errors="t", leverage=True, priors=PRIORS | added),
        short_panel(3),
    )
    blank, draw_params = jax.device_put(model.target(data, DAYS)), prior_sampler(model, data)
    start, seen = (
        {**starting_values(model, data), "loadings": np.array([[2.0], [0.1], [0.1]])},
        blank.series.observed,
    )

    def draw_joint(key):
        keys = jax.random.split(key, 5)
        params = draw_params(keys[0])
        params["loadings"] *= jnp.sign(params["loadings"][0])
        h, white, nu, rho = (
            has_every_path(keys[1], params),
            jax.random.normal(keys[2], (5, DAYS)),
            params["nu"],
            params["rho"],
        )
        loads, weights = jnp.hstack([jnp.eye(3), params["loadings"]]), seen / params["scales"][:, None]
        normal = loads @ (jnp.exp(h / 2) * white[:4])
        market = jnp.sum(weights * normal, 0) / jnp.sqrt(jnp.sum((loads.T @ weights) ** 2 * jnp.exp(h), 0))
        level = jnp.append(
            0, jnp.cumsum(params["sigma_common"] * (rho * market + jnp.sqrt(1 - rho**2) * white[4]))[:-1]
        )
        gamma = jax.random.gamma(keys[3], nu / 2, (DAYS,))
        y = seen * normal * jnp.exp(level / 2) * jnp.sqrt((nu - 2) / (2 * gamma))
        return (
            params,
            jnp.vstack([h + level, level]),
            gamma,
            jax.random.normal(keys[4]),
        ), blank.series._replace(y=y)

    def move(key, state, panel):
        (params, h, gamma, spare), target = (
            state,
            kind(blank.process, blank.space, panel, pegs=((0, 1), (1, 2))),
        )
        sites, centre = target.first_sites(start)
        sites, space, process = target.refine_sites(sites, centre), target.space, target.process

        def stretch(params, h):
            return 1 + process.terms_and_form(params, panel, process.as_paths(params, h))[1] / (
                params["nu"] - 2
            )

        def state_at(theta, latent):
            own = {**space.fixed, **target.free_parameters(sites, theta, latent)}
            mean = target.paths(sites, target.parameters(sites, theta)[0], latent[0])[0][-1].mean()
            return (
                own,
                target.observe(key, sites, theta, latent)["h"],
                mean * jnp.sqrt(target._mean_precision(own)),
            )

        def flat(params, h, spare):
            return jnp.r_[params["mu"], jnp.log(params["loadings"][0]), h.ravel()[np.arange(40) != 32], spare]

        # The levels and the paths are affine in their coordinates.
        standard, places = (
            params["loadings"][:, 0] / params["scales"],
            np.r_[0:3, space.where("loadings").start],
        )
        theta = space.unconstrain(params).at[space.where("loadings")].set(standard / standard[0])
        mixing = white_from_gamma(process.mixing_shape(params, panel), gamma * stretch(params, h))
        images = jax.vmap(lambda v: flat(*state_at(theta.at[places].set(v[:4]), (v[4:], mixing))))(
            jnp.eye(45, 44)
        )
        v = jnp.linalg.solve((images[:-1] - images[-1]).T, flat(params, h, spare) - images[-1])
        mapped = MappedTarget(target, sites, centre, 0.4 * jnp.eye(len(centre)))
        kernel = moves(TransportHMC(mapped, 10, 0.8))
        now = mapped.evaluate(Position((theta.at[places].set(v[:4]) - centre) / 0.4, (v[4:], mixing)))
        now = jax.lax.scan(lambda now, key: (kernel.step(key, now)[0], None), now, jax.random.split(key, 5))[
            0
        ].position
        params, h, spare = state_at(mapped.theta(now), now.latent)
        return (
            params,
            h,
            gamma_from_white(process.mixing_shape(params, panel), now.latent[1])[0] / stretch(params, h),
            spare,
        )

    def statistics(state, panel):
        params, h, gamma, spare = state
        leverage = jnp.mean(jnp.diff(h[-1]) * jnp.tanh(panel.y.sum(0)[:-1]))
        return {
            **blank.space.free(params),
            "h": h[:, [1, 4, 7]],
            "gamma": gamma.mean(),
            "spare": spare**2,
            "leverage": leverage,
        }

    return joint_distribution_test(draw_joint, move, statistics=statistics, sweeps=1, replications=1500)


@pytest.mark.slow
@pytest.mark.parametrize("moves", [lambda kernel: kernel, PegMoves], ids=["alone", "with peg moves"])
def test_the_sampler_keeps_the_joint_distribution(moves):
    result = common_level_test(CommonLevelTarget, moves)
    assert result.passed and result.table["moved"].min() > 0.7, result.table


@pytest.mark.slow
def test_a_wrong_variant_fails():
    assert common_level_test(WithoutLeverage).p_value < 1e-8


@pytest.mark.slow
def test_peg_moves_that_forget_their_momentum_fail(monkeypatch):
    monkeypatch.setattr(peg_moves, "kinetic_energy", lambda _: 0)
    assert common_level_test(CommonLevelTarget, PegMoves).p_value < 1e-8
