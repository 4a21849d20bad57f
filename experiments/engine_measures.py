"""One measure of benchmarks/engine.py, in a process of its own, on whichever svjax is first on the path."""

import json
import sys
import threading
import time
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from cases import SV_CASES
from common import smallest_ess, sp500

import svjax

LEVERAGE = svjax.SV(leverage=True)
TRUTH = {"mu": 0.0, "phi": 0.97, "sigma": 0.2, "rho": -0.5}


def study(replications: int = 64, truth: Any = TRUTH, **options: Any) -> Any:
    return svjax.simulation_study(LEVERAGE, truth, n=1000, replications=replications, draws=250, **options)


def throughput(run: Any, effective: Any) -> float:
    """The first call compiles."""
    run()
    began = time.perf_counter()
    result = run()
    seconds = time.perf_counter() - began
    return effective(result) / seconds


def study_throughput() -> float:
    return throughput(study, lambda result: result.replications["ess"].groupby("replication").min().sum())


def many_throughput(model: svjax.SV, frame: pd.DataFrame) -> float:
    return throughput(
        lambda: svjax.fit_many(model, frame, draws=500),
        lambda fits: sum(smallest_ess(fit.draws) for fit in fits.values()),
    )


def panel_throughput(path: str) -> float:
    return many_throughput(LEVERAGE, pd.read_pickle(path))


def rates(case: str) -> list[float]:
    """Of the slowest parameter and of the last day's volatility. Another run keeps paths, which costs time."""
    if case in SV_CASES:
        model, seeds, draws = svjax.SV(**SV_CASES[case][0]), 2, 500
        y = model.simulate(SV_CASES[case][1], 3000).y
    else:
        name, days = case.split()
        model, y, seeds, draws = (
            svjax.SV(priors="stochvol", leverage=name != "sv", errors="t" if name == "asvt" else "normal"),
            sp500(int(days)),
            3,
            1000,
        )
    fits = [svjax.fit(model, y, draws=draws, seed=seed) for seed in range(seeds)]
    last = smallest_ess({"h": svjax.fit(model, y, draws=draws, keep_paths=True).paths[:, :, -1]})
    seconds = np.array([fit.timings["sampling"] for fit in fits])
    return [np.median([smallest_ess(fit.draws) for fit in fits] / seconds), last / np.median(seconds)]


def python_calls() -> float:
    """For each series, of Python and built-in functions, in every thread."""
    study()
    count = [0]

    def note(_: Any, event: str, __: Any) -> None:
        count[0] += event in ("call", "c_call")

    threading.setprofile(note)
    sys.setprofile(note)
    study()
    sys.setprofile(None)
    return count[0] / 64


def gradients_scheduled() -> float:
    """Side by side, every row of a batch takes as many steps as its slowest, whether or not it is live."""
    from svjax.engine.chains import Chains

    totals = np.zeros(2)

    def counting(method: Any) -> Any:
        def counted(chains: Any, batch: Any, *rest: Any) -> Any:
            later, steps = method(chains, batch, *rest), np.asarray(batch.tunings.status.steps)
            draws = (later.series["iteration"] - batch.series["iteration"])[0]
            totals[:] += draws * np.array([batch.width * steps.max(), steps[batch.live].sum()])
            return later

        return counted

    Chains.warm, Chains.sample = counting(Chains.warm), counting(Chains.sample)
    study(36, "prior", batch=256)
    return totals[0] / totals[1]


def bytes_copied() -> float:
    """On a CPU the arrays are treated as an accelerator's, which stay where they are until they are asked for."""
    from svjax.engine import batch as arrays

    copied, to_host = [0], arrays.to_host

    def counted(tree: Any) -> Any:
        copied[0] += sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
        return to_host(tree)

    replacements = {"to_host": counted, "is_host": lambda _: False}
    for name, module in list(sys.modules.items()):
        if name.startswith("svjax."):
            vars(module).update({key: new for key, new in replacements.items() if key in vars(module)})
    fit = svjax.fit(LEVERAGE, sp500(1258)[:1000], chains=4096, draws=25, warmup=25)
    kept = [*fit.draws.values(), *fit.sample_stats.values(), fit.last_state, fit.daily.to_numpy()]
    return copied[0] / sum(array.nbytes for array in kept)


if __name__ == "__main__":
    warnings.simplefilter("ignore", svjax.FitWarning)
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
