import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
JOB = """
import svjax
y = svjax.example_returns()[:500]
for model in (svjax.GARCH(), svjax.SV(leverage=True)):
    svjax.fit(model, y).save("fit.nc")
    fit = svjax.load("fit.nc")
    fit.report("report.html")
    assert not fit.doubts() and 1 < fit.forecast(1).value_at_risk()[1] < 4
"""


@pytest.mark.slow
def test_a_fit_runs_on_the_lowest_versions_that_are_allowed(tmp_path):
    bounds = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    python, lowest = tmp_path / "env/bin/python", [b.split(",")[0].replace(">=", "==") for b in bounds]
    subprocess.run([python, "-m", "pip", "install", "--quiet", *lowest, ROOT], check=True)
    subprocess.run([python, "-c", JOB], cwd=tmp_path, check=True)
