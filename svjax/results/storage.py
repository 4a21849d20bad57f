"""A fit as grouped netCDF. docs/storage.md describes the format."""

from __future__ import annotations

import datetime
import hashlib
import io
import json
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from svjax import migrations, priors
from svjax._version import __version__
from svjax.data.labels import Frame, label
from svjax.data.origin import Basis
from svjax.data.series import Data
from svjax.engine.samplers import saved_sampler
from svjax.exceptions import InputError
from svjax.models.base import MODELS, Inputs, Model
from svjax.models.parameters import Parameter
from svjax.results.posterior import Posterior
from svjax.runtime.writing import Plain, check_writable, locked, replacing

FORMAT_VERSION = 3
_SEAL = b"svjax-sha256"
_DIGEST_BYTES = 32
_DRAW_AXES = ("chain", "draw")


def _groups(fit: Posterior) -> dict[str, xr.Dataset]:
    y = fit.data.y
    chains, draws = fit.shape
    run = {"chain": np.arange(chains), "draw": np.arange(draws)}
    # This coordinate is for other readers of the file; `load` takes the index from the description.
    dated = isinstance(y.index, pd.DatetimeIndex)
    time = {"time": y.index.tz_localize(None).to_numpy() if dated else np.arange(len(y))}
    posterior = xr.Dataset(coords=run)
    for parameter in fit.model.free_parameters(fit.data):
        elements = {} if parameter.labels is None else {f"{parameter.name}_element": list(parameter.labels)}
        if parameter.columns:
            elements[f"{parameter.name}_column"] = list(parameter.columns)
        posterior[parameter.name] = xr.DataArray(
            fit.draws[parameter.name], {**run, **elements}, (*run, *elements)
        )
    for name in fit.draws.keys() - fit.parameter_draws.keys():
        more = [f"{name}_axis_{axis}" for axis in range(fit.draws[name].ndim - 2)]
        posterior[name] = xr.DataArray(fit.draws[name], run, (*run, *more))
    axes = ("time", "series")[: y.ndim]
    is_panel = fit.model.inputs.is_panel
    if fit.paths is not None and not is_panel:
        posterior["h"] = xr.DataArray(
            fit.paths, {**run, **time}, (*run, "time", "volatility")[: fit.paths.ndim]
        )
    extras = {
        name: (("time", f"{name}_column")[: v.ndim], v.to_numpy()) for name, v in fit.data.extras.items()
    }
    daily: dict[str, Any] = {name: ("time", column.to_numpy()) for name, column in fit.daily.items()}
    if is_panel:
        daily["h"] = ("path_chain", "path_draw", "log_variance", "time"), fit.paths
    ends = {} if fit.last_state is None else {"state": (("chain", "kept_draw", "element"), fit.last_state)}
    return {
        "posterior": posterior,
        "sample_stats": xr.Dataset({name: (_DRAW_AXES, v) for name, v in fit.sample_stats.items()}, run),
        "observed_data": xr.Dataset({"y": (axes, y.to_numpy())}, time),
        "constant_data": xr.Dataset(extras, time),
        "given_data": xr.Dataset(
            {} if fit.data.given is None else {"y": (axes, fit.data.given.to_numpy())}, time
        ),
        "last_day": xr.Dataset(ends),
        "daily": xr.Dataset(daily, time),
    }


def arviz_groups(fit: Posterior) -> dict[str, xr.Dataset]:
    return {
        name: group for name, group in _groups(fit).items() if name not in ("daily", "last_day", "given_data")
    }


def as_arviz(groups: Mapping[str, Any]) -> Any:
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
    return (
        arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
    )


def _checksum(description: str, groups: Mapping[str, xr.Dataset | xr.DataTree]) -> str:
    """Of the contents, so that it survives a copy by another netCDF program."""
    digest = hashlib.sha256(description.encode())
    for group in sorted(groups):
        for name, variable in sorted(groups[group].data_vars.items()):
            values = np.asarray(variable, "<f8")
            digest.update(f"{group}/{name}{values.shape}".encode())
            digest.update(np.where(np.isnan(values), np.nan, values).tobytes())
    return digest.hexdigest()


def _sealed(tree: xr.DataTree) -> Iterator[bytes]:
    """HDF5 ignores what follows its own bytes. A hash there keeps a damaged file from reaching its parser.

    It is built in memory, since HDF5 ends the process if a write of its own fails.
    """
    tree.to_netcdf(buffer := io.BytesIO(), engine="h5netcdf")
    yield buffer.getvalue()
    yield _SEAL + hashlib.sha256(buffer.getbuffer()).digest()


def _check_seal(path: Path) -> None:
    content = memoryview(path.read_bytes())
    body = content[: -len(_SEAL) - _DIGEST_BYTES]
    seal = bytes(content[-len(_SEAL) - _DIGEST_BYTES :])
    if seal.startswith(_SEAL) and seal.removeprefix(_SEAL) != hashlib.sha256(body).digest():
        raise ValueError("its checksum does not match")


def _check_no_day_is_lost(fit: Posterior, path: Path) -> None:
    """Where a fit goes back to the file that it came from, another update may have been there since."""
    if fit.loaded_from != path:
        return
    try:
        saved = read(path).data
    except InputError:
        return
    if (lost := np.flatnonzero(~saved.y.index.isin(fit.data.y.index))).size:
        raise InputError(
            f"{path} has changed since this fit was loaded from it, and has {label(saved.y.index, lost[-1])}, which "
            "this fit lacks. It is left as it is; load it again and update that, or save to another file"
        )


def save(fit: Posterior, path: str | PathLike[str]) -> None:
    description = {
        "model": fit.model.to_plain(),
        "sampler": {"name": fit.sampler.name, "options": fit.sampler.options()},
        "seed": fit.seed,
        "warmup": fit.warmup,
        "timings": fit.timings,
        "thin": fit.thin,
        "zeros": fit.zeros_are,
        "superchains": fit.superchains,
        "device": fit.device,
        "columns": {name: list(v.columns) for name, v in fit.data.extras.items() if v.ndim == 2},
        "index": encode(fit.data.y.index),
        "doubts": {
            "values": fit.data.value_doubts,
            "history": fit.data.history_doubts,
            "run": fit.run_doubts,
        },
        "file": fit.data.file,
        "percent": fit.data.percent,
        "signatures": fit.data.code_fingerprint,
        "bases": fit.data.bases,
        "centres_regressions": fit.data.centres_regressions,
    }
    if isinstance(fit.model, SavedModel) or "." in fit.model.saved_name():
        description["outline"] = outline_of(fit.model, fit.data)
    if fit.model.inputs.is_panel:
        description |= {
            "series": encode(fit.data.y.columns),
            "path_thin": fit.path_thin,
            "padded": fit.padded,
        }
    elif fit.data.y.ndim == 2:
        description["series"] = encode(fit.data.y.columns)
    else:
        description["name"] = plain_label(fit.data.y.name)
    text = json.dumps(description, default=plain_label)
    groups = _groups(fit)
    attributes = {
        "format": "svjax-fit",
        "format_version": FORMAT_VERSION,
        "svjax_version": __version__,
        "description": text,
        "checksum": _checksum(text, groups),
    }
    with locked(path):
        _check_no_day_is_lost(fit, check_writable(path))
        with replacing(path) as scratch, scratch.open("wb") as file:
            file.writelines(_sealed(xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})))


def _rebuild(tree: xr.DataTree) -> Posterior:
    description = migrations.upgraded_fit(json.loads(tree.attrs["description"]))
    index = decode(description["index"])

    def arrays(group: str) -> dict[str, np.ndarray]:
        return {str(name): variable.to_numpy() for name, variable in tree[group].data_vars.items()}

    extras: dict[str, Any] = {
        name: pd.DataFrame(v, index, description["columns"][name]) if v.ndim == 2 else pd.Series(v, index)
        for name, v in arrays("constant_data").items()
    }
    is_panel = "path_thin" in description
    daily = arrays("daily")

    def labelled(values: np.ndarray) -> Frame:
        if "series" in description:
            return pd.DataFrame(values, index, decode(description["series"]))
        return pd.Series(values, index, name=restored_label(description["name"]))

    doubts = description["doubts"]
    given = arrays("given_data").get("y") if "given_data" in tree else None
    data = Data(
        labelled(arrays("observed_data")["y"]),
        **extras,
        given=None if given is None else labelled(given),
        value_doubts=tuple(doubts["values"] or ()),
        history_doubts=tuple(doubts["history"]),
        file=description["file"],
        percent=description["percent"],
        bases=tuple(basis and Basis(*basis) for basis in description["bases"]),
        code_fingerprint=tuple(description["signatures"]),
        centres_regressions=description["centres_regressions"],
    )
    model = saved_model(description["model"], description.get("outline"), data)
    if doubts["values"] is None:
        data = migrations.with_value_doubts(model, data)
    posterior = arrays("posterior")
    paths = daily.pop("h") if is_panel else posterior.pop("h", None)
    return Posterior(
        path_thin=description.get("path_thin", 1),
        padded=description.get("padded"),
        model=model,
        data=data,
        sampler=saved_sampler(**description["sampler"]),
        seed=description["seed"],
        warmup=description["warmup"],
        draws={parameter.name: posterior[parameter.name] for parameter in model.free_parameters(data)}
        | posterior,
        sample_stats=arrays("sample_stats"),
        daily=pd.DataFrame(daily, index),
        paths=paths,
        timings=description["timings"],
        last_state=arrays("last_day").get("state"),
        thin=description["thin"],
        zeros_are=description["zeros"],
        superchains=description["superchains"],
        device=description["device"],
        run_doubts=tuple(doubts["run"]),
    )


def read(path: str | PathLike[str]) -> Posterior:
    source = Path(path).expanduser()
    if not source.is_file():
        raise InputError(f"cannot load {path}: there is no such file")
    try:
        _check_seal(source)
        with xr.open_datatree(source, engine="h5netcdf", decode_times=False, phony_dims="sort") as tree:
            if tree.attrs.get("format") != "svjax-fit":
                raise InputError(f"{path} is a netCDF file, but not a fit saved by svjax")
            if (version := tree.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this svjax reads up to {FORMAT_VERSION}; upgrade svjax"
                )
            is_checked = version != 1 or "checksum" in tree.attrs
            if is_checked and tree.attrs["checksum"] != _checksum(tree.attrs["description"], tree.children):
                raise ValueError("its checksum does not match")
            return replace(_rebuild(tree), loaded_from=source.resolve())
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot load {path}: it is damaged, or not a fit saved by svjax ({error})"
        ) from error


# A pandas index as JSON-ready values, and back, so that a saved fit keeps its dates as they were.


def plain_label(value: object) -> object:
    """A name or label that JSON can hold: text, a number, or a list for a tuple."""
    if isinstance(value, tuple):
        return [plain_label(part) for part in value]
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if value is None or isinstance(value, str | int | float) else str(value)


def restored_label(value: object) -> object:
    return tuple(restored_label(part) for part in value) if isinstance(value, list) else value


def encode(index: pd.Index) -> Plain:
    plain: dict[str, Any]
    if isinstance(index, pd.MultiIndex):
        plain = {
            "kind": "levels",
            "values": [encode(index.get_level_values(i)) for i in range(index.nlevels)],
        }
    elif isinstance(index, pd.RangeIndex):
        plain = {"kind": "range", "values": [index.start, index.stop, index.step]}
    elif isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else str(index.tz).removeprefix("tzfile('").removesuffix("')")
        zone = "dateutil/" + zone if zone and "tzfile" in str(index.tz) else zone
        plain = {"kind": "times", "values": index.asi8.tolist(), "unit": index.unit, "zone": zone}
        plain["frequency"] = index.freqstr
    elif isinstance(index, pd.PeriodIndex):
        plain = {"kind": "periods", "values": index.asi8.tolist(), "frequency": index.freqstr}
    elif isinstance(index, pd.TimedeltaIndex):
        plain = {"kind": "durations", "values": index.asi8.tolist(), "unit": index.unit}
    elif index.inferred_type == "date":
        plain = {"kind": "dates", "values": [day.isoformat() for day in index]}
    else:
        plain = {"kind": "labels", "values": [plain_label(value) for value in index]}
    return {**plain, "name": plain_label(index.name)}


def _times(plain: Plain) -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(np.array(plain["values"], f"datetime64[{plain['unit']}]"))
    try:
        if plain["zone"]:
            index = index.tz_localize("UTC")
            index = index.tz_convert(plain["zone"])
        return pd.DatetimeIndex(index, freq=plain["frequency"])
    except (KeyError, ValueError):
        # A custom calendar or time zone cannot be rebuilt from its name. The instants are still right.
        return index


def decode(plain: Plain) -> pd.Index:
    values = plain["values"]
    match plain["kind"]:
        case "levels":
            return pd.MultiIndex.from_arrays([decode(level) for level in values])
        case "range":
            index = pd.RangeIndex(*values)
        case "times":
            index = _times(plain)
        case "periods":
            index = pd.PeriodIndex.from_ordinals(values, freq=plain["frequency"])
        case "durations":
            index = pd.TimedeltaIndex(np.array(values, f"timedelta64[{plain['unit']}]"))
        case "dates":
            index = pd.Index([datetime.date.fromisoformat(day) for day in values])
        case _:
            index = pd.Index([restored_label(value) for value in values], tupleize_cols=False)
    index.name = restored_label(plain["name"])
    return index


# What a saved fit keeps of a user's own model, so that it opens without the class.

_FACTS = ("name", "low", "high", "labels", "columns", "prior_scale", "prior_loc", "lag_sign", "is_identified")


def outline_of(model: Model, data: Data) -> Plain:
    """In JSON's own types, so that two can be compared."""
    if isinstance(model, SavedModel):
        return dict(model.outline)
    parameters = [
        {"prior": priors.to_plain(p.prior), **{fact: getattr(p, fact) for fact in _FACTS}}
        for p in model.free_parameters(data)
    ]
    outline = {
        "class": model.saved_name(),
        "text": repr(model),
        "kind": model.inputs.kind,
        "least_series": model.inputs.least_series,
        "parameters": parameters,
        "volatilities": model.volatility_names,
        "states": model.state_names(data),
    }
    return json.loads(json.dumps(outline, default=lambda array: array.tolist()))


def _parameter(plain: Plain) -> Parameter:
    axes = {name: plain[name] and tuple(plain[name]) for name in ("labels", "columns")}
    arrays = {name: np.asarray(plain[name]) for name in ("prior_scale", "prior_loc")}
    return Parameter(**{**plain, **axes, **arrays, "prior": priors.from_plain(plain["prior"]), "start": 0.0})


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SavedModel(Model):
    """It names the draws and gives their priors, but has no equations."""

    plain: Mapping[str, Any]
    outline: Mapping[str, Any]

    def declare(self, data: Data | None) -> list[Parameter]:
        return [_parameter(plain) for plain in self.outline["parameters"]]

    @property
    def process(self) -> NoReturn:
        raise InputError(
            f"a saved fit holds no code, and this needs that of {self}; load it with svjax.load(path, model=...)"
        )

    @property
    def inputs(self) -> Inputs:
        return Inputs(self.outline["kind"], least_series=self.outline["least_series"])

    @property
    def volatility_names(self) -> tuple[Hashable, ...]:
        return tuple(self.outline["volatilities"])

    def state_names(self, data: Data) -> tuple[str, ...]:
        return tuple(self.outline["states"])

    def to_plain(self) -> Plain:
        return dict(self.plain)

    def __reduce__(self) -> tuple[object, ...]:
        return partial(SavedModel, plain=self.plain, outline=self.outline), ()

    def __repr__(self) -> str:
        return self.outline["text"]


def _public_class(name: str) -> type[Model]:
    """A model is known once it is defined, which its public name sees to."""
    if not hasattr(import_module("svjax"), name):
        import_module("svjax.statespace")
    return MODELS[name]


def saved_model(plain: Plain, outline: Plain | None, data: Data) -> Model:
    """A user's model has an `outline`. Its class serves only if it is defined, and still declares the same."""
    if outline is None:
        return _public_class(plain["class"]).from_plain(plain)
    with suppress(KeyError, TypeError, InputError):
        model = MODELS[outline["class"]].from_plain(plain)
        if outline_of(model, data) == outline:
            return model
    return SavedModel(plain=plain, outline=outline)
