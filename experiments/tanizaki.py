"""Tanizaki's two filters and three smoothers, each by his three methods, in error and in cost.

The error is the root mean square distance of the estimated states from the exact ones, which a fine grid
gives. The models are SV, and the nonlinear growth model of Kitagawa and of Carlin, Polson and Stoffer.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from common import machine

import svjax
from svjax import statespace
from svjax.runtime.precision import float64
from svjax_kernels.elementary import normal_log_density
from svjax_kernels.random import normal

WIDER = 1.5  # the proposals' variance, in step variances


class Case(NamedTuple):
    step_mean: Callable[..., Any]
    step_variance: float
    moments: Callable[..., tuple[Any, Any]]  # of an observation
    peak: Callable[..., Any]  # of its log density over the states
    reach: float


CASES = {
    "SV": Case(
        lambda a, t: 0.9 * a,
        0.25,
        lambda a: (0 * a, jnp.exp(a)),
        lambda y: normal_log_density(y, 0.0, y * y),
        7,
    ),
    "growth": Case(
        lambda a, t: a / 2 + 25 * a / (1 + a * a) + 8 * jnp.cos(1.2 * t),
        10.0,
        lambda a: (a * a / 20, 1 + 0 * a),
        lambda y: normal_log_density(jnp.minimum(y, 0), 0.0, 1.0),
        35,
    ),
}


def gaussian_step(case: Case, variance: float) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The day is the last argument of both, so they serve as a transition and as a proposal."""
    return (
        lambda key, _, old, *rest: (
            case.step_mean(old, rest[-1]) + math.sqrt(variance) * normal(key, old.shape)
        ),
        lambda _, new, old, *rest: normal_log_density(new, case.step_mean(old, rest[-1]), variance),
    )


def simulate_and_solve(case: Case, days: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Observations, and the exact filtered and smoothed means."""
    generator, grid = np.random.default_rng(0), np.linspace(-case.reach, case.reach, 900)
    state, y, beliefs, kernels = generator.normal(), [], [np.exp(-(grid**2) / 2)], []
    for day in range(days):
        state = case.step_mean(state, day) + math.sqrt(case.step_variance) * generator.normal()
        y.append(generator.normal(case.moments(state)[0], np.sqrt(case.moments(state)[1])))
        kernel = np.exp(
            -((grid - np.asarray(case.step_mean(grid, day))[:, None]) ** 2) / (2 * case.step_variance)
        )
        kernels.append(kernel * np.exp(normal_log_density(y[-1], *map(jnp.asarray, case.moments(grid)))))
        beliefs.append(beliefs[-1] @ kernels[-1] / np.sum(beliefs[-1] @ kernels[-1]))
    later, smoothed = np.ones(len(grid)), []
    for belief, kernel in zip(beliefs[:0:-1], kernels[::-1], strict=True):
        smoothed.append(np.average(grid, weights=belief * later))
        later = kernel @ later / np.sum(kernel @ later)
    return np.array(y), np.array(beliefs[1:]) @ grid, np.array(smoothed[::-1])


def compare(name: str, days: int, particles: int, runs: int) -> None:
    case = CASES[name]
    with float64():
        y, filtered, smoothed = simulate_and_solve(case, days)
    transition, log_transition = gaussian_step(case, case.step_variance)
    model = statespace.Nonlinear(
        lambda key, _, n: normal(key, (n,)),
        transition,
        lambda _, y, a, t: normal_log_density(y, *case.moments(a)),
        log_transition,
    )
    proposal, wide = (
        statespace.Proposal(*gaussian_step(case, WIDER * case.step_variance)),
        math.log(WIDER) / 2,
    )
    step = -math.log(2 * math.pi * case.step_variance) / 2
    rows: list[tuple[str, Any, dict[str, Any], Callable[..., Any]]] = [
        ("filter, eq. 28", statespace.particle_filter, {}, lambda _, y, t: case.peak(y)),
        (
            "filter, eq. 29",
            statespace.particle_filter,
            {"proposal": proposal},
            lambda _, y, t: case.peak(y) + wide,
        ),
        ("smoother, eq. 30", statespace.particle_smoother, {}, lambda _, y, t: step),
        (
            "smoother, eq. 32",
            statespace.particle_smoother,
            {"source": "prediction"},
            lambda _, y, t: case.peak(y) + step,
        ),
        (
            "smoother, eq. 33",
            statespace.particle_smoother,
            {"source": "proposal", "proposal": proposal},
            lambda _, y, t: case.peak(y) + step + wide,
        ),
    ]
    for title, function, options, bound in rows:
        cells = []
        for method in ("resampling", "rejection", "metropolis"):
            settings, errors = (
                {**options, "method": method, "log_bound": bound if method == "rejection" else None},
                [],
            )
            for seed in range(runs):
                began = time.perf_counter()
                means = function(model, y, particles=particles, seed=seed, **settings).stored["mean"]
                errors.append(means - (filtered if "filter" in title else smoothed))
            cells.append(
                f"{np.sqrt(np.mean(np.square(errors))):.3f} ({1000 * (time.perf_counter() - began):.0f})"
            )
        print(f"| {name} | {title} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=100)
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", svjax.FitWarning)  # a collapse shows in the error
    print(
        machine(),
        "\n\nError (milliseconds)\n\n| model | method | resampling | rejection | Metropolis |\n"
        + "|---" * 5
        + "|",
    )
    for name in CASES:
        compare(name, options.days, options.particles, options.runs)


if __name__ == "__main__":
    main()
