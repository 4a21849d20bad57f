"""Effective draws a second on the S&P 500, beside NumPyro in the same run.

The measure is the smallest bulk or tail effective sample size over the parameters, divided by the seconds
spent sampling after compilation and warm-up, in float64, under the "stochvol" priors. svjax's seconds
include its volatility summaries; NumPyro keeps no volatilities, and is credited with its best setting.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import SP500_DAYS, machine, smallest_ess, sp500

import svjax

MODELS = {"sv": {}, "svt": {"errors": "t"}, "asv": {"leverage": True}}
PEERS = {
    # A dense mass matrix for the parameters beat the default one. Which target wins varies with the case.
    "tuned": [["--dense", "--target", "0.65"], ["--dense", "--target", "0.8"]],
    "plain": [["--plain"]],
}


def svjax_rate(kind: str, days: int, sampler: str | None = None) -> float:
    """The median over three seeds."""
    model, rates = svjax.SV(priors="stochvol", **MODELS[kind]), []
    for seed in range(3):
        fit = svjax.fit(model, sp500(days), sampler=sampler, seed=seed)
        rates.append(smallest_ess(fit.draws) / fit.timings["sampling"])
    return float(np.median(rates))


def numpyro_rate(kind: str, days: int, draws: int, style: str) -> float:
    rates = []
    for settings in PEERS[style]:
        peer = Path(__file__).with_name("numpyro_peer.py")
        command = [sys.executable, str(peer), kind, str(days), "--draws", str(draws), *settings]
        result = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)
        rates.append(result["ess"] / result["seconds"])
    return max(rates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--days", nargs="+", type=int, choices=SP500_DAYS, default=list(SP500_DAYS))
    parser.add_argument("--samplers", nargs="+", default=["transport"])
    parser.add_argument("--peer-draws", type=int, default=500, help="in each of NumPyro's two chains")
    parser.add_argument("--peer", choices=PEERS, default="tuned", help="how the NumPyro model is written")
    options = parser.parse_args()
    print(machine(), "\n\n| days | model | sampler | svjax | NumPyro | ratio |\n|---|---|---|---|---|---|")
    for days in options.days:
        for kind in options.models:
            peer = numpyro_rate(kind, days, options.peer_draws, options.peer)
            for sampler in options.samplers:
                ours = svjax_rate(kind, days, sampler)
                print(
                    f"| {days:,} | `{kind}` | {sampler} | {ours:,.0f} | {peer:.1f} | {ours / peer:.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
