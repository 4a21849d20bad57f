"""NumPyro's rate on the models of numpyro_models.py.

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
from numpyro.infer import MCMC, NUTS, init_to_value  # noqa: E402
from numpyro_models import free_names, plain_model, tuned_model  # noqa: E402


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
