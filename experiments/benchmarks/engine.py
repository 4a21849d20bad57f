"""The wait and the throughput of this checkout, beside an earlier commit's, on whatever devices JAX finds."""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from common import machine, sp500, sp500_spans

import svjax

ROOT = Path(__file__).parents[2]
WAIT = """
import sys, numpy, svjax
fit = svjax.fit(svjax.SV(priors="stochvol", leverage=True), numpy.load(sys.argv[1]))
assert fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None) >= 1000
"""
REPEATS = 5
RATES = (
    "sv 1258",
    "asv 1258",
    "sv 5030",
    "asv 5030",
    "asvt 5030",
    "superposition",
    "long memory",
    "switching",
)


def run(tree: Path, cache: Path, *arguments: object) -> tuple[str, float]:
    """What a new process prints, and its seconds."""
    paths = os.pathsep.join(map(str, (tree, tree / "kernels")))
    environment = {**os.environ, "PYTHONPATH": paths, "SVJAX_CACHE_DIR": str(cache)}
    # A GPU's memory is left to the process that is measured.
    environment.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    command, began = [sys.executable, *map(str, arguments)], time.perf_counter()
    result = subprocess.run(
        command, env=environment, cwd=cache.parent, check=True, stdout=subprocess.PIPE, text=True
    )
    return result.stdout, time.perf_counter() - began


def exported(commit: str, folder: Path) -> Path:
    """Both trees get their bytecode, as an installed package has."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "earlier", filter="data")
    for tree in (folder / "earlier", ROOT):
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", tree / "svjax", tree / "kernels"], check=True
        )
    return folder / "earlier"


def panel(options: argparse.Namespace) -> pd.DataFrame:
    if options.panel:
        return svjax.read_panel(options.panel, kind=options.kind).loc[options.first : options.last]
    return sp500_spans(30)


def row(measure: str, ours: float, theirs: float | None, against: str = "the earlier commit") -> None:
    cells = [f"{theirs:,.4g} ({against})", f"{ours / theirs:.2f}"] if theirs else ["", ""]
    print("|", " | ".join([measure, f"{ours:,.4g}", *cells]), "|", flush=True)


def waits(earlier: Path, folder: Path) -> None:
    """With leverage on 1,258 days, and then on ten fewer. The two trees take turns."""
    y, times = sp500(1258).to_numpy(), []
    np.save(folder / "cold.npy", y)
    np.save(folder / "warm.npy", y[10:])
    for repeat in range(REPEATS):
        runs = [(tree, f"{kind}.npy") for kind in ("cold", "warm") for tree in (ROOT, earlier)]
        times.append([run(tree, folder / f"waits-{repeat}", "-c", WAIT, file)[1] for tree, file in runs])
    for kind, pair in zip(("cold", "warm"), np.median(times, axis=0).reshape(2, 2), strict=True):
        row(f"{kind} wait, seconds", *pair)


def daily_job(folder: Path) -> None:
    """The commands, on prices. The first round fills the cache."""
    prices, times = np.exp(sp500(1258).cumsum() / 100).rename("close"), []
    for last in range(-REPEATS - 2, -1):
        prices[:last].to_csv(folder / "old.csv")
        prices[: last + 1].to_csv(folder / "new.csv")
        commands = (
            "fit old.csv --leverage --save fit.nc",
            "update fit.nc new.csv --save fit.nc",
            "forecast fit.nc",
        )
        times.append(
            [run(ROOT, folder / "daily", "-m", "svjax", *command.split())[1] for command in commands]
        )
    fit, update, forecast = np.median(times[1:], axis=0)
    row("`svjax update` and `svjax forecast`, warm, seconds", update + forecast, 2 * fit, "two warm fits")


def main() -> None:
    parts = ["waits", "daily", "throughput", "rates", "host"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "panel", nargs="?", help="a file with a column for each series; by default, 30 spans of the S&P 500"
    )
    parser.add_argument("--kind", choices=["prices", "returns"])
    parser.add_argument("--first", default="2002", help="the panel's first date")
    parser.add_argument("--last", default="2006")
    parser.add_argument("--against", default="6d26e3a", help="the earlier commit")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--rates", nargs="+", choices=RATES, default=RATES)
    parser.add_argument("--rounds", type=int, default=2, help="of each rate and throughput")
    options = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    print(
        f"{machine()}, on {jax.devices()}\n\n| measure | this checkout | beside | ratio |\n|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as name:
        folder, earlier = Path(name), exported(options.against, Path(name))

        def measure(tree: Path, *arguments: object) -> Any:
            return json.loads(
                run(
                    tree,
                    folder / "cache",
                    ROOT / "experiments/engine_measures.py",
                    *arguments,
                )[0]
            )

        def both(*arguments: object) -> np.ndarray:
            """In turn, and each tree's best, since a busy machine can halve any one run."""
            rounds = [[measure(tree, *arguments) for tree in (ROOT, earlier)] for _ in range(options.rounds)]
            return np.max(rounds, axis=0)

        if "waits" in options.parts:
            waits(earlier, folder)
        if "daily" in options.parts:
            daily_job(folder)
        for case in options.rates if "rates" in options.parts else ():
            ours, theirs = both("rates", case)
            row(f"rate, {case}", ours[0], theirs[0])
            row("the same for the last day's volatility", ours[1], theirs[1])
        if "throughput" in options.parts:
            panel(options).to_pickle(folder / "panel.pickle")
            for text, *arguments in (
                ("a study", "study_throughput"),
                ("`fit_many`", "panel_throughput", "panel.pickle"),
            ):
                row(f"throughput of {text}, effective draws a second", *both(*arguments))
        if "host" in options.parts:
            row("Python calls for each series of a study", measure(ROOT, "python_calls"), None)
            row(
                "gradients scheduled in a batched prior study, over those needed",
                measure(ROOT, "gradients_scheduled"),
                None,
            )
            row(
                "bytes copied to the host for 4,096 chains, over those kept",
                measure(ROOT, "bytes_copied"),
                None,
            )


if __name__ == "__main__":
    main()
