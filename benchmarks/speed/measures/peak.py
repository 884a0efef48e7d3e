"""The micro-solver's share of the arithmetic rate that one core reaches on multiply-adds alone."""

from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

import dask_hhpf as hh
from benchmarks.speed import numpy_model, ours
from benchmarks.speed.results import Result
from benchmarks.speed.timing import Contender, fastest, interleave, one_core, timed

# Per fast variable and micro-step, as the formulas are written: four drifts of 4, three stages of
# 2, RK4's sum of 6, the noise's mixing of 4, and the average over the window. Drawing the normals
# is not counted, though its time is.
_OPERATIONS = 16 + 6 + 6 + 4 + numpy_model.WINDOW / (numpy_model.SKIP + numpy_model.WINDOW)
_CHAINS = 12  # Enough independent ones to hide the latency, and few enough for 16 registers.
_VECTOR_BYTES = [16, 32, 64]
_ROUNDS, _PARTICLES = 20_000_000, 1024


def _multiply_adds(precision: str, width: int) -> Contender:
    """Seconds per operation in a loop that never leaves the registers."""
    number = numba.from_dtype(np.dtype(precision))

    @intrinsic
    def spin(_: Any, rounds: Any, factor: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector = ir.VectorType(context.get_value_type(number), width)
            factor = ir.Constant(vector, ir.Undefined)
            for lane in range(width):
                factor = builder.insert_element(factor, values[1], ir.IntType(32)(lane))
            # Every lane starts at a value of its own, so that no two can be merged.
            starts = np.arange(1.0, _CHAINS * width + 1).reshape(_CHAINS, width).tolist()
            chains = [cgutils.alloca_once_value(builder, vector(start)) for start in starts]
            with cgutils.for_range(builder, values[0]):
                for chain in chains:
                    product = builder.fmul(builder.load(chain), factor, flags=("contract",))
                    builder.store(builder.fadd(product, factor, flags=("contract",)), chain)
            total = values[1]
            for chain in map(builder.load, chains):
                for lane in map(ir.IntType(32), range(width)):
                    total = builder.fadd(total, builder.extract_element(chain, lane))
            return total

        return number(numba.int64, number), emit

    loop = numba.njit(number(numba.int64, number))(lambda rounds, factor: spin(rounds, factor))
    seconds = timed(partial(loop, _ROUNDS, 0.5))
    return lambda: seconds() / (2 * _ROUNDS * _CHAINS * width)


def measure(repeats: int) -> Result:
    model, result = hh.models.lorenz96_two_scale(), Result()
    with one_core():
        for precision in ("float64", "float32"):
            widths = (size // np.dtype(precision).itemsize for size in _VECTOR_BYTES)
            loops = [_multiply_adds(precision, width) for width in widths]
            contenders = {
                "peak": fastest(lambda loop: loop(), loops),
                "kernel": ours.micro_solver(model, _PARTICLES, precision, calls=2),
            }
            seconds = interleave(contenders, repeats)
            peak = 1 / seconds["peak"]
            rate = _OPERATIONS * numpy_model.UPDATES * _PARTICLES / seconds["kernel"]
            label = f"Micro-solver's share of the peak, {precision}, random numbers not counted"
            result.add(label, 100 * rate / peak, "%")
            result.add(f"The core's measured peak, {precision}", peak / 1e9, "GFLOP/s")
    return result
