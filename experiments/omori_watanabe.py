"""Omori and Watanabe (2007), tables 5-8 and figures 1-3.

By default 1,232 days are simulated at the posterior means of their table 5.
"""

import math
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import markdown, parser_with_file
from efficiency import TABLE_5
from matplotlib import pyplot
from scipy import stats

import svjax
from svjax.diagnostics import inefficiency_factor
from svjax.families.sv.mixture import MIXTURES

PUBLISHED = pd.DataFrame(
    {
        "paper's mean": [0.9511, 0.1343, -0.3617, 1.2056],
        "paper's sd": [0.0185, 0.0262, 0.1265, 0.0573],
        "paper's inefficiency": [9.3, 13.0, 6.8, 2.7],
        "paper's weighted mean": [0.9512, 0.1341, -0.3578, 1.2052],
    },
    ["phi", "sigma", "rho", "beta"],
)
MODELS = {
    "SV": ({}, -2038.95),
    "SV-t": ({"errors": "t"}, -2038.21),
    "ASV": ({"leverage": True}, -2036.71),
    "ASV-t": ({"leverage": True, "errors": "t"}, -2036.59),
    "SP": ({"leverage": True, "dynamics": "superposition"}, -2036.65),
}


def figure_1(path: Path) -> None:
    x = np.linspace(-25, 4, 600)
    exact = (x - np.exp(x) - math.log(2 * math.pi)) / 2
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
    left.plot(x, np.exp(exact), color="black", label="log chi-square")
    for count, components in MIXTURES.items():
        density = sum(c.probability * stats.norm.pdf(x, c.mean, c.variance**0.5) for c in components)
        left.plot(x, density, "--", label=f"{count} normals")
        right.plot(x, density - np.exp(exact), "--")
    left.set_title("density")
    right.set_title("error of the approximation")
    left.legend(frameon=False)
    figure.savefig(path)


def figure_3(weights: np.ndarray, path: Path) -> float:
    logs = np.log(weights * weights.size).ravel()
    figure, axes = pyplot.subplots(figsize=(6, 3.5), layout="constrained")
    edges = axes.hist(logs, 50, density=True, alpha=0.5)[1]
    axes.plot(edges, stats.norm.pdf(edges, logs.mean(), logs.std()), color="black")
    axes.set_xlabel("log(weight × number of draws)")
    figure.savefig(path)
    return float(logs.std())


def tables_5_and_6(y: pd.Series, folder: Path) -> None:
    sampler = svjax.samplers.Mixture(exact=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", svjax.FitWarning)  # the paper's run is one short chain
        fit = svjax.fit(
            svjax.SV(leverage=True, priors="omori"), y, sampler=sampler, chains=1, warmup=500, draws=5000
        )
    draws = pd.DataFrame({name: values[0] for name, values in fit.draws.items()})
    draws = draws.assign(beta=np.exp(draws["mu"] / 2))[PUBLISHED.index]
    weighted = fit.weights[0] @ draws.to_numpy()
    ours = {
        "mean": draws.mean(),
        "sd": draws.std(),
        "lower": draws.quantile(0.025),
        "upper": draws.quantile(0.975),
        "inefficiency": draws.apply(inefficiency_factor),
        "weighted mean": weighted,
        "weighted sd": np.sqrt(fit.weights[0] @ (draws.to_numpy() - weighted) ** 2),
    }
    print(
        "Tables 5 and 6",
        markdown(pd.DataFrame(ours).join(PUBLISHED)),
        "\nCorrelations",
        markdown(draws.corr(), 2),
    )
    fit.plot(folder / "omori_watanabe_2.png", kind="draws")
    spread = figure_3(fit.weights, folder / "omori_watanabe_3.png")
    print(f"The log weights have a standard deviation of {spread:.2f}; the paper's have 0.34.\n")


def tables_7_and_8(y: pd.Series) -> None:
    fits = {name: svjax.fit(svjax.SV(priors="omori", **options), y) for name, (options, _) in MODELS.items()}
    table = (
        svjax.compare(fits, dic=False).loc[list(MODELS), ["log_marginal_likelihood", "std_error"]].round(2)
    )
    print("Table 7", markdown(table.assign(paper=[value for _, value in MODELS.values()]), 6))
    logs = table["log_marginal_likelihood"].to_numpy() / math.log(10)
    factors = pd.DataFrame(logs[:, None] - logs, table.index, table.index).round(2)
    print("Table 8: log10 Bayes factors of the row against the column", markdown(factors))


def main() -> None:
    parser = parser_with_file(__doc__, "a simulated series")
    parser.add_argument("--figures", type=Path, default=Path("out"), help="the folder for them; default: out")
    options = parser.parse_args()
    options.figures.mkdir(exist_ok=True)
    if options.file:
        y = svjax.read_returns(options.file, options.column)
    else:
        print("The series is simulated at the values of table 5, and is not the paper's TOPIX data.\n")
        y = pd.Series(svjax.SV(leverage=True).simulate(TABLE_5, n=1232, seed=0).y)
    figure_1(options.figures / "omori_watanabe_1.png")
    tables_5_and_6(y, options.figures)
    tables_7_and_8(y)


if __name__ == "__main__":
    main()
