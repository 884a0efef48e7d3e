"""The filter step on two worker processes against one."""

import dask_hhpf as hh
from benchmarks.speed import ours
from benchmarks.speed.results import Result
from benchmarks.speed.timing import interleave
from dask_hhpf.engine.local_cluster import local_cluster

PARTICLES = 4096


def measure(repeats: int) -> Result:
    model, result = hh.models.lorenz96_two_scale(), Result()
    run = model, ours.twin(model, 6), hh.Homogenized(), ours.paper_filter(PARTICLES)
    with local_cluster(1) as one, local_cluster(2) as two:
        contenders = {
            "one worker": ours.Prepared(*run, scheduler=one).filter_step,
            "two workers": ours.Prepared(*run, scheduler=two).filter_step,
        }
        seconds = interleave(contenders, repeats)
    gain = seconds["one worker"] / seconds["two workers"]
    result.add(f"Two worker processes against one, N = {PARTICLES:,}", gain, target="≥ 1.7")
    for name, times in seconds.items():
        result.add(f"Filter step on {name}, N = {PARTICLES:,}", times * 1e3, "ms")
    return result
