"""What XLA's A100 and TPU compilers make of each family's programs. `scripts/setup plugins` fetches them."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]

# For 256 whole fits of 1,000 days: the most launches, and the most GB for each series.
FITS = {
    "SV(leverage=True)": (100_000, 4.5),
    "SV(leverage=True, errors='t')": (150_000, 10),
    "SV(arma=(1, 1))": (300_000, 15),
    "GARCH(kind='gjr')": (70_000, 1.2),
    "GARCH(kind='egarch')": (1_500_000, 5.7),
    "UCSV()": (400_000, 20),
}


def costs(device, model, *options):
    if not (ROOT / ".plugins" / device).exists():
        pytest.skip("needs scripts/setup plugins")
    command = [sys.executable, ROOT / "experiments/accelerator_costs.py", device, f"svjax.{model}", *options]
    found = json.loads(
        subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1]
    )
    print(device, model, found)
    return found


@pytest.mark.parametrize("model", FITS)
def test_a_whole_fit_on_the_a100(model):
    cost = costs("a100", model)["fit"]
    assert cost["launches"] <= FITS[model][0]
    assert cost["bytes"] / 256e9 <= FITS[model][1]
    assert not cost["waits"]


def test_the_engines_draw_on_the_a100():
    cost = costs("a100", "SV(leverage=True)", "--programs", "advance")["advance"]

    assert cost["bytes"] / (25 * 256 * 4 * 1000) <= 2000
    assert not cost["waits"]
    assert cost["launches"] / 25 <= 190


def test_the_engines_draw_compiles_for_the_tpu():
    assert (
        costs("tpu", "SV(leverage=True)", "--programs", "advance", "--series", "16")["advance"]["memory"]
        < 16e9
    )


def test_a_wide_panel_fits_in_memory():
    cost = costs("a100", "FactorSV(factors=2)", "--programs", "advance", "--series", "1", "--columns", "94")[
        "advance"
    ]
    assert cost["memory"] < 16e9 and not cost["waits"]
