"""Files as statistical offices, central banks, R and pandas write them."""

import numpy as np
import pandas as pd
import pytest

import svjax
from svjax.data import names
from svjax.models.preparation import prepare_data

MONTHS = pd.period_range("1995-01", periods=48, freq="M")
VALUES = np.round(100 + np.sin(np.arange(48)), 2)
TABLE = pd.DataFrame({"date": MONTHS.to_timestamp(), "a": VALUES, "b": VALUES[::-1]})


@pytest.fixture
def read(tmp_path):
    def read(rows, encoding="utf-8", **options):
        (tmp_path / "f.csv").write_bytes(("\n".join(rows) + "\n").encode(encoding))
        return svjax.read_panel(tmp_path / "f.csv", **{"kind": "values", **options})

    return read


def rows_of(labels, header="date,a"):
    return [header, *(f"{label},{value}" for label, value in zip(labels, VALUES, strict=False))]


@pytest.mark.parametrize(
    "text",
    [
        TABLE.to_csv(),
        TABLE.set_axis(range(1, 49)).to_csv(quoting=2),
        TABLE.set_axis(range(5, 149, 3)).to_csv(),
        TABLE.rename_axis("Unnamed: 0").reset_index().to_csv(),
        TABLE[["a", "b"]].to_csv(),
    ],
)
def test_row_numbers_are_no_series(read, text):
    np.testing.assert_array_equal(read(text.splitlines()), TABLE[["a", "b"]])


@pytest.mark.parametrize(
    ("labels", "second"),
    [
        ([f"{1995 + row // 4}/0{1 + row % 4}" for row in range(48)], "1995-04-01"),
        ([f"{1995 + row // 4}-{1 + row % 4}" for row in range(48)], "1995-04-01"),
        (MONTHS.strftime("%Y/%m"), "1995-02-01"),
        (MONTHS[:4].strftime("%Y/%m"), "1995-02-01"),
        ([f"{1971 + row}y" for row in range(48)], "1972-01-01"),
        ([f"2001w{1 + row}" for row in range(48)], "2001-01-08"),
    ],
)
def test_periods(read, labels, second):
    assert read(rows_of(labels)).index[1] == pd.Timestamp(second)


ONS = ['"Title","A rate"', '"CDID","ZZZZ"', '"Source dataset ID","LMS"', '"PreUnit",""', '"Unit","%"']
ONS += ['"Release date","14-01-2020"', '"Next release","18 February 2020"', '"Important notes",']
BUNDESBANK = ['"",BBEX3.M.USD,BBEX3.M.USD_FLAGS', "Decimals,4,", "Time format code,P1M,", "unit,USD,"]
BUNDESBANK += ["unit multiplier,one,", "last update,2024-01-12 16:00:00,"]
SLOWER = [f"{year},1.5" for year in range(1995, 1999)] + [
    f"{1995 + n // 4} Q{1 + n % 4},2.5" for n in range(16)
]


@pytest.mark.parametrize(
    ("top", "name"), [(ONS, "ZZZZ"), (ONS + SLOWER, "ZZZZ"), (BUNDESBANK, "BBEX3.M.USD")]
)
def test_notes_and_slower_rows_above_a_table(read, top, name):
    frame = read(top + rows_of(MONTHS.strftime("%Y %b").str.upper())[1:])
    assert list(frame) == [name] and frame.index.equals(MONTHS.to_timestamp())
    np.testing.assert_array_equal(frame[name], VALUES)


def test_a_series_that_has_only_the_slower_rows_is_kept(read):
    frame = read(
        ["CDID,AAAA,BBBB", *(f"{row},7.5" for row in SLOWER), *rows_of(MONTHS.strftime("%Y %b"))[1:]]
    )
    assert frame.count().to_dict() == {"AAAA": 48, "BBBB": 16}


def test_a_unit_code_is_no_series(read):
    assert list(
        read(rows_of([f"GBR,IDX2015,{month}" for month in MONTHS], "LOCATION,MEASURE,TIME,Value"))
    ) == ["Value"]


@pytest.mark.parametrize("mark", ["N/E", "ND", ":", "..", "…", "(NA)", "s/d", "[x]", "NC"])
def test_marks_for_a_missing_value(read, mark):
    assert (
        read(["date,a", f"1994-12,{mark}", *rows_of(MONTHS)[1:]])["a"].isna().tolist()
        == [True] + [False] * 48
    )


def test_a_footnote_is_read_past_and_empty_last_rows_are_dropped(read):
    frame = read([*rows_of(MONTHS), "1999-01,2.5 (p)", "1999-02,", "1999-03,NA"])
    assert frame["a"].iloc[-1] == 2.5 and len(frame) == 49


def test_a_series_that_was_not_read_is_a_doubt_of_the_fit(read):
    rows = TABLE.assign(c=np.cos(np.arange(48) ** 2), d=np.cos(np.arange(48) ** 3)).astype(str)
    rows.loc[40, "b"] = "about 3"
    with pytest.warns(svjax.FitWarning, match="b was not read"):
        frame = read(rows.drop(columns="a").to_csv(index=False).splitlines())
    assert prepare_data(svjax.VAR(lags=1), frame).doubts == [
        "b was not read: line 42: 'about 3' is not a finite number"
    ]
    assert not prepare_data(svjax.statespace.LocalLevel(), frame["c"]).doubts


@pytest.mark.parametrize(
    ("encoding", "header"),
    [("cp932", "日付,終値"), ("cp1251", "Дата,Газпром"), ("cp1252", "Datum,Eröffnung"), ("utf-16", "date,é")],
)
def test_a_guessed_encoding_is_named(read, encoding, header):
    rows = rows_of(MONTHS, header)
    assert "encoding=" in read(rows, encoding).attrs["source"]
    with pytest.raises(svjax.InputError, match="unknown column.*was read as .*encoding="):
        read(rows, encoding, columns=["other"])
    assert "encoding" not in (plain := read(rows)).attrs["source"] and list(plain) == header.split(",")[1:]


def test_a_given_encoding_is_taken(tmp_path):
    (tmp_path / "f.csv").write_bytes("\n".join(rows_of(MONTHS, "date,贵州茅台")).encode("gbk"))
    assert svjax.read_returns(tmp_path / "f.csv", encoding="gbk").name == "贵州茅台"
    for wrong in ("utf-8", "no-such"):
        with pytest.raises(svjax.InputError, match=f"not text in {wrong}"):
            svjax.read_returns(tmp_path / "f.csv", encoding=wrong)


@pytest.mark.parametrize("fields", [[""], [".Open", ".Close"]])
def test_the_work_of_reading_is_linear_in_the_columns(read, monkeypatch, fields):
    calls, has = [], names._has
    monkeypatch.setattr(names, "_has", lambda *given: calls.append(1) or has(*given))

    def work(count):
        calls.clear()
        wide = pd.DataFrame({f"S{n}{field}": VALUES + n for n in range(count) for field in fields}, MONTHS)
        assert read(wide.to_csv().splitlines(), kind="prices").shape == (47, count)
        return len(calls)

    assert work(100) < 12 * work(10)
