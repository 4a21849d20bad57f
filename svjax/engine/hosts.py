"""Passing results between the processes of a `jax.distributed` run."""

import hashlib
import json
from typing import Any

import numpy as np

from svjax.engine import arrays
from svjax.engine.batch import RunLength
from svjax.exceptions import InputError
from svjax.runtime.packing import pack, unpack


def exchange(plain: Any) -> list[Any]:
    """What each process passed, in their order. Every process must call this at the same point."""
    from jax.experimental.multihost_utils import process_allgather

    data = np.frombuffer(b"".join(pack(plain)), np.uint8)
    # As bytes, the lengths survive whatever integer types are switched on.
    lengths = process_allgather(np.array([len(data)], "<u8").view(np.uint8)).view("<u8").ravel().tolist()
    # Powers of two keep the number of compiled collectives small.
    rows = process_allgather(np.pad(data, (0, 2 ** max(lengths).bit_length() - len(data))))
    return [unpack(row[:length].tobytes()) for row, length in zip(rows, lengths, strict=True)]


def check_same_job(settings: dict[str, Any]) -> None:
    """This is also the hosts' first meeting, which must come within seconds of each other, and so before the work."""
    own = {name: hashlib.sha256(json.dumps(value).encode()).hexdigest() for name, value in settings.items()}
    first, *others = exchange(own)
    for host, other in enumerate(others, 1):
        if differing := sorted(name for name in first | other if first.get(name) != other.get(name)):
            raise InputError(
                f"processes 0 and {host} were given different jobs: they differ in their {', '.join(differing)}. Every "
                "process must make the same call, and svjax shares out the work"
            )


def from_every_host(kept: dict[str, Any], numbers: np.ndarray, lengths: RunLength) -> dict[str, Any]:
    """The draws of all of one series' chains, in order. Every host runs the pilots, so theirs come more than once."""
    parts = exchange({"numbers": numbers, "kept": arrays.to_host(kept)})
    whole = {}
    for group in kept:
        limit = lengths.path_chains if group == "paths" else lengths.chains
        held = np.concatenate([part["numbers"][part["numbers"] < limit] for part in parts])
        firsts = np.unique(held, return_index=True)[1]
        whole[group] = arrays.take(
            arrays.joined([part["kept"][group] for part in parts], 1), np.s_[:, firsts]
        )
    return whole
