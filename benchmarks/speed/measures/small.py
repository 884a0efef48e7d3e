"""What the micro-solver costs for small ensembles, beside one full tile of the widest vectors."""

from typing import Any

import dask_hhpf as hh
from benchmarks.speed import ours
from benchmarks.speed.results import Result
from benchmarks.speed.timing import interleave, one_core

_SIZES = 2, 20
_MANY = 1024
_PRECISIONS: list[Any] = ["float64", "float32"]


def measure(repeats: int) -> Result:
    model, result = hh.models.lorenz96_two_scale(), Result()
    for precision in _PRECISIONS:
        stepper = hh.Homogenized(precision=precision).stepper(model.system, _MANY, 1.0)
        width = stepper.solver.lanes.width
        contenders = {
            str(size): ours.micro_solver(model, size, precision, calls=100)
            for size in (*_SIZES, width)
        }
        with one_core():
            seconds = interleave(contenders, repeats)
        for size in _SIZES:
            # Padded to whole wide tiles, the ensemble would cost this many.
            padded = -(-size // width)
            label = f"Micro-solver for N = {size}, {precision}, in full tiles of {width}"
            label += f" (it fills {size / width:g}; padded, {padded})"
            result.add(label, seconds[str(size)] / seconds[str(width)], "tiles")
        result.details[f"seconds, {precision}"] = seconds
    return result
