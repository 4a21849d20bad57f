"""What a return of 1 stands for."""

import math

from svjax.data.series import Data
from svjax.exceptions import InputError, check_choice

_SIZES = {"percent": 0.01, "fraction": 1.0}
# No market moves by a quarter of its value on a usual day.
_PLAINLY_PERCENT = (0.25, 15)


def daily_size(data: Data) -> float:
    return data.scale / math.sqrt(max(data.period.days, 1))


def looks_like_percent(data: Data) -> bool:
    return bool(data.period.days) and _PLAINLY_PERCENT[0] < daily_size(data) < _PLAINLY_PERCENT[1]


def unit_of(data: Data, units: str | None) -> float:
    """As a fraction. Small returns may be fractions, or a calm currency's in percent, so then the user must say."""
    check_choice("units", units, (None, *_SIZES))
    if units == "fraction" and (data.percent or daily_size(data) > _PLAINLY_PERCENT[0]):
        raise InputError(
            f"units is 'fraction', but returns of about {data.scale:.2g} in size are not fractions here"
        )
    if units is None and not data.percent and not looks_like_percent(data):
        raise InputError(
            f'are the returns, which are about {data.scale:.2g} in size, in percent or fractions? Pass units="percent" '
            'or units="fraction" (--units)'
        )
    return _SIZES[units or "percent"]
