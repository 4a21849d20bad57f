"""Passing results between the processes of a `jax.distributed` run."""

from typing import Any

import numpy as np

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
