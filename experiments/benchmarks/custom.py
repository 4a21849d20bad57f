"""The rate of basic SV on 1,258 days of the S&P 500, built in, as a `Custom` model, and by `sv_step`.

With --kernel, a `Kernel` on the engine beside the same kernel in a `vmap` and `scan` written by hand.
"""

import argparse
import shutil
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from common import machine, smallest_ess, sp500
from jax.scipy.stats import norm
from peers import stochvol_figures

import svjax
from svjax.samplers import Kernel

SWEEPS = 1500


def log_likelihood(params: dict[str, jax.Array], y: jax.Array, h: jax.Array) -> jax.Array:
    return norm.logpdf(y, 0, jnp.exp(h[:, 0] / 2))


def step_rate(y: np.ndarray) -> float:
    """A chain on each of two cores. The residuals change at every sweep, so nothing can be kept from the last."""
    init, step = svjax.pure.sv_step(svjax.SV(priors="stochvol"))

    @jax.jit
    def chain(key: jax.Array) -> dict[str, jax.Array]:
        def sweep(state: object, key: jax.Array) -> tuple[object, dict[str, jax.Array]]:
            state = step(key, state, y + 1e-3 * jax.random.normal(jax.random.fold_in(key, 1)))
            return state, state.params

        return jax.lax.scan(sweep, init(y), jax.random.split(key, SWEEPS))[1]

    program, keys = chain.lower(jax.random.key(0)).compile(), jax.random.split(jax.random.key(0))
    began = time.perf_counter()
    with ThreadPoolExecutor(2) as pool:
        chains = list(pool.map(lambda key: jax.device_get(program(key)), keys))
    seconds = time.perf_counter() - began
    return smallest_ess(jax.tree.map(lambda *rows: np.stack(rows), *chains)) / seconds


def random_walk_garch() -> Kernel:
    """Cheap, so that the engine's own work shows."""

    def params(theta: jax.Array) -> dict[str, jax.Array]:
        alpha, beta, _ = jax.nn.softmax(jnp.append(theta[1:], 0))
        return {"omega": jnp.exp(theta[0]), "alpha": alpha, "beta": beta}

    def log_density(theta: jax.Array, y: jax.Array) -> jax.Array:
        p = params(theta)
        _, variances = jax.lax.scan(
            lambda v, y: (p["omega"] + p["alpha"] * y**2 + p["beta"] * v, v), y.var(), y
        )
        return norm.logpdf(y, 0, jnp.sqrt(variances)).sum() + norm.logpdf(theta, 0, 3).sum()

    def step(key: jax.Array, state: tuple, y: jax.Array) -> tuple:
        move_key, accept_key = jax.random.split(key)
        theta = state[0] + 0.1 * jax.random.normal(move_key, (3,))
        proposal = theta, log_density(theta, y)
        accept = jnp.log(jax.random.uniform(accept_key)) < proposal[1] - state[1]
        return jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposal, state)

    return Kernel(
        lambda key, y: (jnp.array([-3.0, 1.0, 3.0]), -jnp.inf), step, lambda state: params(state[0])
    )


def kernel_ratio(
    model: svjax.Model, kernel: Kernel, y: np.ndarray, chains: int, draws: int
) -> tuple[float, float]:
    """The loop's time over the engine's, once both are compiled: for the sampling alone, and for the whole call."""

    def chain(key: jax.Array) -> dict[str, jax.Array]:
        def sweep(state: object, key: jax.Array) -> tuple[object, dict[str, jax.Array]]:
            state = kernel.step(key, state, jnp.asarray(y))
            return state, {name: value for name, value in kernel.draws(state).items() if name != "h"}

        return jax.lax.scan(sweep, kernel.init(key, jnp.asarray(y)), jax.random.split(key, draws))[1]

    by_hand = jax.jit(jax.vmap(chain))
    keys = jax.random.split(jax.random.key(0), chains)
    for _ in range(2):
        began = time.perf_counter()
        jax.block_until_ready(by_hand(keys))
        middle = time.perf_counter()
        fit = svjax.fit(model, y, sampler=kernel, chains=chains, warmup=0, draws=draws, progress=False)
        ended = time.perf_counter()
    return (middle - began) / fit.timings["sampling"], (middle - began) / (ended - middle)


def kernel_table(y: np.ndarray) -> None:
    warnings.simplefilter("ignore", svjax.FitWarning)
    init, step = svjax.pure.sv_step(svjax.SV())
    gibbs = Kernel(lambda key, y: init(y, key=key), step, lambda state: {**state.params, "h": state.h})
    cases = [
        ("sv_step", svjax.SV(), gibbs, 4, 300),
        ("sv_step", svjax.SV(), gibbs, 64, 50),
        ("random-walk GARCH", svjax.GARCH(), random_walk_garch(), 4, 20_000),
        ("random-walk GARCH", svjax.GARCH(), random_walk_garch(), 256, 1000),
    ]
    for name, model, kernel, chains, draws in cases:
        sampling, whole = kernel_ratio(model, kernel, y, chains, draws)
        print(
            f"{name}, {chains} chains of {draws:,}: {sampling:.2f} in sampling, {whole:.2f} in all",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rscript", default=shutil.which("Rscript"), help="an R that has stochvol")
    parser.add_argument("--kernel", action="store_true")
    options = parser.parse_args()
    y = sp500(1258).to_numpy()
    jax.config.update("jax_enable_x64", True)
    if options.kernel:
        return kernel_table(y)
    models = {
        "built in": svjax.SV(priors="stochvol"),
        "Custom": svjax.Custom(log_likelihood, priors="stochvol"),
    }
    rates: dict[str, list[float]] = {name: [] for name in models}
    for seed in range(5):
        for name, model in models.items():
            fit = svjax.fit(model, y, seed=seed)
            rates[name].append(smallest_ess(fit.draws) / fit.timings["sampling"])
    rates["sv_step"] = [step_rate(y)]
    if options.rscript:
        rates["stochvol"] = [stochvol_figures("sv", y, options.rscript).rate]
    print(
        machine(),
        *(f"{name}: {np.median(runs):,.0f} effective draws a second" for name, runs in rates.items()),
        sep="\n",
    )


if __name__ == "__main__":
    main()
