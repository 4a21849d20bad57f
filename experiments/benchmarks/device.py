"""SV with leverage on one device, beside NumPyro's vectorised NUTS there: a lone fit, many chains, and a study.

Each side runs twice, and the second run is timed, with its warm-up. The measure is the least effective sample size over
the parameters, summed over the series, for each second. Both take the "stochvol" priors.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import pandas as pd
from common import machine, smallest_ess
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro_models import free_names, tuned_model

import svjax
from svjax.runtime.devices import find_devices

MODEL = svjax.SV(leverage=True, priors="stochvol")
TRUTH = {"mu": 0.0, "phi": 0.97, "sigma": 0.2, "rho": -0.5}
Draws = list[dict[str, np.ndarray]]  # by series


def rate(run: Callable[[], Draws]) -> float:
    run()
    began = time.perf_counter()
    found = run()
    seconds = time.perf_counter() - began
    return sum(map(smallest_ess, found)) / seconds


def by_numpyro(rows: np.ndarray, chains: int, warmup: int, draws: int) -> Callable[[], Draws]:
    start = {"mu": 0.0, "phi": 0.97, "sigma": 0.2, "rho": 0.4, "shocks": np.zeros(rows.shape[1])}

    def one(key: jax.Array, y: jax.Array) -> dict[str, jax.Array]:
        kernel = NUTS(tuned_model, dense_mass=[free_names("asv")], init_strategy=init_to_value(values=start))
        run = MCMC(
            kernel,
            num_warmup=warmup,
            num_samples=draws,
            num_chains=chains,
            chain_method="vectorized",
            progress_bar=False,
        )
        run.run(key, y, "asv")
        return {name: run.get_samples(group_by_chain=True)[name] for name in free_names("asv")}

    program = jax.jit(jax.vmap(one))

    def run() -> Draws:
        found = jax.device_get(program(jax.random.split(jax.random.PRNGKey(0), len(rows)), rows))
        return [{name: values[row] for name, values in found.items()} for row in range(len(rows))]

    return run


def by_svjax(rows: np.ndarray, **options: object) -> Draws:
    if len(rows) == 1:
        return [svjax.fit(MODEL, rows[0], progress=False, **options).draws]
    return [
        fit.draws for fit in svjax.fit_many(MODEL, pd.DataFrame(rows.T), progress=False, **options).values()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cpu", "gpu", "tpu"], default=jax.default_backend())
    parser.add_argument("--precision", choices=["float64", "float32"], default="float32")
    for name, usual in {"days": 1000, "chains": 4096, "series": 4096, "warmup": 300, "draws": 250}.items():
        parser.add_argument(f"--{name}", type=int, default=usual)
    options = parser.parse_args()
    warnings.simplefilter("ignore", svjax.FitWarning)  # every side has a fixed number of draws
    device = find_devices(options.device)[0]
    rows = np.array([MODEL.simulate(TRUTH, options.days, seed=seed).y for seed in range(options.series)])
    jobs = {"a lone fit": (rows[:1], 4), "many chains": (rows[:1], options.chains), "a study": (rows, 4)}
    print(f"{machine()}, on {device.device_kind}, in {options.precision}\n")
    print("| job | series | chains | svjax | NumPyro | ratio |\n" + "|---" * 6 + "|")
    for name, (series, chains) in jobs.items():
        run = {"chains": chains, "draws": options.draws, "device": device, "precision": options.precision}
        ours = rate(partial(by_svjax, series, **run))
        with jax.enable_x64(options.precision == "float64"), jax.default_device(device):
            theirs = rate(by_numpyro(series, chains, options.warmup, options.draws))
        print(
            f"| {name} | {len(series):,} | {chains:,} | {ours:,.0f} | {theirs:.3g} | {ours / theirs:.1f} |",
            flush=True,
        )
