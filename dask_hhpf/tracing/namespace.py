"""A copy of a user's function in which `np.zeros` and its like make arrays that can hold symbols.

NumPy hands a call over to us only if some argument is ours, which a shape is not. So the copy, and
those of its helpers, see stand-ins for the modules `numpy` and `math`. Nothing global is changed.
"""

import math
from collections.abc import Callable
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import scipy

from dask_hhpf.kernels.compiled import names_in
from dask_hhpf.tracing import arrays

_MAKERS = "array asarray asanyarray ascontiguousarray copy empty eye full identity ones tile zeros"
_LIKES = "empty_like full_like ones_like zeros_like"
_IN_NUMPY = {"acos": "arccos", "asin": "arcsin", "atan": "arctan", "atan2": "arctan2"}
_MOST_ENTRIES = 10**6
_LIBRARIES = ("numpy", "scipy", "dask_hhpf")


def _maker(name: str) -> Callable[..., Any]:
    def make(*arguments: Any, **options: Any) -> Any:
        if options.get("dtype") == np.dtype(object):  # As `x.dtype` is.
            options["dtype"] = float
        if arrays.is_concrete([arguments, list(options.values())]):
            if name.startswith("as") and isinstance(arguments[0], arrays.Traced):
                return arguments[0]
            return arrays.assignable(getattr(np, name)(*arrays.concrete(arguments), **options))
        if name.endswith("_like"):
            like = arrays.entries(arguments[0]).view(arrays.Traced)
            return getattr(np, name)(like, *arguments[1:], **options)
        if name == "full":
            return np.zeros(arguments[0]) + (arguments[1:] or [options["fill_value"]])[0]
        if name == "tile":
            return arrays.traced(np.tile(arrays.entries(arguments[0]), *arguments[1:], **options))
        values = arrays.entries(arguments[0]).view(arrays.Traced)
        dtype = arguments[1] if len(arguments) > 1 else options.get("dtype")
        if dtype is not None and np.dtype(dtype).kind in "biu":
            return values.astype(dtype)
        return values if name.startswith("as") else values.copy()

    return make


def _of_math(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        if arrays.is_concrete(arguments):
            return getattr(math, name)(*arguments)
        if name == "log" and len(arguments) == 2:
            return np.log(arguments[0]) / np.log(arguments[1])
        if name in ("erf", "erfc", "gamma", "lgamma"):
            return getattr(scipy.special, "gammaln" if name == "lgamma" else name)(*arguments)
        ufunc = getattr(np, _IN_NUMPY.get(name, name), None)
        return (ufunc if isinstance(ufunc, np.ufunc) else getattr(math, name))(*arguments)

    return function


class _Joiner:
    """Stands in for `np.c_` or `np.r_`."""

    def __init__(self, joiner: Any) -> None:
        self._joiner = joiner

    def __getitem__(self, parts: Any) -> Any:
        parts = parts if isinstance(parts, tuple) else (parts,)
        plain = [
            arrays.entries(part) if isinstance(part, arrays.Traced) else part for part in parts
        ]
        return arrays.assignable(self._joiner[tuple(plain)])


class _Module:
    def __init__(self, module: ModuleType, stand_in: Callable[[Any], Any]) -> None:
        self._module = module
        self._stand_in = stand_in

    def __getattr__(self, name: str) -> Any:
        return self._stand_in(getattr(self._module, name))


_STAND_INS: dict[int, Any] = {
    **{id(getattr(np, name)): _maker(name) for name in f"{_MAKERS} {_LIKES}".split()},
    **{id(value): _of_math(name) for name, value in vars(math).items() if callable(value)},
    id(np.c_): _Joiner(np.c_),
    id(np.r_): _Joiner(np.r_),
}


class Namespace:
    """Calling it gives what a traced function is to see in place of a value."""

    def __init__(self) -> None:
        self._copies: dict[int, Any] = {}

    def __call__(self, value: Any) -> Any:
        if id(value) in _STAND_INS:
            return _STAND_INS[id(value)]
        if isinstance(value, ModuleType):
            return _Module(value, self)
        if scipy.sparse.issparse(value) and math.prod(value.shape) <= _MOST_ENTRIES:
            return value.toarray()  # Its zeros cost nothing in a product.
        if isinstance(value, partial):
            return partial(self(value.func), *value.args, **value.keywords)
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__), value.__self__)
        if isinstance(value, FunctionType):
            is_library = str(value.__module__).partition(".")[0] in _LIBRARIES
            return value if is_library else self._copy(value)
        # One that was decorated, by us or by Numba, counts as the plain one.
        if isinstance(plain := getattr(value, "py_func", None), FunctionType):
            return self(plain)
        return value

    def _copy(self, function: FunctionType) -> FunctionType:
        if id(function) in self._copies:
            return self._copies[id(function)]
        names = dict(function.__globals__)
        cells = tuple(CellType() for _ in function.__closure__ or ())
        copy = FunctionType(function.__code__, names, None, function.__defaults__, cells)
        copy.__kwdefaults__ = function.__kwdefaults__
        self._copies[id(function)] = copy  # First, since it may call itself.
        for name in names.keys() & names_in(function.__code__):
            names[name] = self(names[name])
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self(original.cell_contents)
        return copy
