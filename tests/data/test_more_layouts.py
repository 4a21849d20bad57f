"""Periods, dates in several columns, long files, codes for missing values, and second tables."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import svjax
from svjax.data.labels import period_of
from svjax.data.series import to_series
from tests.real_data import shared

ROWS = 40
PRICES = np.round(50 * np.exp(np.random.default_rng(0).normal(0, 0.02, (2, ROWS)).cumsum(axis=1)), 2)
RETURNS = 100 * np.diff(np.log(PRICES))


def written(*forms):
    return lambda day: [day.strftime(form.replace("%q", str(day.quarter))) for form in forms]


# By period: its dates, and the ways to write them with their headings.
CALENDARS = {
    "intraday": (
        pd.date_range("2021-03-01 05:00", periods=ROWS, freq="h"),
        [
            (["Date", "Time"], written("%Y.%m.%d", "%H:%M")),
            (["<DATE>", "<TIME>"], lambda day: [f"{day:%Y%m%d}", str(int(f"{day:%H%M%S}"))]),
            (["date", "hour"], lambda day: [f"{day:%Y-%m-%d}", str(day.hour)]),
            (["date"], written("%Y-%m-%d %I-%p")),
            (["date", "time"], written("%Y-%m-%d", "%I:%M %p")),
            (["timestamp"], written("%Y%m%d %H%M%S")),
            (["timestamp"], written("%Y%m%d%H%M")),
            (["year", "month", "day", "hour"], written("%Y", "%m", "%d", "%H")),
        ],
    ),
    "daily": (
        pd.bdate_range("2021-03-01", periods=ROWS),
        [
            (["date"], written("%Y-%m-%d")),
            (["year", "mon", "day"], written("%Y", "%m", "%d")),
            (["Day", "Month", "Year"], written("%d", "%b", "%Y")),
        ],
    ),
    "weekly": (pd.date_range("2021-03-01", periods=ROWS, freq="7D"), [(["week"], written("%G-W%V"))]),
    "monthly": (
        pd.date_range("2017-01-01", periods=ROWS, freq="MS"),
        [
            *(
                (["Month"], written(form))
                for form in ("%Y%m", "%Y-%m", "%YM%m", "%b %Y", "%m/%Y", "%b-%y", "%Y %B")
            ),
            ([""], written("%Y%m")),
            (["date"], written("%Y年%m月")),
            (["Year", "Month"], written("%Y", "%m")),
            (["Year", "Period"], written("%Y", "M%m")),
        ],
    ),
    "quarterly": (
        pd.date_range("2010-01-01", periods=ROWS, freq="QS"),
        [
            *((["period"], written(form)) for form in ("%YQ%q", "%Y-Q%q", "Q%q %Y")),
            (["year", "quarter"], written("%Y", "%q")),
        ],
    ),
    "yearly": (
        pd.date_range("1980-01-01", periods=ROWS, freq="YS"),
        [([name], written("%Y")) for name in ("Year", "")],
    ),
}


@st.composite
def layouts(draw):
    period = draw(st.sampled_from(list(CALENDARS)))
    dates, (headings, spell) = CALENDARS[period][0], draw(st.sampled_from(CALENDARS[period][1]))
    firms = draw(
        st.sampled_from([None, ("ticker", "AAA", "BBB"), ("PERMNO", "10107", "14593"), ("who", "x", "y")])
    )
    hole = draw(st.sampled_from([None, "-99.99", "-999", "#DIV/0!"]))
    rows = [
        [*spell(day), *([firms[1 + firm]] if firms else []), f"{price:.2f}", f"{price + 1:.2f}"]
        for firm in range(2 if firms else 1)
        for day, price in zip(dates, PRICES[firm], strict=True)
    ]
    prices = pd.Series(PRICES[0], dates)
    if hole:
        rows[7][-2], prices = hole, prices.drop(dates[7])
    if firms and draw(st.booleans()):
        rows = [row for pair in zip(rows[:ROWS], rows[ROWS:], strict=True) for row in pair]
    rows = [
        [*headings, *([firms[0]] if firms else []), "close", "pre_close"],
        *rows[:: draw(st.sampled_from([1, -1]))],
    ]
    if has_second := draw(st.booleans()):
        rows += [
            [],
            ["Volumes"],
            [*headings, "bought", "sold"],
            *([*spell(day), "3", "4"] for day in dates[:9]),
        ]
    separator = draw(st.sampled_from(",;\t"))
    text = "\n".join(map(separator.join, rows))
    return text, firms and firms[1], 100 * np.log(prices).diff().iloc[1:], period, hole, has_second


@pytest.mark.parametrize("count", [100, pytest.param(400, marks=pytest.mark.slow)])
def test_any_generated_layout_gives_the_right_returns(tmp_path, count):
    @settings(max_examples=count, derandomize=True, deadline=None, database=None)
    @given(layouts())
    def check(layout):
        assert_is_read(tmp_path / "more.csv", layout)

    check()


def assert_is_read(path, layout):
    text, firm, expected, period, hole, has_second = layout
    path.write_text(text, encoding="utf-8")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        y, panel = svjax.read_returns(path, firm), svjax.read_panel(path)
    assert y.index.tolist() == expected.index.tolist() and period_of(y.index).name == period
    np.testing.assert_allclose(y, expected)
    np.testing.assert_allclose(panel[firm or "close"].dropna(), expected)
    assert bool(caught) == ("code for missing" in y.attrs["source"]) == (hole in ("-99.99", "-999"))
    assert ("second table" in y.attrs["source"]) == has_second
    if firm:
        for options in ({}, {"duplicates": "last"}, {"column": "close"}):
            with pytest.raises(svjax.InputError, match=f"choose one of .*'{firm}'") as error:
                svjax.read_returns(path, **options)
            assert "duplicates" not in str(error.value)


@pytest.mark.filterwarnings("ignore:.*code for missing")
def test_twelve_more_vendors_layouts():
    expected = pd.read_csv(shared("inputs/more/expected.csv"), parse_dates=["date"]).fillna({"options": ""})
    assert expected["file"].nunique() == 12
    for (name, option), rows in expected.groupby(["file", "options"]):
        y = svjax.read_returns(
            shared(f"inputs/more/{name}"), **dict([option.split("=")] if option else [])
        ).dropna()
        assert y.index.tolist() == rows["date"].tolist(), name
        np.testing.assert_allclose(y, rows["return"], atol=1e-8, err_msg=name)


def file_of(tmp_path, *lines):
    (tmp_path / "file.csv").write_text("\n".join(lines))
    return tmp_path / "file.csv"


DAYS = pd.bdate_range("2021-03-01", periods=ROWS, name="date")


def rows_of(firm, days=DAYS, before=""):
    return [f"{before}{day:%Y-%m-%d},{price}" for day, price in zip(days, PRICES[firm], strict=False)]


def test_a_table_of_the_same_dates_is_a_second_one_but_a_second_page_is_not(tmp_path):
    y = svjax.read_returns(file_of(tmp_path, "date,close", *rows_of(0), "", "date,close", *rows_of(1)))
    np.testing.assert_allclose(y, RETURNS[0])
    assert "second table, from line 43" in y.attrs["source"]
    y = svjax.read_returns(
        file_of(tmp_path, "date,close", *rows_of(0)[:25], "", "date,close", *rows_of(0)[20:])
    )
    np.testing.assert_allclose(y, RETURNS[0])


def test_dates_that_mostly_repeat_get_no_advice_to_drop_them(tmp_path):
    with pytest.raises(svjax.InputError, match="needs a column of times") as error:
        svjax.read_returns(file_of(tmp_path, "date,close", *rows_of(0), *rows_of(1)))
    assert "duplicates" not in str(error.value)


def test_securities_that_follow_one_another_are_questioned(tmp_path):
    path = file_of(tmp_path, "ticker,date,close", *rows_of(0, DAYS[:20], "A,"), *rows_of(1, DAYS[20:], "B,"))
    with pytest.warns(svjax.FitWarning, match="'A', 'B' in turn"):
        svjax.read_returns(path)
    np.testing.assert_allclose(svjax.read_returns(path, "B"), RETURNS[1, :19])


def test_a_name_typed_in_two_ways_is_one_security(tmp_path):
    rows = [*rows_of(0, before="aaa.,")[:3], *rows_of(0, before="AAA,")[3:], *rows_of(1, before="BBB,")]
    frame = svjax.read_panel(file_of(tmp_path, "ticker,date,close", *rows))
    assert list(frame) == ["AAA", "BBB"]
    np.testing.assert_allclose(frame, RETURNS.T)


def test_tickers_that_look_like_parts_of_a_date_are_read(tmp_path):
    names = ["DD", "MO", "DIA", "HR", "DAY", "MIN"]
    pd.DataFrame(dict.fromkeys(names, PRICES[0]), DAYS).assign(year=DAYS.year).to_csv(tmp_path / "wide.csv")
    assert list(svjax.read_panel(tmp_path / "wide.csv")) == names


def test_a_real_value_of_minus_99_is_no_code(tmp_path):
    points = pd.Series(np.round(50 * RETURNS[0]), DAYS[1:], name="return").mask(
        lambda y: y.index == DAYS[5], -99.0
    )
    points.to_csv(tmp_path / "points.csv")
    np.testing.assert_array_equal(svjax.read_returns(tmp_path / "points.csv"), points)


def test_the_hour_that_comes_twice_is_kept(tmp_path):
    hours = pd.date_range("2021-11-06 20:00", periods=ROWS, freq="h", tz="America/New_York", name="time")
    pd.Series(PRICES[0], hours, name="close").to_csv(tmp_path / "hours.csv")
    y = svjax.read_returns(tmp_path / "hours.csv")
    assert y.index.tolist() == hours[1:].tolist()
    np.testing.assert_allclose(y, RETURNS[0])


def test_no_column_of_a_real_panel_is_lost():
    assert svjax.read_panel(shared("data/dow30_returns_1987_2009.csv")).shape == (5521, 30)


@pytest.mark.parametrize(
    "name", ["us20_prices_2013_2022", "ecb_rates_2005_2015", "ftse100_returns_2011_2015"]
)
def test_real_panels_read_alike_wide_and_long(tmp_path, name):
    figures = (
        pd.read_csv(shared(f"data/{name}.csv"), index_col=0, parse_dates=True).iloc[:, :8].rename_axis("date")
    )
    expected = figures if "returns" in name else 100 * np.log(figures).diff().iloc[1:]
    long = figures.rename_axis(columns="ticker").stack().rename("return" if "returns" in name else "close")
    long.to_csv(tmp_path / "long.csv")
    for frame in (
        svjax.read_panel(shared(f"data/{name}.csv"), list(figures)),
        svjax.read_panel(tmp_path / "long.csv"),
    ):
        pd.testing.assert_frame_equal(frame, expected, check_index_type=False, check_freq=False)


def test_polars_and_xarray_keep_their_dates():
    expected = pd.Series(PRICES[0], DAYS, name="y")
    frame = pl.DataFrame({"date": [day.date() for day in DAYS], "y": PRICES[0]})
    texts = frame.with_columns(pl.col("date").cast(pl.String))
    array = xr.DataArray(PRICES[0], {"date": DAYS}, name="y")
    for values in (frame, frame.lazy(), texts, array, array.to_dataset(), array.expand_dims(asset=["a"])):
        pd.testing.assert_series_equal(to_series(values), expected, check_index_type=False, check_freq=False)
    for values in (frame.reverse(), array[::-1]):
        with pytest.raises(svjax.InputError, match="must increase"):
            to_series(values)
