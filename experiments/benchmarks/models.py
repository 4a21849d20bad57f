"""The cost of an effective draw of each SV model, against the basic model's on the same number of days."""

import argparse
import warnings
from statistics import median
from typing import NamedTuple

from cases import SV_CASES, regressors
from common import machine, smallest_ess

import svjax


class Run(NamedTuple):
    steps: float
    rate: float


def measure(name: str, days: int, draws: int, seed: int) -> Run:
    model, truth = svjax.SV(**SV_CASES[name][0]), SV_CASES[name][1]
    extras = regressors(truth, days)
    series = model.simulate(truth, days, **extras)
    fit = svjax.fit(model, series.y, **extras, measured=series.measured, draws=draws, seed=seed)
    return Run(fit.sample_stats["n_steps"].mean(), smallest_ess(fit.draws) / fit.timings["sampling"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=3000)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--runs", type=int, default=5, help="seeds, of which the medians are shown")
    parser.add_argument("--models", nargs="+", choices=SV_CASES, default=list(SV_CASES)[1:])
    options = parser.parse_args()
    warnings.simplefilter("ignore", svjax.FitWarning)  # these runs are short
    print(machine(), "\n\n| model | gradients a draw | effective draws a second | cost |\n|---|---|---|---|")
    for name in ["basic", *options.models]:
        runs, costs = [], []
        for seed in range(options.runs):
            # The machine's speed drifts, so each run is set against a run of the basic model just before it.
            basic = measure("basic", options.days, options.draws, seed)
            own = basic if name == "basic" else measure(name, options.days, options.draws, seed)
            runs.append(own)
            costs.append(basic.rate / own.rate)
        steps, rate = median(run.steps for run in runs), median(run.rate for run in runs)
        print(f"| {name} | {steps:.0f} | {rate:,.0f} | {median(costs):.1f} |", flush=True)


if __name__ == "__main__":
    main()
