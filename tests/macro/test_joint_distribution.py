"""A sweep keeps the joint distribution of a short VAR with a missing cell, and some at a floor."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import svjax
from svjax.data.series import Data
from svjax.diagnostics import joint_distribution_test
from svjax.families.var import hidden
from svjax.families.var.gibbs import Sweep, VARSweep
from svjax.models.starts import starting_values
from svjax.priors import Beta, Gamma, Normal
from svjax_kernels.pytrees import pytree

pytestmark = pytest.mark.usefixtures("x64")

DAYS, SERIES, GAP = 12, 3, (6, 1)
FLOOR, CENSORED = 0.5, np.s_[5:8, 2]
PRIORS = {
    "kappa_own": Gamma(6, 60),
    "kappa_other": Gamma(6, 120),
    "kappa_impact": Gamma(8, 8),
    "mu": Normal(0, 0.5),
}
PRIORS |= {"phi": Beta(10, 3), "sigma": Gamma(6, 12), "nu": Gamma(4, 1, shift=2)}
PRIORS |= {"outlier_chance": Beta(3, 20), "upheaval_chance": Beta(3, 30)}


@pytree
class Uncorrected(VARSweep):
    """Carriero, Clark and Marcellino's (2019) step, which leaves out what the later equations say."""

    def equation_weights(self, impact):
        return jnp.diag(jnp.diag(impact))


def joint_test(kind, padding=0, **options):
    data, model = (
        Data(pd.DataFrame(np.random.default_rng(0).normal(size=(DAYS, SERIES)))),
        svjax.VAR(lags=1, **{"floor": None, **options}),
    )
    data.y.iloc[GAP] = np.nan
    data.y[2] = data.y[2].abs() + 1
    data.y.iloc[CENSORED] = 0
    names = [p.name for p in model.free_parameters(data) if p.name in PRIORS]
    model = model.with_priors(**{name: PRIORS[name] for name in names})
    free, blank = (
        {p.name: p for p in model.free_parameters(data)},
        jax.device_put(model.target(data, DAYS + padding)),
    )
    levels = np.random.default_rng(1).random((len(names), 50_000, SERIES))
    tables = {
        name: jnp.asarray(free[name].prior_quantile(own)) for name, own in zip(names, levels, strict=True)
    }
    sweep = jax.jit(kind.started)(
        kind(blank.process, blank.space, blank.series), starting_values(model, data)
    )[0]
    process, space, is_own = sweep.process, sweep.space, np.eye(SERIES, dtype=bool)

    cells = tuple(np.asarray(blank.series.gaps).T)

    def draw_any(key):
        keys = jax.random.split(key, 5)
        row = jax.random.randint(keys[0], (), 0, 50_000)
        params = {name: table[row] if free[name].shape else table[row, 0] for name, table in tables.items()}
        kappas = jnp.vstack([jnp.ones(SERIES), jnp.where(is_own, params["kappa_own"], params["kappa_other"])])
        for name, kappa, own in (
            ("coefficients", kappas, keys[1]),
            ("impact", params["kappa_impact"], keys[2]),
        ):
            params[name] = (
                jnp.sqrt(kappa) * space.prior(name).width * jax.random.normal(own, free[name].shape)
            )
        # The constants' prior is that of the centred regression.
        centred = params["coefficients"] + space.prior("coefficients").origin
        params["coefficients"] = centred.at[0].add(-space.fixed["design_means"] @ centred)
        h = process.log_variances(keys[3], params, DAYS + padding - 1)
        y = process.series_given(keys[4], params, sweep.series, h)
        return Sweep(space.free(params), h, y[cells]), y.at[cells].set(0)

    def draw_joint(key):
        """Given that the censored cells are under their floor."""

        def again(state):
            key, draw_key = jax.random.split(state[0])
            return key, draw_any(draw_key)

        ceilings = np.inf if sweep.series.ceilings is None else sweep.series.ceilings
        return jax.lax.while_loop(lambda state: jnp.any(state[1][0].filled > ceilings), again, again([key]))[
            1
        ]

    def move(key, state, y):
        kernel = dataclasses.replace(sweep, series=sweep.series._replace(y=y))
        return jax.lax.scan(
            lambda state, key: (kernel.step(key, state)[0], None), state, jax.random.split(key, 4)
        )[0]

    def statistics(state, y):
        params, y = state.params, y.at[cells].set(state.filled)
        errors = (
            process.impact(params) @ process.residuals(params, y, sweep.series.x).T * jnp.exp(-state.h / 2)
        )
        sizes = {
            "errors": jnp.tanh(errors[:, : DAYS - 1] ** 2).mean(1),
            "at the gap": jnp.tanh(errors[:, GAP[0] - 1 : GAP[0] + 1] ** 2),
        }
        return {
            **params,
            "h": state.h[:, [0, 5]],
            **({} if model.volatility == "constant" else {"bend": state.h[2, 5] - state.h[2, 2]}),
            "spread": jnp.log(params["coefficients"] ** 2).mean(),
            "size": jnp.log(params["impact"] ** 2).mean(),
            "hidden": jnp.arcsinh(state.filled[: 1 + 3 * bool(model.floor)] / 3),
            **sizes,
        }

    return joint_distribution_test(draw_joint, move, statistics=statistics, sweeps=1, replications=3000)


@pytest.mark.parametrize(
    "options",
    [
        {"floor": {2: FLOOR}},
        pytest.param({"floor": {2: FLOOR}, "padding": 3, "errors": "t"}, marks=pytest.mark.slow),
        pytest.param({"outliers": False, "floor": None}, marks=pytest.mark.slow),
        pytest.param({"impact": "order-invariant", "errors": "t", "padding": 2}, marks=pytest.mark.slow),
        pytest.param({"volatility": "constant", "outliers": True}, marks=pytest.mark.slow),
    ],
)
def test_a_sweep_keeps_the_joint_distribution(options):
    result = joint_test(VARSweep, **options)
    assert result.passed and result.table["moved"].min() > 0.7, result.table


@pytest.mark.slow
def test_the_uncorrected_triangular_step_fails():
    assert joint_test(Uncorrected).p_value < 1e-8


@pytest.mark.slow
def test_a_bend_in_the_volatility_that_ignores_its_prior_fails(monkeypatch):
    carry = hidden._carry_hidden
    monkeypatch.setattr(hidden, "_carry_hidden", lambda *given: carry(*given[:-1], 0 * given[-1]))
    assert joint_test(VARSweep, floor={2: FLOOR}).p_value < 1e-8
