"""Writing a file so that a failure never leaves half of one, and two writers never lose each other's work."""

from __future__ import annotations

import hashlib
import json
import math
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from svjax.exceptions import InputError


def check_writable(path: str | os.PathLike[str]) -> Path:
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is a folder or a device, not a file")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: its folder does not exist")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write {path}: its folder is read-only")
    return target


@contextmanager
def locked(path: str | os.PathLike[str], wait: bool = True) -> Iterator[None]:
    """Keep other threads and processes from the file. The system frees the lock of a process that is killed."""
    from filelock import FileLock, Timeout

    target = check_writable(path)
    marker = target.with_name(f".{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}.lock")
    lock = FileLock(marker, is_singleton=True)
    try:
        lock.acquire(blocking=wait)
    except Timeout:
        raise InputError(f"another run is using {path}; wait for it to end, or choose another file") from None
    try:
        yield
    finally:
        if lock.lock_counter == 1:
            with suppress(OSError):  # Windows removes it on release
                marker.unlink()
        lock.release()


def _copy_permissions(old: Path, new: Path) -> None:
    if not old.exists():
        return
    status = old.stat()
    mode = stat.S_IMODE(status.st_mode)
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(new, status.st_uid, -1)
        try:
            os.chown(new, -1, status.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG  # those rights were another group's
    with suppress(OSError):  # some file systems have no modes
        new.chmod(mode)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch file beside `path`, and move it into place once it is whole and on disk."""
    target = check_writable(path)
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        if target.exists():
            # Private from the start, so that what is written is never open to more people than the old file was.
            scratch.touch(0o600)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        _copy_permissions(target, scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


# Nested dicts and lists of arrays as bytes, with a checksum and no pickle. `engine.checkpoint` has the layout.

_ARRAY = "__array__"
_DIGEST_BYTES = 32

Plain = dict[str, Any]  # what JSON can hold, and arrays


def pack(plain: Plain) -> Iterator[bytes]:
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


def unpack(data: bytes) -> Plain:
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
