"""SV models of the S&P 500 in 1970-2003, by marginal likelihood: python experiments/nakajima_omori.py CLOSES.csv"""

import argparse
import time
import warnings

import svjax

MODELS = {
    "ASV": {},
    "ASV-t": {"errors": "t"},
    "ar2": {"dynamics": "ar", "order": 2},
    "jumps": {"jumps": True},
    "correlated-jumps": {"jumps": "correlated"},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--draws", type=int, help="for the marginal likelihood")
    options = parser.parse_args()
    warnings.simplefilter("ignore", svjax.FitWarning)  # they are printed with each fit
    y = svjax.read_returns(options.file).loc["1970":"2003"]
    for name in options.models:
        began = time.perf_counter()
        fit = svjax.fit(svjax.SV(leverage=True, **MODELS[name]), y - y.mean(), progress=False)
        print(f"{name}, in {time.perf_counter() - began:.0f} s\n{fit}", flush=True)
        print(fit.log_marginal_likelihood(draws=options.draws), flush=True)


if __name__ == "__main__":
    main()
