"""The MS-GARCH paper's motive: a GARCH model that ignores regimes puts alpha + beta near one."""

import argparse
import warnings

import numpy as np

import svjax

TRUTH = {"omega": 0.1, "alpha": 0.08, "beta": 0.6, "p00": 0.995, "p11": 0.99}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=2500)
    parser.add_argument("--series", type=int, default=50, help="for GARCH; MS-GARCH is fitted to the first")
    options = parser.parse_args()
    warnings.simplefilter("ignore", svjax.FitWarning)  # some estimates reach the boundary, which is the point
    print(f"alpha + beta is {TRUTH['alpha'] + TRUTH['beta']:.2f} throughout.\n")
    print(
        "| omega_shift | GARCH: median estimate (10%, 90%) | MS-GARCH: posterior mean (95% interval) |\n|---|---|---|"
    )
    for shift in (0.0, 0.15, 0.4, 1.0):
        series = [
            svjax.MSGARCH().simulate({**TRUTH, "omega_shift": shift}, options.days, seed=s).y
            for s in range(options.series)
        ]
        estimates = [svjax.mle(svjax.GARCH(), y).params for y in series]
        plain = np.quantile([p["alpha"] + p["beta"] for p in estimates], [0.5, 0.1, 0.9])
        draws = svjax.fit(svjax.MSGARCH(), series[0], draws=500).draws
        total = draws["alpha"] + draws["beta"]
        cells = (
            "{:.2f} ({:.2f}, {:.2f})".format(*row)
            for row in (plain, [total.mean(), *np.quantile(total, [0.025, 0.975])])
        )
        print(f"| {shift} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
