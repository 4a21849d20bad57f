"""Joint-distribution tests of the SV samplers, on short series with a missing day."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import svjax
from svjax.data.series import Data
from svjax.diagnostics import joint_distribution_test
from svjax.inference.runtime import float64
from svjax.inference.samplers.transport import splitting
from svjax.priors import Beta, Gamma, Normal
from svjax_kernels.densities.errors import Normal as NormalErrors
from svjax_kernels.samplers import transport
from svjax_kernels.samplers.chart import Chart, Position

DAYS, MISSING_DAY = 16, 5
PRIORS = {
    "mu": Normal(0.5, 0.7),
    "phi": Beta(10, 2),
    "sigma": Gamma(6, 12),
    "rho": Beta(3, 6),
    "nu": Gamma(4, 1, shift=2),
    "lam": Beta(5, 3),
}


def small_model(priors=(), **options):
    model = svjax.SV(**options)
    chosen = {**PRIORS, **dict(priors)}
    return model.with_priors(**{p.name: chosen[p.name] for p in model.free_parameters(None)})


def placeholder_data():
    y = np.resize([1.0, -1.0], DAYS)
    y[MISSING_DAY] = np.nan
    return Data(pd.Series(y))


def prior_sampler(model, data):
    """Draws from a large table made by the priors' quantile functions, not by any kernel under test."""
    generator, size = np.random.default_rng(0), 200_000
    table = {
        p.name: p.resolved_prior().quantile(generator.random((size, *p.shape)))
        for p in model.free_parameters(data)
    }

    def draw(key):
        row = jax.random.randint(key, (), 0, size)
        return {
            **model.space(data).fixed,
            **{name: jnp.asarray(column)[row] for name, column in table.items()},
        }

    return draw


def check_sv_kernel(model, step, **options):
    """`step(key, target, params, factors)` returns new params and factors."""
    data = placeholder_data()
    with float64():
        template, draw_params = jax.device_put(model.target(data, DAYS)), prior_sampler(model, data)
    law, observed = template.law, template.series.observed

    def draw_joint(key):
        prior_key, data_key = jax.random.split(key)
        params = draw_params(prior_key)
        y, factors = law.simulate(data_key, params, DAYS)
        return (params, factors), y * observed

    def redraw(key, state, y):
        params, factors = state
        error, _ = law.errors.sample(key, params, (DAYS,))
        if model.leverage:
            (shock,), rho = law.dynamics.innovations(params, factors)[1], params["rho"]
            error = (rho * shock + jnp.sqrt(1 - rho**2) * error).at[-1].set(error[-1])
        return jnp.exp(law.log_variance(params, factors) / 2) * error * observed

    def move(key, state, y):
        return step(key, dataclasses.replace(template, series=template.series._replace(y=y)), *state)

    def statistics(state, y):
        params, factors = state
        h, shock = law.log_variance(params, factors), law.dynamics.innovations(params, factors)[1][0]
        error = y * jnp.exp(-h / 2)
        return {
            **template.space.free(params),
            "h": h[jnp.array([0, MISSING_DAY, -1])],
            "shock size": jnp.mean(shock**2),
            "error size": jnp.mean(error**2),
            "leverage": jnp.mean(error * shock),
        }

    can_redraw = not model.leverage or isinstance(law.errors, NormalErrors)
    result = joint_distribution_test(
        draw_joint, move, redraw_data=redraw if can_redraw else None, statistics=statistics, **options
    )
    assert result.table["moved"].min() > 0.7, result.table
    return result


def position_of(target, guide, params, factors):
    """Invert the transport map by dense algebra: it is affine in μ's coordinate, and in the path's."""
    theta = target.space.unconstrain(params)
    if "mu" in target.space.names:
        place = target.space.where("mu")
        at_zero, at_one = (target.parameters(guide, theta.at[place].set(v))[0]["mu"] for v in (0.0, 1.0))
        theta = theta.at[place].set((params["mu"] - at_zero) / (at_one - at_zero))

    def path(white):
        return jnp.concatenate(target.path(guide, params, tuple(white.reshape(len(factors), DAYS)))[0])

    size = len(factors) * DAYS
    images = jax.vmap(path)(jnp.eye(size + 1, size))
    white = jnp.linalg.solve((images[:-1] - images[-1]).T, jnp.concatenate(factors) - images[-1])
    return theta, tuple(white.reshape(len(factors), DAYS))


def charted_step(model, make_kernel, wrap=lambda target: target):
    """A few moves of a gradient sampler, in a chart built from the data alone as in a real fit."""
    medians = {
        p.name: np.full(p.shape, p.resolved_prior().quantile(0.5))
        for p in model.parameters(placeholder_data())
    }

    def step(key, target, params, factors):
        target = wrap(target)
        guide, centre = target.first_guide(medians)
        guide = jax.lax.fori_loop(0, 6, lambda _, guide: target.refine_guide(guide, centre), guide)
        chart = Chart(target, guide, centre, 0.6 * jnp.eye(len(centre)))
        theta, latent = position_of(target, guide, params, factors)
        kernel, state = make_kernel(chart), transport.init(chart, Position((theta - centre) / 0.6, latent))
        state, _ = jax.lax.scan(
            lambda state, key: (kernel.step(key, state)[0], None), state, jax.random.split(key, 3)
        )
        params, _ = target.parameters(guide, chart.theta(state.position))
        return params, target.path(guide, params, state.position.latent)[0]

    return step


def transport_kernel(chart, steps=4):
    schedule = transport.Schedule(steps, *map(jnp.asarray, splitting(steps)))
    return transport.TransportHMC(chart, schedule, transport.QUARTER_TURN)
