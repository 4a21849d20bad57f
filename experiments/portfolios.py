"""Factor SV on a file of prices or returns: its time and memory, a gradient's cost, or a portfolio's backtest."""

import argparse
import resource
import time
import warnings

import jax
import numpy as np
import pandas as pd
from common import machine, markdown, sp500
from peers import numpyro_figures

import svjax
from svjax.models.preparation import prepare_data
from svjax.models.starts import starting_values
from svjax.runtime.precision import float64
from svjax.runtime.programs import Runner
from svjax_kernels.mcmc.targets import MappedTarget, Position


def fit_and_time(model: svjax.FactorSV, frame: pd.DataFrame, draws: int | None, update: bool) -> None:
    began = time.perf_counter()
    fit = svjax.fit(model, frame[:-1] if update else frame, draws=draws)
    seconds, table = time.perf_counter() - began, fit.summary()
    sizes = table[["ess_bulk", "ess_tail"]].min(axis=1)
    slowest = sizes[~sizes.index.str.startswith(("loadings", "factor_"))].min()
    print(
        fit, f"{seconds:.0f} s in all, at {fit.sample_stats['n_steps'].mean():.0f} gradients a draw", sep="\n"
    )
    print(
        f"the slowest, loadings and factors aside: {slowest / fit.timings['sampling']:.1f} effective draws a second"
    )
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")
    if update:
        for state in ("compiling included", "once compiled"):
            began = time.perf_counter()
            later = fit.update(frame)
            print(f"{time.perf_counter() - began:.1f} s to add the last day, {state}")
        print(later)


def peer_rate() -> None:
    rate = numpyro_figures("sv", sp500(1258).to_numpy()).rate
    print(f"NumPyro on basic SV of 1,258 days: {rate:.0f} effective draws a second")


def gradient_costs(factors: int, days: int = 1000) -> None:
    model, rows = svjax.FactorSV(factors=factors), {}
    for series in (10, 30, 100):
        data = prepare_data(model, np.random.default_rng(0).normal(size=(days, series)))
        with float64():
            target = jax.device_put(model.target(data, days))
            sites, theta = jax.jit(type(target).first_sites)(target, starting_values(model, data))
            mapped = MappedTarget(target, sites, theta, jax.numpy.eye(len(theta)))
            point = Position(0 * theta, (np.ones(target.latent_shapes[0]),))
            program, times = Runner().compile(MappedTarget.evaluate, mapped, point, optimisation="light"), []
            for _ in range(50):
                began = time.perf_counter()
                jax.block_until_ready(program(mapped, point))
                times.append(time.perf_counter() - began)
        rows[series] = {"milliseconds a gradient": 1e3 * min(times)}
    print(markdown(pd.DataFrame(rows).T.rename_axis("series"), 2))


def backtests(model: svjax.FactorSV, frame: pd.DataFrame, start: str, draws: int | None, stride: int) -> None:
    results = {
        "factor SV": svjax.backtest(model, frame, start=start, refit_every=stride, draws=draws),
        "SV of the portfolio": svjax.backtest(
            svjax.SV(), frame.mean(axis=1), start=start, refit_every=stride
        ),
    }
    for name, result in results.items():
        print(name, result, *result.doubts(), sep="\n", end="\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="with a column for each series; without one, time a gradient")
    parser.add_argument("--columns", nargs="+")
    parser.add_argument("--first")
    parser.add_argument("--last")
    parser.add_argument("--factors", type=int, default=2)
    parser.add_argument("--priors")
    parser.add_argument("--draws", type=int)
    parser.add_argument(
        "--backtest", metavar="START", help="forecast the equally weighted portfolio from this date"
    )
    parser.add_argument("--refit-every", type=int, default=260)
    parser.add_argument("--update", action="store_true", help="hold the last day back, and time adding it")
    parser.add_argument("--demean", action="store_true")
    parser.add_argument("--peer", action="store_true", help="also measure NumPyro's rate on a single series")
    options = parser.parse_args()
    print(machine())
    warnings.simplefilter("ignore", svjax.FitWarning)  # the results print their doubts
    if options.file is None:
        return gradient_costs(options.factors)
    frame = svjax.read_panel(options.file, options.columns).loc[options.first : options.last]
    frame = frame - frame.mean() if options.demean else frame
    model = svjax.FactorSV(factors=options.factors, priors=options.priors)
    if options.peer:
        peer_rate()
    if options.backtest:
        return backtests(model, frame, options.backtest, options.draws, options.refit_every)
    return fit_and_time(model, frame, options.draws, options.update)


if __name__ == "__main__":
    main()
