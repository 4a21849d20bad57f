"""The ways of reading many rows at once give what reading them one by one gives."""

import numpy as np
import pandas as pd
import pytest

import svjax
from svjax.data import dates
from svjax.data.reading import bulk, cells

ROWS = 12_000
PRICES = 100 * np.exp(np.random.default_rng(0).normal(0, 1e-3, (ROWS, 2)).cumsum(axis=0))
FRAME = pd.DataFrame(
    PRICES, pd.date_range("2020-01-01", periods=ROWS, freq="min", name="time"), ["a", "late"]
).round(4)
FRAME.iloc[:9000, 1] = np.nan
LATE_LINES = {
    "clean": lambda line: line,
    "a mark for missing": lambda line: line.rsplit(",", 1)[0] + ",N/A",
    "a word": lambda line: line + "x",
    "infinite": lambda line: line.rsplit(",", 1)[0] + ",inf",
    "no such day": lambda line: "2020-02-30" + line[10:],
    "no such time": lambda line: line[:11] + "25" + line[13:],
    "another spelling": lambda line: "8 Jan 2020" + line[10:],
    "repeated": lambda line: f"{line}\n{line}",
    "an empty line": lambda line: f"{line}\n",
    "another field": lambda line: line + ",1",
    "padded": lambda line: line.replace(",", " , "),
}


def outcome(path):
    try:
        frame = svjax.read_panel(path)
    except (svjax.InputError, svjax.FitWarning) as error:
        return str(error)
    return frame.to_csv(), frame.attrs["source"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("change", LATE_LINES)
def test_each_way_gives_the_same(change, tmp_path, monkeypatch):
    lines = FRAME.to_csv().splitlines()
    lines[11_000] = LATE_LINES[change](lines[11_000])
    (path := tmp_path / "bars.csv").write_text("\n".join(lines) + "\n")
    monkeypatch.setattr(cells, "_CHARACTERS_AT_ONCE", 50_000)
    in_blocks = outcome(path)
    with monkeypatch.context() as patch:
        patch.setattr(bulk, "LARGE", 0)
        assert outcome(path) == in_blocks
        assert bulk.read_in_bulk(path, None) is not None or change != "clean"
    monkeypatch.setattr(cells, "_plain_block", lambda *_: None)
    monkeypatch.setattr(cells, "_CHARACTERS_AT_ONCE", 10**9)
    monkeypatch.setattr(dates, "_MANY_ROWS", np.inf)
    assert outcome(path) == in_blocks
