"""Mitsui's question: HMC, whose number of steps must be chosen, against NUTS, on long-memory SV with leverage.

His paper sets out the methods and leaves the Nikkei results to a sequel, so it has no figures to match.
"""

import warnings

import pandas as pd
from cases import SV_CASES
from common import machine, markdown, parser_with_file, smallest_ess

import svjax
from svjax.samplers import NUTS, Transport

SAMPLERS = {
    "HMC, 2 steps": Transport(steps=2),
    "HMC, tuned": Transport(),
    "HMC, 24 steps": Transport(steps=24),
    "NUTS": NUTS(),
}


def main() -> None:
    parser = parser_with_file(__doc__, "1,000 simulated days")
    parser.add_argument("--draws", type=int, default=400)
    options = parser.parse_args()
    parts, truth = SV_CASES["long memory"]
    model, rows = svjax.SV(**parts), {}
    y = svjax.read_returns(options.file, options.column) if options.file else model.simulate(truth, 1000).y
    warnings.simplefilter("ignore", svjax.FitWarning)  # poor mixing is what the table measures
    for name, sampler in SAMPLERS.items():
        fit = svjax.fit(model, y - y.mean(), sampler=sampler, warmup=150, draws=options.draws)
        summary, effective = fit.summary(), smallest_ess(fit.draws)
        rows[name] = {
            **summary["mean"][["d", "phi", "sigma", "rho"]],
            "gradients a draw": fit.sample_stats["n_steps"].mean(),
            "accepted": fit.sample_stats["acceptance_rate"].mean(),
            "R-hat": summary["r_hat"].max(),
            "effective draws": round(effective),
            "a second": effective / fit.timings["sampling"],
        }
    print(
        machine(),
        "" if options.file else f"\nthe truth: {truth}",
        markdown(pd.DataFrame.from_dict(rows, "index"), 3),
    )


if __name__ == "__main__":
    main()
