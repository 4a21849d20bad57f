"""Deb's (1997) question: how well do SV and GARCH each recover the volatility of SV data?"""

import argparse
import warnings

import pandas as pd

import svjax

# Jacquier, Polson and Rossi's (1994) middle designs, in which the variance's squared coefficient of variation is 1.
DESIGNS = pd.DataFrame({"mu": 0.0, "phi": [0.9, 0.95, 0.98], "sigma": [0.363, 0.26, 0.166]}).set_index(
    "phi", drop=False
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=50)
    parser.add_argument("--days", type=int, nargs="+", default=[500, 2000])
    options = parser.parse_args()
    warnings.simplefilter("ignore", svjax.FitWarning)
    rows = {}
    for name, model in {"SV": svjax.SV(), "GARCH": svjax.GARCH(), "GARCH-t": svjax.GARCH(errors="t")}.items():
        study = svjax.simulation_study(
            model, DESIGNS, n=options.days, true_model=svjax.SV(), replications=options.replications
        )
        rows[name] = study.summary().xs("h", level="parameter")[["bias", "rmse", "rmse_se", "coverage"]]
        print(name, *study.doubts())
    print(pd.concat(rows, axis=1).round(3).to_string())


if __name__ == "__main__":
    main()
