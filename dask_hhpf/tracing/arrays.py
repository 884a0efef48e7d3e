"""Arrays of symbols. NumPy itself slices, rolls and stacks them; only arithmetic is ours."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, DTypeLike

from dask_hhpf.tracing import operations
from dask_hhpf.tracing.graph import NeedsValues, Symbol, Untraceable, Value

# These only move entries about, or are written in ufuncs, so NumPy's own code serves.
_AS_THEY_ARE = """
    all amax amin any append apply_along_axis array_split atleast_1d atleast_2d atleast_3d block
    broadcast_arrays broadcast_to column_stack concatenate copy cumprod cumsum delete diag diagonal
    diff dstack ediff1d expand_dims flip fliplr flipud hsplit hstack insert kron matrix_transpose
    max min moveaxis ndim outer polyval prod ptp ravel repeat reshape roll rot90 shape size split
    squeeze stack sum swapaxes take tile trace transpose trapezoid tril triu unstack vsplit vstack
""".split()  # noqa: SIM905


class Traced(np.ndarray):
    """Its entries are symbols and plain numbers."""

    __array_priority__ = 100.0

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return _apply_function(function, arguments, options)

    def __getitem__(self, key: Any) -> Any:
        """Under a mask of symbols all entries stay, and the assignment that follows picks some."""
        mask, key = _mask_in(key)
        return super().__getitem__(key) if mask is None else super().__getitem__(key).copy()

    def __setitem__(self, key: Any, values: Any) -> None:
        mask, key = _mask_in(key)
        if mask is not None:
            old = super().__getitem__(key)
            values = _where(mask.reshape(mask.shape + (1,) * (old.ndim - mask.ndim)), values, old)
        super().__setitem__(key, values)

    def __bool__(self) -> bool:
        return bool(self.flat[0]) if self.size == 1 else super().__bool__()

    def astype(self, dtype: DTypeLike, *_: Any, **__: Any) -> Any:  # type: ignore[override]
        kind = np.dtype(dtype).kind
        if kind in "iu":
            return concrete(self).astype(dtype) if is_concrete(self) else np.trunc(1.0 * self)
        return elementwise(operations.truth if kind == "b" else operations.number, self)

    def mean(self, axis: Any = None, **options: Any) -> Any:  # type: ignore[override]
        total = self.sum(axis, **options)
        return total / (self.size // np.size(total))

    def var(self, axis: Any = None, ddof: int = 0, **options: Any) -> Any:  # type: ignore[override]
        total = ((self - self.mean(axis, keepdims=True)) ** 2).sum(axis, **options)
        return total / (self.size // np.size(total) - ddof)

    def std(self, *arguments: Any, **options: Any) -> Any:  # type: ignore[override]
        return np.sqrt(self.var(*arguments, **options))

    def round(self, decimals: int = 0) -> Any:  # type: ignore[override]
        return np.rint(self * 10.0**decimals) / 10.0**decimals if decimals else np.rint(self)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return _dot(self, other)


def entries(values: Any) -> np.ndarray:
    """As a plain array of objects."""
    if scipy.sparse.issparse(values):
        values = values.toarray()
    return np.asarray(values, object)


def traced(values: Any) -> Any:
    """Arrays of objects as `Traced`, also within a list or a tuple."""
    if isinstance(values, (list, tuple)):
        return type(values)(map(traced, values))
    if isinstance(values, np.ndarray) and values.dtype == object:
        return values.view(Traced) if values.ndim else values.item()
    return values


def symbols_in(values: Any) -> list[Symbol]:
    if isinstance(values, (list, tuple)):
        return [symbol for item in values for symbol in symbols_in(item)]
    if isinstance(values, np.ndarray) and values.dtype == object:
        return [value for value in values.flat if isinstance(value, Symbol)]
    return [values] if isinstance(values, Symbol) else []


def is_concrete(values: Any) -> bool:
    return not symbols_in(values)


def concrete(values: Any) -> Any:
    """Arrays that have no symbol, as ordinary ones."""
    if isinstance(values, (list, tuple)):
        return type(values)(map(concrete, values))
    return np.array(values.tolist()).reshape(values.shape) if isinstance(values, Traced) else values


def elementwise(operation: Callable[..., Value], *operands: Any) -> Any:
    return traced(np.frompyfunc(operation, len(operands), 1)(*map(entries, operands)))


def _mask_in(key: Any) -> tuple[Traced | None, Any]:
    """A mask of symbols that an index begins with, and the index with all of that mask's axes."""
    first, *rest = key if isinstance(key, tuple) and key else (key,)
    # A mask that picks among one particle's values may be summed over, which needs the true choice.
    particles = {symbol.sources.particle for symbol in symbols_in(first)} - {None}
    if (
        isinstance(first, Traced)
        and len(particles) > 1
        and all(map(operations.is_truth, first.flat))
    ):
        return first, (*[slice(None)] * first.ndim, *concrete(rest))
    for symbol in symbols_in(key):
        float(symbol)  # Which says why it cannot be an index.
    return None, concrete(key)


def _apply_ufunc(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict) -> Any:
    (target,) = options.pop("out", (None,))
    wanted = options.pop("where", True)
    if isinstance(target, np.ndarray) and target.dtype != object and not is_concrete(inputs):
        raise Untraceable(
            "it writes the state into an array that was made outside the function",
            "Make that array inside, as with np.zeros_like(x)",
        )
    if is_concrete(inputs):
        result = getattr(ufunc, method)(*concrete(inputs), **options)
        result = assignable(result)
    elif ufunc is np.matmul:
        result = _matmul(*map(entries, inputs))
    elif method == "__call__":
        result = elementwise(operations.on_values(ufunc), *inputs)
    elif method in ("reduce", "accumulate", "outer") and wanted is True:
        options.pop("dtype", None)
        operands = [entries(values) for values in inputs]
        if ufunc is np.add:  # A sum of truth values counts them.
            operands = [entries(elementwise(operations.number, values)) for values in operands]
        on_objects = np.frompyfunc(operations.on_values(ufunc), 2, 1, identity=ufunc.identity)
        result = traced(getattr(on_objects, method)(*operands, **options))
    else:
        raise operations.unsupported(f"{ufunc.__name__}.{method}")
    if target is None:
        return result
    target[...] = result if wanted is True else _where(wanted, result, target)
    return target


def _apply_function(function: Any, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
    name = function.__name__
    if name in _REWRITTEN:
        return _REWRITTEN[name](*arguments, **options)
    if name in _AS_THEY_ARE:
        return traced(function.__wrapped__(*_as_arrays(arguments), **options))
    symbols = symbols_in([arguments, list(options.values())])
    if not symbols:
        plain = {key: concrete(value) for key, value in options.items()}
        return assignable(function(*concrete(arguments), **plain))
    if all(symbol.sources.particle is None and not symbol.sources.time for symbol in symbols):
        raise NeedsValues(frozenset().union(*(symbol.sources.parameters for symbol in symbols)))
    raise operations.unsupported(f"np.{name}")


def _as_arrays(values: Any) -> Any:
    if isinstance(values, (list, tuple)):
        return type(values)(map(_as_arrays, values))
    return entries(values).view(Traced) if isinstance(values, Symbol) else values


def assignable(values: Any) -> Any:
    """A new array of floats as one that symbols can be written into."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "fO" and values.ndim:
        return values.astype(object, copy=False).view(Traced)
    return values


def _matmul(left: np.ndarray, right: np.ndarray) -> Any:
    product = np.vectorize(operations.inner_product, [object], signature="(n),(n)->()")
    if right.ndim == 1:
        return traced(product(left, right))
    if left.ndim == 1:
        return traced(product(left, right.mT))
    return traced(product(left[..., :, None, :], right.mT[..., None, :, :]))


def _dot(left: Any, right: Any) -> Any:
    if not (np.ndim(left) and np.ndim(right)):
        return left * right
    return _tensordot(left, right, (-1, -min(np.ndim(right), 2)))


def _tensordot(left: Any, right: Any, axes: Any = 2) -> Any:
    return traced(np.tensordot(entries(left), entries(right), axes))


def _einsum(subscripts: str, *operands: Any, **_: Any) -> Any:
    return traced(np.einsum(subscripts, *map(entries, operands)))


def _where(condition: Any, *branches: Any) -> Any:
    if not branches and not is_concrete(condition):
        raise operations.unsupported("np.where with one argument")
    if not branches:
        return np.where(concrete(condition))
    return elementwise(operations.where, condition, *branches)


def _select(conditions: Sequence[Any], choices: Sequence[Any], default: Any = 0) -> Any:
    pairs = zip(conditions[::-1], choices[::-1], strict=True)
    return reduce(lambda rest, pair: _where(*pair, rest), pairs, default)


def _clip(values: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **ends: Any) -> Any:
    for limit, bound in (
        (np.maximum, ends.get("min", a_min)),
        (np.minimum, ends.get("max", a_max)),
    ):
        values = values if bound is None else limit(values, bound)
    if out is None:
        return values
    out[...] = values
    return out


def _full_like(
    like: Any, fill_value: Any, dtype: DTypeLike | None = None, shape: Any = None
) -> Any:
    filled = np.empty(np.shape(like) if shape is None else shape, object).view(Traced)
    filled[...] = fill_value
    return filled.astype(float if dtype is None else dtype)


def _interp(x: Any, xp: ArrayLike, fp: ArrayLike, left: Any = None, right: Any = None) -> Any:
    knots = list(zip(entries(xp), entries(fp), strict=True))
    result = knots[0][1] if left is None else left
    for (start, low), (stop, high) in pairwise(knots):
        result = _where(x < start, result, low + (x - start) * np.divide(high - low, stop - start))
    return _where(x > knots[-1][0], knots[-1][1] if right is None else right, result)


def _norm(values: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord not in (None, 2) or (ord and not isinstance(axis, int)):
        raise operations.unsupported(f"np.linalg.norm of order {ord}")
    return np.sqrt((values * values).sum(axis, keepdims=keepdims))


def _nan_to_num(x: Any, copy: bool = True, nan: float = 0.0, **ends: float | None) -> Any:
    largest = np.finfo(float).max
    high, low = ends.get("posinf"), ends.get("neginf")
    finite = _where(np.isnan(x), nan, x)
    finite = _where(x == np.inf, largest if high is None else high, finite)
    finite = _where(x == -np.inf, -largest if low is None else low, finite)
    if not copy:
        x[...] = finite
    return finite


def _pad(values: Any, pad_width: Any, mode: str = "constant", **options: Any) -> Any:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        raise operations.unsupported(f"np.pad with the mode {mode!r}")
    return traced(np.pad(entries(values), pad_width, mode, **options))  # type: ignore[call-overload]


def _cross(a: Any, b: Any) -> Any:
    return np.roll(a * np.roll(b, -1, -1) - np.roll(a, -1, -1) * b, -1, -1)


def _method(name: str) -> Callable[..., Any]:
    def call(values: Any, *arguments: Any, **options: Any) -> Any:
        return traced(getattr(entries(values).view(Traced), name)(*arguments, **options))

    return call


_REWRITTEN: dict[str, Callable[..., Any]] = {
    "where": _where,
    "select": _select,
    "clip": _clip,
    "dot": _dot,
    "tensordot": _tensordot,
    "einsum": _einsum,
    "cross": _cross,
    "interp": _interp,
    "norm": _norm,
    "nan_to_num": _nan_to_num,
    "pad": _pad,
    "full_like": _full_like,
    "empty_like": lambda like, *given, **named: _full_like(like, np.nan, *given, **named),
    "zeros_like": lambda like, *given, **named: _full_like(like, 0.0, *given, **named),
    "ones_like": lambda like, *given, **named: _full_like(like, 1.0, *given, **named),
    "around": _method("round"),
    **{name: _method(name) for name in ("mean", "var", "std", "round")},
}

Symbol.apply_ufunc = _apply_ufunc
Symbol.apply_function = _apply_function
