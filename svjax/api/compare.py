"""Ranking models: `svjax.compare` by their evidence, and `svjax.compare_forecasts` by their backtests."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import reduce
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from svjax.api.results import Fit, PanelFit
from svjax.data.labels import Name, as_dates, label
from svjax.data.series import to_floats
from svjax.evidence.marginal import deviance_criterion, log_marginal_likelihood
from svjax.exceptions import InputError, check_choice, check_flag, check_number, check_seed, listed, warn_all
from svjax.forecast.scored import Backtest
from svjax.likelihood.evaluate import has_paths
from svjax.runtime.devices import Device, working_on

_PARTICLES = 1000
# Jeffreys' grades, each from this log10 Bayes factor up.
_GRADES = {
    0.0: "barely worth a mention",
    0.5: "substantial",
    1.0: "strong",
    1.5: "very strong",
    2.0: "decisive",
}


def _explained(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """What the fit's likelihood is a density of, in the form in which it is read."""
    series = fit.model.series(fit.data, fit.data.days)
    return fit.data.y.to_numpy(), np.zeros(0) if series.measured is None else np.asarray(series.measured)


def _check_comparable(fits: Mapping[Name, Fit]) -> None:
    for name, fit in fits.items():
        if isinstance(fit, PanelFit):
            raise InputError(f"{name!r} is a model of several series, and another fit is not")
        if not isinstance(fit, Fit):
            raise InputError(f"{name!r} is not a Fit from svjax.fit, but a {type(fit).__name__}")
        if fit.model.inputs.is_conditional:
            raise InputError(
                f"{name!r} is no SV, GARCH, UCSV or Custom model; a diffuse or conditional likelihood gives no "
                "Bayes factor"
            )
    (first_name, first), *others = fits.items()
    for name, fit in others:
        for what, ours, theirs in zip(
            ("returns", "second measurements"), _explained(first), _explained(fit), strict=True
        ):
            if ours.shape != theirs.shape or not np.allclose(
                ours, theirs, rtol=1e-12, atol=0, equal_nan=True
            ):
                raise InputError(
                    f"{first_name!r} and {name!r} were fitted to different data: their {what} differ"
                )


def _by_evidence(fits: Mapping[Name, Fit], dic: bool, seed: int) -> pd.DataFrame:
    _check_comparable(fits)
    rows = [log_marginal_likelihood(fit, "bridge", None, _PARTICLES, seed) for fit in fits.values()]
    table = pd.DataFrame(rows)
    table.columns = ["log_marginal_likelihood", "std_error"]
    logs = table["log_marginal_likelihood"]
    table["log_bayes_factor"] = logs.max() - logs
    grades = np.searchsorted(list(_GRADES), table["log_bayes_factor"] / np.log(10))
    table["evidence_against"] = np.array(["", *_GRADES.values()])[grades]
    table["probability"] = special.softmax(logs.to_numpy())
    if dic:
        table[["dic", "dic_std_error"]] = [
            (np.nan, np.nan) if has_paths(fit.model) else deviance_criterion(fit, None, _PARTICLES, seed)[:2]
            for fit in fits.values()
        ]
    return table


def left_out_scores(logs: np.ndarray) -> np.ndarray:
    """From (row, draw) log densities: each row's, under the posterior without it.

    That is by importance sampling, with the weights cut as in Ionides (2008).
    """
    most = special.logsumexp(-logs, axis=1, keepdims=True) - np.log(logs.shape[1]) / 2
    return special.logsumexp(logs + special.log_softmax(np.minimum(-logs, most), axis=1), axis=1)


def _by_left_out_rows(fits: Mapping[Name, PanelFit], seed: int) -> pd.DataFrame:
    densities = [fit.fitted_log_densities(check_seed(seed)) for fit in fits.values()]
    rows = reduce(pd.Index.intersection, (table.index for table in densities))
    tables = {name: fit.y.loc[rows].rename(columns=str).sort_index(axis=1) for name, fit in fits.items()}
    (first_name, first), *others = tables.items()
    for name, table in others:
        if len(rows) < _FEWEST_FORECASTS or not table.equals(first):
            raise InputError(f"{first_name!r} and {name!r} were fitted to different data")
    scores = np.array([left_out_scores(table.loc[rows].to_numpy()) for table in densities])
    gaps = scores[scores.sum(axis=1).argmax()] - scores
    spreads = np.sqrt(len(rows)) * gaps.std(axis=1, ddof=1)
    return pd.DataFrame(
        {
            "log_score": scores.sum(axis=1),
            "difference": gaps.sum(axis=1),
            "std_error": spreads,
            "rows": len(rows),
        }
    )


def compare(
    fits: Mapping[Name, Fit], *, dic: bool = True, seed: int = 0, device: Device = "auto"
) -> pd.DataFrame:
    """A row for each fit of the same data, the best first.

    `log_bayes_factor` is the best model's against the row's, and `evidence_against` grades it on Jeffreys'
    scale. `probability` takes the models as equally likely beforehand. `dic=False` skips the slower criterion.
    The fits' doubts are warned of again, and kept in the table's `attrs["doubts"]`.

    VARs are ranked by their leave-one-out `log_score`, on the `rows` that all of them explain. `std_error` is then
    that of the `difference` from the best.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError('compare takes a dict of fits by name, such as {"sv": a, "asv": b}')
    check_flag("dic", dic)
    panels = {name: fit for name, fit in fits.items() if isinstance(fit, PanelFit)}
    with working_on(device):
        table = _by_left_out_rows(panels, seed) if len(panels) == len(fits) else _by_evidence(fits, dic, seed)
    table.index = pd.Index(list(fits), name="model", tupleize_cols=False)
    table = table.sort_values(table.columns[0], ascending=False)
    doubts = {name: fit.doubts() for name, fit in fits.items()}
    warn_all(f"{name}: {doubt}" for name, found in doubts.items() for doubt in found)
    table.attrs["doubts"] = {str(name): found for name, found in doubts.items() if found}
    return table


LOSSES = ("qlike", "mse", "log_score", "joint_log_score", "var", "es")
_FEWEST_FORECASTS = 10  # that do not overlap


def _target(name: Hashable, table: pd.DataFrame, loss: str) -> pd.Series:
    """What the loss measures the forecasts against."""
    if loss.endswith("log_score") and not (several := table.filter(regex=r"^realized\[")).empty:
        return several.sort_index(axis=1).stack().rename("realized")
    column = "proxy" if loss in ("qlike", "mse") and "proxy" in table else "realized"
    if column not in table and "joint_log_score" in table:
        raise InputError(
            f"{name!r} forecasts several series; give loss='log_score', or choose one with series="
        )
    if column not in table:
        raise InputError(
            f"{name!r} forecasts a variance and no return, so it has no {loss!r} loss; use 'qlike' or 'mse'"
        )
    return table[column]


def _of_one_series(name: Hashable, result: Backtest, series: Hashable) -> Backtest:
    if f"realized[{series}]" not in result.forecasts:
        raise InputError(
            f"{name!r} has no forecasts of a series {series!r}; series= is for backtests of a VAR"
        )
    columns = {
        what: result.forecasts[f"{what}[{series}]"] for what in ("realized", "mean", "variance", "log_score")
    }
    return replace(result, forecasts=_with_qlike(pd.DataFrame(columns)))


def _with_qlike(table: pd.DataFrame) -> pd.DataFrame:
    squares = table["proxy"] if "proxy" in table else (table["realized"] - table["mean"]) ** 2
    return table.assign(qlike=np.log(table["variance"]) + squares / table["variance"])


def _as_backtest(name: Hashable, table: pd.DataFrame, like: Backtest, loss: str, level: float) -> Backtest:
    """A user's own forecasts, on the days of a backtest and against its outcomes."""
    risks = [f"var_{level:g}", f"es_{level:g}"]
    needed = {"qlike": ["variance"], "mse": ["variance"], "var": risks[:1], "es": risks}.get(loss, [loss])
    if "volatility" in table and "variance" not in table:
        table = table.assign(variance=table["volatility"] ** 2)
    if lacking := [column for column in needed if column not in table]:
        raise InputError(f"{name!r} needs the column {listed(lacking)} for the {loss!r} loss")
    days = like.forecasts.index
    dates = as_dates(table.index)
    if dates is not None and (theirs := as_dates(days)) is not None:
        table = table.set_axis(dates.tz_localize(None))
        days = theirs.tz_localize(None)
    if table.index.has_duplicates or not days.isin(table.index).all():
        raise InputError(
            f"{name!r} must have one row for each day from {label(days, 0)} to {label(days, -1)}, labelled by the "
            "day that it forecasts"
        )
    kept = table.loc[
        days, [column for column in dict.fromkeys([*needed, "mean", "realized"]) if column in table]
    ]
    forecasts = pd.DataFrame(to_floats(kept, f"{name!r}"), like.forecasts.index, kept.columns)
    if not loss.endswith("log_score") and forecasts[needed].median().min() <= 0:
        raise InputError(
            f"{name!r} must give {listed(needed)} as positive numbers; a value at risk is a loss"
        )
    shared = like.forecasts.filter(regex="^(realized|proxy)")
    forecasts = forecasts.join(shared.drop(columns=forecasts.columns, errors="ignore")).assign(
        mean=forecasts.get("mean", 0.0)
    )
    return replace(
        like, forecasts=_with_qlike(forecasts) if "variance" in forecasts else forecasts, window_doubts={}
    )


def _losses(name: Hashable, table: pd.DataFrame, loss: str, level: float) -> pd.Series:
    if loss == "joint_log_score" and loss not in table:
        raise InputError(f"{name!r} forecasts no panel, so it has no {loss!r}")
    if loss in ("qlike", "log_score", "joint_log_score"):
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
    at_risk = table[f"var_{level:g}"]
    excess = (-table["realized"] - at_risk).clip(lower=0)
    if loss == "var":
        return excess + level * (table["realized"] + at_risk)
    shortfall = table[f"es_{level:g}"].where(lambda es: es > 0)
    return (excess / level + at_risk) / shortfall + np.log(shortfall) - 1


def _as_backtests(
    backtests: Mapping[Name, Backtest | pd.DataFrame], loss: str, level: float, series: Hashable
) -> dict[Name, Backtest]:
    if not isinstance(backtests, Mapping) or len(backtests) < 2:
        raise InputError(
            'compare_forecasts takes a dict of two or more backtests by name, such as {"sv": a, "gjr": b}'
        )
    for name, result in backtests.items():
        if not isinstance(result, Backtest | pd.DataFrame):
            raise InputError(f"{name!r} is not the result of svjax.backtest, but a {type(result).__name__}")
    ours = {
        name: result if series is None else _of_one_series(name, result, series)
        for name, result in backtests.items()
        if isinstance(result, Backtest)
    }
    if not ours:
        raise InputError(
            "at least one must be the result of svjax.backtest, which gives the days and the outcomes"
        )
    like = next(iter(ours.values()))
    return {
        name: ours.get(name) or _as_backtest(name, given, like, loss, level)
        for name, given in backtests.items()
    }


def _check_same_days(backtests: Mapping[Name, Backtest], loss: str) -> None:
    for (first_name, first), (name, other) in combinations(backtests.items(), 2):
        both = f"{first_name!r} and {name!r}"
        ours = first.forecasts
        theirs = other.forecasts
        if other.horizon != first.horizon:
            raise InputError(f"{both} have different horizons, {first.horizon} and {other.horizon}")
        if not ours.index.equals(theirs.index):
            spans = (f"{len(t):,} from {label(t.index, 0)} to {label(t.index, -1)}" for t in (ours, theirs))
            raise InputError(
                f"{both} forecast different days: {', and '.join(spans)}. Give them the same data and start"
            )
        mine = _target(first_name, ours, loss)
        yours = _target(name, theirs, loss)
        if mine.name != yours.name:
            raise InputError(f"only one of {both} has a proxy; give both the same")
        pairs = {"proxies" if mine.name == "proxy" else "returns or positions": (mine, yours)}
        if "realized" in ours and "realized" in theirs:
            pairs["returns"] = (
                ours["realized"],
                theirs["realized"] * (1 if first.position == other.position else -1),
            )
        for what, (mine, yours) in pairs.items():
            if not mine.index.equals(yours.index) or not np.all(
                np.isclose(mine, yours, 1e-9, 0) | mine.isna() | yours.isna()
            ):
                raise InputError(f"{both} are scored against different data: their {what} differ")


def compare_forecasts(
    backtests: Mapping[Name, Backtest | pd.DataFrame],
    *,
    loss: str | None = None,
    series: Hashable = None,
    level: float = 0.01,
    confidence: float = 0.9,
    seed: int = 0,
) -> pd.DataFrame:
    """A row for each backtest of the same days, with the lowest mean `loss` first.

    `dm_statistic` and `dm_p` are the Diebold-Mariano test against the first row. `mcs_p` is the p-value of the model
    confidence set, which allows for the first row having been picked as the best, and `in_set` says whether the row
    is in that set. The backtests' doubts are warned of again, and kept in the table's `attrs["doubts"]`.

    Args:
        backtests: by name. One may be a DataFrame of your own forecasts, with a row for each day and the columns
            that the loss needs: `variance`, `log_score`, or such as `var_0.01` and `es_0.01`.
        series: for backtests of a VAR, the one series to rank on. By default they are ranked on all together.
        loss: "qlike", which is the default for returns, or "mse", of the variance; "log_score", which is the default
            for a VAR, or a panel's "joint_log_score", each with its sign changed; "var", the quantile loss; or "es",
            the joint loss of value at risk and expected shortfall.
        level: of those two risks.
        confidence: the chance that the set holds the best model.
    """
    if loss is None:
        tables = (
            [result.forecasts for result in backtests.values() if isinstance(result, Backtest)]
            if isinstance(backtests, Mapping)
            else []
        )
        loss = "log_score" if tables and "variance" not in tables[0] else "qlike"
    check_choice("loss", loss, LOSSES)
    level = check_number("level", level, 0, 1)
    confidence = check_number("confidence", confidence, 0, 1)
    _check_same_days(each := _as_backtests(backtests, loss, level, series), loss)
    names = list(each)
    horizon = next(iter(each.values())).horizon
    losses = np.column_stack([_losses(name, result.forecasts, loss, level) for name, result in each.items()])
    doubts = {str(name): result.doubts() for name, result in each.items()}
    is_scored = np.isfinite(losses)
    for name, has_loss in zip(names, is_scored.T, strict=True):
        if not has_loss.any():
            raise InputError(
                f"{name!r} has no {loss!r} loss on any day; see its doubts, or choose another loss"
            )
        if lacking := np.sum(is_scored.any(axis=1) & ~has_loss):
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
    rows = [
        (daily.mean(), (daily - best).mean(), *diebold_mariano(daily - best, horizon)) for daily in losses.T
    ]
    index = pd.Index(names, name="model", tupleize_cols=False)
    table = pd.DataFrame(rows, index, ["loss", "difference", "dm_statistic", "dm_p"])
    table["mcs_p"] = confidence_set_p_values(losses, horizon, np.random.default_rng(check_seed(seed)))
    table = table.assign(in_set=table["mcs_p"] > 1 - confidence).sort_values("loss", kind="stable")
    table.attrs["doubts"] = doubts
    return table


# Whether one series of losses is really lower than another.

_RESAMPLES = 5000


def diebold_mariano(differences: np.ndarray, horizon: int) -> tuple[float, float]:
    """The statistic for a mean of zero, and its two-sided p-value.

    The long-run variance comes from the slowest cosine waves (Lazarus, Lewis, Stock and Watson, 2018), so the statistic
    has a t law. Overlapping forecasts leave fewer waves that are slow enough.
    """
    count = len(differences)
    if not np.ptp(differences):
        return (
            (math.nan, math.nan) if not differences.any() else (math.copysign(math.inf, differences[0]), 0.0)
        )
    waves = max(int(min(0.4 * count ** (2 / 3), count / (2 * horizon))), 1)
    cosines = np.cos(np.pi * np.outer(np.arange(1, waves + 1), np.arange(count) + 0.5) / count)
    statistic = differences.sum() / math.sqrt(2 * np.mean((cosines @ differences) ** 2))
    return statistic, 2 * special.stdtr(waves, -abs(statistic))


def _resampled_means(losses: np.ndarray, block: float, generator: np.random.Generator) -> np.ndarray:
    """By the stationary bootstrap of Politis and Romano (1994)."""
    count = len(losses)
    places = np.zeros(_RESAMPLES, int)
    totals = np.zeros((_RESAMPLES, losses.shape[1]))
    for day in range(count):
        starts_afresh = (generator.random(_RESAMPLES) < 1 / block) | (day == 0)
        places = np.where(starts_afresh, generator.integers(count, size=_RESAMPLES), (places + 1) % count)
        totals += losses[places]
    return totals / count


def confidence_set_p_values(losses: np.ndarray, horizon: int, generator: np.random.Generator) -> np.ndarray:
    """Of the model confidence set, by the range statistic (Hansen, Lunde and Nason, 2011). `losses` is (day, model)."""
    means = losses.mean(axis=0)
    # Blocks as long as the square root of the days would lose the best model nearly twice as often as stated.
    noise = _resampled_means(losses - means, max(round(len(losses) ** (1 / 3)), 2 * horizon), generator)
    noise = noise[:, :, None] - noise[:, None, :]
    sds = np.maximum(np.sqrt(np.mean(noise**2, axis=0)), 1e-12 * np.abs(losses).max() + 1e-300)
    gaps = (means[:, None] - means) / sds
    noise = noise / sds
    left = list(range(len(means)))
    p_values = np.ones(len(means))
    largest = 0.0
    while len(left) > 1:
        among = gaps[np.ix_(left, left)]
        largest = max(largest, np.mean(noise[:, left][:, :, left].max(axis=(1, 2)) >= among.max()))
        p_values[left.pop(int(among.max(axis=1).argmax()))] = largest
    return p_values
