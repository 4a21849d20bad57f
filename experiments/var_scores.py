"""A VAR's one-step log scores from 2000 on, with quarterly refits: python experiments/var_scores.py MACRO.csv"""

import argparse
import time
import warnings

import pandas as pd
from common import machine, markdown

import svjax

SERIES = ["gdp", "pce_inflation", "fed_funds"]
MODELS = {
    "the default": {},
    "no outliers or floor": {"outliers": False, "floor": None},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help=f"with the quarterly columns {', '.join(SERIES)}")
    frame = svjax.read_panel(parser.parse_args().file, SERIES, kind="values")
    warnings.simplefilter("ignore", svjax.FitWarning)
    rows = {}
    for name, options in MODELS.items():
        began = time.perf_counter()
        result = svjax.backtest(
            svjax.VAR(levels=["fed_funds"], **options), frame, start="2000", refit_every=1
        )
        scores = result.forecasts.filter(regex="^log_score").mean()
        rows[name] = {
            **scores,
            "windows with doubts": len(result.window_doubts),
            "seconds": time.perf_counter() - began,
        }
        print(name, rows[name], flush=True)
    print(machine(), markdown(pd.DataFrame(rows).T))


if __name__ == "__main__":
    main()
