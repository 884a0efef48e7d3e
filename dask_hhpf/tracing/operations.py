"""NumPy's and SciPy's ufuncs on single values, in terms of what the machine code can do."""

import math
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from dask_hhpf.kernels.instructions import COMPARISONS, INSTRUCTIONS
from dask_hhpf.tracing import scipy_functions
from dask_hhpf.tracing.graph import NeedsValues, Symbol, Untraceable, Value

_MOST_MULTIPLIED = 16  # A whole power up to this is a few products.


def primitive(name: str, *operands: Value, is_truth: bool = False) -> Symbol:
    """At least one of the operands is a symbol."""
    graph = next(value.graph for value in operands if isinstance(value, Symbol))
    values = [value if isinstance(value, Symbol) else float(value) for value in operands]
    return graph.symbol(name, *values, is_truth=is_truth or name in COMPARISONS)


def is_truth(value: Value) -> bool:
    return value.is_truth if isinstance(value, Symbol) else isinstance(value, (bool, np.bool_))


def truth(value: Value) -> Value:
    return value if is_truth(value) else value != 0


def number(value: Value) -> Value:
    if not isinstance(value, Symbol):
        return float(value)
    return primitive("positive", value) if value.is_truth else value


def where(condition: Value, then: Value, otherwise: Value) -> Value:
    if not isinstance(condition, Symbol):
        return then if condition else otherwise
    if then is otherwise:
        return then
    both = is_truth(then) and is_truth(otherwise)
    return primitive("where", condition, then, otherwise, is_truth=both)


def _both(a: Value, b: Value) -> Value:
    return where(a, truth(b), False)


def _either(a: Value, b: Value) -> Value:
    return where(a, True, truth(b))


def _add(a: Value, b: Value) -> Value:
    if not (is_truth(a) and is_truth(b)):
        return primitive("add", a, b)
    # For arrays that is `or`, but Python's own truth values are counted.
    total = _either(a, b)
    if isinstance(total, Symbol) and total.sources.particle is None:
        if not total.sources.time:
            raise NeedsValues(total.sources.parameters)
        raise Untraceable("it adds two comparisons of the time", "Use |, or multiply one by 1.0")
    return total


def _multiply(a: Value, b: Value) -> Value:
    return _both(a, b) if is_truth(a) and is_truth(b) else primitive("multiply", a, b)


def _power(base: Value, exponent: Value) -> Value:
    if isinstance(exponent, Symbol) or abs(exponent) > _MOST_MULTIPLIED:
        return primitive("power", base, exponent)
    if exponent == 0.5:
        return np.sqrt(base)
    if exponent != round(exponent):
        return primitive("power", base, exponent)
    if exponent < 0:
        return 1 / _power(base, -exponent)
    if exponent <= 1:
        return number(base) if exponent else 1.0
    half = _power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def _remainder(a: Value, b: Value) -> Value:
    """With the sign of `b`, as in Python."""
    rest = primitive("fmod", a, b)
    return where(np.sign(rest) * np.sign(b) < 0, rest + b, rest)


def _log_of_sum(a: Value, b: Value) -> Value:
    larger = primitive("maximum", a, b)
    return where(a == b, a + math.log(2), larger + np.log1p(np.exp(-abs(a - b))))


def _times_log(x: Value, logarithm: Value) -> Value:
    return where((x == 0) & ~np.isnan(logarithm), 0.0, x * logarithm)


def _gammaln(x: Value) -> Value:
    return primitive("gammaln", x)


def _of_truths(operation: Callable[..., Value]) -> Callable[..., Value]:
    def bitwise(*operands: Value) -> Value:
        if not all(map(is_truth, operands)):
            raise Untraceable("it works on the bits of a number", "Use & | ~ on comparisons only")
        return operation(*operands)

    return bitwise


_COMPOSED: dict[str, Callable[..., Value]] = {
    "add": _add,
    "multiply": _multiply,
    "power": _power,
    "float_power": _power,
    "remainder": _remainder,
    "floor_divide": lambda a, b: np.rint((a - _remainder(a, b)) / b),
    "square": lambda x: number(x) * x,
    "reciprocal": lambda x: 1 / x,
    "conjugate": lambda x: x,
    "fabs": abs,
    "sign": lambda x: where(x > 0, 1.0, where(x < 0, -1.0, abs(x))),
    "heaviside": lambda x, middle: where(x == 0, middle, np.maximum(np.sign(x), 0.0)),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "fmin": lambda a, b: where((b < a) | np.isnan(a), b, a),
    "fmax": lambda a, b: where((b > a) | np.isnan(a), b, a),
    "exp2": lambda x: primitive("power", 2.0, x),
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "logaddexp": _log_of_sum,
    "radians": lambda x: x * (math.pi / 180),
    "deg2rad": lambda x: x * (math.pi / 180),
    "degrees": lambda x: x * (180 / math.pi),
    "rad2deg": lambda x: x * (180 / math.pi),
    "greater": lambda a, b: primitive("less", b, a),
    "greater_equal": lambda a, b: primitive("less_equal", b, a),
    "isnan": lambda x: primitive("not_equal", x, x),
    "isinf": lambda x: abs(x) == math.inf,
    "isfinite": lambda x: abs(x) < math.inf,
    "logical_and": _both,
    "logical_or": _either,
    "logical_xor": lambda a, b: truth(a) != truth(b),
    "logical_not": lambda x: x == 0,
    "bitwise_and": _of_truths(_both),
    "bitwise_or": _of_truths(_either),
    "bitwise_xor": _of_truths(lambda a, b: a != b),
    "invert": _of_truths(lambda x: x == 0),
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "xlogy": lambda x, y: _times_log(x, np.log(y)),
    "xlog1py": lambda x, y: _times_log(x, np.log1p(y)),
    "gammaln": _gammaln,
}


def on_values(ufunc: np.ufunc) -> Callable[..., Value]:
    """The ufunc for operands of which any may be symbols."""
    name = ufunc.__name__
    if name in _COMPOSED:
        on_symbols = _COMPOSED[name]
    elif name in INSTRUCTIONS or scipy_functions.has(ufunc):
        on_symbols = partial(primitive, name)
    else:
        raise unsupported(name)

    def operation(*operands: Value) -> Value:
        for value in operands:
            if isinstance(value, complex):
                raise Untraceable("it uses complex numbers", "Write out their two parts")
        if any(isinstance(value, Symbol) for value in operands):
            return on_symbols(*operands)
        return ufunc(*operands).item()

    return operation


def unsupported(name: str) -> Untraceable:
    return Untraceable(
        f"it calls {name} on the state or the time, which cannot be compiled",
        "Write that with arithmetic, np.where, sums and products with constant matrices",
    )


def inner_product(left: np.ndarray, right: np.ndarray) -> Value:
    """Of two lists of values. A constant's zeros cost nothing, so a banded matrix is cheap."""
    terms = [
        number(a) * b
        for a, b in zip(left, right, strict=True)
        if (isinstance(a, Symbol) or a) and (isinstance(b, Symbol) or b)
    ]
    return reduce(np.add, terms) if terms else 0.0
