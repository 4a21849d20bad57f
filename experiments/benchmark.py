"""Effective draws a second on the S&P 500, and whole-process times, beside NumPyro in the same run.

The measure is the smallest bulk or tail effective sample size over the parameters, divided by the seconds
spent sampling after compilation and warm-up, in float64, under the "stochvol" priors. svjax's seconds
include its volatility summaries; NumPyro keeps no volatilities, and is credited with its best setting.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from common import SP500_DAYS, machine, smallest_ess, sp500

import svjax
from svjax.runtime.precision import float64, make_key
from svjax_kernels import random

MODELS = {"sv": {}, "svt": {"errors": "t"}, "asv": {"leverage": True}}
PEERS = {
    # A dense mass matrix for the parameters beat the default one. Which target wins varies with the case.
    "tuned": [["--dense", "--target", "0.65"], ["--dense", "--target", "0.8"]],
    "plain": [["--plain"]],
}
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


def numpyro_figures(kind: str, days: int, draws: int, style: str, folder: Path) -> tuple[float, float]:
    """Its rate; and the seconds of a new process to the end of its warm-up, plus 1,000 effective draws at that rate."""
    rates, times, peer = [], [], Path(__file__).with_name("numpyro_peer.py")
    np.save(folder / "y.npy", sp500(days).to_numpy())
    for settings in PEERS[style]:
        command, began = (
            [sys.executable, peer, kind, folder / "y.npy", "--draws", str(draws), *settings],
            time.time(),
        )
        result = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)
        rates.append(result["ess"] / result["seconds"])
        times.append(result["warmed_at"] - began + 1000 / rates[-1])
    return max(rates), min(times)


def against_numpyro(options: argparse.Namespace) -> None:
    times = ["new process", "NumPyro", "share", "cache warm", "share"] * options.processes
    print("|", " | ".join(["days", "model", "sampler", "svjax", "NumPyro", "ratio", *times]), "|")
    print("|---" * (6 + len(times)) + "|")
    for days in options.days:
        for kind in options.models:
            with tempfile.TemporaryDirectory() as folder:
                peer, wait = numpyro_figures(kind, days, options.peer_draws, options.peer, Path(folder))
                if options.processes:
                    cold, warm = svjax_process_times(kind, days, Path(folder))
                    times = [
                        f"{cold:.1f} s",
                        f"{wait:.1f} s",
                        f"{cold / wait:.2f}",
                        f"{warm:.1f} s",
                        f"{warm / cold:.2f}",
                    ]
            for sampler in options.samplers:
                ours = svjax_rate(kind, days, sampler)
                row = [
                    f"{days:,}",
                    f"`{kind}`",
                    sampler,
                    f"{ours:,.0f}",
                    f"{peer:.1f}",
                    f"{ours / peer:.1f}",
                    *times,
                ]
                print("|", " | ".join(row), "|", flush=True)


def sweep_chains(options: argparse.Namespace) -> None:
    print(f"on {jax.devices()}\n\n| days | model | chains | draws a second | effective draws a second |")
    print("|---" * 5 + "|")
    warnings.simplefilter("ignore", svjax.FitWarning)  # these runs are short
    for days in options.days:
        for kind in options.models:
            for chains in options.chains:
                run = {
                    "chains": chains,
                    "warmup": 100,
                    "draws": max(4000 // chains, 100),
                    "batch": options.batch,
                }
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
    parser.add_argument("--peer", choices=PEERS, default="tuned", help="how the NumPyro model is written")
    parser.add_argument("--processes", action="store_true", help="also time new processes, cold and cached")
    parser.add_argument(
        "--floor", action="store_true", help="instead, compare a draw with the least it could cost"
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
    else:
        (sweep_chains if options.chains else against_numpyro)(options)


if __name__ == "__main__":
    main()
