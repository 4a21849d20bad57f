"""`svjax selftest`."""

import argparse
from typing import Any

from svjax.cli.output import say


def register(commands: Any) -> None:
    summary = "check posteriors and likelihoods on a device against known values, and time it beside the CPU"
    parser = commands.add_parser("selftest", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("--precision", choices=["float64", "float32"], help="check this one alone")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    from svjax.api import selftest
    from svjax.runtime.devices import find_devices

    device = find_devices(options.device)[0]
    failures = 0
    say(f"checking {device.device_kind} ({device.platform})")
    for precision in (
        [options.precision] if options.precision else ["float64"] * (device.platform != "tpu") + ["float32"]
    ):
        for check in selftest.checks(device, precision):
            failures += not check.has_passed
            say(f"{'ok' if check.has_passed else 'FAILED':7}{precision}  {check.name:36}{check.detail}")
    say("\neffective draws a second, of SV with leverage on 1,000 days, after compiling")
    for own in dict.fromkeys([device, find_devices("auto", 1)[0]]):
        series, rate = selftest.throughput(own, options.precision)
        say(f"{own.platform:7}{rate:12,.0f}  over {series} series")
    say(
        f"\n{failures} checks failed: do not trust this device's results"
        if failures
        else "\nevery check passed"
    )
    return 1 if failures else 0
