"""Portfolio risk through falling and calm years, with no refit: python experiments/crises.py FOLDER

The folder holds the files of FILES. Each model is fitted to the 750 days before a period, and then forecasts it day by
day. The portfolio has equal weights, and the default model also forecasts a random long book.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import markdown

import svjax

FITTED_DAYS = 750
FILES = {
    "Dow": "dow30_returns_1987_2009.csv",
    "US": "us20_prices_2013_2022.csv",
    "FTSE": "ftse100_returns_2011_2015.csv",
    "currencies": "ecb_rates_2005_2015.csv",
}
# The kind of period, its file, its first and last dates, and the columns.
PANELS = [
    ("crisis", "Dow", "1998", "1998", slice(10)),
    ("crisis", "Dow", "1998", "1998", slice(20, 30)),
    ("crisis", "Dow", "2008", "2008", slice(10, 20)),
    ("crisis", "Dow", "2008", "2008", slice(30)),
    ("crisis", "US", "2020-02", "2020-06", slice(10)),
    ("crisis", "US", "2020-02", "2020-06", slice(10, 20)),
    ("falling", "Dow", "1990-04", "1990", slice(10, 20)),
    ("falling", "Dow", "2001", "2001", slice(20, 30)),
    ("falling", "Dow", "2002", "2002", slice(10)),
    ("falling", "US", "2018", "2018", slice(10, 20)),
    ("falling", "US", "2022", "2022", slice(10)),
    ("falling", "FTSE", "2015", "2015", slice(10)),
    ("falling", "currencies", "2010", "2010", slice(16, 26)),
    ("falling", "currencies", "2014-07", "2015-06", slice(10)),
    ("calm", "Dow", "1995", "1995", slice(10)),
    ("calm", "Dow", "2005", "2005", slice(10, 20)),
    ("calm", "US", "2017", "2017", slice(10)),
]


def scores(model: object, y: pd.DataFrame | pd.Series, **options: object) -> dict[str, float]:
    days = svjax.backtest(
        model, y, start=FITTED_DAYS, refit_every=len(y), particles=5000, progress=False, **options
    ).forecasts
    return {"past": (-days["realized"] > days["var_0.01"]).sum(), **days.filter(like="log_score").mean()}


def row(y: pd.DataFrame, draws: int, seed: int) -> dict[str, float]:
    default = scores(svjax.FactorSV(), y, draws=draws)
    book = np.random.default_rng(seed).dirichlet(np.ones(y.shape[1]))
    alone = scores(svjax.SV(errors="t", leverage=True), y.mean(axis=1), draws=draws)
    plain = svjax.FactorSV(factors=2, market=False)
    rivals = {
        "DCC": scores(svjax.DCC(), y),
        "plain": scores(plain, y, warmup=100, draws=draws, tails="model"),
    }
    return {
        "due": 0.01 * (len(y) - FITTED_DAYS),
        "equal weights": default["past"],
        "random books": scores(svjax.FactorSV(), y, draws=draws, weights=book)["past"],
        "score over SV": default["log_score"] - alone["log_score"],
        **{
            f"panel over {name}": default["joint_log_score"] - its["joint_log_score"]
            for name, its in rivals.items()
        },
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=150, help="of each chain")
    options = parser.parse_args()
    warnings.simplefilter("ignore", svjax.FitWarning)
    files = {name: svjax.read_panel(options.folder / file) for name, file in FILES.items()}
    rows = {}
    for kind, file, first, last, columns in PANELS:
        y = files[file].loc[:last].iloc[:, columns]
        name = f"{file} {columns.start or 0}:{columns.stop}, {first} to {last}"
        rows[kind, name] = row(y.iloc[-len(y.loc[first:]) - FITTED_DAYS :], options.draws, len(rows))
        print(name, pd.Series(rows[kind, name]).round(3).to_dict(), flush=True)
    table = pd.DataFrame(rows).T
    summaries = {name: "mean" if "panel" in name else "min" if "score" in name else "sum" for name in table}
    print(markdown(table.groupby(level=0).agg(summaries), 3))


if __name__ == "__main__":
    main()
