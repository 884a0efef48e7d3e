"""The reaction-diffusion example in its compiled form against its NumPy form, on one core."""

import runpy

import dask_hhpf as hh
from benchmarks.speed import ROOT, ours
from benchmarks.speed.results import Result
from benchmarks.speed.timing import interleave, one_core

PARTICLES = 128  # Whole blocks for the NumPy form, which would otherwise pay for padding.


def measure(repeats: int) -> Result:
    example, result = runpy.run_path(str(ROOT / "examples" / "reaction_diffusion.py")), Result()
    models = {form: example[f"{form}_form"]() for form in ("compiled", "numpy")}
    twin, filter = ours.twin(models["compiled"], 10), hh.Local(particles=PARTICLES)
    runs = {name: ours.Prepared(m, twin, hh.Homogenized(), filter) for name, m in models.items()}
    with one_core():
        seconds = interleave({name: run.filter_step for name, run in runs.items()}, repeats)
    label = f"Whole `local` step of a user's 360-variable model, N = {PARTICLES}"
    ratio = seconds["numpy"] / seconds["compiled"]
    result.add(f"{label}, compiled against NumPy form", ratio)
    result.add(f"{label}, compiled", seconds["compiled"] * 1e3, "ms")
    return result
