"""The default portfolio model's wait and memory on a file, and the times of a month of daily updates."""

import argparse
import resource
import time
import warnings

import numpy as np
from common import machine

import svjax


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="with a column for each series")
    parser.add_argument("--series", type=int, help="take the first so many")
    parser.add_argument("--last", help="the fit's last date; it has 750 days")
    parser.add_argument("--updates", type=int, default=21)
    options = parser.parse_args()
    warnings.simplefilter("ignore", svjax.FitWarning)
    frame = svjax.read_panel(options.file).iloc[:, : options.series]
    end = len(frame[: options.last]) if options.last else len(frame) - options.updates
    began = time.perf_counter()
    fit = svjax.fit(svjax.FactorSV(), frame[:end][-750:])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{machine()}\n{fit.model}, {fit.describe_run()}: {time.perf_counter() - began:.0f} s, {peak:.1f} GB"
    )
    print(*fit.doubts(), sep="\n", flush=True)
    seconds = []
    for day in range(end, end + options.updates):
        began = time.perf_counter()
        fit = fit.update(frame[day : day + 1])
        seconds.append(time.perf_counter() - began)
    if seconds:
        print(f"an update takes {np.median(seconds):.1f} s at the median, and at most {max(seconds):.1f} s")


if __name__ == "__main__":
    main()
