"""The real series and reference values in the folder beside the checkout. Tests skip without it."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import svjax

SHARED = Path(__file__).parents[2] / "shared"
MODEL_OPTIONS = {
    "sv": {},
    "asv": {"leverage": True},
    "svt": {"errors": "t"},
    "svged": {"errors": "ged"},
    "asvt": {"errors": "t", "leverage": True},
}


def shared(relative):
    if not (SHARED / relative).exists():
        pytest.skip(f"needs {relative} from the shared folder")
    return SHARED / relative


def table(name):
    return pd.read_csv(shared(f"data/{name}.csv"), index_col="date", parse_dates=True)


def log_returns(prices):
    return 100 * np.log(prices.dropna()).diff().dropna()


@cache
def series(name):
    if name.startswith("sp500"):
        from arch.data import sp500

        _, first, last = name.split("_")
        y = log_returns(sp500.load()["Adj Close"])[first:last]
    elif name == "usdjpy_1987_1997":
        y = log_returns(table("usdjpy")["jpy_per_usd"]["1987":"1997"])
    else:
        y = table({"gbpusd": "gbpusd_1981_1985", "nikkei_1984_2000": "nikkei_giot_laurent"}[name])["ret"]
    return y - y.mean()


def reference_case(key):
    """The model, the series and the reference values for a key such as "gbpusd:sv"."""
    reference = json.loads(shared("reference/sv_posteriors.json").read_text())[key]
    name, model = key.split(":")
    assert len(series(name)) == reference["n"]
    return svjax.SV(priors="omori", **MODEL_OPTIONS[model]), series(name), reference
