"""Files as people save them."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import svjax
from svjax.data.reading import cells
from tests.real_data import shared

DATES = pd.bdate_range("2019-04-22", periods=30, name="date")
PRICES = np.round(1000 * np.exp(np.random.default_rng(0).normal(0, 0.01, 30).cumsum()), 2)
EXPECTED = 100 * np.log(pd.Series(PRICES, DATES)).diff().iloc[1:]
SPELLINGS = [
    *(
        lambda day, form=form: day.strftime(form)
        for form in (
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%y",
            "%Y%m%d",
            "%d-%b-%y",
            "%b %d, %Y",
            "%A, %d %B %Y",
            "%Y-%m-%dT16:00:00-05:00",
            "%m/%d/%Y 4:00 PM",
        )
    ),
    lambda day: f"{day.year}年{day.month}月{day.day}日",
    lambda day: f"{'令和元' if day.month > 4 else '平成31'}年{day.month}月{day.day}日",
    lambda day: str(int(day.timestamp())),
    lambda day: f"{day.day}. {['April', 'Mai'][day.month - 4]} {day.year}",
]
STYLES = [
    "{:.2f}".format,
    "{:,.2f}".format,
    "${:,.2f}".format,
    lambda v: f"{v:,.2f} EUR".translate(str.maketrans(",.", ".,")),
]


@st.composite
def layouts(draw):
    spell, style, separator = (draw(st.sampled_from(options)) for options in (SPELLINGS, STYLES, ",;\t|"))
    header = draw(
        st.sampled_from(
            [None, ["Date", "Open", "Close"], ["Date", "Close", "Adj Close"], ["日付", "始値", "終値"]]
        )
    )
    rows = [
        [spell(day), *[style(7.5)] * bool(header), style(price)]
        for day, price in zip(DATES, PRICES, strict=True)
    ]
    if draw(st.booleans()):
        rows.insert(
            5,
            [
                spell(pd.Timestamp("2019-04-27")),
                *[draw(st.sampled_from(["", ".", "null", "#N/A"]))] * (len(rows[0]) - 1),
            ],
        )
    rows = (
        [["Daily prices"], []] * draw(st.booleans())
        + [header] * bool(header)
        + rows[:: draw(st.sampled_from([1, -1]))]
    )
    rows += [[], ["Source: a vendor"]] * draw(st.booleans())
    lines = [separator.join(f'"{cell}"' if separator in cell else cell for cell in row) for row in rows]
    return (
        draw(st.sampled_from(["\n", "\r\n", "\r"]))
        .join(lines)
        .encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp932"])))
    )


def assert_reads(path, expected=EXPECTED, **options):
    y = svjax.read_returns(path, **options)
    assert y.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(y, expected, atol=1e-8)
    return y


def test_twelve_vendors_layouts():
    expected = pd.read_csv(shared("inputs/expected_returns.csv"), index_col="date", parse_dates=True)[
        "return"
    ]
    paths = sorted(path for path in shared("inputs").iterdir() if path.is_file())
    assert len(paths) == 13
    for path in paths:
        assert_reads(path, expected)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(layouts())
def test_any_generated_layout_gives_the_same_returns(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "layout.csv"
    path.write_bytes(content)
    assert_reads(path)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    layouts(),
    st.integers(0, 400),
    st.sampled_from([b"\0", b'"', b"x", b"\xff\xfe", b"\n", b",,", b"PK", b" "]),
)
def test_damage_is_refused_or_stays_local(tmp_path_factory, content, place, junk):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(content[: place + 100] + junk + content[place + 100 :])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", svjax.FitWarning)
            y = svjax.read_returns(path)
    except svjax.InputError:
        return
    assert np.isclose(y.reindex(EXPECTED.index), EXPECTED).sum() >= len(EXPECTED) - 2


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "csv.gz", "zip"])
def test_containers(tmp_path, suffix):
    frame, path = (
        pd.DataFrame({"Close": PRICES, "Volume": 2_000_000_000}, DATES),
        tmp_path / f"prices.{suffix}",
    )
    {"xlsx": frame.to_excel, "parquet": frame.to_parquet}.get(suffix, frame.to_csv)(path)
    assert (
        "prices in column 'Close': 29 returns, 2019-04-23 to 2019-05-31; 0 rows"
        in assert_reads(path).attrs["source"]
    )
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(svjax.InputError, match="damaged|unpacked"):
        svjax.read_returns(path)


def test_a_file_over_the_limit_is_refused_even_if_packed(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "MAX_BYTES", 10**6)
    (tmp_path / "big.gz").write_bytes(gzip.compress(bytes(2 * 10**6)))
    with pytest.raises(svjax.InputError, match="unpacked, it is over the limit of 1 MB"):
        svjax.read_returns(tmp_path / "big.gz")


@pytest.mark.parametrize(
    ("rows", "message", "option", "last_day"),
    [
        (
            ["01/02/2024;10", "01/03/2024;11"],
            "line 2.*01 February 2024 or 02 January.*--dayfirst",
            {"dayfirst": True},
            "2024-03-01",
        ),
        (
            ["2024-01-02;999", "2024-01-03;1,099"],
            "line 3.*1099 or 1.099.*--decimal",
            {"decimal": "."},
            "2024-01-03",
        ),
        (
            ["2024-01-02;10", "2024-01-03;9", "2024-01-03;11"],
            "line 4.*twice.*--duplicates",
            {"duplicates": "last"},
            "2024-01-03",
        ),
        (
            ["2024-01-02;10", "2024-01-03;0", "2024-01-04;11"],
            "line 3.*not positive.*--nonpositive",
            {"nonpositive": "skip"},
            "2024-01-04",
        ),
    ],
)
def test_ambiguity_names_the_line_and_the_option(tmp_path, rows, message, option, last_day):
    (tmp_path / "prices.csv").write_text("\n".join(["date;close", *rows]))
    with pytest.raises(svjax.InputError, match=message):
        svjax.read_returns(tmp_path / "prices.csv")
    y = svjax.read_returns(tmp_path / "prices.csv", **option)
    assert y[last_day] == pytest.approx(100 * np.log(1.1), abs=0.02)


def test_an_unadjusted_split_warns(tmp_path):
    pd.Series(PRICES / np.repeat([1, 2], 15), DATES, name="close").to_csv(tmp_path / "prices.csv")
    with pytest.warns(svjax.FitWarning, match="2019-05-13, like a split"):
        svjax.read_returns(tmp_path / "prices.csv")


def test_a_line_that_is_broken_inside_a_number_starts_no_second_table(tmp_path):
    rows = [f'2019-04-{day},7.50,"1,0{day}.17"' for day in range(10, 30)]
    rows[5] = rows[5].replace('"1', '"1\n')
    (path := tmp_path / "broken.csv").write_text("\n".join(["Date,Open,Close", *rows]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", svjax.FitWarning)
        assert len(svjax.read_returns(path)) == 19
