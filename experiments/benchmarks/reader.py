"""The time and the memory of reading a file of minute bars, each size in a process of its own."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import machine

READ = """
import resource, sys, time, pandas, svjax
read = svjax.read_returns if sys.argv[2] == "svjax" else lambda path: pandas.read_csv(path, parse_dates=["time"])
began = time.process_time()
read(sys.argv[1])
print(time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""
BLOCK = 100_000


def write_bars(path: Path, rows: int) -> None:
    generator, level = np.random.default_rng(0), 0.0
    with path.open("w") as file:
        file.write("time,close\n")
        for first in range(0, rows, BLOCK):
            minutes = np.datetime64("2000-01-01T00:00") + np.arange(first, min(first + BLOCK, rows))
            logs = level + generator.normal(0, 3e-4, len(minutes)).cumsum()
            file.writelines(
                map("{},{:.4f}\n".format, minutes.astype(str).tolist(), (100 * np.exp(logs)).tolist())
            )
            level = logs[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", type=int, default=[1_000_000, 10_000_000])
    sizes = parser.parse_args().rows
    print(f"{machine()}\n\n| rows | reader | processor time | peak memory |\n|---|---|---|---|", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        for rows in sizes:
            write_bars(path := Path(folder, "bars.csv"), rows)
            for reader in ("svjax", "pandas"):
                printed = subprocess.check_output([sys.executable, "-c", READ, path, reader])
                seconds, peak = map(float, printed.split())
                print(f"| {rows:,} | {reader} | {seconds:.1f} s | {peak:.2f} GB |", flush=True)


if __name__ == "__main__":
    main()
