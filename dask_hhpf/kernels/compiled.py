"""Turn a user's one-particle function into machine code that the solver calls by address."""

import hashlib
import inspect
import pickle
import re
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.ccallback import CFunc
from numba.core.errors import NumbaError

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.arguments import Place, Places, arguments, link_sampler
from dask_hhpf.kernels.cache import OPTIONS, cached, compiling, digest, renamed
from dask_hhpf.kernels.lanes import Lanes
from dask_hhpf.kernels.tiles import Stage, Tile, stage_view, view

# Bound anew in each copy of an entry point.
FUNCTION: Any = None
SLOW: Any = None
FAST: Any = None
OUT: Any = None
PLACES: Any = None

_SIGNATURE = (types.int64,) * 5 + (types.float64, types.int64, types.int64), types.void
_loaded: dict[str, CFunc] = {}


class Compiled:
    """A function that is to run as machine code; see `compiled`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.py_func = getattr(function, "py_func", function)  # The name that Numba has for it.

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.py_func(*arguments, **keywords)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.py_func)


def compiled(function: Callable[..., Any]) -> Compiled:
    """Mark a function of a model or a sensor to run as machine code, on many particles at once.

    A NumPy function is taken as it stands: it is traced, and checked against the original before a
    run. A function with a last argument `out` is written for one particle instead: it reads `x[i]`
    and `z[j]`, and assigns each `out[i]` exactly once. Numbers and arrays from the enclosing scope
    become constants, which keyword-only arguments such as `t` and the model's parameters do not.
    """
    return Compiled(function)


def _entry_slow(
    record: int, x: int, z: int, base: int, out: int, step: float, clock: int, random: int
) -> None:
    named = arguments(PLACES, record, clock, random)
    FUNCTION(view(SLOW, x), stage_view(OUT, base, out, step), *named)


def _entry_both(
    record: int, x: int, z: int, base: int, out: int, step: float, clock: int, random: int
) -> None:
    named = arguments(PLACES, record, clock, random)
    FUNCTION(view(SLOW, x), view(FAST, z), stage_view(OUT, base, out, step), *named)


def address(
    function: Any,
    reads_fast: bool,
    lanes: Lanes,
    sizes: tuple[int, int, int],
    places: tuple[Place, ...],
) -> int:
    """The machine code of `function` for these (slow, fast, result) sizes.

    `places` has one for each argument after `out`, unless there are no keyword-only ones.
    """
    with compiling:
        jitted, hashed = _freeze(_all_positional(function), ())
        name = digest(hashed, str(lanes), sizes, places)
        if name not in _loaded:
            if any(place.source == "random" for place in places):
                link_sampler()
            slow_size, fast_size, result_size = sizes
            names = {
                "FUNCTION": jitted,
                "SLOW": Tile(lanes, slow_size),
                "FAST": Tile(lanes, fast_size),
                "OUT": Stage(lanes, result_size),
                "PLACES": Places(lanes, places),
            }
            entry = renamed(_entry_both if reads_fast else _entry_slow, name, names)
            code = cached(CFunc(entry, _SIGNATURE, {}, {"error_model": "numpy"}))
            try:
                code.compile()
            except NumbaError as error:
                raise InputError(_explain(function, error)) from error
            _loaded[name] = code
        return _loaded[name].address


def fingerprint(function: Any) -> str:
    """Functions that share one share their machine code."""
    return _freeze(_all_positional(function), ())[1]


def _all_positional(function: FunctionType) -> FunctionType:
    """The function with its keyword-only arguments made positional."""
    code = function.__code__
    if not code.co_kwonlyargcount:
        return function
    code = code.replace(co_argcount=code.co_argcount + code.co_kwonlyargcount, co_kwonlyargcount=0)
    return FunctionType(code, function.__globals__, function.__name__, None, function.__closure__)


def _freeze(value: Any, callers: tuple[Any, ...]) -> tuple[Any, str]:
    """What Numba should see in place of `value`, and a hash of all that it would compile in."""
    # A function that was decorated, by us or by Numba, counts as the plain one.
    value = getattr(value, "py_func", value)
    if not isinstance(value, FunctionType) or str(value.__module__).startswith("numpy"):
        return value, _fingerprint(value, callers)
    if value in callers:
        raise InputError(f"{value.__name__} calls itself. Write the compiled form with loops.")
    callers = (*callers, value)
    names = {
        name: _freeze(value.__globals__[name], callers)
        for name in names_in(value.__code__)
        if name in value.__globals__
    }
    cells = []
    if value.__closure__:
        cells = [_freeze(cell.cell_contents, callers) for cell in value.__closure__]
    fingerprint = digest(
        _fingerprint(value.__code__, callers),
        _fingerprint(value.__defaults__, callers),
        [(name, hashed) for name, (_, hashed) in names.items()],
        [hashed for _, hashed in cells],
    )
    frozen = {name: item for name, (item, _) in names.items()}
    copy = renamed(value, fingerprint, frozen, tuple(CellType(item) for item, _ in cells))
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **OPTIONS)(copy), fingerprint


def names_in(code: CodeType) -> list[str]:
    """The global and attribute names that the code uses, its nested functions included."""
    inner = (
        name for item in code.co_consts if isinstance(item, CodeType) for name in names_in(item)
    )
    return sorted({*code.co_names, *inner})


def _fingerprint(value: Any, callers: tuple[Any, ...]) -> str:
    """Text that changes when `value` does. `callers` are the functions and modules on the way."""
    if isinstance(value, CodeType):
        constants = _fingerprint(value.co_consts, callers)
        return digest(value.co_code, constants, value.co_names, value.co_freevars)
    if isinstance(value, ModuleType):  # `parameters.forcing` is compiled in like any constant.
        if value.__name__.partition(".")[0] in ("numpy", "math") or value in callers:
            return value.__name__
        caller = next(item for item in reversed(callers) if isinstance(item, FunctionType))
        used = [name for name in names_in(caller.__code__) if name in vars(value)]
        return digest([(name, _freeze(vars(value)[name], (*callers, value))[1]) for name in used])
    if isinstance(value, np.ndarray):
        return digest(value.dtype.descr, value.shape, hashlib.sha256(value.tobytes()).hexdigest())
    if isinstance(value, tuple):
        return digest(getattr(value, "_fields", ()), [_freeze(v, callers)[1] for v in value])
    if isinstance(value, (bool, int, float, str, np.generic, type(None))):
        return repr(value)
    try:
        return digest(pickle.dumps(value))
    except (pickle.PicklingError, TypeError, AttributeError):
        return repr(value)


def _explain(function: Any, error: NumbaError) -> str:
    """Numba's long, coloured report cut down to its cause, its operation and the user's line."""
    lines = [line.strip() for line in re.sub(r"\x1b\[\d+m", "", str(error)).splitlines()]
    told = [line for line in lines if line and not line.startswith("Failed in nopython")]
    operation = [line for line in told if line.startswith(">>>")]
    where = [line for line in told if line.startswith("File") and __file__ not in line]
    return (
        f"{function.__name__} cannot be compiled: {' '.join([told[0], *operation[:1], *where[:1]])}"
        "\nWith an argument `out`, index one variable at a time, use np.where in place of `if` on "
        "a state, and take functions from NumPy. Or write it in plain NumPy, without `out`."
    )
