"""A Numba number type that holds one variable of several particles in one SIMD vector.

Code written for one particle then runs on all lanes at once, without relying on the
auto-vectoriser. LLVM splits a vector to fit the processor, so nothing here is specific to x86.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from dask_hhpf.kernels.instructions import COMPARISONS, FUNCTIONS, INSTRUCTIONS

SCALARS = (types.Integer, types.Float, types.Boolean)
_LOGICAL = ("and_", "or_", "xor", "iand", "ior", "ixor", "invert")


class Lanes(types.Type):
    """`width` values of type `dtype`. A plain number that meets one is copied to every lane."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(f"Lanes({dtype}, {width})")

    def unify(self, context: Any, other: Any) -> "Lanes | None":
        return self if isinstance(other, SCALARS) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, SCALARS) else None


@functools.cache
def in_double(lanes: Lanes) -> Lanes:
    return Lanes(types.float64, lanes.width)


class Mask(Lanes):
    """A comparison of `values`. In arithmetic it counts as 0 or 1."""

    def __init__(self, values: Lanes) -> None:
        super().__init__(types.boolean, values.width)
        self.values = values
        self.name = f"Mask({values})"


def _numbers(kind: Any) -> Any:
    return kind.values if isinstance(kind, Mask) else kind


@lower_cast(Mask, Lanes)
def _count(context: Any, builder: Any, mask: Mask, lanes: Lanes, value: Any) -> Any:
    return builder.uitofp(value, context.get_value_type(lanes))


@register_model(Mask)
@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


@lower_cast(types.Number, Lanes)
@lower_cast(types.Boolean, Lanes)
def _broadcast(context: Any, builder: Any, scalar: Any, lanes: Lanes, value: Any) -> Any:
    vector = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    value = context.cast(builder, value, scalar, lanes.dtype)
    first = builder.insert_element(vector, value, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), lanes.width), None)
    return builder.shuffle_vector(first, vector, zeros)


def _define(function: Any, arity: int, emit: Callable[..., Any], compares: bool = False) -> None:
    """Teach Numba `function` on lanes; `emit(builder, *vectors)` writes the instructions."""

    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            kinds = {kind for kind in arguments if not isinstance(kind, SCALARS)}
            kinds = kinds if function.__name__ in _LOGICAL else set(map(_numbers, kinds))
            if len(arguments) != arity or len(kinds) != 1:
                return None
            (lanes,) = kinds
            if not isinstance(lanes, Lanes):
                return None
            result = Mask(lanes) if compares else lanes
            return signature(result, *[lanes] * arity)

    lower_builtin(function, *[Lanes] * arity)(lambda _, builder, __, values: emit(builder, *values))


def _is_integer(vector: Any) -> bool:
    return isinstance(vector.type.element, ir.IntType)


def _arithmetic(real: str, integer: str) -> Callable[..., Any]:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        if _is_integer(left):
            return getattr(builder, integer)(left, right)
        return getattr(builder, real)(left, right, flags=("contract",))

    return emit


for _name, _real, _integer in [
    ("add", "fadd", "add"),
    ("sub", "fsub", "sub"),
    ("mul", "fmul", "mul"),
    ("truediv", "fdiv", ""),
    ("xor", "", "xor"),
    ("or", "", "or_"),
    ("and", "", "and_"),
    ("lshift", "", "shl"),
    ("rshift", "", "lshr"),
]:
    for _form in (f"__{_name}__", f"__i{_name}__"):
        _define(getattr(operator, _form), 2, _arithmetic(_real, _integer))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define(getattr(operator, _name), 2, lambda b, x, y, s=_symbol: b.fcmp_ordered(s, x, y), True)
_define(operator.eq, 2, COMPARISONS["equal"], True)
_define(operator.ne, 2, COMPARISONS["not_equal"], True)
for _name, (_arity, _emit) in FUNCTIONS.items():
    _define(getattr(np, _name), _arity, _emit)
_define(abs, 1, INSTRUCTIONS["absolute"])
_define(operator.neg, 1, lambda builder, x: builder.fneg(x))
_define(operator.invert, 1, lambda builder, x: builder.not_(x))
_define(np.square, 1, lambda builder, x: builder.fmul(x, x))
_define(operator.pos, 1, lambda builder, x: x)


@infer_global(operator.pow)
class _PowerTyping(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        base, exponent = arguments
        if isinstance(base, Lanes) and isinstance(exponent, types.Integer):
            return signature(base, base, types.int32)
        for lanes in arguments:
            if isinstance(lanes, Lanes):
                return signature(lanes, lanes, lanes)
        return None


@lower_builtin(operator.pow, Lanes, types.int32)
def _integer_power(context: Any, builder: Any, sig: Any, values: Any) -> Any:
    kind = values[0].type
    name = f"llvm.powi.v{kind.count}{kind.element.intrinsic_name}.i32"
    shape = ir.FunctionType(kind, [kind, ir.IntType(32)])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), values)


lower_builtin(operator.pow, Lanes, Lanes)(
    lambda _, b, __, values: INSTRUCTIONS["power"](b, *values)
)


@infer_global(np.where)
class _WhereTyping(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        if len(arguments) != 3 or not isinstance(mask := arguments[0], Mask):
            return None
        return signature(mask.values, mask, mask.values, mask.values)


lower_builtin(np.where, Mask, Lanes, Lanes)(lambda _, b, __, values: b.select(*values))


@intrinsic
def choose(typing: Any, mask: Any, then: Any, otherwise: Any) -> Any:
    """`np.where`, for lanes of another type than were compared."""
    return then(mask, then, then), lambda c, b, s, a: b.select(*a)


@intrinsic
def any_of(typing: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        flags = builder.bitcast(values[0], ir.IntType(mask.width))
        return builder.icmp_unsigned("!=", flags, flags.type(0))

    return types.boolean(mask), emit


@intrinsic
def low_half(typing: Any, value: Any) -> Any:
    """The last 32 bits of 64-bit lanes."""
    result = Lanes(types.uint32, value.width)
    return result(value), lambda c, b, s, a: b.trunc(a[0], c.get_value_type(result))


@intrinsic
def reinterpret(typing: Any, value: Any, dtype: Any) -> Any:
    """The same bits, read as another type of the same size."""
    result = Lanes(dtype.dtype, value.width)
    return result(value, dtype), lambda c, b, s, a: b.bitcast(a[0], c.get_value_type(result))


@intrinsic
def signed_float(typing: Any, value: Any) -> Any:
    """32-bit lanes, read as signed integers and rounded to float32."""
    result = Lanes(types.float32, value.width)
    return result(value), lambda c, b, s, a: b.sitofp(a[0], c.get_value_type(result))


@intrinsic
def widen(typing: Any, value: Any, like: Any) -> Any:
    """float32 lanes in the precision of `like`."""
    return like(value, like), lambda c, b, s, a: b.fpext(a[0], c.get_value_type(like))
