"""A batch as plain arrays, and back."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from svjax.engine import arrays
from svjax.engine.batch import Batch, Stage
from svjax.engine.placement import power_of_two
from svjax.engine.stages import Stages
from svjax.exceptions import InputError
from svjax.migrations import upgraded_field_path


def _by_path(tree: Any) -> dict[str, np.ndarray]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _filled(template: Any, saved: dict[str, np.ndarray], rows: np.ndarray) -> Any:
    like = _by_path(template)
    saved = {upgraded_field_path(name): leaf for name, leaf in saved.items()}
    if any(name not in saved or saved[name].shape[2:] != leaf.shape[2:] for name, leaf in like.items()):
        raise InputError(
            "cannot resume: the checkpoint's sampler is not laid out as this one is. Choose a new file"
        )
    return jax.tree.unflatten(jax.tree.structure(template), [saved[name][rows] for name in like])


def to_plain(batch: Batch, chains: int) -> dict[str, Any]:
    """Its live series alone, with the chains out of their blocks, so that other hardware can take them up."""
    states = arrays.take(arrays.joined(arrays.to_host(batch.states), 1), np.s_[:, :chains])
    kept = [arrays.all_draws(arrays.to_host(batch.kept))] if batch.kept else []
    parts = {
        "series": batch.series,
        "tunings": _by_path(batch.tunings),
        "states": _by_path(states),
        "kept": kept,
    }
    return {"stage": batch.stage._asdict(), **arrays.take(arrays.to_host(parts), batch.live)}


def split(plain: dict[str, Any], width: int) -> list[dict[str, Any]]:
    """Into batches of at most so many series, for hardware with less memory than that which saved it."""
    rows = {name: part for name, part in plain.items() if name != "stage"}
    firsts = range(0, len(plain["series"]["number"]), width)
    return [{"stage": plain["stage"], **arrays.take(rows, np.s_[first : first + width])} for first in firsts]


def from_plain(plain: dict[str, Any], stages: Stages) -> Batch:
    """A fresh batch of the same series gives the structure, and every number in it is then replaced."""
    numbers = plain["series"]["number"]
    chains = stages.chains
    width = power_of_two(len(numbers))
    width = width if chains.placement.side_by_side else max(width, stages.width)
    fresh = chains.start(chains.search(numbers, width, stages.job.problems, None))
    rows = np.arange(width).clip(max=len(numbers) - 1)
    home = chains.devices[0]
    states = _filled(fresh.states[0], plain["states"], rows)
    columns = (
        np.arange(len(fresh.states) * chains.block)
        .clip(max=len(chains.numbers) - 1)
        .reshape(-1, chains.block)
    )
    return replace(
        fresh,
        stage=Stage(**plain["stage"]),
        series={**arrays.take(plain["series"], rows), "live": fresh.series["live"]},
        tunings=arrays.on_device(_filled(fresh.tunings, plain["tunings"], rows), home),
        states=[
            arrays.on_device(arrays.take(states, np.s_[:, own]), chains.device_of(block))
            for block, own in enumerate(columns)
        ],
        kept=tuple(arrays.on_device(arrays.take(plain["kept"], rows), home)),
    )
