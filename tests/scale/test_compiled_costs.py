"""What XLA's A100, H100 and TPU compilers make of each family's programs. `scripts/setup plugins` fetches them."""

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
# For 25 draws of four chains: the most launches, MB and waits for the host. Each is about a tenth above its count.
FAMILIES = {
    "SV(leverage=True)": (4750, 3000, 0),
    "SV(dynamics='switching')": (6000, 3900, 0),
    "SV(dynamics='superposition')": (10_200, 15_000, 0),
    "SV(dynamics='long-memory')": (15_500, 11_500, 0),
    "SV(dynamics='ar')": (10_100, 7100, 0),
    "SV(jumps='correlated')": (27_600, 18_600, 0),
    "GARCH(kind='gjr')": (2400, 610, 0),
    "MSGARCH(form='haas')": (39_500, 2300, 0),
    "MSGARCH()": (13_300, 2700, 75),
    "UCSV()": (6700, 6600, 0),
    "HAR()": (2200, 1200, 0),
    "statespace.LocalLevel()": (3600, 2900, 0),
    "statespace.MarkovRegression()": (17_200, 24_000, 0),
    "VAR(lags=4)": (18_200, 1200, 0),
    "FactorSV()": (13_400, 1950, 0),
}


def window(model):
    size = "--series 1 --columns 5 --days 250" if model.startswith(("VAR", "Factor")) else "--series 16"
    return "--programs", "advance", *size.split()


def costs(device, model, *options):
    if not (ROOT / ".plugins" / ("tpu" if device == "tpu" else "gpu")).exists():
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


@pytest.mark.parametrize("card", ["a100", "h100"])
def test_the_engines_draw(card):
    cost = costs(card, "SV(leverage=True)", "--programs", "advance")["advance"]

    assert cost["bytes"] / (25 * 256 * 4 * 1000) <= 2000
    assert not cost["waits"]
    assert cost["launches"] / 25 <= 190


@pytest.mark.parametrize("model", FAMILIES)
def test_each_familys_draw_on_the_h100(model):
    cost, (launches, megabytes, waits) = costs("h100", model, *window(model))["advance"], FAMILIES[model]
    assert cost["launches"] <= launches and cost["bytes"] <= 1e6 * megabytes and cost["waits"] <= waits


@pytest.mark.parametrize("model", FAMILIES)
def test_each_familys_draw_compiles_for_the_tpu(model):
    assert costs("tpu", model, *window(model))["advance"]["memory"] < 1e9


@pytest.mark.parametrize("device", ["a100", "tpu"])
def test_a_wide_panel_fits_in_memory(device):
    model, size = (
        "FactorSV(factors=3, common=True, errors='t', leverage=True)",
        "--series 1 --columns 94 --steps 12",
    )
    found = costs(device, model, "--programs", "search", "advance", *size.split())
    assert max(cost["memory"] for cost in found.values()) < 16e9
    assert device == "tpu" or (found["advance"]["launches"] <= 7600 and found["advance"]["bytes"] <= 16e9)


@pytest.mark.parametrize("device", ["a100", "tpu"])
def test_a_panel_with_a_peg_compiles_and_never_waits_for_the_host(device):
    cost = costs(
        device, "FactorSV(factors=2, market=False)", "--programs", "advance", "--series", "1", "--peg"
    )["advance"]
    assert cost["memory"] < 1e9 and not cost.get("waits")
