"""`svjax.compare_forecasts`: which of several backtests forecast best."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from svjax.data.labels import label
from svjax.exceptions import InputError, check_choice, check_number, check_seed, warn_all
from svjax.forecast.ranking import confidence_set_p_values, diebold_mariano
from svjax.forecast.scored import Backtest

LOSSES = ("qlike", "mse", "log_score", "var", "es")
_FEWEST_FORECASTS = 10  # that do not overlap


def _target(name: Any, table: pd.DataFrame, loss: str) -> pd.Series:
    """What the loss measures the forecasts against."""
    column = "proxy" if loss in ("qlike", "mse") and "proxy" in table else "realized"
    if column not in table:
        raise InputError(
            f"{name!r} forecasts a variance and no return, so it has no {loss!r} loss; use 'qlike' or 'mse'"
        )
    return table[column]


def _losses(name: Any, table: pd.DataFrame, loss: str, level: float) -> pd.Series:
    if loss in ("qlike", "log_score"):
        return table[loss] * (1 if loss == "qlike" else -1)
    if loss == "mse":
        return (
            (table["proxy"] if "proxy" in table else (table["realized"] - table["mean"]) ** 2)
            - table["variance"]
        ) ** 2
    if f"var_{level:g}" not in table:
        raise InputError(
            f"{name!r} has no value at risk at the level {level:g}; backtest it with levels=[{level:g}]"
        )
    at_risk, shortfall = table[f"var_{level:g}"], table[f"es_{level:g}"].where(lambda es: es > 0)
    excess = (-table["realized"] - at_risk).clip(lower=0)
    if loss == "var":
        return excess + level * (table["realized"] + at_risk)
    return (excess / level + at_risk) / shortfall + np.log(shortfall) - 1


def _check_comparable(backtests: Mapping[Any, Backtest], loss: str) -> None:
    if not isinstance(backtests, Mapping) or len(backtests) < 2:
        raise InputError(
            'compare_forecasts takes a dict of two or more backtests by name, such as {"sv": a, "gjr": b}'
        )
    for name, result in backtests.items():
        if not isinstance(result, Backtest):
            raise InputError(f"{name!r} is not the result of svjax.backtest, but a {type(result).__name__}")
    for (first_name, first), (name, other) in combinations(backtests.items(), 2):
        both, ours, theirs = f"{first_name!r} and {name!r}", first.forecasts, other.forecasts
        if other.horizon != first.horizon:
            raise InputError(f"{both} have different horizons, {first.horizon} and {other.horizon}")
        if not ours.index.equals(theirs.index):
            spans = (f"{len(t):,} from {label(t.index, 0)} to {label(t.index, -1)}" for t in (ours, theirs))
            raise InputError(
                f"{both} forecast different days: {', and '.join(spans)}. Give them the same data and start"
            )
        mine, yours = _target(first_name, ours, loss), _target(name, theirs, loss)
        if mine.name != yours.name:
            raise InputError(f"only one of {both} has a proxy; give both the same")
        pairs = {"proxies" if mine.name == "proxy" else "returns or positions": (mine, yours)}
        if "realized" in ours and "realized" in theirs:
            pairs["returns"] = (
                ours["realized"],
                theirs["realized"] * (1 if first.position == other.position else -1),
            )
        for what, (mine, yours) in pairs.items():
            if not np.all(np.isclose(mine, yours, 1e-9, 0) | mine.isna() | yours.isna()):
                raise InputError(f"{both} are scored against different data: their {what} differ")


def compare_forecasts(
    backtests: Mapping[Any, Backtest],
    *,
    loss: str = "qlike",
    level: float = 0.01,
    confidence: float = 0.9,
    seed: int = 0,
) -> pd.DataFrame:
    """A row for each backtest of the same days, with the lowest mean `loss` first.

    `dm_statistic` and `dm_p` are the Diebold-Mariano test against the first row. `mcs_p` is the p-value of the model
    confidence set, which allows for the first row having been picked as the best, and `in_set` says whether the row
    is in that set. The backtests' doubts are warned of again, and kept in the table's `attrs["doubts"]`.

    Args:
        loss: "qlike" or "mse", of the variance; "log_score", with its sign changed; "var", the quantile loss; or "es",
            the joint loss of value at risk and expected shortfall.
        level: of those two risks.
        confidence: the chance that the set holds the best model.
    """
    check_choice("loss", loss, LOSSES)
    level, confidence = check_number("level", level, 0, 1), check_number("confidence", confidence, 0, 1)
    _check_comparable(backtests, loss)
    names, horizon = list(backtests), next(iter(backtests.values())).horizon
    losses = np.column_stack([_losses(name, own.forecasts, loss, level) for name, own in backtests.items()])
    doubts = {
        str(name): [d for found in own.doubts.values() for d in found] for name, own in backtests.items()
    }
    is_scored = np.isfinite(losses)
    for name, own in zip(names, is_scored.T, strict=True):
        if not own.any():
            raise InputError(
                f"{name!r} has no {loss!r} loss on any day; see its doubts, or choose another loss"
            )
        if lacking := np.sum(is_scored.any(axis=1) & ~own):
            doubts[str(name)].append(
                f"it has no loss on {lacking:,} days, which are left out for every model"
            )
    losses = losses[is_scored.all(axis=1)]
    if len(losses) < _FEWEST_FORECASTS * horizon:
        raise InputError(
            f"{len(losses)} scored days are too few to rank on; at least {_FEWEST_FORECASTS * horizon} are needed"
        )
    doubts = {name: list(dict.fromkeys(found)) for name, found in doubts.items() if found}
    warn_all(f"{name}: {doubt}" for name, found in doubts.items() for doubt in found)
    best = losses[:, losses.mean(axis=0).argmin()]
    rows = [(own.mean(), (own - best).mean(), *diebold_mariano(own - best, horizon)) for own in losses.T]
    index = pd.Index(names, name="model", tupleize_cols=False)
    table = pd.DataFrame(rows, index, ["loss", "difference", "dm_statistic", "dm_p"])
    table["mcs_p"] = confidence_set_p_values(losses, horizon, np.random.default_rng(check_seed(seed)))
    table = table.assign(in_set=table["mcs_p"] > 1 - confidence).sort_values("loss", kind="stable")
    table.attrs["doubts"] = doubts
    return table
