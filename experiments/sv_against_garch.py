"""SV against GARCH on the S&P 500: by the evidence of 2004-2007, and by a rolling backtest through 2008."""

import argparse
import warnings

import pandas as pd
from common import machine, sp500

import svjax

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--refit-every", type=int, default=127)
    parser.add_argument("--dic", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("always", svjax.FitWarning)
    y, fits, rows = sp500()["2004":"2008"], {}, {}
    for name in options.models:
        fits[name] = svjax.fit(MODELS[name], y[:"2007"])
        result = svjax.backtest(
            MODELS[name],
            y,
            start="2008",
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


if __name__ == "__main__":
    main()
