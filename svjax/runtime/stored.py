"""A compiled program as bytes, under a key that covers everything that went into it."""

import hashlib
import os
import pickle
import platform
import sys
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from svjax.runtime.precision import JaxDevice

_OWN_PACKAGES = ("svjax", "svjax_kernels")
_UNRELATED_SETTINGS = ("cache", "log", "dump")
_PROCESSOR_FACTS = ("model name", "flags", "Features", "CPU part")


def _sources(package: str) -> list[Path]:
    spec = find_spec(package)
    return sorted(Path(spec.origin).parent.rglob("*.py")) if spec and spec.origin else []


def _installed(package: str) -> str:
    """Its version, or for a source tree its files' times, without the wait of importing it."""
    spec = find_spec(package)
    if not spec or not spec.origin:
        return ""
    folder = Path(spec.origin).parent
    versions = [path.name for path in folder.parent.glob(f"{package}-*-info")]
    return str(versions or [f"{path.name} {path.stat().st_mtime_ns}" for path in _sources(package)])


def _processor() -> str:
    with suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(16_384).partition("\n\n")[0]
        return "".join(line for line in first.splitlines() if line.startswith(_PROCESSOR_FACTS))
    return f"{platform.node()} {platform.processor()}"


def _digest_of_source() -> bytes:
    digest = hashlib.sha256()
    for path in (path for package in _OWN_PACKAGES for path in _sources(package)):
        digest.update(path.name.encode() + path.read_bytes())
    return digest.digest()


# Taken now, so that an upgrade under a running process cannot file this code's programs under the new code's keys.
_SOURCE = _digest_of_source()


@cache
def _environment() -> str:
    libraries = (
        sys.version,
        jax.__version__,
        jaxlib.__version__,
        np.__version__,
        _installed("blackjax"),
        _installed("optax"),
    )
    return repr((_SOURCE, libraries, platform.machine(), _processor(), os.cpu_count()))


def _description(value: object) -> str:
    """Raises TypeError for anything that the source's hash does not vouch for, such as a user's function."""
    if isinstance(value, str | int | float | None):
        return repr(value)
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_description, value))})"
    kind = value if isinstance(value, FunctionType | type) else type(value)
    name = f"{kind.__module__}.{kind.__qualname__}"
    if str(kind.__module__).partition(".")[0] in _OWN_PACKAGES and "<" not in name:
        if kind is value:
            return name
        if is_dataclass(value):
            return name + _description([getattr(value, field.name) for field in fields(value)])
    raise TypeError(name)


def _structure(tree: PyTreeDef) -> str:
    kind, static = tree.node_data() or (None, None)
    name = kind.__name__ if kind in (dict, tuple, list, type(None)) else _description(kind)
    return f"{name}{_description(static)}[{','.join(map(_structure, tree.children()))}]"


def key_of(
    function: object, structure: PyTreeDef, shapes: object, device: JaxDevice, *context: object
) -> str | None:
    """None for a program that must not be stored."""
    try:
        program = _description(function), _structure(structure), str(shapes)
    except TypeError:
        return None
    settings = {
        name: value
        for name, value in jax.config.values.items()
        if not any(word in name for word in _UNRELATED_SETTINGS)
    }
    where = device.id, device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS")
    return hashlib.sha256(
        repr((_environment(), program, sorted(settings.items()), where, context)).encode()
    ).hexdigest()


@cache
def _load_lapack() -> None:
    """JAX finds its LAPACK routines when it first lowers a call of one, which a stored program never makes it do."""
    try:
        import_module("jaxlib.lapack").prepare_lapack_call("potrf_ffi", np.float32)
    except (ImportError, AttributeError, TypeError):  # that is quicker, but is not public
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


class Entry(NamedTuple):
    """The shapes of its results can be read at once, so that the next program need not wait for this one to load."""

    uses_lapack: bool
    shapes: list[tuple[Any, Any]]
    program: bytes
    argument_tree: Any
    result_tree: Any

    @property
    def results(self) -> Any:
        return self.result_tree.unflatten([jax.ShapeDtypeStruct(*shape) for shape in self.shapes])

    def loaded(self, device: JaxDevice) -> Compiled | None:
        """None if this process cannot run it after all."""
        try:
            if self.uses_lapack:
                _load_lapack()
            return serialize_executable.deserialize_and_load(
                self.program,
                self.argument_tree,
                self.result_tree,
                backend=device.client,
                execution_devices=[device],
            )
        except Exception:  # whatever went wrong, compiling afresh mends it
            return None


def to_bytes(compiled: Compiled, uses_lapack: bool) -> bytes | None:
    shapes = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(compiled.out_info)]
    try:
        return pickle.dumps(Entry(uses_lapack, shapes, *serialize_executable.serialize(compiled)))
    except (ValueError, TypeError, NotImplementedError, RuntimeError, pickle.PicklingError):
        return None  # some backends cannot


def from_bytes(content: bytes) -> Entry | None:
    try:
        return pickle.loads(content)
    except Exception:  # as in loading
        return None
