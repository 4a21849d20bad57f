"""Every benchmark: python experiments/benchmark.py PART [flags]. Each part has its own --help."""

import argparse
import importlib
import sys

PARTS = {
    "rates": "effective draws a second, beside NumPyro and stochvol",
    "waits": "each model's cold wait, in units of an earlier commit's for SV with leverage",
    "device": "a lone fit, many chains and a study, beside NumPyro's vectorised NUTS on the same device",
    "engine": "waits and throughput, beside an earlier commit's",
    "models": "the cost of an effective draw of each SV model",
    "custom": "a Custom model and a Kernel, beside the built-in ones",
    "filters": "the filters and the GARCH estimators, beside their peers",
    "reader": "reading a large file, beside pandas",
    "scale": "memory and time on large jobs",
}


def main() -> None:
    listing = "\n".join(f"  {name:9}{summary}" for name, summary in PARTS.items())
    parser = argparse.ArgumentParser(
        description=f"{__doc__}\n\n{listing}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=PARTS, metavar="PART")
    part = parser.parse_args(sys.argv[1:2]).part
    del sys.argv[1]
    importlib.import_module(f"benchmarks.{part}").main()


if __name__ == "__main__":
    main()
