"""The filters and the GARCH estimators, each against a peer in the same run, once compiled."""

import argparse
import math
import subprocess
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import machine, smallest_ess, sp500

import svjax
from svjax import statespace
from svjax.likelihood.maximum import Surface
from svjax.models.preparation import prepare_data
from svjax.runtime.precision import float64

MU, PHI, SIGMA = -0.3, 0.96, 0.22
SWITCHING = {"omega": 0.1, "omega_shift": 0.6, "alpha": 0.08, "beta": 0.7, "p00": 0.99, "p11": 0.98}


def seconds(call: Callable[[], Any], repeats: int) -> float:
    """The median, after one call to compile."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return float(np.median(times[1:]))


def local_level() -> tuple[str, float, float]:
    from statsmodels.tsa.api import UnobservedComponents

    model, variances = statespace.LocalLevel(), np.array([2.0, 0.5])
    data = prepare_data(model, model.simulate({"var_obs": 2, "var_level": 0.5}, n=10_000).y)
    peer = UnobservedComponents(data.y, "llevel")
    with float64():
        surface = Surface(model.process, model.space(data, flat=True), model.series(data, data.days))
        ours = seconds(lambda: surface(np.zeros(2)), 50)
    theirs = seconds(lambda: (peer.loglike(variances), peer.score(variances)), 20)
    return "local-level likelihood and gradient, 10,000 points | statsmodels", ours, theirs


def numpy_filter(y: np.ndarray, size: int = 1000) -> float:
    """The same algorithm: systematic resampling when the effective share falls below a half."""
    generator, total = np.random.default_rng(0), 0.0
    h, weights = MU + SIGMA / math.sqrt(1 - PHI**2) * generator.standard_normal(size), np.full(size, 1 / size)
    for square in y**2:
        if weights @ weights > 2 / size:
            places = np.searchsorted(np.cumsum(weights), (generator.random() + np.arange(size)) / size)
            h, weights = h[np.minimum(places, size - 1)], np.full(size, 1 / size)
        h = MU * (1 - PHI) + PHI * h + SIGMA * generator.standard_normal(size)
        logs = -0.5 * (h + square * np.exp(-h))
        weights *= np.exp(logs - (peak := logs.max()))
        weights /= (mass := weights.sum())
        total += math.log(mass) + peak
    return total


def bootstrap_filter(peer_python: str | None) -> tuple[str, float, float]:
    from svjax.likelihood.evaluate import run_particles

    model = svjax.SV()
    data = prepare_data(model, sp500(1258))
    values = model.complete({"mu": MU, "phi": PHI, "sigma": SIGMA}, data)
    ours, task = (
        seconds(lambda: run_particles(model, data, [values], 1000, 0), 10),
        "bootstrap filter on SV, 1,000 particles, 1,258 days",
    )
    if peer_python is None:
        return f"{task} | NumPy", ours, seconds(lambda: numpy_filter(data.observed), 10)
    command = [peer_python, str(Path(__file__).parents[1] / "particles_peer.py"), *map(str, (MU, PHI, SIGMA))]
    theirs = subprocess.run(
        command, input=" ".join(map(str, data.observed)), check=True, stdout=subprocess.PIPE, text=True
    )
    return f"{task} | particles", ours, float(theirs.stdout)


def garch_mle() -> tuple[str, float, float]:
    from arch import arch_model

    y, model = sp500(5030), svjax.GARCH(mean="constant")
    ours, theirs = (
        seconds(lambda: svjax.mle(model, y).std_errors, 20),
        seconds(lambda: arch_model(y).fit(disp="off").std_err, 20),
    )
    return "GARCH estimates and standard errors, 5,030 days | arch", ours, theirs


def switching_garch() -> tuple[str, float, float]:
    y = svjax.MSGARCH().simulate(SWITCHING, n=2500).y
    fits = (
        svjax.fit(svjax.MSGARCH(), y),
        svjax.fit(svjax.MSGARCH(), y, sampler="ar-mh", warmup=100, draws=600),
    )
    ours, theirs = (fit.timings["sampling"] / smallest_ess(fit.draws) for fit in fits)
    return "an effective draw of path-dependent MS-GARCH, 2,500 days | the paper's sampler", ours, theirs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--particles-python", help="a Python that has the particles package, which needs NumPy 1"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", svjax.FitWarning)  # the paper's sampler mixes slowly
    print(machine(), "\n\n| task | peer | svjax, ms | peer, ms | ratio |\n|---|---|---|---|---|")
    filters = [
        partial(bootstrap_filter, python) for python in dict.fromkeys([None, options.particles_python])
    ]
    for benchmark in (local_level, *filters, garch_mle, switching_garch):
        names, ours, theirs = benchmark()
        print(f"| {names} | {1000 * ours:.3g} | {1000 * theirs:.3g} | {theirs / ours:.1f} |", flush=True)


if __name__ == "__main__":
    main()
