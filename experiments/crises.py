"""Portfolio risk through a crisis with no refit: python experiments/crises.py RETURNS.csv FIRST LAST [COLUMN ...]

Each model is fitted to the 750 days before FIRST. The portfolio has equal weights.
"""

import argparse
import time
import warnings

import pandas as pd

import svjax

FITTED_DAYS = 750


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("file", "first", "last"):
        parser.add_argument(name)
    parser.add_argument("columns", nargs="*")
    parser.add_argument("--factors", type=int, default=2)
    parser.add_argument("--draws", type=int, help="of each chain of factor SV")
    options = parser.parse_args()
    warnings.simplefilter("ignore", svjax.FitWarning)  # they are printed with each model
    panel = svjax.read_panel(options.file).loc[: options.last]
    panel = panel[options.columns or panel.columns].iloc[-len(panel.loc[options.first :]) - FITTED_DAYS :]
    models = {
        "FactorSV, common level, t, leverage": (
            svjax.FactorSV(factors=options.factors, common=True, errors="t", leverage=True),
            panel,
        ),
        "FactorSV": (svjax.FactorSV(factors=options.factors), panel),
        "DCC": (svjax.DCC(), panel),
        "EWMA": (svjax.EWMA(), panel),
        "SV of the portfolio, t, leverage": (svjax.SV(errors="t", leverage=True), panel.mean(axis=1)),
    }
    rows = {}
    for name, (model, y) in models.items():
        began = time.perf_counter()
        draws = options.draws if name.startswith("Factor") else None
        result = svjax.backtest(
            model, y, start=FITTED_DAYS, refit_every=len(y), draws=draws, tails="model", progress=False
        )
        days = result.forecasts
        rows[name] = {
            "past 1%": (-days["realized"] > days["var_0.01"]).sum(),
            **days.filter(like="log_score").mean(),
            "seconds": round(time.perf_counter() - began),
        }
        print(name, *result.doubts(), sep="\n  ", flush=True)
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
