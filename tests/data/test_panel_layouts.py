"""Files of several series, as their vendors lay them out."""

import numpy as np
import pandas as pd
import pytest

import svjax
from tests.real_data import shared

DAYS = pd.bdate_range("2021-01-04", periods=40)
PRICES = pd.DataFrame(
    100 * np.exp(np.random.default_rng(0).normal(0, 0.01, (40, 2)).cumsum(0)), DAYS, ["AA", "LOW"]
).round(3)
RETURNS = 100 * np.log(PRICES).diff().iloc[1:]
LAYOUTS = {
    "fields over tickers": (
        "Price,Close,Close,Volume,Volume\nTicker,AA,LOW,AA,LOW\nDate,,,,",
        "{d},{a},{b},7,9",
    ),
    "tickers over fields": ("Ticker,AA,AA,LOW,LOW\nPrice,Open,Close,Open,Close\nDate,,,,", "{d},5,{a},6,{b}"),
    "merged cells": (
        "End Date,2/26/2021\n\n,AA,,LOW,\nDates,PX_LAST,PX_VOLUME,PX_LAST,PX_VOLUME",
        "{d},{a},7,{b},9",
    ),
    "a row of codes": (
        "Name,Alcoa - TOT RETURN IND,Lowe's - TOT RETURN IND\nCode,AA,LOW\nCURRENCY,U$,U$",
        "{d},{a},{b}",
    ),
    "settings under the header": ("sasdate,AA,LOW\nfactors,1,0\nTransform:,5,5", "{d},{a},{b}"),
    "dates for each": ("Date,AA,Date,LOW", "{d},{a},{d},{b}"),
    "titled blocks": ("AA,,,LOW,\nDate,PX_LAST,,Date,PX_LAST", "{d},{a},,{d},{b}"),
}


def written(path, header, row):
    lines = [row.format(d=day.date(), a=a, b=b) for day, a, b in PRICES.itertuples()]
    (path / "p.csv").write_text("\n".join([header, *lines]))
    return path / "p.csv"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_series_is_named_by_its_ticker(layout, tmp_path):
    path = written(tmp_path, *LAYOUTS[layout])
    frame = svjax.read_panel(path)
    assert list(frame) == ["AA", "LOW"] and frame.index.equals(RETURNS.index)
    np.testing.assert_allclose(frame, RETURNS)
    np.testing.assert_allclose(svjax.read_returns(path, "LOW"), RETURNS["LOW"])


def test_a_ticker_and_a_field_may_share_a_cell(tmp_path):
    path = written(tmp_path, "Index,AA.Close,AA.Adjusted,BB.Close,BB.Adjusted", "{d},5,{a},6,{b}")
    assert list(svjax.read_panel(path)) == ["AA", "BB"]
    np.testing.assert_allclose(svjax.read_panel(path), RETURNS)
    np.testing.assert_allclose(svjax.read_returns(path, "BB", field="Adjusted"), RETURNS["LOW"])


def test_blocks_keep_their_own_dates_whichever_is_longer(tmp_path):
    short = PRICES["AA"].drop(DAYS[[5, 6, 20]])
    pd.concat([own.rename_axis("Date").reset_index() for own in (short, PRICES["LOW"])], axis=1).to_csv(
        tmp_path / "p.csv", index=False
    )
    frame = svjax.read_panel(tmp_path / "p.csv")
    pd.testing.assert_series_equal(
        frame["AA"].dropna(), 100 * np.log(short).diff().dropna(), check_index=False
    )
    assert frame["AA"].dropna().index.equals(short.index[1:]) and frame["LOW"].count() == 39


@pytest.mark.parametrize("form", ["{0.month}/1/{0.year}", "01/{0:%m/%Y}"])
def test_first_days_of_months_are_months(form, tmp_path):
    months = pd.date_range("1990", periods=40, freq="MS")
    PRICES.set_axis(map(form.format, months)).rename_axis("date").to_csv(tmp_path / "p.csv")
    assert svjax.read_panel(tmp_path / "p.csv").index.equals(months[1:])


@pytest.mark.parametrize(
    "name",
    [
        "bloomberg_bdh.xlsx",
        "bloomberg_bdh_missing.csv",
        "datastream.csv",
        "fred_md.csv",
        "vmapped.csv",
        "yfinance_wide.csv",
    ],
)
def test_vendors_files_give_the_plain_ones_returns(name):
    frame, prices = (
        svjax.read_panel(shared(f"inputs/panels/{name}")),
        pd.read_csv(shared("inputs/panels/prices.csv"), index_col=0),
    )
    assert len(frame) == 119 and len(frame.columns) == 3 - (name == "vmapped.csv")
    for (label, y), (ticker, own) in zip(frame.items(), prices.items(), strict=False):
        assert ticker in label and len(label) < 15 and y.count() > 95
        seen = own.iloc[1:][y.notna().to_numpy()]
        np.testing.assert_allclose(y.dropna()[1:], 100 * np.log(seen).diff()[1:])
