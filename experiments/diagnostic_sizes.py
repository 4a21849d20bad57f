"""Each diagnostic on stationary AR(1) chains, whose right answers are known."""

import numpy as np
import pandas as pd
from common import markdown
from scipy import signal

from svjax import diagnostics

CASES = [(1, 1000, 0.9), (4, 1000, -0.5), (4, 1000, 0.0), (4, 1000, 0.9), (4, 250, 0.8), (64, 100, 0.8)]
RUNS = 1000


def measures(chains: np.ndarray, rho: float) -> dict[str, float]:
    inefficiency = (1 + rho) / (1 - rho)
    return {
        "Geweke rejects at 5%": diagnostics.geweke(chains).p_value < 0.05,
        "inefficiency / truth": diagnostics.inefficiency_factor(chains) / inefficiency,
        "ESS / truth": diagnostics.ess_bulk(chains) * inefficiency / chains.size,
        "±1.96 NSE misses": abs(chains.mean()) > 1.96 * diagnostics.numerical_standard_error(chains),
        "±1.96 MCSE misses": abs(chains.mean()) > 1.96 * diagnostics.mcse(chains),
        "R-hat above 1.01": diagnostics.r_hat(chains) > 1.01,
    }


def main() -> None:
    generator, rows = np.random.default_rng(0), {}
    for count, length, rho in CASES:
        runs = signal.lfilter([1], [1, -rho], generator.normal(size=(RUNS, count, 200 + length)))[..., 200:]
        rows[f"{count} × {length:,}, ρ = {rho}"] = pd.DataFrame([measures(run, rho) for run in runs]).mean()
    print(markdown(pd.DataFrame(rows).T.rename_axis("chains × draws").map("{:.3f}".format)))


if __name__ == "__main__":
    main()
