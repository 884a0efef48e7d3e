"""exp, log, sin and cos of vectors, as LLVM instructions, within two units in the last place.

A call to the C library would be made for each lane. Single precision is worked in double.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir

_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10  # Exact times 2²⁰.
# Three parts of π / 2, of which the first two are exact times any number of quarter turns below.
_QUARTER_TURN = 1.57079632673412561417, 6.07710050630396597660e-11, 2.02226624879595063154e-21
_LARGEST_ANGLE = 1e6
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest whole number in the last bits.


class _Vectors:
    def __init__(self, builder: Any, width: int) -> None:
        self.builder = builder
        self.width = width
        self.reals, self.words = (
            ir.VectorType(kind, width) for kind in (ir.DoubleType(), ir.IntType(64))
        )

    def each(self, number: float) -> Any:
        return ir.Constant(
            self.words if isinstance(number, int) else self.reals, [number] * self.width
        )

    def plus_product(self, start: Any, left: Any, right: Any) -> Any:
        product = self.builder.fmul(left, right, flags=("contract",))
        return self.builder.fadd(start, product, flags=("contract",))

    def polynomial(self, x: Any, coefficients: list[float]) -> Any:
        total = self.each(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = self.plus_product(self.each(coefficient), total, x)
        return total

    def where(self, x: Any, comparison: str, limit: float, then: Any, otherwise: Any) -> Any:
        return self.builder.select(
            self.builder.fcmp_ordered(comparison, x, self.each(limit)), then, otherwise
        )


def _in_double(function: Callable[[_Vectors, Any], Any]) -> Callable[[Any, Any], Any]:
    def emit(builder: Any, x: Any) -> Any:
        v = _Vectors(builder, x.type.count)
        return builder.fptrunc(function(v, builder.fpext(x, v.reals)), x.type)

    return emit


@_in_double
def exp(v: _Vectors, x: Any) -> Any:
    """x = k ln 2 + r. The power 2ᵏ comes in two halves, so that it overflows as the result does."""
    b = v.builder
    x = v.where(x, "<", -750.0, v.each(-750.0), v.where(x, ">", 750.0, v.each(750.0), x))
    rounded = v.plus_product(v.each(_ROUNDER), x, v.each(1 / math.log(2)))
    k = b.fsub(rounded, v.each(_ROUNDER))
    r = v.plus_product(v.plus_product(x, k, v.each(-_LN2_HIGH)), k, v.each(-_LN2_LOW))
    result = v.polynomial(r, [1 / math.factorial(order) for order in range(14)])
    whole = b.sub(b.bitcast(rounded, v.words), b.bitcast(v.each(_ROUNDER), v.words))
    half = b.ashr(whole, v.each(1))
    for power in (half, b.sub(whole, half)):
        result = b.fmul(result, b.bitcast(b.shl(b.add(power, v.each(1023)), v.each(52)), v.reals))
    return result


@_in_double
def log(v: _Vectors, x: Any) -> Any:
    """x = 2ᵏ m with m within a factor √2 of 1, and ln m = 2 artanh s for s = (m - 1) / (m + 1)."""
    b = v.builder
    tiny = 2.0**-1000
    bits = b.bitcast(v.where(x, "<", tiny, b.fmul(x, v.each(2.0**100)), x), v.words)
    whole = b.ashr(b.sub(bits, v.each(0x3FE6A09E667F3BCD)), v.each(52))
    f = b.fsub(b.bitcast(b.sub(bits, b.shl(whole, v.each(52))), v.reals), v.each(1.0))
    k = b.fsub(b.sitofp(whole, v.reals), v.where(x, "<", tiny, v.each(100.0), v.each(0.0)))
    s = b.fdiv(f, b.fadd(f, v.each(2.0)))
    square = b.fmul(s, s)
    # 2 s = f - s f, which leaves the leading term exact.
    rest = v.plus_product(
        b.fneg(f), square, v.polynomial(square, [2 / order for order in range(3, 25, 2)])
    )
    result = b.fadd(f, v.plus_product(b.fmul(k, v.each(_LN2_LOW)), s, rest))
    result = v.where(x, "<", math.inf, v.plus_product(result, k, v.each(_LN2_HIGH)), x)
    return v.where(x, "<", 0.0, v.each(math.nan), v.where(x, "==", 0.0, v.each(-math.inf), result))


def sine(quarters: int, otherwise: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """sin(x + `quarters` π / 2). `otherwise` gives it for the lanes with a huge angle."""

    def double(v: _Vectors, x: Any) -> Any:
        b = v.builder
        rounded = v.plus_product(v.each(_ROUNDER), x, v.each(2 / math.pi))
        k = b.fsub(rounded, v.each(_ROUNDER))
        r = x
        for part in _QUARTER_TURN:
            r = v.plus_product(r, k, v.each(-part))
        square = b.fmul(r, r)
        turn = b.add(b.bitcast(rounded, v.words), v.each(quarters))
        odd, even = (
            v.polynomial(square, [(-1) ** (n // 2) / math.factorial(n) for n in range(low, 19, 2)])
            for low in (3, 0)
        )
        is_odd = b.icmp_unsigned("!=", b.and_(turn, v.each(1)), v.each(0))
        value = b.select(is_odd, even, v.plus_product(r, b.fmul(r, square), odd))
        sign = b.shl(b.lshr(turn, v.each(1)), v.each(63))
        near = b.bitcast(b.xor(b.bitcast(value, v.words), sign), v.reals)

        is_huge = b.fcmp_ordered(">", b.fmul(x, x), v.each(_LARGEST_ANGLE**2))
        flags = b.bitcast(is_huge, ir.IntType(v.width))
        start = b.block
        with b.if_then(b.icmp_unsigned("!=", flags, flags.type(0)), likely=False):
            mixed = b.select(is_huge, otherwise(b, x), near)
            rare = b.block
        result = b.phi(v.reals)
        result.add_incoming(near, start)
        result.add_incoming(mixed, rare)
        return result

    return _in_double(double)
