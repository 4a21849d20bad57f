"""The SV models as a careful NumPyro user would write them, under the "stochvol" priors."""

import jax
import jax.numpy as jnp
import numpyro
from numpyro import distributions as dist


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
