"""The default portfolio model's sampler and filter, against its equations written out again."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from arch.univariate import SkewStudent
from scipy import stats

import svjax
from svjax.data.series import Data
from svjax.diagnostics import joint_distribution_test
from svjax.families.factor.covariances import Covariances
from svjax.families.factor.market import Known, day_weights
from svjax.families.factor.market_filter import MarketBelief, learnt
from svjax.families.factor.market_gibbs import MarketState, MarketSweep
from svjax.families.factor.process import Panel
from svjax.models.starts import starting_values
from svjax.priors import Beta, Gamma, Normal
from svjax_kernels.densities.errors import SkewT
from svjax_kernels.densities.motion import draw_paths, stationary
from svjax_kernels.pytrees import pytree
from tests.joint import prior_sampler

pytestmark = pytest.mark.usefixtures("x64")

DAYS = 8
SERIES = 5
PRIORS = {
    "const": Normal(0.1, 0.4),
    **dict.fromkeys(("mu", "factor_mu"), Normal(-0.5, 0.6)),
    **dict.fromkeys(("phi", "factor_phi"), Beta(10, 3)),
    **dict.fromkeys(("sigma", "factor_sigma"), Gamma(6, 12)),
    "market_omega": Gamma(6, 20),
    "market_alpha": Beta(3, 12),
    "market_gamma": Beta(20, 36),
    "market_beta": Beta(6, 5),
    "market_nu": Gamma(4, 1, shift=2),
}


def panel_with_gaps():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.normal(size=(DAYS, SERIES)) + generator.normal(size=(DAYS, 1)))
    frame.iloc[[1, 2, 6], :3] = np.nan
    frame.iloc[4] = np.nan
    return Data(frame)


def unit_t(key, shape):
    return jax.random.t(key, 5, shape) * np.sqrt(3 / 5)


def joint_test(kind):
    model, data = svjax.FactorSV(factors=2, mean="constant", priors=PRIORS), panel_with_gaps()
    blank = jax.device_put(model.target(data, DAYS))
    draw_params, start = prior_sampler(model, data), {**blank.space.fixed, **starting_values(model, data)}
    start |= {"market_beta": 0.55, "market_omega": 0.3, "market_alpha": 0.15, "market_nu": 6.0}
    weights, seen = start["market_weights"], blank.series.observed.T

    def draw_joint(key):
        keys = jax.random.split(key, 6)
        params = draw_params(keys[0])
        # Independent normals, conditioned on w'B = (1, 0).
        pull = blank.space.prior("loadings").width ** 2 * weights[:, None]
        params["loadings"] += pull / (weights @ pull) * (np.eye(2)[0] - weights @ params["loadings"])
        roles = (jnp.append(params[name], params[f"factor_{name}"]) for name in ("mu", "phi", "sigma"))
        h = draw_paths(keys[1], stationary(*roles), DAYS)
        mixing = 9 / jax.random.gamma(keys[2], 10, (DAYS,))
        shocks = (unit_t(keys[3], h.shape) * jnp.exp(h / 2) * jnp.sqrt(mixing)).T
        errors = SkewT().sample(keys[4], {"nu": params["market_nu"], "skew": params["market_skew"]}, (DAYS,))[
            0
        ]
        betas, others = params["loadings"].T

        def day(known, row):
            shock, error, observed = row
            market = weights @ params["const"] + jnp.sqrt(known.variance) * error
            scale = jnp.exp(known.log_scale(market**2) / 2)
            rest = params["const"] + scale * (shock[:-1] + others * shock[-1])
            today = day_weights(params, observed)
            first = (market - today @ rest) / (today @ betas + 1 - observed.max())
            y = observed * (rest + betas * first)
            return known.after(params, y, observed), (y, jnp.stack([first / scale, shock[-1]]))

        y, factors = jax.lax.scan(day, Known.at_first(params), (shocks, errors, seen))[1]
        return MarketState(blank.space.free(params), h, factors.T, mixing), blank.series._replace(y=y.T)

    def move(key, state, panel):
        return kind(blank.space, panel, blank.earlier).started(start)[0].step(key, state)[0]

    def statistics(state, panel):
        shocks = panel.y[0, 0] - state.params["loadings"][0] @ state.factors[:, 0]
        return {
            **state.params,
            "h": state.h[:, [1, 7]],
            "factors": jnp.arcsinh(state.factors[:, [0, 2]]),
            "mixing": jnp.log(state.day_mixing[:2]),
            "shock": jnp.log(shocks**2) - state.h[0, 0],
            "betas with gaps": jnp.log(jnp.abs(weights[3:] @ state.params["loadings"][3:, 0])),
        }

    return joint_distribution_test(draw_joint, move, statistics=statistics, sweeps=4, replications=3000)


def test_the_sampler_keeps_the_joint_distribution():
    result = joint_test(MarketSweep)
    assert result.passed and result.table["moved"].min() > 0.5, result.table.to_string()


@pytree
class WithoutJacobian(MarketSweep):
    def log_jacobian(self, market_betas):
        return 0 * market_betas


@pytest.mark.slow
def test_a_sampler_that_ignores_what_gaps_do_to_the_market_fails():
    assert joint_test(WithoutJacobian).p_value < 1e-8


def some_parameters():
    weights = np.array([0.5, 0.3, 0.2])
    loadings = np.array([[1.2, 0.4], [0.6, -0.2], [1.1, -0.7]])
    gjr = {"omega": 0.1, "alpha": 0.02, "gamma": 0.1, "beta": 0.8, "nu": 6.0, "skew": -0.2, "variance": 1.0}
    return {
        **{f"market_{name}": np.array(value) for name, value in gjr.items()},
        "market_weights": weights,
        "loadings": loadings,
        "usual_betas": loadings[:, 0],
        "residual_sizes": np.ones(3),
    }


def test_the_covariance_is_that_of_the_equation():
    params, variances = some_parameters(), np.array([0.5, 0.8, 0.3, 2.0, 0.7])
    betas, others = params["loadings"].T
    projection = np.eye(3) - np.outer(betas, params["market_weights"])
    rest = np.diag(variances[:3]) + variances[4] * np.outer(others, others)
    dense = variances[3] * np.outer(betas, betas) + projection @ rest @ projection.T
    np.testing.assert_allclose(Covariances.of(params, variances).matrices(), dense, atol=1e-12)
    assert params["market_weights"] @ dense @ params["market_weights"] == pytest.approx(variances[3])


@pytest.mark.parametrize("y", [[0.5, -0.3, 1.0], [-6.0, -1.0, -4.0]], ids=["calm", "crash"])
def test_a_days_density_is_the_mean_of_dense_normal_densities(y):
    params, y, size = some_parameters(), np.array(y), 400_000
    belief = MarketBelief(np.array([-0.5, -1, 0, 0.2]), np.full(4, 0.2), Known(1.5, 0.3, 1.2))
    generator = np.random.default_rng(0)
    variances = np.exp(generator.normal(belief.mean, np.sqrt(0.2), (size, 4)))
    variances *= 3 / generator.chisquare(5, (size, 4)) * 18 / generator.chisquare(20, (size, 1))
    weights, (betas, others) = params["market_weights"], params["loadings"].T
    market = weights @ y
    variances *= np.exp(0.3) * (1 + 0.06 * market**2 / 1.2) / 1.06
    # The market and the first two residuals are the coordinates.
    projection = (np.eye(3) - np.outer(betas, weights))[:2]
    loads = projection @ np.column_stack([np.eye(3), others])
    covariances = (loads * variances[:, None]) @ loads.T
    squares = np.linalg.solve(covariances, projection @ y[:, None])[..., 0] @ (projection @ y)
    densities = np.exp(-squares / 2) / (2 * np.pi * np.sqrt(np.linalg.det(covariances)))
    densities *= abs(np.linalg.det(np.vstack([weights, projection])))
    densities *= np.exp(SkewStudent().loglikelihood([6.0, -0.2], np.array([market]), np.array([1.5])))
    day = Panel(y, np.ones(3), 1.0)
    keys = jax.random.split(jax.random.key(0), 2000)
    found = np.exp(jax.jit(jax.vmap(lambda key: learnt(key, params, belief, day)[1]))(keys))
    assert abs(found.mean() - densities.mean()) < 4 * np.hypot(stats.sem(found), stats.sem(densities))
