"""How the time and memory of the local filter grow with the number of slow variables, K."""

import tracemalloc

import dask_hhpf as hh
from benchmarks.speed import ours
from benchmarks.speed.results import Result
from benchmarks.speed.timing import interleave, one_core

PARTICLES = 50
_SIZES, _ROWS = (36, 360, 3600), 4


def _peak_bytes(run: ours.WholeRun) -> int:
    """The most that a run holds at once. NumPy's and Numba's arrays are traced too."""
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def measure(repeats: int) -> Result:
    filter, contenders, memory, result = hh.Local(particles=PARTICLES), {}, {}, Result()
    with one_core():
        for size in _SIZES:
            model, name = hh.models.lorenz96_two_scale(K=size), f"K = {size:,}"
            twin = ours.twin(model, _ROWS)
            contenders[name] = ours.Prepared(model, twin, hh.Homogenized(), filter).filter_step
            run = ours.WholeRun(model, twin, filter=filter)
            run.warm_up()
            memory[name] = _peak_bytes(run)
        seconds = interleave(contenders, repeats, warm_up=False)

    label, names = f"`local`, N = {PARTICLES}", list(contenders)
    for name in names:
        result.add(f"{label}, {name}: time per row", seconds[name] * 1e3, "ms")
        result.add(f"{label}, {name}: peak memory allocated", memory[name] / 1e6, "MB")
    growth = f"from {names[0]} to {names[-1]}, where linear is {_SIZES[-1] // _SIZES[0]}×"
    result.add(f"Growth of that time {growth}", seconds[names[-1]] / seconds[names[0]])
    result.add(f"Growth of that memory {growth}", memory[names[-1]] / memory[names[0]])
    return result
