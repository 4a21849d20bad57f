"""One column of a table as a series of returns, with what was found on the way."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from svjax.data import names
from svjax.data.labels import label, period_of
from svjax.data.origin import Finding
from svjax.data.reading.cells import cell
from svjax.data.reading.numbers import missing_codes
from svjax.data.reading.table import Table
from svjax.data.series import looks_like_prices
from svjax.data.suspects import split_doubts
from svjax.exceptions import InputError, check_choice, counted, listed


@dataclass(frozen=True)
class Reading:
    """The options of `read_returns` that concern a column's values."""

    kind: str | None = None
    decimal: str | None = None
    duplicates: str | None = None
    nonpositive: str | None = None
    fewest: int = 2  # values. One will do for an update, since the fit knows the price before it

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, (None, "prices", "returns", "values", "fred", "macro"))
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_choice("duplicates", self.duplicates, (None, "first", "last"))
        check_choice("nonpositive", self.nonpositive, (None, "skip"))


class Read(NamedTuple):
    returns: pd.Series
    prices: pd.Series | None  # that they were taken from
    source: str
    findings: list[Finding]


def _refuse_clashes(rows: pd.DataFrame) -> None:
    if not (clash := rows["date"].duplicated()).any():
        return
    found = f"line {rows['line'][clash].iloc[0]}: {label(pd.Index(rows['date'][clash]), 0)} appears twice"
    has_times = (rows["date"] != rows["date"].dt.normalize()).any()
    if clash.sum() > max(2, 0.1 * len(rows)) and not has_times:
        # Keeping one row a date would turn hours into days, or splice several series into one.
        raise InputError(
            f"{found}, and {clash.sum():,} rows repeat a date with other values. The file needs a column of times, "
            "or one that names each row's security"
        )
    raise InputError(
        f"{found}, with different values; say which to keep with duplicates= (--duplicates first or last)"
    )


def one_row_a_date(table: Table, values: np.ndarray, duplicates: str | None) -> pd.DataFrame:
    """Each date's value and line, oldest first. A repeat of the same value is harmless."""
    rows = pd.DataFrame({"date": table.index, "value": values, "line": table.sheet.lines})
    if table.index.has_duplicates:
        rows = rows[rows["value"].notna() | ~rows["date"].isin(rows["date"][rows["value"].notna()])]
        if duplicates is None:
            _refuse_clashes(rows := rows.drop_duplicates(["date", "value"]))
        rows = rows.drop_duplicates("date", keep=duplicates or "first")
    return rows.set_index("date").rename_axis(table.index.name).sort_index()


def without_codes(values: np.ndarray, name: str) -> tuple[np.ndarray, list[Finding]]:
    if not (codes := missing_codes(values)):
        return values, []
    coded = np.isin(values, codes)
    spelled = " and ".join(f"{code:.10g}" for code in codes)
    finding = Finding(f"{coded.sum():,} of the values in {name!r} are {spelled}, read as a code for missing")
    return np.where(coded, np.nan, values), [finding]


def _is_priced(values: np.ndarray) -> bool:
    """Like prices, but for a few that are not positive."""
    return bool(np.sum(values <= 0) <= max(0.1 * len(values), 1)) and looks_like_prices(values[values > 0])


def _infer_kind(name: str, values: np.ndarray) -> str:
    if names.names_returns(name) != names.names_prices(name) and not names.names_an_index(name):
        return "returns" if names.names_returns(name) else "prices"
    if _is_priced(values):
        return "prices"
    if 0.2 < np.mean(values < 0) < 0.8:
        return "returns"
    raise InputError(f"cannot tell whether {name!r} holds prices or returns; say which with kind= (--kind)")


def _usable_prices(rows: pd.DataFrame, nonpositive: str | None) -> pd.Series:
    if nonpositive is None and len(bad := rows[rows["value"] <= 0]):
        advice = (
            'To leave it out, so that the next return spans it, pass nonpositive="skip" (--nonpositive skip)'
        )
        if np.mean(rows["value"].dropna() < 0) > 0.2:
            advice = (
                "So many are negative that the column may hold returns; if so, pass kind= (--kind returns)"
            )
        raise InputError(
            f"line {bad['line'].iloc[0]}: the price {bad['value'].iloc[0]:g} is not positive. {advice}"
        )
    return rows["value"][rows["value"] > 0]


def returns_in(table: Table, place: int, reading: Reading, security: str | None = None) -> Read:
    column = table.header[place]
    kind = reading.kind
    table = table.holding(place)
    name = security or column
    numbers = table.numbers(
        place, reading.decimal, kind in (None, "prices") and not names.names_returns(column)
    )
    numbers, findings = without_codes(numbers, name)
    notes = [finding.text for finding in findings]
    rows = one_row_a_date(table, numbers, reading.duplicates)
    if len(present := rows["value"].dropna().to_numpy()) < reading.fewest:
        raise InputError(f"it has no data in column {column!r}")
    if table.date_columns:  # a file may be dated ahead of its values
        rows = rows.loc[: rows["value"].last_valid_index()]
    if table.slower:
        notes.append("the rows of lower frequencies were not read")
    if kind in ("values", "fred", "macro"):
        series = rows["value"].rename(name)
        words = "its values"
        if kind == "fred" or (kind == "macro" and codes_of(table)):
            series, words = transformed(table, place, series)
        return Read(series, None, "; ".join([f"column {column!r}, as {words}", *notes]), findings)
    holds = kind or _infer_kind(column, present)
    prices = None if holds == "returns" else _usable_prices(rows, reading.nonpositive)
    series = (rows["value"] if prices is None else (100 * np.log(prices).diff()).iloc[1:]).rename(name)
    if prices is not None and len(prices) < reading.fewest:
        raise InputError(f"it has fewer than two positive prices in column {column!r}")
    if holds == "prices":
        findings += [Finding(text, day) for day, text in split_doubts(series).items()]
    elif kind is None and looks_like_prices(present):
        findings.append(
            Finding(
                f"{name!r} is named like returns but looks like prices; if so, pass kind= (--kind prices)"
            )
        )
    if in_turn := table.names_in_turn:
        findings.append(
            Finding(
                f"the rows name {listed(in_turn[:5])} in turn, and were read as one series; column= picks one"
            )
        )
    if table.next_table:
        notes.append(f"a second table, from line {table.next_table}, was not read")
    skipped = table.skipped + len(table.sheet) - len(series) - (holds == "prices")
    period = period_of(series.index).name
    source = f"{holds} in column {column!r}{f' of {security!r}' if security else ''}: {len(series):,} "
    days = series.index if len(series) else rows.index
    source += f"{'' if period == 'daily' else f'{period} '}returns, {label(days, 0)} to {label(days, -1)}"
    return Read(series, prices, "; ".join([source, f"{counted(skipped, 'row')} skipped", *notes]), findings)


# The transformation codes of FRED-MD and FRED-QD (McCracken and Ng, 2016).

# Each code's words, whether it takes logs, and how many differences.
_CODES = {
    1: ("its level", False, 0),
    2: ("its change", False, 1),
    3: ("its second difference", False, 2),
    4: ("100 times its log", True, 0),
    5: ("100 times the change in its log", True, 1),
    6: ("100 times the second difference of its log", True, 2),
    7: ("the change in its percent change", False, 1),
}


def codes_of(table: Table) -> list[str] | None:
    return next(
        (row for row in table.above if row and row[0].strip().casefold().startswith("transform")), None
    )


def transformed(table: Table, place: int, values: pd.Series) -> tuple[pd.Series, str]:
    """In percent, wherever the code takes a log or a ratio; and what was done."""
    if (row := codes_of(table)) is None:
        raise InputError(
            'it has no row of transformation codes, which begins with "Transform"; pass kind="values"'
        )
    text = cell(row, place).removesuffix(".0")
    if not text.isdecimal() or int(text) not in _CODES:
        raise InputError(
            f"the transformation code of {values.name!r} is {text!r}, where it must be from 1 to 7"
        )
    words, takes_logs, differences = _CODES[int(text)]
    if takes_logs and (values <= 0).any():
        raise InputError(
            f"{values.name!r} is not positive at {label(values.index, int((values <= 0).argmax()))}, and its code "
            "takes logs"
        )
    if int(text) == 7:
        values = 100 * (values / values.shift() - 1).iloc[1:]
    values = 100 * np.log(values) if takes_logs else values
    for _ in range(differences):
        values = values.diff().iloc[1:]
    return values, words
