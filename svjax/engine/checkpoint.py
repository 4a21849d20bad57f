"""Saving a run as it goes. docs/storage.md describes the format.

A warm-up is a fixed function of its chains' draws. So a checkpoint holds those draws and the chains' states, and
resuming replays the warm-up's decisions without drawing anything again.
"""

import hashlib
import json
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from threading import RLock
from typing import Any

import jax
import numpy as np

from svjax.data.series import Data
from svjax.engine.placement import Placement
from svjax.engine.stretch import Stretch
from svjax.exceptions import InputError
from svjax.runtime.packing import pack, unpack
from svjax.runtime.writing import check_writable, replacing

FORMAT_VERSION = 1
_MAGIC = b"svjax-checkpoint "
_SECONDS_BETWEEN_WRITES = 5.0
_MAX_WRITING_SHARE = 0.05


class Mismatch(InputError):
    """A checkpoint's draws came from another kernel than the one that would go on from them."""


def digest(datasets: Iterable[Data]) -> str:
    total = hashlib.sha256()
    for data in datasets:
        for name, values in {"y": data.y, **data.extras}.items():
            total.update(f"{name}{values.shape}".encode())
            total.update(np.nan_to_num(values.to_numpy(), nan=np.inf).astype("<f8").tobytes())
    return total.hexdigest()


class Journal:
    """The stretches of one fit, in order."""

    def __init__(self, checkpoint: "Checkpoint", saved: list[dict[str, Any]]) -> None:
        self._checkpoint, self._saved, self._opened = checkpoint, saved, 0
        self._live: tuple[np.ndarray, Stretch] | None = None

    def open(self, kernel: Any, stretch: Stretch, pilots: int) -> None:
        """Begin the next stretch, or take it up where it was left. Earlier ones keep only the `pilots`' states."""
        leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(kernel)]
        mark = np.array([*stretch.schedule[::2], *(np.abs(leaf[np.isfinite(leaf)]).sum() for leaf in leaves)])
        with self._checkpoint.lock:
            self._saved, self._live = self.to_plain(), None
            if self._opened < len(self._saved):
                saved = self._saved[self._opened]
                if saved["mark"].shape != mark.shape or not np.allclose(saved["mark"], mark, 1e-4, 1e-6):
                    raise Mismatch(
                        f"cannot resume from {self._checkpoint.path}: its sampler was tuned differently, by other "
                        "library versions or hardware. Resume it where it was written, or choose a new file"
                    )
                stretch.restore(saved)
            elif self._saved:
                self._saved[-1]["states"] = [leaf[:pilots].copy() for leaf in self._saved[-1]["states"]]
            self._opened += 1
            if self._opened >= len(self._saved):
                self._live = mark, stretch

    def to_plain(self) -> list[dict[str, Any]]:
        if self._live is None:
            return self._saved
        return [*self._saved[: self._opened - 1], {"mark": self._live[0], **self._live[1].to_plain()}]


class Checkpoint:
    """Finished results and unfinished journals, by name. Without a path it keeps nothing."""

    def __init__(
        self, path: str | PathLike[str] | None, settings: dict[str, Any], placement: Placement
    ) -> None:
        if not isinstance(path, str | PathLike | None):
            raise InputError(f"checkpoint must be the name of a file, not {path!r}")
        if path is not None and placement.host:
            path = f"{path}.{placement.host}"
        self.path, self.lock = None if path is None else check_writable(path), RLock()
        settings = {**settings, "precision": placement.precision, "number of processes": placement.hosts}
        self._settings = json.loads(json.dumps(settings, default=lambda value: value.tolist()))
        saved = self._read() if self.path and self.path.exists() else {"results": {}, "journals": {}}
        self.results: dict[str, Any] = saved["results"]
        self._journals = {name: Journal(self, stretches) for name, stretches in saved["journals"].items()}
        self._changed, self._due = False, time.monotonic() + _SECONDS_BETWEEN_WRITES

    def _read(self) -> dict[str, Any]:
        assert self.path
        refusal = f"cannot resume from {self.path}, which is left as it was"
        try:
            with self.path.open("rb") as file:
                if not (line := file.readline(64)).startswith(_MAGIC):
                    raise ValueError("it does not begin like one")
                version = int(line.removeprefix(_MAGIC))
                saved = unpack(file.read()) if version <= FORMAT_VERSION else None
        except (OSError, ValueError) as error:
            raise InputError(f"{refusal}: it is damaged, or not an svjax checkpoint ({error})") from None
        if saved is None:
            raise InputError(
                f"{refusal}: it has format version {version}, and this svjax reads up to "
                f"{FORMAT_VERSION}; upgrade svjax"
            )
        if other := [name for name, value in self._settings.items() if saved["settings"].get(name) != value]:
            differing = "call" if "call" in other else " and ".join(other)
            raise InputError(
                f"{refusal}: it is from a run with other {differing}. Restore those, or choose a new file"
            )
        return saved

    def journal(self, name: str) -> Journal | None:
        with self.lock:
            return self._journals.setdefault(name, Journal(self, [])) if self.path else None

    def finish(self, name: str, result: Any) -> None:
        if self.path:
            with self.lock:
                self.results[name] = result
                self._journals.pop(name, None)
            self.touch()

    def touch(self) -> None:
        """Note that the run has moved on, and write if it is time to."""
        self._changed = True
        if self.path and time.monotonic() >= self._due:
            self._due = np.inf  # so that the other threads go on
            self._write()

    def _write(self) -> None:
        assert self.path
        start = time.monotonic()
        with self.lock, replacing(self.path) as scratch, scratch.open("wb") as file:
            journals = {name: journal.to_plain() for name, journal in self._journals.items()}
            file.write(_MAGIC + b"%d\n" % FORMAT_VERSION)
            file.writelines(pack({"settings": self._settings, "results": self.results, "journals": journals}))
        self._due = start + max(_SECONDS_BETWEEN_WRITES, (time.monotonic() - start) / _MAX_WRITING_SHARE)

    @contextmanager
    def saved_on_exit(self) -> Iterator[None]:
        """However the run ends, short of a refusal."""
        try:
            yield
        except Mismatch:
            self._changed = False
            raise
        finally:
            if self.path and self._changed:
                self._write()
