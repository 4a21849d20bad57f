"""`svjax update`."""

import argparse
from contextlib import nullcontext
from typing import Any

import svjax
from svjax.cli import flags, output
from svjax.cli.data import read_data, read_frame
from svjax.exceptions import InputError
from svjax.runtime.writing import locked


def register(commands: Any) -> None:
    summary = "bring a saved fit up to date with a refreshed file"
    parser = commands.add_parser("update", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("fit", metavar="FIT", help="a saved fit")
    flags.add_data_flags(parser, "the file of prices or returns, whole or just its latest days", fresh=False)
    group = parser.add_argument_group("run")
    group.add_argument("--draws", type=int, help="draws kept from each chain; by default, enough")
    group.add_argument("--seed", type=int, help="by default, the fit's")
    group = parser.add_argument_group("output")
    group.add_argument("--save", metavar="FILE", help="write the new fit; it may replace FIT")
    parser.set_defaults(run=run)


def _read(options: argparse.Namespace, fit: Any) -> dict[str, Any]:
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
            return read_data(argparse.Namespace(**{**vars(options), "column": [str(fit.y.name)]}))
        except InputError:
            pass  # the series was renamed; the overlap is checked all the same
    return read_data(options)


def _as_demeaned(new: Any, old: Any) -> Any:
    """If the shared days all differ by one number, the fit was of demeaned returns, and the new ones follow suit."""
    if new.empty or not hasattr(old.index, "tz") or getattr(new.index, "tz", 0) != old.index.tz:
        return new
    gaps = (new - old).dropna(how="all")
    if len(gaps) < 2 or not ((gaps.max() - gaps.min() < 1e-9 * old.std()) & (gaps.mean() != 0)).all():
        return new
    output.say("took the same mean from the new returns as the fit's had lost")
    return new - gaps.mean()


def run(options: argparse.Namespace) -> None:
    output.check_outputs(options, options.file)
    # A second update of the same file waits, and then goes on from the first one's result.
    with locked(options.save) if options.save else nullcontext():
        _update(options)


def _update(options: argparse.Namespace) -> None:
    from svjax.data.appending import append

    fit = svjax.load(options.fit)
    data = _read(options, fit)
    old = fit.data
    new = data.pop("y") if any(old.bases) else _as_demeaned(data.pop("y"), old.unmasked)
    joined = append(old, new, fit.zeros_are)
    if (joined.sources < 0).all() and joined.given.index[-1] == old.y.index[-1]:
        output.say("the file has no new days")
        fit.with_warnings()
    else:
        fit = fit.update(new, **data, draws=options.draws, seed=options.seed, device=options.device)
    output.deliver(
        f"{fit}" + "\nnothing was saved; pass --save" * (not options.save), [(options.save, fit.save)]
    )
