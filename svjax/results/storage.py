"""A fit as grouped netCDF. docs/storage.md describes the format."""

import json
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from svjax._version import __version__
from svjax.data.series import Data
from svjax.exceptions import InputError
from svjax.inference.choice import SAMPLERS
from svjax.models.registry import MODELS
from svjax.results import index_codec
from svjax.results.fit import Fit
from svjax.results.writing import replacing

FORMAT_VERSION = 1
_DRAW_AXES = ("chain", "draw")


def _groups(fit: Fit) -> dict[str, xr.Dataset]:
    y = fit.data.y
    chains, draws = fit.shape
    run = {"chain": np.arange(chains), "draw": np.arange(draws)}
    # This coordinate is for other readers of the file; `load` takes the index from the description.
    dated = isinstance(y.index, pd.DatetimeIndex)
    time = {"time": y.index.tz_localize(None).to_numpy() if dated else np.arange(len(y))}
    posterior = xr.Dataset(coords=run)
    for parameter in fit.model.free_parameters(fit.data):
        elements = {} if parameter.labels is None else {f"{parameter.name}_element": list(parameter.labels)}
        posterior[parameter.name] = xr.DataArray(
            fit.draws[parameter.name], {**run, **elements}, (*run, *elements)
        )
    if fit.paths is not None:
        posterior["h"] = xr.DataArray(fit.paths, {**run, **time}, (*run, "time"))
    extras = {
        name: (("time", f"{name}_column")[: v.ndim], v.to_numpy()) for name, v in fit.data.extras.items()
    }
    ends = {} if fit.ends is None else {"state": (("chain", "kept_draw", "element"), fit.ends)}
    return {
        "posterior": posterior,
        "sample_stats": xr.Dataset({name: (_DRAW_AXES, v) for name, v in fit.sample_stats.items()}, run),
        "observed_data": xr.Dataset({"y": ("time", y.to_numpy())}, time),
        "constant_data": xr.Dataset(extras, time),
        "last_day": xr.Dataset(ends),
        "daily": xr.Dataset({name: ("time", column.to_numpy()) for name, column in fit.daily.items()}, time),
    }


def to_arviz(fit: Fit) -> Any:
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
    groups: dict[str, Any] = _groups(fit)
    del groups["daily"], groups["last_day"]
    return (
        arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
    )


def save(fit: Fit, path: str | PathLike[str]) -> None:
    description = {
        "model": fit.model.to_plain(),
        "sampler": {"name": fit.sampler.name, "options": asdict(fit.sampler)},
        "seed": fit.seed,
        "warmup": fit.warmup,
        "timings": fit.timings,
        "thin": fit.thin,
        "zeros": fit.zeros_are,
        "superchains": fit.superchains,
        "columns": {name: list(v.columns) for name, v in fit.data.extras.items() if v.ndim == 2},
        "name": index_codec.plain_label(fit.data.y.name),
        "index": index_codec.encode(fit.data.y.index),
    }
    attributes = {
        "format": "svjax-fit",
        "format_version": FORMAT_VERSION,
        "svjax_version": __version__,
        "description": json.dumps(description, default=index_codec.plain_label),
    }
    with replacing(path) as scratch:
        xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **_groups(fit)}).to_netcdf(
            scratch, engine="h5netcdf"
        )


def _rebuild(tree: xr.DataTree) -> Fit:
    description = json.loads(tree.attrs["description"])
    index = index_codec.decode(description["index"])

    def arrays(group: str) -> dict[str, np.ndarray]:
        return {str(name): variable.to_numpy() for name, variable in tree[group].data_vars.items()}

    model = MODELS[description["model"]["class"]].from_plain(description["model"])
    extras: dict[str, Any] = {
        name: pd.DataFrame(v, index, description["columns"][name]) if v.ndim == 2 else pd.Series(v, index)
        for name, v in arrays("constant_data").items()
    }
    name = index_codec.restored_label(description["name"])
    data = Data(pd.Series(arrays("observed_data")["y"], index, name=name), **extras)
    posterior = arrays("posterior")
    return Fit(
        model=model,
        data=data,
        sampler=SAMPLERS[description["sampler"]["name"]](**description["sampler"]["options"]),
        seed=description["seed"],
        warmup=description["warmup"],
        draws={parameter.name: posterior[parameter.name] for parameter in model.free_parameters(data)},
        sample_stats=arrays("sample_stats"),
        daily=pd.DataFrame(arrays("daily"), index),
        paths=posterior.get("h"),
        timings=description["timings"],
        ends=arrays("last_day").get("state"),
        thin=description["thin"],
        zeros_are=description["zeros"],
        superchains=description.get("superchains"),
    )


def load(path: str | PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote, in this version of svjax or an earlier one."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise InputError(f"cannot load {path}: there is no such file")
    try:
        with xr.open_datatree(source, engine="h5netcdf", decode_times=False, phony_dims="sort") as tree:
            if tree.attrs.get("format") != "svjax-fit":
                raise InputError(f"{path} is a netCDF file, but not a fit saved by svjax")
            if (version := tree.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this svjax reads up to {FORMAT_VERSION}; upgrade svjax"
                )
            return _rebuild(tree)
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot load {path}: it is damaged, or not a fit saved by svjax ({error})"
        ) from error
