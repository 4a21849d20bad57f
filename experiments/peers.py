"""NumPyro and stochvol in new processes: each one's rate, its wait for 1,000 effective draws, and its throughput."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import smallest_ess

from svjax.runtime.precision import cores

HERE = Path(__file__).parent

STYLES = {
    # A dense mass matrix for the parameters beat the default one. Which target wins varies with the case.
    "tuned": [["--dense", "--target", "0.65"], ["--dense", "--target", "0.8"]],
    "plain": [["--plain"]],
}


class Figures(NamedTuple):
    rate: float
    wait: float  # to the end of the warm-up, and then for 1,000 effective draws at that rate


def _numpyro_runs(kind: str, y: np.ndarray, draws: int, style: str) -> Iterator[dict[str, float]]:
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder) / "y.npy", y)
        for settings in STYLES[style]:
            command = [sys.executable, HERE / "numpyro_peer.py", kind, file, "--draws", str(draws), *settings]
            began = time.time()
            result = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)
            yield {**result, "began": began, "rate": result["ess"] / result["seconds"]}


def numpyro_figures(kind: str, y: np.ndarray, draws: int = 500, style: str = "tuned") -> Figures:
    """The best of its settings."""
    runs = list(_numpyro_runs(kind, y, draws, style))
    waits = [run["warmed_at"] - run["began"] + 1000 / run["rate"] for run in runs]
    return Figures(max(run["rate"] for run in runs), min(waits))


def numpyro_throughput(kind: str, rows: np.ndarray, draws: int = 1000, style: str = "tuned") -> float:
    """The best of its settings, on a row for each series."""
    return max(run["rate"] for run in _numpyro_runs(kind, rows, draws, style))


class _Chain(NamedTuple):
    draws: pd.DataFrame
    warmed_at: float
    warmup_seconds: float
    seconds: float


def _stochvol_chains(kind: str, rows: list[np.ndarray], rscript: str, draws: int) -> list[_Chain]:
    """One for each row, in a process on each core."""

    def chain(seed: int, y: np.ndarray) -> _Chain:
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(source := Path(folder) / "y.txt", y)
            file = Path(folder) / "draws.csv"
            command = [rscript, HERE / "stochvol_peer.R", kind, source, str(draws), str(seed), file]
            times = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()
            return _Chain(pd.read_csv(file), *map(float, times))

    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(chain, range(len(rows)), rows))


def _effective_draws(chains: list[_Chain]) -> float:
    return smallest_ess({name: np.array([own.draws[name] for own in chains]) for name in chains[0].draws})


def stochvol_figures(kind: str, y: np.ndarray, rscript: str, draws: int = 10_000) -> Figures:
    """With a chain on each core."""
    began = time.time()
    chains = _stochvol_chains(kind, [y] * cores(), rscript, draws)
    rate = _effective_draws(chains) / max(chain.seconds for chain in chains)
    return Figures(rate, max(chain.warmed_at for chain in chains) - began + 1000 / rate)


def stochvol_throughput(kind: str, rows: np.ndarray, rscript: str, draws: int = 10_000) -> float:
    """With a series on each core. Neither R's start nor an idle core is charged."""
    chains = _stochvol_chains(kind, list(rows), rscript, draws)
    seconds = sum(chain.warmup_seconds + chain.seconds for chain in chains) / cores()
    return sum(_effective_draws([chain]) for chain in chains) / seconds
