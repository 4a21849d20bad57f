"""NumPyro and stochvol on one series: each one's rate, and its wait for 1,000 effective draws in a new process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import smallest_ess

HERE = Path(__file__).parent
STYLES = {
    # A dense mass matrix for the parameters beat the default one. Which target wins varies with the case.
    "tuned": [["--dense", "--target", "0.65"], ["--dense", "--target", "0.8"]],
    "plain": [["--plain"]],
}


class Figures(NamedTuple):
    rate: float
    wait: float  # to the end of the warm-up, and then for 1,000 effective draws at that rate


def numpyro_figures(kind: str, y: np.ndarray, draws: int = 500, style: str = "tuned") -> Figures:
    """The best of its settings."""
    rates, waits = [], []
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder) / "y.npy", y)
        for settings in STYLES[style]:
            command = [sys.executable, HERE / "numpyro_peer.py", kind, file, "--draws", str(draws), *settings]
            began = time.time()
            result = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)
            rates.append(result["ess"] / result["seconds"])
            waits.append(result["warmed_at"] - began + 1000 / rates[-1])
    return Figures(max(rates), min(waits))


def stochvol_figures(kind: str, y: np.ndarray, rscript: str, draws: int = 10_000) -> Figures:
    """With a chain on each core."""
    with tempfile.TemporaryDirectory() as name:
        folder, began = Path(name), time.time()
        np.savetxt(folder / "y.txt", y)
        files = [folder / f"{seed}.csv" for seed in range(os.cpu_count() or 1)]
        command = [rscript, HERE / "stochvol_peer.R", kind, folder / "y.txt", str(draws)]
        runs = [
            subprocess.Popen([*command, file.stem, file], stdout=subprocess.PIPE, text=True) for file in files
        ]
        warmed_at, seconds = np.max([list(map(float, run.communicate()[0].split())) for run in runs], axis=0)
        chains = [pd.read_csv(file) for file in files]
    rate = smallest_ess({name: np.array([chain[name] for chain in chains]) for name in chains[0]}) / seconds
    return Figures(rate, warmed_at - began + 1000 / rate)
