"""`svjax selftest`: a device's results against known answers, with each check's time beside the CPU's."""

import argparse
import json
import math
import platform
import time
import warnings
from importlib.metadata import version
from itertools import product

from svjax import __version__
from svjax.cli.known_answers import CHECKS
from svjax.cli.output import check_outputs, deliver, say
from svjax.exceptions import FitWarning
from svjax.runtime.devices import find_devices
from svjax.runtime.precision import JaxDevice, cores
from svjax.runtime.writing import Plain, replacing


def _result(name: str, device: JaxDevice, precision: str) -> Plain:
    began = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            error = CHECKS[name]({"device": device, "precision": precision, "progress": False})
        detail = f"its error is {error:.2f} of what is allowed"
    except Exception as failure:  # whatever a device raises, the other checks must run
        error = math.inf
        detail = f"{type(failure).__name__}: {failure}"
    return {"passed": bool(error < 1), "detail": detail, "seconds": round(time.perf_counter() - began, 1)}


def run_selftest(options: argparse.Namespace) -> int:
    check_outputs(options)
    device = find_devices(options.device)[0]
    cpu = find_devices("auto", suits_cpu=True)[0]
    precisions = (
        [options.precision] if options.precision else ["float64"] * (device.platform != "tpu") + ["float32"]
    )
    say(f"checking {device.device_kind} ({device.platform}); the times include compiling")
    checks = []
    for precision, name in product(precisions, CHECKS):
        check = {"name": name, "precision": precision, **_result(name, device, precision)}
        if options.json and cpu != device:
            check["on_the_cpu"] = _result(name, cpu, precision)
        checks.append(check)
        detail = check["detail"].partition("\n")[0]
        say(
            f"{'ok' if check['passed'] else 'FAILED':7}{precision}  {name:22}{check['seconds']:6.1f} s  {detail}"
        )
    report = {
        "versions": {
            "svjax": __version__,
            "python": platform.python_version(),
            **{package: version(package) for package in ("jax", "jaxlib", "blackjax", "numpy")},
        },
        "device": {
            "kind": device.device_kind,
            "platform": device.client.platform_version,
            "cpu_cores": cores(),
        },
        "checks": checks,
    }

    def write(path: str) -> None:
        with replacing(path) as scratch:
            scratch.write_text(json.dumps(report, indent=1) + "\n")

    failures = sum(not check["passed"] for check in checks)
    verdict = (
        f"{failures} checks failed: do not trust this device's results" if failures else "every check passed"
    )
    deliver(f"\n{verdict}", [(options.json, write)])
    return 1 if failures else 0
