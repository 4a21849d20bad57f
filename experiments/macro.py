"""The worked example of docs/var.md: python experiments/macro.py us_macro_quarterly.csv"""

import argparse
import warnings

import svjax

SERIES = ["gdp", "pce_inflation", "fed_funds"]
MODELS = {"constant": {"volatility": "constant"}, "SV": {}, "SV with t errors": {"errors": "t"}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help=f"quarterly, with the columns {', '.join(SERIES)}")
    parser.add_argument("--plot", default="responses.png")
    options = parser.parse_args()
    warnings.simplefilter("ignore", svjax.FitWarning)
    frame = svjax.read_panel(options.file, kind="values").loc[:"2023", SERIES]
    fit = svjax.fit(svjax.VAR(lags=4, levels=["fed_funds"]), frame)
    print(fit, fit.forecast(4, conditions={"fed_funds": [5.0, 4.5]}), sep="\n", flush=True)
    fit.plot(options.plot, kind="responses")
    backtests = {
        name: svjax.backtest(
            svjax.VAR(lags=4, levels=["fed_funds"], **chosen), frame, start="2000", refit_every=32
        )
        for name, chosen in MODELS.items()
    }
    print(svjax.compare_forecasts(backtests).round(3).to_string())


if __name__ == "__main__":
    main()
