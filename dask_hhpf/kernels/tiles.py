"""Views of memory as rows of `Lanes`: a tile holds every variable of a few particles.

A model's function reads `Tile`s and writes to a `Stage`. Assigning `stage[i] = value` stores
`base[i] + step * value`, which fuses the function into the Runge-Kutta stage that calls it.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from dask_hhpf.kernels.cache import part
from dask_hhpf.kernels.lanes import Lanes

VECTOR_BYTES = 64


def lanes_for(dtype: Any, rows: int, variables: int) -> Lanes:
    """The vector for an ensemble of `rows` states. It must not depend on the chunking."""
    item = np.dtype(dtype).itemsize
    size = VECTOR_BYTES
    if rows * item <= size // 4:
        size //= 4  # A tiny ensemble fills no more, and its tile then fits in L1.
    elif variables > 2**17:
        size //= 2  # No cache holds a tile of so large a model, and it takes much of the memory.
    elif variables <= 8 and rows >= 256:
        size *= 4  # A tiny model waits on each result, unless several registers are in flight.
    return Lanes(from_dtype(np.dtype(dtype)), size // item)


class Tile(types.Type):
    """An address. With a `size`, negative indices count from the end and `len` works."""

    def __init__(self, lanes: Lanes, size: int = 0) -> None:
        self.lanes = lanes
        self.size = size
        super().__init__(f"{type(self).__name__}({lanes}, {size})")


class Stage(Tile):
    """Where a model's function puts its result."""


@register_model(Tile)
class _TileModel(models.PrimitiveModel):
    def __init__(self, manager: Any, tile: Tile) -> None:
        super().__init__(manager, tile, ir.IntType(64))


@register_model(Stage)
class _StageModel(models.StructModel):
    def __init__(self, manager: Any, stage: Stage) -> None:
        fields = [("base", types.int64), ("out", types.int64), ("step", types.float64)]
        super().__init__(manager, stage, fields)


@infer_global(operator.getitem)
class _ReadTyping(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        tile, index = arguments
        if type(tile) is Tile and isinstance(index, types.Integer):
            return signature(tile.lanes, tile, types.int64)
        return None


@infer_global(operator.setitem)
class _WriteTyping(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        tile, index, _ = arguments
        if isinstance(tile, Tile) and isinstance(index, types.Integer):
            return signature(types.none, tile, types.int64, tile.lanes)
        return None


@infer_global(len)
class _LengthTyping(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        return signature(types.int64, *arguments) if isinstance(arguments[0], Tile) else None


def _row(context: Any, builder: Any, tile: Tile, address: Any, index: Any) -> Any:
    if tile.size:
        negative = builder.icmp_signed("<", index, index.type(0))
        index = builder.select(negative, builder.add(index, index.type(tile.size)), index)
    pointer = builder.inttoptr(address, context.get_value_type(tile.lanes).as_pointer())
    return builder.gep(pointer, [index])


@lower_builtin(operator.getitem, Tile, types.int64)
def _read(context: Any, builder: Any, sig: Any, values: Any) -> Any:
    return builder.load(_row(context, builder, sig.args[0], *values), align=4)


@lower_builtin(operator.setitem, Tile, types.int64, Lanes)
def _write(context: Any, builder: Any, sig: Any, values: Any) -> Any:
    tile = sig.args[0]
    address, index, value = values
    if isinstance(tile, Stage):
        stage = cgutils.create_struct_proxy(tile)(context, builder, value=address)
        base = builder.load(_row(context, builder, tile, stage.base, index), align=4)
        step = context.cast(builder, stage.step, types.float64, tile.lanes)
        change = builder.fmul(step, value, flags=("contract",))
        address = stage.out
        value = builder.fadd(base, change, flags=("contract",))
    builder.store(value, _row(context, builder, tile, address, index), align=4)
    return context.get_dummy_value()


lower_builtin(len, Tile)(lambda c, b, sig, values: ir.IntType(64)(sig.args[0].size))


@intrinsic
def view(typing: Any, kind: Any, address: Any) -> Any:
    """The memory at `address` as the `Tile` type `kind`."""
    return kind.instance_type(kind, types.int64), lambda c, b, s, a: a[1]


@intrinsic
def stage_view(typing: Any, kind: Any, base: Any, out: Any, step: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        stage = cgutils.create_struct_proxy(sig.return_type)(context, builder)
        stage.base, stage.out, stage.step = values[1:]
        return stage._getvalue()

    return kind.instance_type(kind, types.int64, types.int64, types.float64), emit


@intrinsic
def tile_of(typing: Any, lanes: Any, array: Any, row: Any) -> Any:
    """A flat array as a tile of `lanes`, from `row` on. The caller keeps the array alive."""
    tile = Tile(Lanes(array.dtype, lanes.instance_type.width))

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[1]).data
        start = builder.ptrtoint(data, ir.IntType(64))
        return builder.ptrtoint(_row(context, builder, tile, start, values[2]), ir.IntType(64))

    return tile(lanes, array, types.int64), emit


@intrinsic
def paired(typing: Any, tile: Any) -> Any:
    """The same memory with two rows to a vector."""
    return Tile(Lanes(tile.lanes.dtype, 2 * tile.lanes.width))(tile), lambda c, b, s, a: a[0]


@intrinsic
def width_of(typing: Any, lanes: Any) -> Any:
    return types.int64(lanes), lambda c, b, s, a: ir.IntType(64)(lanes.instance_type.width)


@intrinsic
def hold(typing: Any, array: Any) -> Any:
    """Keep `array` allocated up to here: Numba frees an array after its last visible use."""
    return types.none(array), lambda c, b, s, a: c.get_dummy_value()


@intrinsic
def call(
    typing: Any,
    record: Any,
    x: Any,
    z: Any,
    base: Any,
    out: Any,
    step: Any,
    clock: Any,
    random: Any,
) -> Any:
    """out = base + step * function(x, z), for the model function whose address begins `record`."""

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        shape = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        code = builder.load(builder.inttoptr(values[0], shape.as_pointer().as_pointer()))
        builder.call(code, values)
        return context.get_dummy_value()

    return types.none(types.int64, x, z, base, out, types.float64, types.int64, types.int64), emit


@intrinsic
def call_sampler(typing: Any, code: Any, law: Any, address: Any, groups: Any, number: Any) -> Any:
    """Call `laws.sampler`, whose address is `code`."""

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        shape = ir.FunctionType(ir.VoidType(), [value.type for value in values[1:]])
        builder.call(builder.inttoptr(values[0], shape.as_pointer()), values[1:])
        return context.get_dummy_value()

    return types.none(*[types.int64] * 5), emit


@intrinsic
def call_kernel(typing: Any, address: Any, like: Any, arguments: Any) -> Any:
    """Call the `Kernel` at that address, whose result has the type of `like`.

    It is then compiled once for all its callers. The arguments must be laid out as its own are.
    """
    kinds = [types.unliteral(kind) for kind in arguments]
    result = types.unliteral(like)

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        convention = context.call_conv
        shape = convention.get_function_type(result, kinds)
        function = builder.inttoptr(values[0], shape.as_pointer())
        given = cgutils.unpack_tuple(builder, values[2])
        status, returned = convention.call_function(builder, function, result, kinds, given)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return returned

    return result(types.int64, like, arguments), emit


@part
def aligned(size: int, like: np.ndarray) -> np.ndarray:
    """Zeros that start on a cache line, since a vector that straddles two costs double."""
    spare = np.zeros(size + VECTOR_BYTES, like.dtype)
    return spare[(-np.int64(spare.ctypes.data) % VECTOR_BYTES) // spare.itemsize :]
