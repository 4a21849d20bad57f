"""The rate of basic SV on 1,258 days of the S&P 500, built in, as a `Custom` model, and by `sv_step`."""

import argparse
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from common import machine, smallest_ess, sp500
from jax.scipy.stats import norm
from peers import stochvol_figures

import svjax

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rscript", default=shutil.which("Rscript"), help="an R that has stochvol")
    options, y = parser.parse_args(), sp500(1258).to_numpy()
    jax.config.update("jax_enable_x64", True)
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
        *(f"{name}: {np.median(own):,.0f} effective draws a second" for name, own in rates.items()),
        sep="\n",
    )


if __name__ == "__main__":
    main()
