"""`svjax.enable_cache`: compiled programs kept on disk, for later processes."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from platformdirs import user_cache_path

from svjax.exceptions import warn

_MAX_BYTES = 500e6
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")


def _entries(folder: Path, program: str = "jit_*") -> list[Path]:
    return list(folder.glob(f"{program}-*-cache"))


def _prune(folder: Path) -> None:
    """The oldest programs go first."""
    with suppress(OSError):
        total = 0
        for entry in sorted(_entries(folder), key=lambda entry: -entry.stat().st_mtime):
            if (total := total + entry.stat().st_size) > _MAX_BYTES:
                entry.unlink()


def _switch_on(folder: Path) -> bool:
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not (os.path.isdir(folder) and os.access(folder, os.R_OK | os.X_OK)):
        return False
    _prune(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    reset_cache()
    return True


def _default_folder() -> Path:
    return Path(os.environ.get("SVJAX_CACHE_DIR") or user_cache_path("svjax"))


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs in `folder`, so that later processes need not compile them again.

    The default is SVJAX_CACHE_DIR, or else the user's cache folder. This switches on JAX's compilation cache for the
    whole process. Whoever can write to the folder can run code as you. Returns it, or None if it cannot be used.
    """
    path = _default_folder() if folder is None else Path(folder).expanduser()
    if _switch_on(path):
        return path
    warn(f"cannot use {path} as a cache, so programs will be compiled afresh")
    return None


@contextmanager
def quiet_cache() -> Iterator[None]:
    """For the command line, where a damaged or read-only cache should cost time and nothing else."""
    folder, show = _default_folder(), warnings.showwarning

    def handle(message: Warning | str, *details: object, **more: object) -> None:
        if damaged := _UNREADABLE.match(str(message)):
            # JAX never overwrites an entry. It is about to compile this program, and then stores it.
            with suppress(OSError):
                for entry in _entries(folder, damaged[1]):
                    entry.unlink()
        elif "persistent compilation cache" not in str(message):
            show(message, *details, **more)  # type: ignore[arg-type]

    with warnings.catch_warnings():
        warnings.filterwarnings("always", ".*persistent compilation cache")
        warnings.showwarning = handle
        if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
            _switch_on(folder)
        yield
