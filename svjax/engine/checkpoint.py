"""Saving a run as it goes, in a file that is only added to.

Format 3 is the line `svjax-checkpoint 3`; the length of the finished part of the file, twice, as eight little-endian
bytes; and then records, each after its own length. A record is the length of a JSON header; that header, in which
each array stands as its type and shape; the arrays' bytes; and their SHA-256.

- The first record has svjax's version; and the call, the model, the options as given, the precision, the number of
  processes, and a hash of the data.
- `results` has finished fits, or their scores in a study.
- `batches` has, for each unfinished series, its stage, its kernel's tuning, its chains' states and the draws kept.
  Only the last such record counts.

A write adds its records and then moves the length, so a power cut loses that write alone, and its cost does not grow
with the results. Once half the file is outdated it is written afresh, by renaming.
"""

import json
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, BinaryIO

from svjax._version import __version__
from svjax.engine.placement import Placement, check_same_job
from svjax.exceptions import InputError
from svjax.migrations import upgraded_checkpoint
from svjax.runtime.writing import Plain, check_writable, locked, pack, replacing, unpack

FORMAT_VERSION = 3
_MAGIC = b"svjax-checkpoint "
_HEAD = _MAGIC + b"%d\n" % FORMAT_VERSION
_SECONDS_BETWEEN_WRITES = 5.0
_MAX_WRITING_SHARE = 0.05


class _Terminated(BaseException):
    """SIGTERM, as a scheduler sends before it kills a job."""


def _write_record(file: BinaryIO, record: Plain) -> int:
    content = b"".join(pack(record))
    file.write(len(content).to_bytes(8, "little") + content)
    return len(content)


def _commit(file: BinaryIO) -> int:
    """Note the file's length in its head, once all of it is on disk. Bytes past that length are an unfinished write."""
    end = file.tell()
    for content in (b"", end.to_bytes(8, "little") * 2):
        file.seek(len(_HEAD))
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    return end


def _records(file: BinaryIO) -> Iterator[tuple[Plain, int]]:
    end, again = (int.from_bytes(file.read(8), "little") for _ in range(2))
    if end != again or not file.tell() < end <= os.fstat(file.fileno()).st_size:
        raise ValueError("it is cut short")
    while file.tell() < end:
        if (length := int.from_bytes(file.read(8), "little")) > end - file.tell():
            raise ValueError("a record overruns it")
        yield unpack(file.read(length)), length


class Checkpoint:
    """Without a path it keeps nothing.

    Attributes:
        results: of the finished series, by number.
        batches: the unfinished ones, with their tunings, states and draws.
        inherited: by number, the draws that unfinished series had kept in a file of format 1.
        centres_regressions: false for a run that began in format 1 or 2, which goes on under the priors that it had.
    """

    def __init__(
        self,
        path: Path | None,
        settings: Plain,
        placement: Placement,
        newer_settings: Plain | None = None,
    ) -> None:
        """The file must match the `settings`, and those of the `newer_settings` that its release knew of."""
        self._newer_settings = newer_settings or {}
        self.path = path
        settings = {
            **settings,
            **self._newer_settings,
            "precision": placement.precision,
            "number of processes": placement.hosts,
        }
        self._settings = json.loads(json.dumps(settings, default=lambda value: value.tolist()))
        if placement.hosts > 1:
            check_same_job(self._settings)
        self.results: dict[int, Any] = {}
        self.batches: list[dict[str, Any]] = []
        self.inherited: dict[int, Any] = {}
        self.was_format_1 = False
        self.centres_regressions = True
        self._end = self._outdated = self._last_batches = 0  # bytes
        self._due = time.monotonic() + _SECONDS_BETWEEN_WRITES
        if self.path and self.path.exists():
            self._read(self.path)

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"cannot resume from {self.path}, which is left as it was: {reason}")

    def _read(self, path: Path) -> None:
        try:
            with path.open("rb") as file:
                if not (line := file.readline(64)).startswith(_MAGIC):
                    raise ValueError("it does not begin like one")
                version = int(line.removeprefix(_MAGIC))
                if version == 1:
                    records = [(unpack(file.read()), 0)]
                else:
                    records = list(_records(file)) if version <= FORMAT_VERSION else []
                self._end = file.tell() if version == FORMAT_VERSION else 0
        except (OSError, ValueError) as error:
            raise self._refusal(f"it is damaged, or not an svjax checkpoint ({error})") from None
        if not records:
            raise self._refusal(
                f"it has format version {version}, and this svjax reads up to {FORMAT_VERSION}; upgrade svjax"
            )
        records[0] = (first := upgraded_checkpoint(records[0][0], version)), records[0][1]
        saved = {**self._newer_settings, **first["settings"]}
        if other := [name for name, value in self._settings.items() if saved.get(name) != value]:
            differing = "call" if "call" in other else " and ".join(other)
            hint = (
                ' A run that kept its stale values needs zeros="keep".'
                if "data" in other and version == 1
                else ""
            )
            raise self._refusal(
                f"it is from a run with other {differing}.{hint} Restore those, or choose a new file"
            )
        self.was_format_1 = first["was_format_1"]
        self.centres_regressions = first["centres_regressions"]
        self.inherited = {int(number): draws for number, draws in first["inherited"].items()}
        for record, length in records:
            self.results |= {int(number): result for number, result in record.get("results", {}).items()}
            if "batches" in record:
                self.batches = record["batches"]
                self._outdated = self._outdated + self._last_batches
                self._last_batches = length

    @property
    def is_due(self) -> bool:
        return self.path is not None and time.monotonic() >= self._due

    def _rewrite(self, path: Path, results: dict[int, Plain], batches: list[Plain]) -> None:
        first = {"svjax_version": __version__, "settings": self._settings, "was_format_1": self.was_format_1}
        with replacing(path) as scratch, scratch.open("wb") as file:
            file.write(_HEAD + bytes(16))
            _write_record(
                file, {**first, "centres_regressions": self.centres_regressions, "inherited": self.inherited}
            )
            for number, result in {**self.results, **results}.items():
                _write_record(file, {"results": {number: result}})
            last = _write_record(file, {"svjax_version": __version__, "batches": batches})
            end = _commit(file)
        self._end = end
        self._outdated = 0
        self._last_batches = last

    def _append(self, path: Path, results: dict[int, Plain], batches: list[Plain]) -> None:
        with path.open("rb+") as file:
            try:
                file.seek(self._end)
                _write_record(file, {"results": results})
                last = _write_record(file, {"svjax_version": __version__, "batches": batches})
                end = _commit(file)
            except OSError:
                file.truncate(self._end)
                raise
        self._end = end
        self._outdated = self._outdated + self._last_batches
        self._last_batches = last

    def save(self, results: dict[int, Plain], batches: list[Plain]) -> None:
        """Add the new `results`, and replace the unfinished batches.

        The file is written afresh only when most of it is outdated, so a write's cost does not grow with the results.
        """
        if not self.path:
            return
        start = time.monotonic()
        is_fresh = (
            not self._end or not self.path.exists() or 2 * (self._outdated + self._last_batches) > self._end
        )
        (self._rewrite if is_fresh else self._append)(self.path, results, batches)
        self.results |= results
        self._due = start + max(_SECONDS_BETWEEN_WRITES, (time.monotonic() - start) / _MAX_WRITING_SHARE)

    @contextmanager
    def kept_on_exit(self, save: Callable[[], None]) -> Iterator[None]:
        """Call `save` however the run ends. SIGTERM then takes the course that it would have taken."""
        if not self.path:
            yield
            return
        is_main = threading.current_thread() is threading.main_thread()
        signals = []
        before = signal.getsignal(signal.SIGTERM)
        listens = is_main and before not in (signal.SIG_IGN, None)

        def stop(number: int, _: object) -> None:
            signals.append(number)
            if len(signals) == 1 and is_running:
                raise _Terminated

        is_running = True
        if listens:
            signal.signal(signal.SIGTERM, stop)
        try:
            yield
        except _Terminated:
            raise InterruptedError(
                f"SIGTERM stopped the run; the same call resumes it from {self.path}"
            ) from None
        finally:
            is_running = False
            try:
                save()
            finally:
                if listens:
                    signal.signal(signal.SIGTERM, before)
                if signals:
                    signal.raise_signal(signal.SIGTERM)


@contextmanager
def open_checkpoint(
    path: str | os.PathLike[str] | None, settings: Plain, placement: Placement, code: list[str]
) -> Iterator[Checkpoint]:
    """For one run at a time, since a second would overwrite the first one's results."""
    if not isinstance(path, str | os.PathLike | None):
        raise InputError(f"checkpoint must be the name of a file, not {path!r}")
    file = None if path is None else check_writable(f"{path}.{placement.host}" if placement.host else path)
    with locked(file, wait=False) if file else nullcontext():
        yield Checkpoint(file, settings, placement, {"code": code})


def _first_record(path: str | os.PathLike[str] | None) -> Plain | None:
    """Of a file that may be a checkpoint. Opening it for a run finds any fault in it."""
    with (
        suppress(OSError, TypeError, ValueError, StopIteration),
        Path(path or "").expanduser().open("rb") as file,
    ):
        if (line := file.readline(64)).startswith(_MAGIC) and (
            version := int(line.removeprefix(_MAGIC))
        ) <= FORMAT_VERSION:
            return upgraded_checkpoint(
                unpack(file.read()) if version == 1 else next(_records(file))[0], version
            )
    return None


def began_before_format_3(path: str | os.PathLike[str] | None) -> bool:
    return not (_first_record(path) or {}).get("centres_regressions", True)


def sampler_begun_with(path: str | os.PathLike[str] | None) -> str | None:
    """Its name. The default may be another by now, on another device or in another release."""
    first = _first_record(path)
    return (first and first["settings"]["sampler"][0]) or None
