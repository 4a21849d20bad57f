import numpy as np
import pandas as pd
import pytest

import svjax


def read(tmp_path, text, **options):
    (tmp_path / "data.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return svjax.read_returns(tmp_path / "data.csv", **options)


def test_prices_become_percent_log_returns_across_holidays(tmp_path):
    y = read(
        tmp_path,
        "\ufeffdate,price\r\n2020-01-06,99\r\n2020-01-03,\r\n2020-01-02,110\r\n\r\n2020-01-01,100\r\n",
    )
    assert list(y.index) == [pd.Timestamp("2020-01-02"), pd.Timestamp("2020-01-06")]
    np.testing.assert_allclose(y, 100 * np.log([1.1, 0.9]))


def test_returns_stand_as_they_are(tmp_path):
    y = read(tmp_path, "date,return\n2020-01-01,0.5\n2020-01-02,NA\n2020-01-03,-1\n")
    np.testing.assert_array_equal(y, [0.5, np.nan, -1])


def test_a_column_and_its_kind_can_be_chosen(tmp_path):
    text = "date,a,b\n2020-01-01,1,2\n2020-01-02,3,8\n"
    assert list(read(tmp_path, text, column="b", kind="returns")) == [2, 8]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no data"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR\x00\x00\x00\x00\xff", "not text"),
        ("date;price\n2020-01-01;1\n", "no data in column"),
        ("date,a,b\n2020-01-01,1,2\n", "--column"),
        ("date,price\n2020-01-01,1\n2020-02-30,2\n", "line 3.*not a date"),
        ("date,price\n2020-01-01,1\n2020-01-01,2\n", "line 3.*twice"),
        ("date,price\n2020-01-01,1\n2020-01-02,abc\n", "line 3.*not a finite number"),
        ("date,price\n2020-01-01,1\n2020-01-02,1,234.5\n", "line 3: 3 fields"),
        ("date,price\n2020-01-01,1\n2020-01-02,0\n", "line 3.*not positive"),
        ("date,x\n2020-01-01,1\n2020-01-02,9\n", "--kind"),
    ],
)
def test_bad_files_name_their_cause(tmp_path, text, message):
    with pytest.raises(svjax.InputError, match=message):
        read(tmp_path, text)


def test_the_example_series():
    y = svjax.example_returns()
    assert (y.index[0].year, y.index[-1].year, y.name) == (2015, 2024, "EUR/JPY")
    assert y.notna().all() and y.idxmin() == pd.Timestamp("2016-06-24")  # the day after the Brexit vote
