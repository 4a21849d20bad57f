"""The wait for a default fit in a new process with nothing cached, from Python's start to a converged fit.

The unit is an earlier commit's wait for SV with leverage, on the last 2,500 days of the S&P 500 to 2018. It is measured
again before each row.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import machine, sp500

import svjax
from benchmarks.engine import ROOT, exported, run

MODELS = {
    "SV with leverage": "SV(leverage=True)",
    "with skew-t errors": "SV(leverage=True, errors='skew-t')",
    "jumps": "SV(jumps=True)",
    "AR(2)": "SV(dynamics='ar', order=2)",
    "GJR with t errors": "GARCH(kind='gjr', errors='t')",
    "EGARCH": "GARCH(kind='egarch')",
    "switching SV": "SV(dynamics='switching')",
    "superposition": "SV(leverage=True, dynamics='superposition')",
    "long memory": "SV(leverage=True, dynamics='long-memory')",
    "correlated jumps": "SV(leverage=True, jumps='correlated')",
    "MS-GARCH": "MSGARCH()",
}
FIT = """
import signal, sys, warnings, numpy, svjax
signal.alarm(int(sys.argv[2]))
warnings.simplefilter("ignore")
fit = svjax.fit(svjax.{}, numpy.load(sys.argv[1]), progress=False)
print(fit.shape[1], "no" if any("R-hat" in doubt or "effective" in doubt for doubt in fit.doubts()) else "yes")
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="other prices or returns, for the rows")
    parser.add_argument("--last", help="that file's last date")
    parser.add_argument("--against", default="4e86f12", help="the earlier commit")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--limit", type=int, default=600, help="seconds, after which a fit is given up")
    options = parser.parse_args()
    usual = sp500()[-2500:]
    y = svjax.read_returns(options.file)[: options.last] if options.file else usual
    print(machine(), "\n\n| model | seconds | units | draws a chain | converged |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        earlier = exported(options.against, folder)
        np.save(folder / "usual.npy", usual - usual.mean())
        np.save(folder / "rows.npy", y - y.mean())
        for number, model in enumerate(options.models):
            code = FIT.format(MODELS["SV with leverage"])
            unit = run(earlier, folder / f"unit-{number}", "-c", code, "usual.npy", 0)[1]
            code = FIT.format(MODELS[model])
            try:
                printed, seconds = run(ROOT, folder / f"row-{number}", "-c", code, "rows.npy", options.limit)
            except subprocess.CalledProcessError:
                printed, seconds = "? stopped", options.limit
            print(
                f"| {model} | {seconds:.1f} | {seconds / unit:.2f} | {' | '.join(printed.split())} |",
                flush=True,
            )
