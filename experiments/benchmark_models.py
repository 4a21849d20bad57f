"""The cost of an effective draw of each SV model, against the basic model's on the same number of days."""

import argparse
import warnings
from statistics import median

from cases import SV_CASES, regressors
from common import machine, smallest_ess

import svjax


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=3000)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--runs", type=int, default=5, help="seeds, of which the median rate is shown")
    parser.add_argument("--models", nargs="+", choices=SV_CASES, default=list(SV_CASES)[1:])
    options = parser.parse_args()
    warnings.simplefilter("ignore", svjax.FitWarning)  # these runs are short
    print(machine(), "\n\n| model | gradients a draw | effective draws a second | cost |\n|---|---|---|---|")
    rates = {}
    for name in ["basic", *options.models]:
        model, truth = svjax.SV(**SV_CASES[name][0]), SV_CASES[name][1]
        extras = regressors(truth, options.days)
        run = model.simulate(truth, options.days, **extras)
        fits = [
            svjax.fit(model, run.y, **extras, measured=run.measured, draws=options.draws, seed=seed)
            for seed in range(options.runs)
        ]
        # A fast model samples for a fraction of a second, so one run's rate can be far off.
        rates[name] = median(smallest_ess(fit.draws) / fit.timings["sampling"] for fit in fits)
        steps = median(fit.sample_stats["n_steps"].mean() for fit in fits)
        print(
            f"| {name} | {steps:.0f} | {rates[name]:,.0f} | {rates['basic'] / rates[name]:.1f} |", flush=True
        )


if __name__ == "__main__":
    main()
