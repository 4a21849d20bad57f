"""Memory and time at scale. Each case runs in a process of its own, so that its peak is its own."""

import argparse
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
from cases import BASIC
from common import machine, smallest_ess, sp500

import svjax

CASES = ("one-fit", "chains", "study", "length", "loop", "series")


def peak() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB"


def one_fit(_: argparse.Namespace) -> None:
    fit = svjax.fit(svjax.SV(leverage=True), sp500(5030))
    print(f"a default fit of 5,030 days, with leverage: {fit.describe_run()}; peak {peak()}")


def chains(_: argparse.Namespace) -> None:
    fit = svjax.fit(svjax.SV(), sp500(1258), chains=1024, superchains=16, warmup=60, draws=20)
    print(f"{fit.describe_run()}: {fit.timings}; peak {peak()}\n{fit.summary()}")


def study(options: argparse.Namespace) -> None:
    began = time.perf_counter()
    result = svjax.simulation_study(
        svjax.SV(), "prior", n=options.days, replications=options.replications, draws=options.draws
    )
    print(f"{result}\n{time.perf_counter() - began:.0f} s; peak {peak()}")


def length(_: argparse.Namespace) -> None:
    for days in (5000, 25_000, 50_000):
        fit = svjax.fit(svjax.SV(), svjax.SV().simulate(BASIC, days).y, warmup=150, draws=300)
        cost, steps = fit.timings["sampling"] / smallest_ess(fit.draws), fit.sample_stats["n_steps"].mean()
        print(
            f"{days:,} days: {1000 * cost:.2f} ms an effective draw, {steps:.0f} gradients a draw; peak {peak()}"
        )


def loop(_: argparse.Namespace) -> None:
    for seed in range(200):
        svjax.fit(svjax.SV(), svjax.SV().simulate(BASIC, 1000, seed=seed).y, warmup=20, draws=20, seed=seed)
        if seed + 1 in (10, 100, 200):
            print(f"after {seed + 1} fits: peak {peak()}")


def series(options: argparse.Namespace) -> None:
    if options.prices:
        frame = 100 * np.log(pd.read_csv(options.prices, index_col=0, parse_dates=True)).diff()[1:]
    else:
        frame = pd.DataFrame({seed: svjax.SV().simulate(BASIC, 3000, seed=seed).y for seed in range(23)})
    svjax.fit(svjax.SV(), frame.iloc[:, 0])
    runs = {
        "one call": lambda: list(svjax.fit_many(svjax.SV(), frame).values()),
        "single fits": lambda: [svjax.fit(svjax.SV(), y) for _, y in frame.items()],
    }
    for name, run in runs.items():
        began, fits = time.perf_counter(), run()
        seconds = time.perf_counter() - began - max(fit.timings["compile"] for fit in fits)
        effective, doubts = (
            sum(smallest_ess(fit.draws) for fit in fits),
            sum(bool(fit.doubts()) for fit in fits),
        )
        print(
            f"{name}: {len(fits)} fits, {doubts} in doubt, {seconds:.0f} s, {effective / seconds:.0f} effective draws/s"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", choices=CASES, help="by default, all")
    parser.add_argument("--days", type=int, default=1000, help="in each series of the study")
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--draws", type=int, help="in each chain of the study")
    parser.add_argument(
        "--prices", help="a CSV file with dates and a column for each series; by default, simulated"
    )
    options = parser.parse_args()
    if options.case:
        warnings.simplefilter("ignore", svjax.FitWarning)
        globals()[options.case.replace("-", "_")](options)
        return
    print(machine())
    for case in CASES:
        subprocess.run([sys.executable, sys.argv[0], "scale", case, *sys.argv[1:]], check=True)


if __name__ == "__main__":
    main()
