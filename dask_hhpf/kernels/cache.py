"""Compile on first use and cache on disk, under names that change whenever the code does.

Numba's own cache looks at one file's timestamp and lets two processes that add different
signatures overwrite each other. Here every signature gets its own file, named by a hash of all the
kernel sources, the processor and the versions of Python, NumPy and Numba.
"""

import contextlib
import functools
import hashlib
import logging
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from types import CellType, FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
compiling = threading.RLock()
at_first_miss: list[Callable[[], None]] = []  # To call when a kernel must be compiled.
_PLAIN = frozenset({int, float, bool})


def digest(*parts: object) -> str:
    return hashlib.sha256(repr((_sources(), parts)).encode()).hexdigest()[:24]


def processor() -> tuple[str, str]:
    """The name and the features of the one that Numba compiles for."""
    name = numba.config.CPU_NAME or binding.get_host_cpu_name()
    features = numba.config.CPU_FEATURES
    return name, get_host_cpu_features() if features is None else features


@functools.cache
def _sources() -> str:
    """A hash of the machine, the libraries' versions and every file in this folder."""
    versions = numba.__version__, np.__version__, sys.version
    machine = repr((binding.get_process_triple(), processor(), *versions))
    sources = [file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py"))]
    return hashlib.sha256(b"".join([machine.encode(), *sources])).hexdigest()


def renamed(
    function: Any, suffix: str, names: dict[str, Any], closure: tuple[CellType, ...] = ()
) -> Any:
    """A copy of `function` that sees `names` as globals. Numba names cache files after it."""
    copy = FunctionType(
        function.__code__,
        {**function.__globals__, **names},
        function.__name__,
        function.__defaults__,
        closure if closure else function.__closure__,
    )
    copy.__qualname__ = f"{function.__name__.strip('<>')}_{suffix}"
    if copy.__module__ not in sys.modules:  # Loading cached code imports the function's module.
        copy.__globals__["__name__"] = __name__
        copy.__module__ = __name__
    return copy


class _CheckedFile:
    """One compiled function in one file, behind a checksum. Whatever goes wrong is a miss."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def load(self, key: Any) -> Any:
        content = self._path.read_bytes()
        is_whole = hashlib.sha256(content[32:]).digest() == content[:32]
        return pickle.loads(content[32:]) if is_whole else None

    def save(self, key: Any, data: Any) -> None:
        content = dumps(data)
        partial = self._path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(self._path)
        finally:
            partial.unlink(missing_ok=True)

    def flush(self) -> None:
        self._path.unlink(missing_ok=True)


class _Cache(FunctionCache):
    def __init__(self, function: Any, is_kernel: bool) -> None:
        super().__init__(function)
        self._is_kernel = is_kernel
        name = f"{function.__qualname__}.nbc"
        self._cache_file = _CheckedFile(Path(self.cache_path, name))

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first load all that it needs to compile, which takes a third of a second.
        rtsys.initialize(context)
        with contextlib.suppress(Exception):
            found = self._load_overload(signature, context)
            if found is not None:
                return found
        on_compiling()
        while self._is_kernel and at_first_miss:
            with contextlib.suppress(OSError):
                at_first_miss.pop()()
        context.refresh()
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            self._save_overload(signature, data)


def cached(compiler: Any) -> Any:
    """Turn on the disk cache of a dispatcher or cfunc, unless no folder for it is writable."""
    is_kernel = hasattr(compiler, "py_func")
    function = compiler.py_func if is_kernel else compiler._pyfunc
    try:
        compiler._cache = _Cache(function, is_kernel)
    except RuntimeError:
        on_compiling()
    return compiler


@functools.cache
def on_compiling() -> None:
    logging.getLogger("dask_hhpf").info(
        "Compiling, which takes some seconds. Later runs reuse the code."
    )


def part(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **OPTIONS)(function)


def fused_part(function: Callable[..., Any]) -> Any:
    """A part that may round a product and a sum only once."""
    return numba.njit(no_cpython_wrapper=True, fastmath={"contract"}, **OPTIONS)(function)


def bare_part(function: Callable[..., Any]) -> Any:
    """A part that allocates nothing, spared the atomic reference counts on its arrays."""
    return numba.njit(no_cpython_wrapper=True, _nrt=False, **OPTIONS)(function)


def inner_part(function: Callable[..., Any]) -> Any:
    """A bare part that is compiled into each caller, which is quicker to run than to compile."""
    return numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **OPTIONS)(function)


class Kernel:
    """A compiled function that releases the GIL and cannot write to its arguments, except `out`.

    The fields of a named tuple must have the same types in every call.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._versions: dict[tuple[object, ...], CompileResult] = {}

    def __call__(self, *given: Any) -> Any:
        compiled, arguments = self._for(given)
        return compiled.entry_point(*arguments)

    def like(self, *arguments: Any) -> Callable[..., Any]:
        """The machine code for such arguments. It checks nothing, so arrays must be contiguous."""
        return self._for(arguments)[0].entry_point

    def address(self, *arguments: Any) -> int:
        """Of the machine code for such arguments, which another kernel can `call_kernel`."""
        compiled, _ = self._for(arguments)
        return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)

    def _for(self, given: Sequence[Any]) -> tuple[CompileResult, list[Any]]:
        """The code, and the arguments with their arrays contiguous."""
        arguments = list(given)
        kinds: list[object] = []  # Cheaper to find than Numba's types, and they decide those.
        for index, value in enumerate(given):
            kind = type(value)
            if kind is np.ndarray:
                arguments[index] = np.ascontiguousarray(value)
                kinds.append((value.dtype, value.ndim))
            else:
                kinds.append(kind if kind in _PLAIN else getattr(value, "name", kind))
        key = tuple(kinds)
        if key not in self._versions:
            self._versions[key] = self._compiled(arguments)
        return self._versions[key], arguments

    def as_part(self) -> Any:
        """For another kernel to compile in."""
        return part(self.function)

    def _compiled(self, arguments: Sequence[Any]) -> CompileResult:
        names = self.function.__code__.co_varnames
        signature = tuple(
            _numba_type(value, is_writable=name == "out")
            for name, value in zip(names, arguments, strict=False)
        )
        with compiling:
            if signature not in self._versions:
                copy = renamed(self.function, digest(str(signature)), {})
                dispatcher = cached(numba.njit(nogil=True, **OPTIONS)(copy))
                dispatcher.compile(signature)
                self._versions[signature] = dispatcher.overloads[signature]
        return self._versions[signature]


kernel = Kernel


def _numba_type(value: Any, is_writable: bool = False) -> Any:
    if isinstance(value, np.ndarray):
        return types.Array(numba.from_dtype(value.dtype), value.ndim, "C", readonly=not is_writable)
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([_numba_type(v) for v in value], type(value))
    return types.TypeRef(value) if isinstance(value, types.Type) else numba.typeof(value)
