"""What a column's name says that it holds, in the major languages."""

import re
import unicodedata

_CLOSE = (
    r"close|closing|schluss\w*|cloture|fermeture|cierre|chiusura|fechamento|fecho|slot\w*|zamkniecie|stangning\w*|"
    r"kapanıs|закрыти\w*|終値|引値|收盘\w*|收盤\w*|종가"
)
_ADJUSTED = (
    r"adj\w*|bereinigt\w*|angepasst\w*|ajust\w+|aggiustat\w|rettificat\w|скорр\w*|調整後?|修正|复权|復權|수정"
)
_PRICE = (
    r"price|prc|last|settle\w*|nav|value|level|index|kurs|preis|letzter|zuletzt|dernier|cours|prix|ultimo|precio|prezzo|"
    r"preco|koers|laatste|ostatnio|цена|価格|基準価額|株価|价格|가격"
)
_RETURN = (
    r"(log)?(ret|returns?)|rendite\w*|rendements?|rendimiento|rendimento|retorno|доходность|"
    r"収益率|リターン|收益率|수익률"
)
_INDEX = r"tot|total|ind|idx|cum\w*"  # beside a word for returns, these may name their running product
_OTHER = (
    r"open|high|low|vol|volume|turnover|bid|ask|prev\w*|pre|prior|yesterday\w*|lag\w*|vortag\w*|change|chg|time|eroffnung\w*|erster|hoch|tief|umsatz|stucke|"
    r"始値|高値|安値|出来高|前日\w*|[昨前]收\w*"
)
_SECURITY = (
    r"ticker|tic|symbol|sym|permno|permco|gvkey|cusip|isin|sedol|ric|figi|code|id|secid|security|stock|asset|instrument|"
    r"name|company|firm|currency|pair|series|country|銘柄\w*|コード|\w*代码"
)
_CALENDAR = {
    "year": r"y(ea)?r|yyyy|jahr|annee|ano|anno|年|년",
    "quarter": r"quarter|qtr|quartal|trimestre|四半期",
    "month": r"month|mon|mo|mm|monat|mois|mes|mese|月|월",
    "day": r"day|dd|dy|tag|jour|dia|giorno|日|일",
    "hour": r"hour|hr|hh|stunde|heure|時",
    "minute": r"minute|min|分",
    "time": r"time|zeit|uhrzeit|hora|時刻|时间",
}
_NOTE = (
    r"(pre ?)?units?|(next )?release|publication|last update|updated|(important )?notes?|comment|sources?|decimals|"
    r"category|frequency|time format|einheit|dimension|stand vom|quelle|dezimalstellen|kategorie|"
    r"format der zeitangabe|bemerkung"
)
_DATE = r"date\w*|day|time\w*|unix|datum|fecha|data|tag|дата|\w*日付|年月日|日期|날짜|일자"


def _plain(text: str) -> str:
    """Lower case, without accents, and with the words of CamelCase apart."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", spaced)))


def _has(pattern: str, name: str) -> bool:
    return bool(re.search(rf"(?<![a-z])({pattern})(?![a-z])", _plain(name)))


def names_returns(name: str) -> bool:
    return _has(_RETURN, name)


def names_prices(name: str) -> bool:
    return _has(f"(adj)?({_CLOSE})|{_PRICE}", name)


def names_an_index(name: str) -> bool:
    """Such as TOT RETURN IND, whose values are like prices."""
    return names_returns(name) and _has(_INDEX, name)


def names_dates(name: str) -> bool:
    return _has(_DATE, name)


def calendar_part(name: str) -> str | None:
    """Which part of a date a column of this name holds, if it holds just one."""
    plain = _plain(name).strip("<>#% ")
    return next((part for part, pattern in _CALENDAR.items() if re.fullmatch(pattern, plain)), None)


def names_periods(name: str) -> bool:
    """Short names such as MO are more often tickers."""
    return (
        (not name.isascii() or len(name) > 3) and calendar_part(name) in ("year", "quarter", "month")
    ) or _has(r"period\w*|yyyymm|yearmonth|年月", name)


def names_securities(name: str) -> bool:
    return _has(_SECURITY, name)


def is_known_name(name: str) -> bool:
    return (
        names_prices(name) or names_returns(name) or names_dates(name) or _has(f"{_OTHER}|[年月년월]", name)
    )


def preference(name: str) -> int:
    """How fit a column is to be read by default: 0 if its name does not say, and -1 if it is something else."""
    if names_returns(name):
        return 1
    if _has(_OTHER, name) or "%" in name:
        return -1
    if _has(f"(adj)?({_CLOSE})|adjusted", name):
        return 4 if _has(_ADJUSTED, name) else 3
    return 2 if _has(_PRICE, name) else 0


def is_generic(name: str) -> bool:
    """Whether it says only what kind of figure the column holds, and not whose."""
    rest = re.sub(
        rf"(?<![a-z])(adj)?({_CLOSE}|{_ADJUSTED}|{_PRICE}|{_RETURN}|log|rate|px)(?![a-z])", "", _plain(name)
    )
    return not re.search(r"[^\W\d_]", rest) and (rest != _plain(name) or len(name) < 3)


def is_field(name: str) -> bool:
    """Whether it names a kind of figure, such as PX_OPEN or Adj Close, and nothing else."""
    words = (
        f"{_CLOSE}|{_ADJUSTED}|{_PRICE}|{_RETURN}|{_OTHER}|{_INDEX}|px|mid|gross|net|dvds|dividends|splits"
    )
    rest = re.sub(rf"(?<![a-z])(adj)?({words})(?![a-z])", "", _plain(name))
    return rest != _plain(name) and not re.search(r"[^\W_]", rest)


def names_codes(name: str) -> bool:
    """Whether a header row with this label holds the series' short names."""
    return _has(r"tickers?|symbols?|code|ric|mnemonic|isin", name) and not _has(
        "currency|transform\\w*", name
    )


def names_a_note(name: str) -> bool:
    """Whether a row above a table, with this label, tells something about the series other than their names."""
    return bool(re.match(rf"({_NOTE})(?![a-z])", _plain(name)))


def names_row_numbers(name: str) -> bool:
    """What pandas and R call a column that had no name."""
    return bool(
        re.fullmatch(
            r"unnamed: \d+(\.\d+)?|\.\.\.\d+|x(\.\d+)?|index|level_0|rownames|#|no\.?", name.casefold()
        )
    )
