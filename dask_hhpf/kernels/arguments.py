"""A compiled function's keyword-only arguments, read from memory so that they can change freely.

A function's record holds its code's address and then its constants. The solver also passes a row of
values that vary in time, and the lanes' own memory: rows of 64-bit words with their random states
and room for a law's two arguments, and then a tile of any parameters that differ between them.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, errors
from numba.extending import (
    intrinsic,
    models,
    overload,
    overload_method,
    register_jitable,
    register_model,
)
from numba.np.arrayobj import populate_array

from dask_hhpf.kernels import laws
from dask_hhpf.kernels.draws import conditional_chance, share_of
from dask_hhpf.kernels.lanes import Lanes, widen
from dask_hhpf.kernels.laws import BINOMIAL, GAMMA, POISSON, UNIFORM
from dask_hhpf.kernels.random import box_muller

RANDOM_ROWS = 3
_WORD = ir.IntType(64)
_SAMPLER = "dask_hhpf_sample"


class Place(NamedTuple):
    """An argument is "random", or at `start` of the "record", the "clock" or the lanes' "own"."""

    source: str
    start: int = 0
    shape: tuple[int, ...] = ()
    is_whole: bool = False


class Places(types.Type):
    def __init__(self, lanes: Lanes, places: tuple[Place, ...]) -> None:
        self.lanes = lanes
        self.places = places
        super().__init__(f"Places({lanes}, {places})")


class Draws(types.Type):
    """The address of the lanes' random words."""

    def __init__(self, lanes: Lanes) -> None:
        self.lanes = lanes
        super().__init__(f"Draws({lanes})")


@register_model(Draws)
class _DrawsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, draws: Draws) -> None:
        super().__init__(manager, draws, ir.IntType(64))


def _type_of(place: Place, lanes: Lanes) -> Any:
    if place.source == "random":
        return Draws(lanes)
    if place.source == "own":
        return lanes
    if place.shape:
        return types.Array(types.float64, len(place.shape), "C", readonly=True)
    return types.int64 if place.is_whole else types.float64


def _doubles(builder: ir.IRBuilder, address: ir.Value, index: int) -> ir.Value:
    """A pointer to the float64 at `index` from an address."""
    return builder.gep(
        builder.inttoptr(address, ir.DoubleType().as_pointer()), [address.type(index)]
    )


def own_parameters(builder: ir.IRBuilder, random: ir.Value, width: int) -> ir.Value:
    """The address of their tile."""
    return builder.add(random, _WORD(8 * RANDOM_ROWS * max(width, laws.GROUP)))


def link_sampler() -> None:
    """Before any code that draws is compiled or loaded."""
    binding.add_symbol(_SAMPLER, laws.sampler().address)


def draw(
    builder: ir.IRBuilder, random: ir.Value, law: int, number: int, a: ir.Value, b: ir.Value
) -> ir.Value:
    """Each lane's draw of that `number`, counted from 1 since the last `skip_draws`."""
    row = max(a.type.count, laws.GROUP)
    doubles = ir.VectorType(ir.DoubleType(), a.type.count)
    first, second = (
        builder.bitcast(_doubles(builder, random, index * row), doubles.as_pointer())
        for index in (1, 2)
    )
    builder.store(builder.fpext(a, doubles), first, align=8)
    builder.store(builder.fpext(b, doubles), second, align=8)
    shape = ir.FunctionType(ir.VoidType(), [_WORD] * 4)
    sampler = cgutils.get_or_insert_function(builder.module, shape, _SAMPLER)
    builder.call(sampler, [_WORD(law), random, _WORD(row // laws.GROUP), _WORD(number)])
    return builder.fptrunc(builder.load(first, align=8), a.type)


def skip_draws(builder: ir.IRBuilder, random: ir.Value, width: int, count: int) -> None:
    words = ir.VectorType(_WORD, width)
    pointer = builder.inttoptr(random, words.as_pointer())
    later = builder.add(builder.load(pointer, align=8), ir.Constant(words, [count] * width))
    builder.store(later, pointer, align=8)


@intrinsic
def arguments(typing: Any, kind: Any, record: Any, clock: Any, random: Any) -> Any:
    """The tuple that the `Places` type `kind` describes."""
    lanes = kind.instance_type.lanes
    places = kind.instance_type.places
    result = types.Tuple([_type_of(place, lanes) for place in places])

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        addresses = dict(zip(("record", "clock", "random"), values[1:], strict=True))
        items = []
        for place, item_type in zip(places, result, strict=True):
            if place.source == "random":
                items.append(addresses["random"])
                continue
            if place.source == "own":
                tile = own_parameters(builder, addresses["random"], lanes.width)
                rows = builder.inttoptr(tile, context.get_value_type(lanes).as_pointer())
                items.append(builder.load(builder.gep(rows, [_WORD(place.start)]), align=4))
                continue
            pointer = _doubles(builder, addresses[place.source], place.start)
            if not place.shape:
                items.append(context.cast(builder, builder.load(pointer), types.float64, item_type))
                continue
            array = context.make_array(item_type)(context, builder)
            strides = [8]  # In bytes, for C order.
            for size in place.shape[:0:-1]:
                strides.insert(0, size * strides[0])
            shape = [cgutils.intp_t(size) for size in place.shape]
            strides = [cgutils.intp_t(stride) for stride in strides]
            populate_array(array, pointer, shape, strides, cgutils.intp_t(8), None)
            items.append(array._getvalue())
        return context.make_tuple(builder, result, items)

    return result(kind, types.int64, types.int64, types.int64), emit


@intrinsic(prefer_literal=True)
def _each_lane(typing: Any, draws: Any, law: Any, a: Any, b: Any) -> Any:
    lanes = draws.lanes

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        drawn = draw(builder, values[0], law.literal_value, 1, *values[2:])
        skip_draws(builder, values[0], lanes.width, 1)
        return drawn

    return lanes(draws, law, lanes, lanes), emit


@intrinsic
def _random_bits(typing: Any, draws: Any) -> Any:
    """Each lane's next output of SplitMix64, as two halves; and zeros of the lanes' own type."""
    lanes = draws.lanes
    halves = Lanes(types.uint32, lanes.width)
    result = types.Tuple([halves, halves, lanes])

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        words = ir.VectorType(ir.IntType(64), lanes.width)

        def each(number: int) -> Any:
            return ir.Constant(words, [number] * lanes.width)

        pointer = builder.inttoptr(values[0], words.as_pointer())
        bits = builder.add(builder.load(pointer, align=8), each(0x9E3779B97F4A7C15))
        builder.store(bits, pointer, align=8)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = builder.mul(builder.xor(bits, builder.lshr(bits, each(shift))), each(factor))
        parts = [
            builder.trunc(half, context.get_value_type(halves))
            for half in (bits, builder.lshr(bits, each(32)))
        ]
        return context.make_tuple(builder, result, [*parts, context.get_constant_null(lanes)])

    return result(draws), emit


@overload_method(Draws, "normal")
def _normal(draws, loc=0.0, scale=1.0):  # type: ignore[no-untyped-def]
    def normal(draws, loc=0.0, scale=1.0):  # type: ignore[no-untyped-def]
        first, second, zero = _random_bits(draws)
        draw = widen(box_muller(first, second)[0], zero)
        spread = zero + scale
        return np.where(spread >= 0, loc + spread * draw, np.nan)

    return normal


@overload_method(Draws, "uniform")
def _uniform(draws, low=0.0, high=1.0):  # type: ignore[no-untyped-def]
    return lambda draws, low=0.0, high=1.0: _each_lane(draws, UNIFORM, low, high)


@overload_method(Draws, "gamma")
def _gamma(draws, shape, scale=1.0):  # type: ignore[no-untyped-def]
    return lambda draws, shape, scale=1.0: _each_lane(draws, GAMMA, shape, scale)


@overload_method(Draws, "poisson")
def _poisson(draws, lam=1.0):  # type: ignore[no-untyped-def]
    return lambda draws, lam=1.0: _each_lane(draws, POISSON, lam, 0.0)


@overload_method(Draws, "binomial")
def _binomial(draws, n, p):  # type: ignore[no-untyped-def]
    return lambda draws, n, p: _each_lane(draws, BINOMIAL, n, p)


@overload_method(Draws, "exponential")
def _exponential(draws, scale=1.0):  # type: ignore[no-untyped-def]
    return lambda draws, scale=1.0: draws.gamma(1.0, scale)


@overload_method(Draws, "negative_binomial")
def _negative_binomial(draws, n, p):  # type: ignore[no-untyped-def]
    return lambda draws, n, p: draws.poisson(draws.gamma(n, np.divide(1.0 - p, p)))


@overload_method(Draws, "beta")
def _beta(draws, a, b):  # type: ignore[no-untyped-def]
    return lambda draws, a, b: share_of(_log_gamma(draws, a), _log_gamma(draws, b))


@register_jitable
def _log_gamma(draws: Any, shape: Any) -> Any:
    logarithm = np.log(draws.uniform()) / shape + np.log(draws.gamma(shape + 1.0))
    return np.where(0.0 * logarithm + shape > 0.0, logarithm, np.nan)


@overload_method(Draws, "multinomial")
def _multinomial(draws, n, pvals):  # type: ignore[no-untyped-def]
    """It takes a tuple of chances, and gives one of counts."""
    if not isinstance(pvals, types.BaseTuple):
        raise errors.TypingError("random.multinomial takes its chances as a tuple")

    def multinomial(draws, n, pvals):  # type: ignore[no-untyped-def]
        zero = _random_bits(draws)[2]
        return _categories(draws, np.floor(zero + n), zero + 1.0, pvals)

    return multinomial


def _categories(draws: Any, left: Any, chance_left: Any, chances: Any) -> Any:
    """The counts of the remaining categories. It exists only in compiled code."""
    raise NotImplementedError


@overload(_categories)
def _of_categories(draws, left, chance_left, chances):  # type: ignore[no-untyped-def]
    if len(chances) == 1:
        return lambda draws, left, chance_left, chances: (left,)

    def categories(draws, left, chance_left, chances):  # type: ignore[no-untyped-def]
        count = draws.binomial(left, conditional_chance(chances[0], chance_left))
        others = _categories(draws, left - count, chance_left - chances[0], chances[1:])
        return (count,) + others  # noqa: RUF005

    return categories


register_jitable(conditional_chance)
register_jitable(share_of)
