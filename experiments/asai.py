"""Asai (1998), table 1: a regression with MA(1)-SV and GED errors, with his diagnostics, in his notation.

His data are yen per dollar from 1987 to 1997, as fractions. By default this runs on the shipped EUR/JPY series.
"""

import math
import warnings

import numpy as np
import pandas as pd
from common import markdown, parser_with_file

import svjax
from svjax import diagnostics

PUBLISHED = pd.DataFrame(
    {
        "paper's mean": [6.38e-5, -0.000336, -0.993, -0.00654, 0.899, 0.135, 0.896],
        "paper's lower": [-3.23e-5, -0.00255, -1.305, -0.0537, 0.868, 0.0957, 0.863],
        "paper's upper": [0.0002, 0.00194, -0.705, 0.0397, 0.929, 0.180, 0.915],
    },
    ["delta0", "b1", "gamma0", "gamma1", "phi", "sigma²", "lam"],
)


def in_his_notation(draws: dict[str, np.ndarray]) -> list[np.ndarray]:
    level = (1 - draws["phi"]) * (draws["mu"] - 2 * math.log(100))
    mean = draws["const"] / 100, -draws["ma"][..., 0]
    return [*mean, level, draws["gamma"][..., 0], draws["phi"], draws["sigma"] ** 2, draws["lam"]]


def row(chains: np.ndarray) -> dict[str, float]:
    lower, upper = diagnostics.highest_density_interval(chains)
    return {
        "mean": chains.mean(),
        "NSE": diagnostics.numerical_standard_error(chains, window="daniell"),
        "lower": lower,
        "upper": upper,
        "lag-1 correlation": diagnostics.autocorrelation(chains, 1)[1],
        "CD": diagnostics.geweke(chains, window="daniell")[0],
    }


def main() -> None:
    parser = parser_with_file(__doc__, "EUR/JPY")
    parser.add_argument("--years", nargs=2, metavar=("FIRST", "LAST"), default=[None, None])
    parser.add_argument(
        "--fill-holidays", action="store_true", help="with zero returns, as his source seems to"
    )
    parser.add_argument("--sampler", default="single-move", help="default: his, single-move")
    options = parser.parse_args()
    y = svjax.read_returns(options.file, options.column) if options.file else svjax.example_returns()
    y = y[slice(*options.years)]
    w = svjax.after_closure(y)
    if options.fill_holidays:
        weekdays = pd.bdate_range(y.index[0], y.index[-1])
        y, w = y.reindex(weekdays, fill_value=0.0), w.reindex(weekdays, fill_value=0.0)
    run = {"chains": 2, "warmup": 11_000, "draws": 9000} if options.sampler == "single-move" else {}
    model = svjax.SV(errors="ged", mean="constant", arma=(0, 1), priors="omori")
    warnings.simplefilter("always", svjax.FitWarning)
    fit = svjax.fit(model, y, w=w, sampler=options.sampler, **run)
    table = pd.DataFrame(map(row, in_his_notation(fit.draws)), PUBLISHED.index)
    print(f"{len(y):,} days, {fit.zeros} zeros; {fit.describe_run()}", markdown(table.join(PUBLISHED), 3))


if __name__ == "__main__":
    main()
