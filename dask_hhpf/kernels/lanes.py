"""A Numba number type that holds one variable of several particles in one SIMD vector.

Code written for one particle then runs on all lanes at once, without relying on the
auto-vectoriser. LLVM splits a vector to fit the processor, so nothing here is specific to x86.
"""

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

from dask_hhpf.kernels import elementary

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


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = vectors[0].type
        full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
        shape = ir.FunctionType(kind, [kind] * len(vectors))
        return builder.call(
            cgutils.get_or_insert_function(builder.module, shape, full_name), vectors
        )

    return emit


def _libm(name: str) -> Callable[..., Any]:
    """One call to the C library per lane, in double precision."""

    def emit(builder: Any, *vectors: Any) -> Any:
        double = ir.DoubleType()
        result = vectors[0]
        shape = ir.FunctionType(double, [double] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, shape, name)
        for lane in map(ir.IntType(32), range(result.type.count)):
            values = [builder.fpext(builder.extract_element(v, lane), double) for v in vectors]
            value = builder.fptrunc(builder.call(function, values), result.type.element)
            result = builder.insert_element(result, value, lane)
        return result

    return emit


def _pick(comparison: str) -> Callable[..., Any]:
    """Minimum or maximum that passes NaN on, as NumPy's do, so that a dead particle stays dead."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        wins = builder.fcmp_ordered(comparison, left, right)
        return builder.select(
            builder.or_(wins, builder.fcmp_unordered("uno", left, left)), left, right
        )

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
for _name in ("expm1", "log1p", "tan", "sinh", "cosh", "tanh"):
    _define(getattr(np, _name), 1, _libm(_name))
_define(np.exp, 1, elementary.exp)
_define(np.log, 1, elementary.log)
_define(np.sin, 1, elementary.sine(0, _libm("sin")))
_define(np.cos, 1, elementary.sine(1, _libm("cos")))
_define(np.arctan, 1, _libm("atan"))
_define(np.sqrt, 1, _llvm("sqrt"))
_define(np.floor, 1, _llvm("floor"))
_define(np.abs, 1, _llvm("fabs"))
_define(abs, 1, _llvm("fabs"))
_define(np.minimum, 2, _pick("<"))
_define(np.maximum, 2, _pick(">"))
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


lower_builtin(operator.pow, Lanes, Lanes)(lambda _, b, __, values: _libm("pow")(b, *values))


@infer_global(np.where)
class _WhereTyping(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        if len(arguments) != 3 or not isinstance(mask := arguments[0], Mask):
            return None
        return signature(mask.values, mask, mask.values, mask.values)


lower_builtin(np.where, Mask, Lanes, Lanes)(lambda _, b, __, values: b.select(*values))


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
