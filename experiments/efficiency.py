"""The five samplers' efficiency, on data simulated at Omori and Watanabe's (2007) table 5.

The single-move and multi-move samplers cannot take leverage, so all five
run on the basic model, and the three that can run on the leverage model too.
"""

import argparse
import math
import warnings

from common import machine, smallest_ess

import svjax
from svjax.diagnostics import gelman_rubin, inefficiency_factor

TABLE_5 = {"mu": 2 * math.log(1.2056), "phi": 0.9511, "sigma": 0.1343, "rho": -0.3617}
DRAWS = {"transport": 150, "nuts": 100, "mixture": 400, "multi-move": 12_000, "single-move": 8000}


def report(model: svjax.SV, y: object, sampler: str, chains: int, length: float) -> str:
    draws = round(length * DRAWS[sampler])
    warmup = max(min(draws // 3, 5000), 120)
    fit = svjax.fit(model, y, sampler=sampler, chains=chains, warmup=warmup, draws=draws)
    factors = [f"{inefficiency_factor(fit.draws[name]):.1f}" if name in fit.draws else "" for name in TABLE_5]
    rate, worst = (
        smallest_ess(fit.draws) / fit.timings["sampling"],
        max(map(gelman_rubin, fit.draws.values())),
    )
    return " | ".join(
        ["asv" if model.leverage else "sv", sampler, f"{draws:,}", *factors, f"{rate:,.1f}", f"{worst:.3f}"]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=1232)
    parser.add_argument("--chains", type=int, default=64)
    parser.add_argument("--length", type=float, default=1.0, help="scales every sampler's run")
    parser.add_argument("--samplers", nargs="+", choices=DRAWS, default=list(DRAWS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", svjax.FitWarning)  # slow mixing is what the table measures
    y = svjax.SV(leverage=True).simulate(TABLE_5, n=options.days, seed=0).y
    print(
        machine(), "\n\n| model | sampler | draws a chain | μ | φ | σ | ρ | effective draws a second | √R |"
    )
    print("|---" * 9 + "|")
    for leverage, samplers in ((False, list(DRAWS)), (True, ["transport", "nuts", "mixture"])):
        for sampler in (name for name in samplers if name in options.samplers):
            row = report(
                svjax.SV(leverage=leverage, priors="omori"), y, sampler, options.chains, options.length
            )
            print(f"| {row} |", flush=True)


if __name__ == "__main__":
    main()
