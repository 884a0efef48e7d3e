"""The paper's case as a user runs it, store and all, against the micro-solver's time alone."""

import tempfile
from pathlib import Path

import dask_hhpf as hh
from benchmarks.speed import ours
from benchmarks.speed.results import Result
from benchmarks.speed.scoring import ROWS, scored_twin
from benchmarks.speed.timing import interleave

PARTICLES = 100


def measure(repeats: int) -> Result:
    model, result = hh.models.lorenz96_two_scale(), Result()
    kernel = ours.micro_solver(model, PARTICLES, "float64", calls=ROWS)
    with tempfile.TemporaryDirectory() as folder:
        run = ours.WholeRun(
            model,
            scored_twin(),
            filter=ours.paper_filter(PARTICLES),
            scheduler="auto",
            out=Path(folder, "run.zarr"),
            overwrite=True,
        )
        run.warm_up()
        seconds = interleave({"run": run, "kernel": lambda: ROWS * kernel()}, repeats, False)
    label = f"The paper's case, N = {PARTICLES}, default scheduler, written to a store"
    ratio = seconds["run"] / seconds["kernel"]
    result.add(f"{label}, in units of its kernel time", ratio)
    result.add(label, seconds["run"], "s")
    return result
