"""Compiled programs kept on disk, so that a later process neither traces nor compiles them.

An outdated program is never used, because its key covers svjax's source, the libraries' versions, the hardware and
JAX's settings. A damaged or read-only cache costs only time.
"""

import hashlib
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from platformdirs import user_cache_path

from svjax.exceptions import warn

_MAX_BYTES = 500e6
_SUFFIX = ".program"
_DIGEST_BYTES = 32

_chosen: Path | bool | None = None  # False once switched off; by default the environment decides
_refused: set[Path] = set()


def _default_folder() -> Path:
    return Path(os.environ.get("SVJAX_CACHE_DIR") or user_cache_path("svjax")).expanduser()


def _is_private(status: os.stat_result) -> bool:
    """Windows has no such modes, and its cache folder is in the user's profile."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid in (os.getuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _usable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not (os.path.isdir(folder) and os.access(folder, os.R_OK | os.X_OK)):
        return False
    if _is_private(folder.stat()):
        return True
    if folder not in _refused:
        _refused.add(folder)
        warn(
            f"others can write to {folder}, and loading a program from it would run their code, so it is not used "
            "as a cache. Make it yours alone (chmod 700), or choose another with SVJAX_CACHE_DIR"
        )
    return False


def cache_folder() -> Path | None:
    if _chosen is False or (_chosen is None and os.environ.get("SVJAX_NO_CACHE", "") not in ("", "0")):
        return None
    folder = _chosen if isinstance(_chosen, Path) else _default_folder()
    return folder if _usable(folder) else None


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs in `folder`, and return it; or None, with a warning, if it cannot be used.

    The cache is on by default, in SVJAX_CACHE_DIR or else the user's cache folder.
    """
    global _chosen
    path = _default_folder() if folder is None else Path(folder).expanduser()
    _refused.discard(path)
    _chosen = path.absolute() if _usable(path) else False
    if not _chosen and path not in _refused:
        warn(f"cannot use {path} as a cache, so programs will be compiled afresh")
    return path if _chosen else None


def disable_cache() -> None:
    """Neither read nor keep compiled programs, as SVJAX_NO_CACHE=1 does for a whole process."""
    global _chosen
    _chosen = False


@contextmanager
def without_cache() -> Iterator[None]:
    global _chosen
    before = _chosen
    _chosen = False
    try:
        yield
    finally:
        _chosen = before


def read_entry(folder: Path, key: str) -> bytes | None:
    """None unless the entry is whole, is this key's, and could have been written by nobody else."""
    path = folder / f"{key}{_SUFFIX}"
    try:
        with path.open("rb") as file:
            digest = file.read(_DIGEST_BYTES)
            content = file.read()
            is_private = _is_private(os.fstat(file.fileno()))
    except OSError:
        return None
    with suppress(OSError):
        path.touch()  # so that pruning spares it
    return content if is_private and digest == hashlib.sha256(key.encode() + content).digest() else None


def _prune(folder: Path) -> None:
    """The programs that were used longest ago go first."""
    entries = [(entry.stat(), entry) for entry in folder.glob(f"*{_SUFFIX}")]
    total = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        if (total := total + status.st_size) > _MAX_BYTES:
            entry.unlink()


def write_entry(folder: Path, key: str, content: bytes) -> None:
    """By renaming, so that another process sees all of it or none."""
    scratch = folder / f".{uuid.uuid4().hex}{_SUFFIX}"
    with suppress(OSError):
        try:
            scratch.touch(0o600)
            scratch.write_bytes(hashlib.sha256(key.encode() + content).digest() + content)
            scratch.replace(folder / f"{key}{_SUFFIX}")
        finally:
            scratch.unlink(missing_ok=True)
        _prune(folder)
