"""SV against GARCH on the S&P 500: by evidence, a backtest through 2008, realised variance and option quotes."""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import machine, markdown, sp500

import svjax
from svjax.forecast.options import implied_sd

MODELS = {
    "SV": svjax.SV(),
    "SV-t": svjax.SV(errors="t"),
    "ASV": svjax.SV(leverage=True),
    "ASV-t": svjax.SV(leverage=True, errors="t"),
    "superposition": svjax.SV(leverage=True, dynamics="superposition"),
    "GARCH": svjax.GARCH(),
    "GJR": svjax.GARCH(kind="gjr"),
    "EGARCH": svjax.GARCH(kind="egarch"),
    "MS-GARCH": svjax.MSGARCH(),
}


def against_realized(options: argparse.Namespace) -> None:
    """The proxy has no nights, so it is scaled to the squared returns of the days before the first forecast."""
    y, start = svjax.read_returns(options.realized, "close"), 1000
    proxy = pd.read_csv(options.realized, index_col=0, parse_dates=True)["RV5"].loc[y.index]
    proxy *= (y[:start] ** 2).mean() / proxy[:start].mean()
    run = {"start": start, "refit_every": 250, "particles": 10_000}
    results = {name: svjax.backtest(MODELS[name], y, proxy=proxy, **run) for name in options.models}
    results["realised SV"] = svjax.backtest(
        svjax.SV(leverage=True, measurement="realized"), y, proxy=proxy, measured=proxy, **run
    )
    results["HAR"] = svjax.backtest(svjax.HAR(), proxy, **run)
    table = svjax.compare_forecasts(results)[["loss", "dm_p", "mcs_p"]]
    variances = pd.DataFrame({name: result.forecasts["variance"] for name, result in results.items()})
    table["rank on squared returns"] = (
        (np.log(variances) + variances.rdiv(y[start:] ** 2, axis=0)).mean().rank()
    )
    print(f"{len(variances)} days forecast", markdown(table, 3))


def against_quotes(options: argparse.Namespace) -> None:
    """Those of 19 April 2013, with 43 trading days to run. Put-call parity near the money gives their forward."""
    quotes, spot, years = pd.read_csv(options.quotes, index_col="strike"), 1555.25, 43 / 252
    call, put = ((quotes[f"bid.{side}"] + quotes[f"ask.{side}"]) / 2 for side in "cp")
    forward = (call - put + quotes.index).loc[1500:1600].median()
    strikes = np.array([1400, 1450, 1500, 1550, 1600, 1650])
    prices = np.where(strikes >= forward, call[strikes], put[strikes])
    rows = {"quotes": implied_sd(strikes / forward, prices / forward) / np.sqrt(years)}
    y = sp500()["2008":"2013-04-19"]
    for name in options.models:
        table = svjax.fit(MODELS[name], y).option_prices(
            spot, strikes, 43, dividend=np.log(spot / forward) / years
        )
        rows[name] = table["implied_volatility"].to_numpy()
    print(markdown(100 * pd.DataFrame(rows, strikes.astype(str)).T.rename_axis("strike"), 3))


def through_2008(options: argparse.Namespace) -> None:
    y, fits, rows = sp500()["2004":"2008"], {}, {}
    for name in options.models:
        fits[name] = svjax.fit(MODELS[name], y[:"2007"])
        result = svjax.backtest(
            MODELS[name],
            y,
            start="2008",
            tails="model",
            window=len(y[:"2007"]),
            refit_every=options.refit_every,
            particles=10_000,
        )
        passed = {f"passed {level:.0%}": row["exceedances"] for level, row in result.tests().iterrows()}
        rows[name] = {
            **result.scores(),
            **passed,
            "Christoffersen p, 1%": result.tests()["christoffersen_p"][0.01],
        }
        print(name, rows[name], flush=True)
    table = (
        svjax.compare(fits, dic=options.dic)
        .drop(columns=["evidence_against", "probability"])
        .join(pd.DataFrame(rows).T)
    )
    print(machine(), f"\n\n{len(result.forecasts)} days forecast\n", table.round(3).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--refit-every", type=int, default=127)
    parser.add_argument("--dic", action="store_true")
    parser.add_argument("--realized", metavar="FILE", help="instead, rank on this file's date, close and RV5")
    parser.add_argument("--quotes", metavar="FILE", help="instead, give each smile beside this file's quotes")
    options = parser.parse_args()
    warnings.simplefilter("always", svjax.FitWarning)
    parts = [
        part
        for part, file in ((against_realized, options.realized), (against_quotes, options.quotes))
        if file
    ]
    for part in parts or [through_2008]:
        part(options)


if __name__ == "__main__":
    main()
