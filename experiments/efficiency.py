"""Every sampler's efficiency, on data simulated at Omori and Watanabe's (2007) table 5."""

import argparse
import math
import warnings
from typing import Any

import blackjax
import jax.numpy as jnp
from common import machine

import svjax
from svjax.samplers import BlackJAX

TABLE_5 = {"mu": 2 * math.log(1.2056), "phi": 0.9511, "sigma": 0.1343, "rho": -0.3617}


def nuts(log_density: Any, step_size: float) -> Any:
    return blackjax.nuts(log_density, step_size, jnp.ones(log_density.size))


def mclmc(log_density: Any, step_size: float) -> Any:
    return blackjax.mclmc(log_density, L=math.sqrt(log_density.size), step_size=step_size)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=1232)
    parser.add_argument(
        "--leverage", action="store_true", help="fit it too, which the single-move sampler cannot"
    )
    parser.add_argument("--samplers", nargs="+", help="by default, all")
    parser.add_argument("--plot")
    options = parser.parse_args()
    warnings.simplefilter("ignore", svjax.FitWarning)  # slow mixing is what the table measures
    y = svjax.SV(leverage=True).simulate(TABLE_5, n=options.days, seed=0).y
    model = svjax.SV(leverage=options.leverage, priors="omori")
    samplers = {name: name for name in ("transport", "mixture", "multi-move", "single-move")}
    for coordinates in ("transport", "centred", "non-centred"):
        samplers[f"NUTS, {coordinates}"] = BlackJAX(nuts, target_acceptance=0.8, coordinates=coordinates)
    samplers |= {"ChEES": "chees", "MEADS": "meads", "MCLMC": BlackJAX(mclmc, step_size=6.0, exact=False)}
    samplers = {name: samplers[name] for name in options.samplers or samplers}
    table = svjax.compare_samplers(model, y, samplers, plot=options.plot)
    print(machine(), table.to_string(float_format="{:.4g}".format), sep="\n\n")


if __name__ == "__main__":
    main()
