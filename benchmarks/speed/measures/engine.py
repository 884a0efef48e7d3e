"""A row of the paper's case on two threads and two workers, against the same on one core."""

from typing import Any

import dask_hhpf as hh
from benchmarks.speed import ours
from benchmarks.speed.results import Result
from benchmarks.speed.timing import interleave
from dask_hhpf.engine.dask.local_cluster import local_cluster

_ROWS = 200  # One segment, with its start and end.


def measure(repeats: int) -> Result:
    model, result = hh.models.lorenz96_two_scale(), Result()
    twin = ours.twin(model, _ROWS)
    with local_cluster(2) as client:
        places: dict[str, dict[str, Any]] = {
            "one core": {},
            "two threads": {"scheduler": "threads", "workers": 2},
            "two workers": {"scheduler": client, "workers": 2},
        }
        for filter in (ours.paper_filter(100), hh.Local(particles=100)):
            contenders = {
                name: ours.Prepared(model, twin, hh.Homogenized(), filter, **where).filter_step
                for name, where in places.items()
            }
            seconds = interleave(contenders, repeats)
            result.add(f"A row of {filter.method} on one core", seconds["one core"] * 1e3, "ms")
            for name in ("two threads", "two workers"):
                ratio = seconds[name] / seconds["one core"]
                result.add(f"{filter.method} on {name}, against that", ratio)
    return result
