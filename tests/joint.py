"""Joint-distribution tests of the SV samplers, on short series with a missing day."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import svjax
from svjax.data.series import Data
from svjax.diagnostics import joint_distribution_test
from svjax.families.sv.higher_orders import FilteredDynamics
from svjax.priors import Beta, Gamma, Normal
from svjax.runtime.precision import float64
from svjax_kernels.densities.errors import NormalLaw, white_from_gamma
from svjax_kernels.densities.space import coefficients_from_partials
from svjax_kernels.mcmc import transport
from svjax_kernels.mcmc.targets import Expansion, LowRank, MappedTarget, Position, monomials

DAYS, MISSING_DAY = 16, 5
PRIORS = {
    "mu": Normal(0.5, 0.7),
    "phi": Beta(10, 2),
    "sigma": Gamma(6, 12),
    "rho": Beta(3, 6),
    "nu": Gamma(4, 1, shift=2),
    "lam": Beta(5, 3),
    "skew": Beta(3, 6),
    "power": Gamma(12, 7),
    "eta": Gamma(4, 8),
    "phi1": Beta(12, 2),
    "phi2": Beta(4, 3),
    "sigma1": Gamma(6, 18),
    "sigma2": Gamma(6, 15),
    "rho1": Beta(3, 6),
    "rho2": Beta(5, 4),
    "mu_shift": Gamma(5, 4),
    "p00": Beta(8, 2),
    "p11": Beta(6, 2),
    "d": Beta(3, 4),
    "kappa": Beta(3, 12),
    "mu_jump": Normal(-1, 1),
    "sigma_jump": Gamma(8, 3),
    "h_jump": Gamma(8, 12),
    "jump_slope": Normal(-1, 1),
    "const": Normal(0.2, 0.5),
    "delta": Normal(0, 0.5),
    "gamma": Normal(0, 0.3),
    "b": Normal(0, 0.05),
    "ar": Beta(5, 4),
    "ma": Beta(4, 5),
    "mu_v": Gamma(20, 5),
    "sigma_v": Gamma(12, 6),
    "m0": Gamma(6, 3),
    "m1": Gamma(9, 3),
    "xi": Normal(0, 0.4),
    "sigma_u": Gamma(12, 16),
    "omega": Gamma(6, 20),
    "omega_shift": Gamma(5, 5),
    "alpha": Beta(3, 12),
    "beta": Beta(6, 5),
}


def small_model(priors=(), family=svjax.SV, regressors=False, **options):
    model = family(**options)
    names = [
        p.name for p in model.free_parameters(None) if regressors or p.name not in ("delta", "gamma", "eta")
    ]
    return model.with_priors(**{name: {**PRIORS, **dict(priors)}[name] for name in names})


def placeholder_data(model=None):
    y = pd.Series(np.resize([1.0, -1.0], DAYS)).mask(np.arange(DAYS) == MISSING_DAY)
    column = pd.DataFrame({"a": np.cos(np.arange(DAYS))})
    priors = model.replaced_priors if model else {}
    extras = {name: column for name, owner in (("x", "delta"), ("w", "gamma")) if owner in priors}
    if "eta" in priors:
        extras["w"] = column**2
    measured = (
        pd.Series(np.ones(DAYS)).mask(np.arange(DAYS) == 9) if getattr(model, "measurement", None) else None
    )
    return Data(y, measured=measured, **extras)


def prior_sampler(model, data):
    """Draws from a large table made by the priors' quantile functions, not by any kernel under test."""
    generator, size, free = np.random.default_rng(0), 100_000, model.free_parameters(data)
    table = {p.name: p.prior_quantile(generator.random((size, *p.shape))) for p in free}
    inside = np.all(
        [np.ones(size, bool), *(c.holds({**model.fixed_values, **table}) for c in model.constraints())],
        axis=0,
    )

    def draw(key):
        row = jax.random.randint(key, (), 0, inside.sum())
        values = {name: jnp.asarray(column[inside])[row] for name, column in table.items()}
        values.update(
            {p.name: coefficients_from_partials(values[p.name], p.lag_sign) for p in free if p.lag_sign}
        )
        return {**model.space(data).fixed, **values}

    return draw


def check_sv_kernel(model, step, padding=0, **options):
    """`step(key, target, params, latent)` returns new params and latent: the factors, then any mixing variables."""
    data = placeholder_data(model)
    with float64():
        template, draw_params = jax.device_put(model.target(data, DAYS + padding)), prior_sampler(model, data)
    process, blank, count = template.process, template.series, template.process.dynamics.factors

    def draw_joint(key):
        prior_key, data_key = jax.random.split(key)
        params = draw_params(prior_key)
        run = process.simulate(data_key, params, blank)
        latent = run.factors + tuple(run.mixing[name] for name in process.mixing_names)
        return (params, latent), blank._replace(y=run.y, measured=run.measured)

    def redraw(key, state, series):
        params, factors = state
        error, _ = process.errors.sample(key, params, (DAYS,))
        if model.leverage:
            (shock,), rho = process.dynamics.innovations(params, series, factors)[1], params["rho"]
            error = (rho * shock + jnp.sqrt(1 - rho**2) * error).at[-1].set(error[-1])
        h = process.log_variance(params, factors)
        return series._replace(y=process.mean.returns(params, series, h, jnp.exp(h / 2) * error))

    def move(key, state, series):
        return step(key, dataclasses.replace(template, series=series), *state)

    def statistics(state, series):
        params, latent = state
        h, shock = (
            process.log_variance(params, latent[:count]),
            process.dynamics.innovations(params, series, latent[:count])[1][0],
        )
        error = process.mean.errors(params, series, h) * jnp.exp(-h / 2)
        return {
            **template.space.free(params),
            "h": h[jnp.array([0, MISSING_DAY, DAYS - 1])],
            "shock size": jnp.mean(shock**2),
            "error size": jnp.mean(error**2),
            "leverage": jnp.mean(error * process.beside_returns(shock)),
            "skew": jnp.mean(error**3),
            "mixing": [jnp.mean(jnp.abs(error) * jnp.log(mixing)) for mixing in latent[count:]],
        }

    simple = not (process.switching or process.jumps or process.measurement or padding or count > 1)
    can_redraw = simple and (
        not model.leverage or (model.leverage is True and isinstance(process.errors, NormalLaw))
    )
    result = joint_distribution_test(
        draw_joint, move, redraw_data=redraw if can_redraw else None, statistics=statistics, **options
    )
    print(result.p_value, result.table["moved"].min())
    assert result.table["moved"].min() > 0.7, result.table
    return result


def position_of(target, sites, params, latent):
    """Invert the transport map by dense algebra: it is affine in μ's coordinate, and in the factors'."""
    theta, count, days = target.space.unconstrain(params), target.process.dynamics.factors, len(latent[0])
    if "mu" in target.space.names:
        place = target.space.where("mu")
        at = jax.vmap(lambda v: target.parameters(sites, theta.at[place].set(v))[0]["mu"])(jnp.arange(2.0))
        theta = theta.at[place].set((params["mu"] - at[0]) / (at[1] - at[0]))
    mixing = tuple(map(white_from_gamma, target.process.mixing_shapes(params).values(), latent[count:]))

    def path(white):
        return jnp.concatenate(target.path(sites, params, (*white.reshape(count, days), *mixing)).factors)

    images = jax.vmap(path)(jnp.eye(count * days + 1, count * days))
    white = jnp.linalg.solve((images[:-1] - images[-1]).T, jnp.concatenate(latent[:count]) - images[-1])
    if isinstance(target.process.dynamics, FilteredDynamics):
        # Its padding is no part of the path, and has standard normal coordinates.
        arriving = target.process.dynamics.whitening(params, days).apply(latent[0])
        white = jnp.where(target.series.live > 0, white, arriving)
    return theta, (*white.reshape(count, days), *mixing)


def medians(model):
    data = placeholder_data(model)
    free = model.free_parameters(data)
    values = {p.name: np.full(p.shape, p.prior_quantile(0.5)) for p in free}
    with jax.ensure_compile_time_eval():
        values |= {
            p.name: np.array(coefficients_from_partials(values[p.name], p.lag_sign))
            for p in free
            if p.lag_sign
        }
    return model.complete(values, data)


def roughly_expanded(target, sites, centre):
    """Along one secant. The draws must be exact however poor the expansion is."""
    here, there = (target.sample_map(sites, centre + shift) for shift in (0, 0.2))
    size = len(here.inputs)
    direction = jnp.full((1, len(monomials(here.inputs))), 0.02).at[0, :size].set(0.3)
    means, root = (
        LowRank(direction, near, tuple((b - a)[None] for a, b in zip(near, far, strict=True)))
        for near, far in zip(here[1:], there[1:], strict=True)
    )
    return sites._replace(expansion=Expansion(here.inputs, jnp.ones(size), means, root))


def mapped_step(model, make_kernel, wrap=lambda target: target, moves=3, scale=0.6, expanded=False):
    """A few moves of a gradient sampler, in white coordinates built from the data alone as in a real fit."""

    def step(key, target, params, latent):
        target = wrap(target)
        sites, centre = target.first_sites(medians(model))
        sites = jax.lax.fori_loop(0, 4, lambda _, sites: target.refine_sites(sites, centre), sites)
        sites = roughly_expanded(target, sites, centre) if expanded else sites
        mapped = MappedTarget(target, sites, centre, scale * jnp.eye(len(centre)))
        theta, white = position_of(target, sites, params, latent)
        kernel, state = make_kernel(mapped), mapped.evaluate(Position((theta - centre) / scale, white))
        state, _ = jax.lax.scan(
            lambda state, key: (kernel.step(key, state)[0], None), state, jax.random.split(key, moves)
        )
        params, _ = target.parameters(sites, mapped.theta(state.position))
        path = target.path(sites, params, state.position.latent)
        return params, path.factors + tuple(path.mixing[name] for name in target.process.mixing_names)

    return step


def transport_kernel(mapped, steps=4, length=transport.QUARTER_TURN):
    return transport.TransportHMC(mapped, steps, length)
