"""Compile on first use and cache on disk, under names that change whenever the code does.

Numba's own cache looks at one file's timestamp and lets two processes that add different
signatures overwrite each other. Here every signature gets its own file, named by a hash of all the
kernel sources.
"""

import contextlib
import functools
import hashlib
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba import types

OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
compiling = threading.RLock()


def digest(*parts: object) -> str:
    return hashlib.sha256(repr((_sources(), parts)).encode()).hexdigest()[:24]


@functools.cache
def _sources() -> str:
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def renamed(function: Any, suffix: str, names: dict[str, Any], closure: Any = None) -> Any:
    """A copy of `function` that sees `names` as globals. Numba names cache files after it."""
    copy = FunctionType(
        function.__code__,
        {**function.__globals__, **names},
        function.__name__,
        function.__defaults__,
        closure or function.__closure__,
    )
    copy.__qualname__ = f"{function.__name__.strip('<>')}_{suffix}"
    if copy.__module__ not in sys.modules:  # Loading cached code imports the function's module.
        copy.__globals__["__name__"] = copy.__module__ = __name__
    return copy


def cached(compiler: Any) -> Any:
    """Turn on the disk cache of a dispatcher or cfunc, unless no folder for it is writable."""
    with contextlib.suppress(RuntimeError):
        compiler.enable_caching()
    return compiler


def part(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **OPTIONS)(function)


def inner_part(function: Callable[..., Any]) -> Any:
    """A part that allocates nothing, spared the atomic reference counts on its arrays."""
    return numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A compiled function that releases the GIL and cannot write to its arguments.

    The fields of a named tuple must have the same types in every call.
    """
    versions: dict[Any, Callable[..., Any]] = {}

    @functools.wraps(function)
    def run(*given: Any) -> Any:
        arguments, kinds = list(given), list[Any]()
        for index, value in enumerate(given):
            if isinstance(value, np.ndarray):
                arguments[index] = np.ascontiguousarray(value)
                kinds += value.dtype, value.ndim
            else:
                kinds.append(value.name if isinstance(value, types.Type) else type(value))
        key = tuple(kinds)
        if key not in versions:
            with compiling:
                if key not in versions:
                    sig = tuple(map(_numba_type, arguments))
                    copy = renamed(function, digest(str(sig)), {})
                    versions[key] = cached(numba.njit(nogil=True, **OPTIONS)(copy)).compile(sig)
        return versions[key](*arguments)

    return run


def _numba_type(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return types.Array(numba.from_dtype(value.dtype), value.ndim, "C", readonly=True)
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([_numba_type(v) for v in value], type(value))
    return types.TypeRef(value) if isinstance(value, types.Type) else numba.typeof(value)
