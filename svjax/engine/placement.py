"""Where chains run: on which devices and hosts, how many side by side, and in what precision."""

from __future__ import annotations

import hashlib
import json
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
from jax.stages import Compiled

from svjax.data.series import Data
from svjax.engine.batch import Kept, RunLength, joined, take, to_host
from svjax.exceptions import InputError, check_choice, check_count
from svjax.runtime.devices import Device, find_devices
from svjax.runtime.precision import JaxDevice, cores, settings
from svjax.runtime.writing import Plain, pack, unpack
from svjax_kernels.platforms import T, associative
from svjax_kernels.pytrees import NARROWER

_HOST_BYTES = 2**30  # that a batch may take on a device that does not state its memory
_LANES_IN_TURN = (
    32  # chains in one call on a CPU: enough to hide the host's work, and few enough to share out evenly
)
_FLOAT32_SCALES = (1e-6, 1e6)


@dataclass(frozen=True)
class Placement:
    devices: tuple[Any, ...]  # this host's
    double: bool
    batch: int | None  # the most chains side by side on one device; by default, as many as suit it
    is_associative: bool  # whether the recursions take their associative form
    host: int = 0
    hosts: int = 1

    @classmethod
    def found(
        cls,
        precision: str | None = None,
        batch: int | None = None,
        device: Device = "auto",
        suits_cpu: bool = False,
    ) -> Self:
        check_choice("precision", precision, (None, "float64", "float32"))
        batch = None if batch is None else check_count("batch", batch)
        devices = find_devices(device, suits_cpu)
        platform = devices[0].platform
        is_associative = devices[0].platform != "cpu" or bool(associative.value)
        if platform == "tpu" and precision == "float64":
            raise InputError('a TPU has no float64; leave precision out, or pass precision="float32"')
        double = precision != "float32" and platform != "tpu"
        return cls(devices, double, batch, is_associative, jax.process_index(), jax.process_count())

    def alone(self) -> Self:
        """For work that this host does not share."""
        return replace(self, host=0, hosts=1)

    @property
    def precision(self) -> str:
        return "float64" if self.double else "float32"

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def vmapped(self) -> bool:
        """Whether a program takes its chains by `vmap`. On a CPU that is slower than taking them in turn."""
        return self.is_associative or (self.batch or 1) > 1

    @property
    def workers(self) -> tuple[JaxDevice, ...]:
        """A device for each host thread. A lone CPU device has a thread for each core."""
        return self.devices * cores() if self.on_cpu and len(self.devices) == 1 else self.devices

    def memory(self) -> float:
        """The bytes that one worker's batch may take."""
        limit = (self.devices[0].memory_stats() or {}).get("bytes_limit")
        return 0.6 * limit if limit else _HOST_BYTES / len(self.workers)

    def holds(self, program: Compiled) -> bool:
        """By the compiler's own account. Chains that run in turn take too little to matter."""
        if not self.is_associative or (account := program.memory_analysis()) is None:
            return True
        return (
            account.temp_size_in_bytes + account.argument_size_in_bytes + account.output_size_in_bytes
            < self.memory()
        )

    def widths(
        self, series: int, chains: int, bytes_a_chain: float, bytes_a_series: float
    ) -> tuple[int, int]:
        """How many series a batch takes, and how many of their chains a program. Few widths, so that runs share."""
        workers = len(self.workers)
        lanes = max(int(self.memory() / bytes_a_chain), 1)
        lanes = min(lanes, self.batch or lanes) if self.vmapped else min(lanes, _LANES_IN_TURN)
        if series == 1 and not self.vmapped:
            return 1, min(lanes, max(4 // workers, 1) if chains <= 8 * workers else _LANES_IN_TURN // 4)
        share = -(-chains // workers) if series == 1 else chains
        block = -(-share // -(-share // lanes))
        most = min(lanes // block, self.memory() // (bytes_a_series + block * bytes_a_chain))
        return min(2 ** int(max(most, 1)).bit_length() // 2, power_of_two(-(-series // workers))), block

    def check_data(self, data: Data) -> None:
        if not self.double and not _FLOAT32_SCALES[0] < data.scale < _FLOAT32_SCALES[1]:
            raise InputError(f"y has a scale of {data.scale:.2g}, too extreme for float32; rescale it")

    def context(self) -> AbstractContextManager[None]:
        return settings(self.double, self.is_associative)

    def lowered(self, tree: T) -> T:
        """As NumPy arrays in the chains' precision."""
        narrower = {} if self.double else NARROWER
        return jax.tree.map(lambda leaf: np.asarray(leaf, narrower.get(leaf.dtype.name)), tree)


def power_of_two(count: int) -> int:
    """The least that holds `count`."""
    return 2 ** (count - 1).bit_length()


def is_out_of_memory(error: BaseException) -> bool:
    """JAX's error is a `JaxRuntimeError` on a program's first call, and a `ValueError` on later ones."""
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)


# Passing results between the processes of a `jax.distributed` run.


def exchange(plain: dict) -> list[Plain]:
    """What each process passed, in their order. Every process must call this at the same point."""
    from jax.experimental.multihost_utils import process_allgather

    data = np.frombuffer(b"".join(pack(plain)), np.uint8)
    # As bytes, the lengths survive whatever integer types are switched on.
    lengths = process_allgather(np.array([len(data)], "<u8").view(np.uint8)).view("<u8").ravel().tolist()
    # Powers of two keep the number of compiled collectives small.
    rows = process_allgather(np.pad(data, (0, 2 ** max(lengths).bit_length() - len(data))))
    return [unpack(row[:length].tobytes()) for row, length in zip(rows, lengths, strict=True)]


def check_same_job(settings: Plain) -> None:
    """This is also the hosts' first meeting, which must come within seconds of each other, and so before the work."""
    digests = {
        name: hashlib.sha256(json.dumps(value).encode()).hexdigest() for name, value in settings.items()
    }
    first, *others = exchange(digests)
    for host, other in enumerate(others, 1):
        if differing := sorted(name for name in first | other if first.get(name) != other.get(name)):
            raise InputError(
                f"processes 0 and {host} were given different jobs: they differ in their {', '.join(differing)}. Every "
                "process must make the same call, and svjax shares out the work"
            )


def from_every_host(kept: Kept, numbers: np.ndarray, lengths: RunLength) -> Kept:
    """The draws of all of one series' chains, in order. Every host runs the adaptation chains, so theirs come more
    than once."""
    parts = exchange({"numbers": numbers, "kept": to_host(kept)})
    whole = {}
    for group in kept:
        limit = lengths.path_chains if group == "paths" else lengths.chains
        held = np.concatenate([part["numbers"][part["numbers"] < limit] for part in parts])
        firsts = np.unique(held, return_index=True)[1]
        whole[group] = take(joined([part["kept"][group] for part in parts], 1), np.s_[:, firsts])
    return whole
