"""The SV models as a careful NumPyro user would write them, under the "stochvol" priors.

NUTS runs on the non-centred model, a chain on each of two host devices, from sensible starting values.
Run by benchmark.py in a process of its own, since the device count must be set before JAX starts.
"""

import argparse
import json
import time

import numpy as np
import numpyro

numpyro.set_host_device_count(2)
numpyro.enable_x64()

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
from numpyro import distributions as dist  # noqa: E402
from numpyro.infer import MCMC, NUTS, init_to_value  # noqa: E402


def priors(days: int, kind: str) -> tuple[jax.Array, ...]:
    mu = numpyro.sample("mu", dist.Normal(0, 100))
    phi = 2 * numpyro.sample("phi", dist.Beta(5, 1.5)) - 1
    sigma = numpyro.sample("sigma", dist.HalfNormal(1))
    rho = 2 * numpyro.sample("rho", dist.Beta(4, 4)) - 1 if kind == "asv" else jnp.zeros(())
    return mu, phi, sigma, rho, numpyro.sample("shocks", dist.Normal(0, 1).expand([days]))


def tuned_model(y: jax.Array, kind: str) -> None:
    """With all the arithmetic that can leave the scan taken out of it, so that XLA keeps the loop native."""
    mu, phi, sigma, rho, shocks = priors(len(y), kind)
    first = sigma * shocks[0] / jnp.sqrt(1 - phi**2)
    if kind == "asv":
        inputs = sigma * jnp.sqrt(1 - rho**2) * shocks[1:], sigma * rho * jnp.exp(-mu / 2) * y[:-1]
        _, rest = jax.lax.scan(
            lambda x, day: (phi * x + day[0] + day[1] * jnp.exp(-x / 2),) * 2, first, inputs
        )
    else:
        _, rest = jax.lax.scan(lambda x, shock: (phi * x + shock,) * 2, first, sigma * shocks[1:])
    h = mu + jnp.append(first, rest)
    # Written in h, the densities need no logarithm of the scale, which is faster than NumPyro's own.
    if kind == "svt":
        nu = 2 + numpyro.sample("nu", dist.Exponential(0.1))
        constant = jax.lax.lgamma((nu + 1) / 2) - jax.lax.lgamma(nu / 2) - jnp.log(nu - 2) / 2
        numpyro.factor(
            "y", jnp.sum(constant - h / 2 - (nu + 1) / 2 * jnp.log1p(y**2 * jnp.exp(-h) / (nu - 2)))
        )
    else:
        numpyro.factor("y", -jnp.sum(h + y**2 * jnp.exp(-h)) / 2)


def plain_model(y: jax.Array, kind: str) -> None:
    """The same model, straight from its equations: one scan that holds them, and NumPyro's own densities."""
    mu, phi, sigma, rho, shocks = priors(len(y), kind)

    def step(h: jax.Array, day: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        shock = rho * day[1] * jnp.exp(-h / 2) + jnp.sqrt(1 - rho**2) * day[0] if kind == "asv" else day[0]
        h = mu + phi * (h - mu) + sigma * shock
        return h, h

    first = mu + sigma * shocks[0] / jnp.sqrt(1 - phi**2)
    scale = jnp.exp(jnp.append(first, jax.lax.scan(step, first, (shocks[1:], y[:-1]))[1]) / 2)
    if kind == "svt":
        nu = 2 + numpyro.sample("nu", dist.Exponential(0.1))
        numpyro.sample("y", dist.StudentT(nu, 0, scale * jnp.sqrt(1 - 2 / nu)), obs=y)
    else:
        numpyro.sample("y", dist.Normal(0, scale), obs=y)


def free_names(kind: str) -> tuple[str, ...]:
    return ("mu", "phi", "sigma") + {"sv": (), "svt": ("nu",), "asv": ("rho",)}[kind]


def nuts(y: jax.Array, options: argparse.Namespace) -> NUTS:
    start = {"mu": jnp.log(y.var()), "phi": 0.975, "sigma": 0.2, "rho": 0.35, "nu": 10.0, "shocks": 0 * y}
    return NUTS(
        lambda: (plain_model if options.plain else tuned_model)(y, options.kind),
        init_strategy=init_to_value(values=start),
        target_accept_prob=options.target,
        dense_mass=[free_names(options.kind)] if options.dense else False,
    )


def advance(kernel: NUTS, state: object, kind: str, draws: int) -> dict[str, jax.Array]:
    def step(state: object, _: None) -> tuple[object, dict[str, jax.Array]]:
        state = kernel.sample(state, (), {})
        return state, {name: state.z[name] for name in free_names(kind)}

    return jax.lax.scan(step, state, length=draws)[1]


def one_series(y: jax.Array, options: argparse.Namespace) -> tuple[list[dict], dict[str, float]]:
    """The draws, and the time that they took after the warm-up."""
    kernel = nuts(y, options)
    mcmc = MCMC(kernel, num_warmup=options.warmup, num_samples=1, num_chains=2, progress_bar=False)
    mcmc.warmup(jax.random.key(0))
    jax.block_until_ready(mcmc.post_warmup_state)
    warmed_at = time.time()
    # MCMC.run compiles on every call, so the sampling loop is built and compiled here, off the clock.
    sample = jax.pmap(lambda state: advance(kernel, state, options.kind, options.draws))
    program = sample.lower(mcmc.post_warmup_state).compile()
    began = time.perf_counter()
    draws = jax.device_get(program(mcmc.post_warmup_state))
    return [draws], {"seconds": time.perf_counter() - began, "warmed_at": warmed_at}


def many_series(rows: jax.Array, options: argparse.Namespace) -> tuple[list[dict], dict[str, float]]:
    """The draws, and their time with the warm-ups'. One program, compiled off the clock, serves every series."""

    def fit(key: jax.Array, y: jax.Array) -> dict[str, jax.Array]:
        kernel = nuts(y, options)
        draws = advance(
            kernel, kernel.init(key, options.warmup), options.kind, options.warmup + options.draws
        )
        return {name: values[options.warmup :] for name, values in draws.items()}

    keys = jax.random.split(jax.random.key(0), (len(rows), 2))
    program = jax.pmap(fit, in_axes=(0, None)).lower(keys[0], np.asarray(rows[0])).compile()
    began = time.perf_counter()
    draws = [jax.device_get(program(own, y)) for own, y in zip(keys, np.asarray(rows), strict=True)]
    return draws, {"seconds": time.perf_counter() - began}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("kind", choices=["sv", "svt", "asv"])
    parser.add_argument("returns", help="a .npy file of one series, or of a row for each")
    parser.add_argument("--warmup", type=int, default=500)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--target", type=float, default=0.8)
    parser.add_argument("--dense", action="store_true", help="a dense mass matrix for the parameters")
    parser.add_argument("--plain", action="store_true", help="the model as its equations read")
    options = parser.parse_args()
    y = jnp.asarray(np.load(options.returns))
    fits, times = (one_series if y.ndim == 1 else many_series)(y, options)
    from common import smallest_ess  # late, so that pandas is not on NumPyro's clock

    # Bulk and tail effective sizes use ranks, so the unconstrained draws give the parameters' own.
    print(json.dumps({"ess": sum(map(smallest_ess, fits)), **times}))


if __name__ == "__main__":
    main()
