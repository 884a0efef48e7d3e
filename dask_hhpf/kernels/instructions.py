"""How each operation on a vector of floats is written in LLVM, by the name of NumPy's ufunc.

Both compiled forms use these: Numba's `Lanes`, and the machine code of a traced function.
"""

from llvmlite import ir
from numba.core import cgutils

from dask_hhpf.kernels import elementary
from dask_hhpf.kernels.elementary import Emit, libm


def broadcast(builder: ir.IRBuilder, number: ir.Value, vector: ir.VectorType) -> ir.Value:
    """A float in every lane, in the vector's precision."""
    if number.type != vector.element:
        convert = builder.fpext if vector.element == ir.DoubleType() else builder.fptrunc
        number = convert(number, vector.element)
    first = builder.insert_element(ir.Constant(vector, ir.Undefined), number, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), vector.count), None)
    return builder.shuffle_vector(first, ir.Constant(vector, ir.Undefined), zeros)


def _intrinsic(name: str) -> Emit:
    def emit(builder: ir.IRBuilder, *vectors: ir.Value) -> ir.Value:
        kind = vectors[0].type
        full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
        shape = ir.FunctionType(kind, [kind] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, shape, full_name)
        return builder.call(function, vectors)

    return emit


def _pick(comparison: str) -> Emit:
    """Minimum or maximum that passes NaN on, as NumPy's do, so that a dead particle stays dead."""

    def emit(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
        wins = builder.fcmp_ordered(comparison, left, right)
        is_nan = builder.fcmp_unordered("uno", left, left)
        return builder.select(builder.or_(wins, is_nan), left, right)

    return emit


def _where(builder: ir.IRBuilder, condition: ir.Value, *branches: ir.Value) -> ir.Value:
    is_true = builder.fcmp_unordered("!=", condition, ir.Constant(condition.type, None))
    return builder.select(is_true, *branches)


#: These give a vector of bits.
COMPARISONS: dict[str, Emit] = {
    "less": lambda builder, a, b: builder.fcmp_ordered("<", a, b),
    "less_equal": lambda builder, a, b: builder.fcmp_ordered("<=", a, b),
    "equal": lambda builder, a, b: builder.fcmp_ordered("==", a, b),
    "not_equal": lambda builder, a, b: builder.fcmp_unordered("!=", a, b),
}

#: Those that Numba knows by the same ufunc, with the number of their operands.
FUNCTIONS: dict[str, tuple[int, Emit]] = {
    "exp": (1, elementary.exp),
    "log": (1, elementary.log),
    "expm1": (1, elementary.expm1),
    "log1p": (1, elementary.log1p),
    "tanh": (1, elementary.tanh),
    "sin": (1, elementary.sine(0, libm("sin"))),
    "cos": (1, elementary.sine(1, libm("cos"))),
    "absolute": (1, _intrinsic("fabs")),
    "minimum": (2, _pick("<")),
    "maximum": (2, _pick(">")),
    "copysign": (2, _intrinsic("copysign")),
    "arctan2": (2, libm("atan2")),
    **{name: (1, _intrinsic(name)) for name in ("sqrt", "floor", "ceil", "trunc", "rint")},
    **{name: (1, libm(name)) for name in ("tan", "sinh", "cosh", "cbrt")},
    **{name: (2, libm(name)) for name in ("hypot", "fmod")},
    **{
        f"arc{name}": (1, libm(f"a{name}"))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
}

INSTRUCTIONS: dict[str, Emit] = {
    "add": ir.IRBuilder.fadd,
    "subtract": ir.IRBuilder.fsub,
    "multiply": ir.IRBuilder.fmul,
    "divide": ir.IRBuilder.fdiv,
    "negative": ir.IRBuilder.fneg,
    "positive": lambda builder, x: x,
    "where": _where,
    "power": elementary.power,
    "gammaln": elementary.log_gamma,
    **COMPARISONS,
    **{name: emit for name, (_, emit) in FUNCTIONS.items()},
}
