"""The defaults of three models on every column of some files: does each fit converge, or say why not?

Each GJR-t likelihood is also set against arch's, and each SV posterior mean against the grid filter's likelihood.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from common import markdown
from scipy import stats

import svjax
from svjax.data.origin import column_as_read

MODELS = {
    "asv": svjax.SV(leverage=True),
    "svt": svjax.SV(errors="t"),
    "gjr-t": svjax.GARCH(kind="gjr", errors="t"),
}
KINDS = {
    "stale": "stale prices",
    "reversals": "reverse",
    "split": "like a split",
    "prior": "the prior of",
    "mode": "second mode",
    "run": "R-hat|effective sample|diverged|tree depth",
}
NEAR = 0.999  # a mean is near the maximum if it lies inside the likelihood's confidence region of this level


def has_converged(fit: svjax.Fit) -> bool:
    table = fit.summary()
    is_mixed = table["r_hat"].max() <= 1.01 and table[["ess_bulk", "ess_tail"]].min(axis=None) >= 400
    return bool(is_mixed and fit.sample_stats["diverging"].mean() <= 0.005)


def below_arch(model: svjax.GARCH, y: pd.Series) -> float:
    """arch takes no missing day, so both get the series without them. It is scaled as arch's optimiser needs."""
    y = y.dropna() / y.std()
    peer = arch_model(y, mean="Zero", o=1, dist="t", rescale=False)
    theirs = peer.fit(disp="off", backcast=float((y**2).mean()), show_warning=False).loglikelihood
    return theirs - svjax.mle(model, y, zeros="keep").log_likelihood


def below_the_maximum(fit: svjax.Fit, limit: float) -> float:
    """The grid's log likelihood at its maximum, less that at the posterior mean.

    A parabola through its values is quick. Where that puts it past `limit`, `mle` finds the maximum itself.
    """
    table = fit.summary()
    mean, root = table["mean"].to_numpy(), np.linalg.cholesky(np.cov([v.ravel() for v in fit.draws.values()]))

    def height(step: np.ndarray) -> float:
        return svjax.log_likelihood(
            fit.model, dict(zip(table.index, mean + root @ step, strict=True)), fit.y
        ).value

    # Along the posterior's axes the curvature is about one.
    centre, nudge = height(0 * mean), 0.05
    slopes = np.array([height(nudge * axis) - centre for axis in np.eye(len(mean))]) / nudge + nudge / 2
    if (estimate := float(slopes @ slopes / 2)) <= limit:
        return estimate
    return svjax.mle(fit.model, fit.y).log_likelihood - centre


def row_of(name: str, fit: svjax.Fit) -> dict[str, object]:
    doubts = pd.Series(fit.doubts(), dtype=str)
    row = {"converged": has_converged(fit), "no doubt": doubts.empty}
    row |= {kind: doubts.str.contains(words).any() for kind, words in KINDS.items()}
    if name == "gjr-t":
        shortfall, limit = below_arch(fit.model, fit.y), 0.5
    else:
        limit = stats.chi2.ppf(NEAR, len(fit.draws)) / 2
        shortfall = below_the_maximum(fit, limit)
    return {**row, "near": shortfall <= limit, "shortfall": shortfall, "doubts": " | ".join(doubts)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", help="of prices or returns, with a column for each series")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    options, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore", svjax.FitWarning)
    for path in options.files:
        frame = svjax.read_panel(path)
        for name in options.models:
            began = time.perf_counter()
            fits = svjax.fit_many(MODELS[name], {column: column_as_read(frame, column) for column in frame})
            print(
                f"{Path(path).stem}, {name}: {time.perf_counter() - began:.0f} s; failures: {fits.failures}",
                flush=True,
            )
            for column, fit in fits.items():
                row = rows[Path(path).stem, name, column] = row_of(name, fit)
                if not (row["no doubt"] and row["near"] and row["converged"]):
                    print(f"  {column}: {row['shortfall']:.2f} below. {row['doubts']}", flush=True)
    table = pd.DataFrame(rows).T
    counts = (
        table.drop(columns=["shortfall", "doubts"])
        .assign(series=True)
        .astype(int)
        .groupby(level=[0, 1], sort=False)
        .sum()
    )
    counts.index = pd.Index([", ".join(key) for key in counts.index], name="file, model")
    print(markdown(counts[["series", *counts.columns[:-1]]]))
    print("the largest shortfalls:", table["shortfall"].groupby(level=1).max().to_dict())
    assert not (table["no doubt"] & ~table["converged"].astype(bool)).any()


if __name__ == "__main__":
    main()
