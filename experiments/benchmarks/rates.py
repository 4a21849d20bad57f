"""Effective draws a second on the S&P 500, and whole-process times, beside NumPyro and stochvol in the same run.

The measure is the smallest bulk or tail effective sample size over the parameters, divided by the seconds
spent sampling after compilation and warm-up, in float64, under the "stochvol" priors. svjax's seconds
include its volatility summaries; the peers keep none, and NumPyro is credited with its best setting.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from common import SP500_DAYS, machine, smallest_ess, sp500, sp500_spans
from engine_measures import many_throughput
from peers import STYLES, numpyro_figures, numpyro_throughput, stochvol_figures, stochvol_throughput

import svjax
from svjax.runtime.precision import float64, make_key
from svjax_kernels import random

MODELS = {"sv": {}, "svt": {"errors": "t"}, "asv": {"leverage": True}}
NEW_PROCESS = """
import sys, numpy, svjax
if sys.argv[2:]:
    svjax.enable_cache(sys.argv[2])
fit = svjax.fit(svjax.SV(priors="stochvol", **{options}), numpy.load(sys.argv[1]))
assert fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None) >= 1000
"""


def svjax_rate(kind: str, days: int, sampler: str | None = None) -> float:
    """The median over three seeds."""
    model, rates = svjax.SV(priors="stochvol", **MODELS[kind]), []
    for seed in range(3):
        fit = svjax.fit(model, sp500(days), sampler=sampler, seed=seed)
        rates.append(smallest_ess(fit.draws) / fit.timings["sampling"])
    return float(np.median(rates))


def svjax_process_times(kind: str, days: int, folder: Path) -> list[float]:
    """With an empty cache; then with that cache, on a series ten days shorter."""
    times, y = [], sp500(days).to_numpy()
    for series in (y, y[10:]):
        np.save(folder / "own.npy", series)
        began, code = time.perf_counter(), NEW_PROCESS.format(options=MODELS[kind])
        subprocess.run([sys.executable, "-c", code, folder / "own.npy", folder / "cache"], check=True)
        times.append(time.perf_counter() - began)
    return times


def against_peers(options: argparse.Namespace) -> None:
    waits = ["cold wait", "warm wait", "NumPyro's", "stochvol's"] * options.processes
    columns = ["days", "model", "sampler", "svjax", "NumPyro", "stochvol", "over the better", *waits]
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    for days in options.days:
        for kind in options.models:
            y = sp500(days).to_numpy()
            peers = [numpyro_figures(kind, y, options.peer_draws, options.peer)]
            peers += [stochvol_figures(kind, y, options.rscript)] if options.rscript else []
            absent = [""] * (2 - len(peers))
            if options.processes:
                with tempfile.TemporaryDirectory() as folder:
                    seconds = [*svjax_process_times(kind, days, Path(folder)), *(peer.wait for peer in peers)]
                waits = [f"{value:,.1f} s" for value in seconds] + absent
            for sampler in options.samplers:
                ours = svjax_rate(kind, days, sampler)
                rates = [f"{ours:,.0f}", *(f"{peer.rate:.3g}" for peer in peers), *absent]
                row = [f"{days:,}", f"`{kind}`", sampler, *rates, f"{ours / max(peers).rate:.1f}", *waits]
                print("|", " | ".join(row), "|", flush=True)


def throughputs(options: argparse.Namespace) -> None:
    """Each side's second call, or its compiled program, with every series' set-up and warm-up."""
    warnings.simplefilter("ignore", svjax.FitWarning)  # every side has a fixed number of draws
    frame = sp500_spans(options.throughput)
    rows = (frame - frame.mean()).to_numpy().T
    print("| model | svjax | NumPyro | stochvol | over the better |\n" + "|---" * 5 + "|")
    for kind in options.models:
        ours = many_throughput(svjax.SV(priors="stochvol", **MODELS[kind]), pd.DataFrame(rows.T))
        peers = [numpyro_throughput(kind, rows, style=options.peer)]
        peers.append(stochvol_throughput(kind, rows, options.rscript) if options.rscript else np.nan)
        print(
            f"| `{kind}` | {ours:,.0f} | {peers[0]:.3g} | {peers[1]:.3g} | {ours / np.nanmax(peers):.1f} |",
            flush=True,
        )


def sweep_chains(options: argparse.Namespace) -> None:
    print(f"on {jax.devices()}\n\n| days | model | chains | draws a second | effective draws a second |")
    print("|---" * 5 + "|")
    warnings.simplefilter("ignore", svjax.FitWarning)  # these runs are short
    for days in options.days:
        for kind in options.models:
            for chains in options.chains:
                run = {"chains": chains, "draws": max(16_000 // chains, 100), "batch": options.batch}
                fit = svjax.fit(
                    svjax.SV(priors="stochvol", **MODELS[kind]),
                    sp500(days),
                    precision=options.precision,
                    **run,
                )
                rates = np.array([np.prod(fit.shape), smallest_ess(fit.draws)]) / fit.timings["sampling"]
                print(f"| {days:,} | `{kind}` | {chains:,} | {rates[0]:,.0f} | {rates[1]:,.0f} |", flush=True)


def floor(days: int, repeats: int = 2000) -> None:
    """One pass with an exponential and a normal draw a day, beside one draw of one chain, each on one core."""

    @jax.jit
    def passes(key: jax.Array, squares: jax.Array) -> jax.Array:
        def one(number: jax.Array, h: jax.Array) -> jax.Array:
            return squares * jax.numpy.exp(-h) / 100 + random.normal(jax.random.fold_in(key, number), h.shape)

        return jax.lax.fori_loop(0, repeats, one, 0 * squares)

    with float64():
        arguments = make_key(0), sp500(days).to_numpy() ** 2
        passes(*arguments).block_until_ready()
        began = time.perf_counter()
        passes(*arguments).block_until_ready()
        least = (time.perf_counter() - began) / repeats / days * 1e9
    fit = svjax.fit(svjax.SV(priors="stochvol"), sp500(days), chains=1, draws=4000)
    draw, steps = fit.timings["sampling"] / 4000 / days * 1e9, fit.sample_stats["n_steps"].mean()
    effective = draw * 4000 / smallest_ess(fit.draws)
    print(
        f"{days:,} days, in ns a day: the floor {least:.1f}; a draw of {steps:.0f} gradients {draw:.0f}; "
        f"an effective draw {effective:.0f}, which is {effective / least:.0f} times the floor"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--days", nargs="+", type=int, choices=SP500_DAYS, default=list(SP500_DAYS))
    parser.add_argument("--samplers", nargs="+", default=["transport"])
    parser.add_argument("--peer-draws", type=int, default=500, help="in each of NumPyro's two chains")
    parser.add_argument("--peer", choices=STYLES, default="tuned", help="how the NumPyro model is written")
    parser.add_argument("--rscript", default=shutil.which("Rscript"), help="an R that has stochvol")
    parser.add_argument("--processes", action="store_true", help="also time new processes, cold and cached")
    parser.add_argument(
        "--floor", action="store_true", help="instead, compare a draw with the least it could cost"
    )
    parser.add_argument(
        "--throughput", type=int, metavar="SERIES", help="instead, fit so many five-year spans"
    )
    sweep = parser.add_argument_group("instead, sweep the number of chains on whatever devices JAX finds")
    sweep.add_argument("--chains", nargs="+", type=int)
    sweep.add_argument("--batch", type=int)
    sweep.add_argument("--precision")
    options = parser.parse_args()
    print(machine(), "\n")
    if options.floor:
        for days in options.days:
            floor(days)
    elif options.throughput:
        throughputs(options)
    else:
        (sweep_chains if options.chains else against_peers)(options)


if __name__ == "__main__":
    main()
