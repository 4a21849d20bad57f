"""Nested dicts and lists of arrays as bytes, with a checksum and no pickle. docs/storage.md has the layout."""

import hashlib
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

_ARRAY = "__array__"
_DIGEST_BYTES = 32

Plain = dict[str, Any]  # what JSON can hold, and arrays


def pack(plain: Any) -> Iterator[bytes]:
    """In pieces, so that a large one can be written without a second copy."""
    arrays: list[np.ndarray] = []

    def describe(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays.append(value)
        return {_ARRAY: [value.dtype.str, value.shape]}

    def pieces() -> Iterator[bytes]:
        header = json.dumps(plain, default=describe).encode()
        yield len(header).to_bytes(8, "little") + header
        yield from (array.tobytes() for array in arrays)

    digest = hashlib.sha256()
    for piece in pieces():
        digest.update(piece)
        yield piece
    yield digest.digest()


def unpack(data: bytes) -> Any:
    body = memoryview(data)[:-_DIGEST_BYTES]
    if hashlib.sha256(body).digest() != data[-_DIGEST_BYTES:]:
        raise ValueError("its checksum does not match")
    start = place = 8 + int.from_bytes(body[:8], "little")

    def revive(item: dict[str, Any]) -> Any:
        nonlocal place
        if list(item) != [_ARRAY]:
            return item
        dtype, shape = item[_ARRAY]
        array = np.frombuffer(body, dtype, math.prod(shape), place).reshape(shape).copy()
        place += array.nbytes
        return array

    return json.loads(bytes(body[8:start]), object_hook=revive)
