"""`svjax selftest`: checks of a device against values that were computed without MCMC, by
experiments/selftest_values.py."""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from svjax import pure
from svjax.api.fit import fit
from svjax.api.study import simulation_study
from svjax.cli.output import say
from svjax.data.files import example_returns
from svjax.exceptions import FitWarning
from svjax.families.garch.model import GARCH
from svjax.families.sv.model import SV
from svjax.models.base import Model
from svjax.runtime.devices import find_devices
from svjax.runtime.precision import JaxDevice

DAYS = 500
# a mean's error in posterior sds, and an sd's relative error
_MOST_SDS = 0.2
_MOST_SD_ERROR = 0.2
_LIKELIHOOD_ERRORS = {"float64": 1e-5, "float32": 0.02}


class Case(NamedTuple):
    model: Model
    means: dict[str, float]
    sds: dict[str, float]
    log_likelihood: float  # at the means


class Check(NamedTuple):
    name: str
    has_passed: bool
    detail: str


CASES = {
    "SV with leverage": Case(
        SV(leverage=True, priors="omori"),
        {"mu": -1.001, "phi": 0.6722, "rho": 0.0312, "sigma": 0.5294},
        {"mu": 0.1322, "phi": 0.1642, "rho": 0.1237, "sigma": 0.1795},
        -501.7700074538,
    ),
    "GARCH with t errors": Case(
        GARCH(errors="t", fixed={"beta": 0.6}),
        {"alpha": 0.0483, "nu": 4.4373, "omega": 0.1789},
        {"alpha": 0.0297, "nu": 0.9381, "omega": 0.0289},
        -496.6874754375,
    ),
    "EGARCH": Case(
        GARCH(kind="egarch"),
        {"alpha": 0.3653, "beta": 0.1163, "gamma": 0.2143, "omega": -0.6178},
        {"alpha": 0.0811, "beta": 0.1956, "gamma": 0.0591, "omega": 0.1601},
        -521.6838096156,
    ),
}


def checks(device: JaxDevice, precision: str) -> Iterator[Check]:
    y = example_returns().to_numpy()[:DAYS]
    for name, case in CASES.items():
        with jax.enable_x64(precision == "float64"), jax.default_device(device):
            error = abs(float(jax.jit(pure.log_likelihood(case.model))(case.means, y)) - case.log_likelihood)
        yield Check(f"likelihood of {name}", error < _LIKELIHOOD_ERRORS[precision], f"off by {error:.1g}")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            table = fit(
                case.model, y, sampler="transport", device=device, precision=precision, progress=False
            ).summary()
        means, sds = (
            np.array([known[parameter] for parameter in table.index]) for known in (case.means, case.sds)
        )
        off = np.max(np.abs(table["mean"].to_numpy() - means) / sds)
        wide = np.max(np.abs(table["sd"].to_numpy() / sds - 1))
        has_passed = off < _MOST_SDS and wide < _MOST_SD_ERROR and table["r_hat"].max() < 1.02
        yield Check(
            f"posterior of {name}", bool(has_passed), f"means within {off:.2f} sd, and sds within {wide:.0%}"
        )


def throughput(device: JaxDevice, precision: str | None) -> tuple[int, float]:
    """The series in a study that keeps the device busy, and the slowest parameter's effective draws a second in all."""
    series = 16 if device.platform == "cpu" else 256
    truth = {"mu": 0.0, "phi": 0.97, "sigma": 0.2, "rho": -0.5}
    options: dict[str, Any] = {"replications": series, "draws": 250, "warmup": 100, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        simulation_study(SV(leverage=True), truth, device=device, precision=precision, **options)
        start = time.perf_counter()
        study = simulation_study(SV(leverage=True), truth, device=device, precision=precision, **options)
    return series, study.replications["ess"].groupby("replication").min().sum() / (
        time.perf_counter() - start
    )


def run_selftest(options: argparse.Namespace) -> int:

    device = find_devices(options.device)[0]
    failures = 0
    say(f"checking {device.device_kind} ({device.platform})")
    for precision in (
        [options.precision] if options.precision else ["float64"] * (device.platform != "tpu") + ["float32"]
    ):
        for check in checks(device, precision):
            failures += not check.has_passed
            say(f"{'ok' if check.has_passed else 'FAILED':7}{precision}  {check.name:36}{check.detail}")
    say("\neffective draws a second, of SV with leverage on 1,000 days, after compiling")
    for timed in dict.fromkeys([device, find_devices("auto", 1)[0]]):
        series, rate = throughput(timed, options.precision)
        say(f"{timed.platform:7}{rate:12,.0f}  over {series} series")
    say(
        f"\n{failures} checks failed: do not trust this device's results"
        if failures
        else "\nevery check passed"
    )
    return 1 if failures else 0
