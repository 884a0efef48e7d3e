"""Functions of vectors as LLVM instructions, within a few units in the last place.

A call to the C library would be made for each lane. Single precision is worked in double.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10  # Exact times 2²⁰.
# Three parts of π / 2, of which the first two are exact times any number of quarter turns below.
_QUARTER_TURN = 1.57079632673412561417, 6.07710050630396597660e-11, 2.02226624879595063154e-21
_LARGEST_ANGLE = 1e6
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest whole number in the last bits.
_LARGEST_EXPONENT = 64.0  # Of e. A power that is exp(y log x) has lost so many units there.

Emit = Callable[..., ir.Value]  # Writes instructions, given the builder and the operands.


def per_lane(
    builder: ir.IRBuilder, function: ir.Value, vectors: Sequence[ir.Value], *further: ir.Value
) -> ir.Value:
    """One call of a function of doubles for each lane, with any `further` arguments."""
    result = vectors[0]
    for lane in map(ir.IntType(32), range(result.type.count)):
        values = [builder.fpext(builder.extract_element(v, lane), ir.DoubleType()) for v in vectors]
        value = builder.fptrunc(builder.call(function, [*values, *further]), result.type.element)
        result = builder.insert_element(result, value, lane)
    return result


def libm(name: str) -> Emit:
    def emit(builder: ir.IRBuilder, *vectors: ir.Value) -> ir.Value:
        shape = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, shape, name)
        return per_lane(builder, function, vectors)

    return emit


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

    def except_where(self, is_rare: ir.Value, rare: Callable[[], ir.Value], usual: ir.Value) -> Any:
        """`rare()` is worked out only if some lane needs it."""
        b = self.builder
        flags = b.bitcast(is_rare, ir.IntType(self.width))
        start = b.block
        with b.if_then(b.icmp_unsigned("!=", flags, flags.type(0)), likely=False):
            mixed = b.select(is_rare, rare(), usual)
            branch = b.block
        result = b.phi(self.reals)
        result.add_incoming(usual, start)
        result.add_incoming(mixed, branch)
        return result


def _in_double(function: Callable[..., ir.Value]) -> Emit:
    def emit(builder: ir.IRBuilder, *vectors: ir.Value) -> ir.Value:
        v = _Vectors(builder, vectors[0].type.count)
        doubles = [builder.fpext(vector, v.reals) for vector in vectors]
        return builder.fptrunc(function(v, *doubles), vectors[0].type)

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


@_in_double
def expm1(v: _Vectors, x: ir.Value) -> ir.Value:
    b = v.builder
    square = b.fmul(x, x)
    rest = v.polynomial(x, [1 / math.factorial(order) for order in range(2, 16)])
    near = v.plus_product(x, square, rest)
    is_far = b.fcmp_unordered(">", square, v.each(0.25))
    return v.except_where(is_far, lambda: b.fsub(exp(b, x), v.each(1.0)), near)


@_in_double
def log1p(v: _Vectors, x: ir.Value) -> ir.Value:
    """log u for u = 1 + x, and to first order what rounding took from that sum."""
    b = v.builder
    u = b.fadd(x, v.each(1.0))
    lost = b.fdiv(b.fsub(x, b.fsub(u, v.each(1.0))), u)
    return b.fadd(log(b, u), v.where(b.fmul(lost, lost), "<", 1.0, lost, v.each(0.0)))


@_in_double
def tanh(v: _Vectors, x: ir.Value) -> ir.Value:
    b = v.builder
    grown = expm1(b, v.where(x, ">", 20.0, v.each(40.0), b.fadd(x, x)))
    return b.fdiv(grown, b.fadd(grown, v.each(2.0)))


@_in_double
def power(v: _Vectors, x: ir.Value, y: ir.Value) -> ir.Value:
    """exp(y log x), within 10⁻¹⁴ of its size. The C library takes over where it would not be."""
    b = v.builder
    exponent = b.fmul(y, log(b, x))
    is_large = b.fcmp_unordered(">", b.fmul(exponent, exponent), v.each(_LARGEST_EXPONENT**2))
    is_zero = b.fcmp_ordered("==", exponent, v.each(-math.inf))
    is_rare = b.and_(is_large, b.not_(is_zero))
    return v.except_where(is_rare, lambda: libm("pow")(b, x, y), exp(b, exponent))


@_in_double
def log_gamma(v: _Vectors, x: ir.Value) -> ir.Value:
    """Stirling's series, at x + 8 for an x under 8. Near its zeros it errs by up to 10⁻¹⁴."""
    b = v.builder
    product = x
    for step in range(1, 8):
        product = b.fmul(product, b.fadd(x, v.each(float(step))))
    large = v.where(x, "<", 8.0, b.fadd(x, v.each(8.0)), x)
    inverse = b.fdiv(v.each(1.0), large)
    terms = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
    series = v.polynomial(b.fmul(inverse, inverse), terms)
    rest = v.plus_product(v.each(math.log(2 * math.pi) / 2 - 0.5), inverse, series)
    stirling = v.plus_product(rest, b.fsub(large, v.each(0.5)), b.fsub(log(b, large), v.each(1.0)))
    usual = b.fsub(stirling, log(b, v.where(x, "<", 8.0, product, v.each(1.0))))
    is_negative = b.fcmp_ordered("<", x, v.each(0.0))
    return v.except_where(is_negative, lambda: libm("lgamma")(b, x), usual)


def sine(quarters: int, otherwise: Emit) -> Emit:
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
        return v.except_where(is_huge, lambda: otherwise(b, x), near)

    return _in_double(double)
