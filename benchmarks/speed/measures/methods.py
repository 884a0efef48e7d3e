"""One run of every filter on the scored twin, in float32 on one core, for the plot."""

import tempfile
from pathlib import Path

import dask_hhpf as hh
from benchmarks.speed import ours, scoring
from benchmarks.speed.results import Result
from benchmarks.speed.timing import one_core

_WITH_CLOSURE = [
    *(hh.Direct(particles=count, noise_inflation=4.0) for count in (600, 4000)),
    *(hh.Optimal(particles=count, noise_inflation=4.0) for count in (20, 100, 1000)),
    hh.Control(particles=100, noise_inflation=4.0),
    *(hh.EnKF(particles=count) for count in (100, 1000)),
    *(hh.LETKF(particles=count) for count in (12, 20)),
    *(hh.Local(particles=count) for count in (16, 100)),
]
_WITH_MICRO_SOLVER = [
    hh.Direct(particles=100, noise_inflation=4.0),
    *(hh.Optimal(particles=count, noise_inflation=4.0) for count in (20, 100)),
    hh.Control(particles=100, noise_inflation=4.0),
    hh.EnKF(particles=100),
    hh.LETKF(particles=20),
    *(hh.Local(particles=count) for count in (32, 100)),
]
_WITH_FULL_MODEL = [
    *(hh.EnKF(particles=count) for count in (20, 100)),
    hh.EqualWeights(particles=20),
]


def measure(repeats: int) -> Result:
    """`repeats` is ignored: the plot's time axis spans decades, beside which noise is small."""
    model, twin, result = hh.models.lorenz96_two_scale(), scoring.scored_twin(), Result()
    with tempfile.TemporaryDirectory() as folder, one_core():
        closure = hh.Closure(path=str(Path(folder, "closure.zarr")), precision="float32")
        for dynamics, filters in (
            (closure, _WITH_CLOSURE),
            (hh.Homogenized(precision="float32"), _WITH_MICRO_SOLVER),
            (hh.Full(precision="float32"), _WITH_FULL_MODEL),
        ):
            for filter in filters:
                run = ours.WholeRun(model, twin, dynamics=dynamics, filter=filter)
                run.warm_up()
                result.points.append(scoring.our_point(run, run()))
    return result
