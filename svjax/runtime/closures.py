"""All that a user's function can read, found without running it. That is far quicker than tracing it again."""

from __future__ import annotations

import dis
import hashlib
import sys
from collections.abc import Iterator
from functools import lru_cache, partial
from types import CodeType, FunctionType, ModuleType

import jax
import numpy as np

# Packages whose functions give the same whenever they are called alike.
_STEADY = {"jax", "jaxlib", "numpy", "scipy", "math", "operator", "_operator", "svjax", "svjax_kernels"}
_REACHING_OUT = {
    "open",
    "eval",
    "exec",
    "globals",
    "vars",
    "getattr",
    "input",
    "__import__",
    "load",
    "loadtxt",
}


@lru_cache(maxsize=1024)
def _global_names(code: CodeType) -> tuple[str, ...]:
    names = []
    for instruction in dis.get_instructions(code):
        if instruction.opname == "IMPORT_NAME" or (
            instruction.arg is not None and instruction.argrepr in _REACHING_OUT
        ):
            raise TypeError(code)
        if instruction.opname == "LOAD_GLOBAL":
            names.append(instruction.argval)
    inner = (
        name
        for constant in code.co_consts
        if isinstance(constant, CodeType)
        for name in _global_names(constant)
    )
    if _REACHING_OUT & set(names):
        raise TypeError(code)
    return (*names, *inner)


def _is_steady(value: object) -> bool:
    """A package's module, or a function or a class as the package defines it. A wrapper of the user's is neither."""
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0] in _STEADY
    module = str(getattr(value, "__module__", ""))
    defined = getattr(sys.modules.get(module), getattr(value, "__name__", ""), None)
    return module.partition(".")[0] in _STEADY and defined is value


def _parts(value: object, path: tuple[object, ...]) -> Iterator[object]:
    if any(value is outer for outer in path):
        yield "again"
    elif type(value) in (int, float, complex, bool, str, type(None)):
        yield repr(value)
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        if (array := np.asarray(value)).dtype == object:
            raise TypeError(value)
        yield type(value), array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
    elif _is_steady(value):
        yield value
    else:
        yield type(value), len(inner := _held_by(value))
        for each in inner:
            yield from [each] if isinstance(each, CodeType) else _parts(each, (*path, value))


def _held_by(value: object) -> list[object]:
    if type(value) in (tuple, list):
        return list(value)  # type: ignore[call-overload]
    if type(value) is dict:
        return list(value.items())
    if type(value) is partial:
        return [value.func, value.args, value.keywords]
    if not isinstance(value, FunctionType):
        raise TypeError(value)
    cells = [cell.cell_contents for cell in value.__closure__ or ()]
    read = [value.__globals__.get(name) for name in _global_names(value.__code__)]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, vars(value), *cells, *read]


def surroundings(*functions: object) -> tuple[object, ...] | None:
    """Equal only if the functions do the same. None if they read anything but plain values and functions of those."""
    try:
        return tuple(_parts(functions, ()))
    except (TypeError, ValueError):
        return None
