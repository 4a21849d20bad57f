"""`svjax fit` and `svjax update`."""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import svjax
from svjax.api.results import Fit
from svjax.cli.data import read_data, read_frame, read_many, read_series, read_weights
from svjax.cli.models import build_model, held_portfolio, run_options, value_options
from svjax.cli.output import check_outputs, deliver, provenance, say, table_writers
from svjax.data.appending import append
from svjax.data.labels import Frame
from svjax.data.panel import describe_weights
from svjax.exceptions import InputError
from svjax.results.posterior import format_table
from svjax.runtime.writing import check_writable, locked

if TYPE_CHECKING:
    from svjax.families.factor.fit import FactorFit


_FOR_EACH_FIT = ("save", "plot", "report")


def _tags(names: Iterable[str]) -> dict[str, str]:
    """What each column adds to a file's name: nothing that a path would read, and distinct in any case."""
    tags: dict[str, str] = {}
    for name in names:
        tag = "-" + re.sub(r"[^\w]+", "_", name)[:40]
        while tag.casefold() in map(str.casefold, tags.values()):
            tag += "_"
        tags[name] = tag
    return tags


def _paths(options: argparse.Namespace, tag: str) -> dict[str, Path]:
    given = {name: Path(path) for name in _FOR_EACH_FIT if (path := getattr(options, name))}
    paths = {name: path.with_stem(path.stem + tag) for name, path in given.items()}
    if Path(options.file).expanduser().resolve() in map(check_writable, paths.values()):
        raise InputError("the input and each output must be different files")
    return paths


def _next_days_risk(
    fit: FactorFit, weights: pd.Series | None, holding: dict[str, Any]
) -> tuple[str, pd.Series]:
    """Of a portfolio, by holding; and its weights."""
    ahead, holding = held_portfolio(fit.forecast(1), weights, holding)
    parts = (ahead.position(**holding) if holding else ahead).contributions()
    parts.loc["(total)"] = parts.sum()
    heading = f"the next {fit.data.period.noun}'s risk{' in money' if holding else ''}, by holding"
    text = f"\n{heading}, with {describe_weights(ahead.holdings)}\n{format_table(parts)}"
    return text, ahead.holdings


def run_fit(options: argparse.Namespace) -> None:
    check_outputs(options, options.file, options.weights)
    model = build_model(options)
    holding = value_options(options)
    if holding and not (options.report or model.inputs.has_portfolio):
        raise InputError("--value is for the risks in --report, or for svjax forecast")
    many = not model.inputs.is_panel and (options.all_columns or len(options.column or ()) > 1)
    data = read_many(options) if many else read_data(options, model.inputs)
    weights = read_weights(options, model.inputs, data.get("y"))
    series = data["frame"] if many else {"": data["y"]}
    paths = {name: _paths(options, tag if many else "") for name, tag in _tags(series).items()}
    fitter: Any = svjax.fit_many if many else svjax.fit
    text = result = fitter(model, **data, **run_options(options))
    fits = result if many else {"": result}
    if model.inputs.has_portfolio:
        deliver(
            result, [(paths[""].pop("save", None), result.save)]
        )  # first, lest a failed forecast lose the fit
        text, shares = _next_days_risk(result, weights, holding)
        weights = shares if weights is None else weights
    writers = []
    for kind in _FOR_EACH_FIT:
        for name, fit in fits.items():
            source = f"{Path(options.file).name}: {series[name].attrs.get('source', '')}"
            extra = {"source": source, "weights": weights, **holding} if kind == "report" else {}
            writers.append((paths[name].get(kind), partial(getattr(fit, kind), **extra)))
    table = result.summary() if many else result.summary().rename_axis("parameter")
    facts = {name: provenance(options, fit.y.index, (), weights) for name, fit in fits.items()}
    as_of = [facts[row[0] if many else ""]["as_of"] for row in table.index]
    deliver(text, writers, table_writers(options, table, {**facts[name], "as_of": as_of}))


def _read(options: argparse.Namespace, fit: Fit) -> dict[str, Frame]:
    """What the flags leave unsaid is read as it was for the fit."""
    if options.kind is None and any(basis and basis.last_price for basis in fit.data.bases):
        options.kind = "prices"
    if fit.model.inputs.is_panel and not fit.model.has_risk:
        options.kind = options.kind or "macro"
    if fit.y.ndim == 2:
        options.column = options.column or list(map(str, fit.y.columns))
        return {"y": read_frame(options)}
    x, w = (list(fit.data.extras.get(name, ())) for name in ("x", "w"))
    options.x = options.x or x
    options.after_closure = options.after_closure or "after_closure" in w
    options.w = options.w or [name for name in w if name != "after_closure"]
    if options.column is None and fit.y.name is not None:
        try:
            return read_series(argparse.Namespace(**{**vars(options), "column": [str(fit.y.name)]}))
        except InputError:
            pass  # the series was renamed; the overlap is checked all the same
    return read_series(options)


def _as_demeaned(new: Frame, old: Frame) -> Frame:
    """If the shared days all differ by one number, the fit was of demeaned returns, and the new ones follow suit."""
    if new.empty or not hasattr(old.index, "tz") or getattr(new.index, "tz", 0) != old.index.tz:
        return new
    gaps = (new - old).dropna(how="all")
    if len(gaps) < 2 or not ((gaps.max() - gaps.min() < 1e-9 * old.std()) & (gaps.mean() != 0)).all():
        return new
    say("took the same mean from the new returns as the fit's had lost")
    return new - gaps.mean()


def run_update(options: argparse.Namespace) -> None:
    check_outputs(options, options.file)
    # A second update of the same file waits, and then goes on from the first one's result.
    with locked(options.save) if options.save else nullcontext():
        _update(options)


def _update(options: argparse.Namespace) -> None:

    fit = svjax.load(options.fit)
    data = _read(options, fit)
    old = fit.data
    new = data.pop("y") if any(old.bases) else _as_demeaned(data.pop("y"), old.unmasked)
    joined = append(old, new, fit.zeros_are)
    if (joined.sources < 0).all() and joined.given.index[-1] == old.y.index[-1]:
        say("the file has no new days")
        fit.with_warnings()
    else:
        fit = fit.update(new, **data, draws=options.draws, seed=options.seed, device=options.device)
    deliver(fit if options.save else f"{fit}\nnothing was saved; pass --save", [(options.save, fit.save)])
