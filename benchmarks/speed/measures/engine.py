"""What the engine costs per step on two workers, in bare round trips through the scheduler."""

from typing import Any

import numpy as np

import dask_hhpf as hh
from benchmarks.speed import ours
from benchmarks.speed.results import Result
from benchmarks.speed.timing import interleave, timed
from dask_hhpf.cluster.local_cluster import local_cluster

_STEPS, _PARTICLES = 50, 64
_THRESHOLDS = {"never resampling": 0.0, "resampling at every step": 1.0}


@hh.compiled
def _no_drift(x: Any, out: Any) -> None:
    out[0] = 0.0


def measure(repeats: int) -> Result:
    model = hh.Model(variables=1, drift=_no_drift, noise_covariance=1.0, macro_step=1.0)
    twin, result = ours.twin(model, _STEPS), Result()
    with local_cluster(2) as client:
        filters = {
            name: hh.Direct(particles=_PARTICLES, resample_below=threshold)
            for name, threshold in _THRESHOLDS.items()
        }
        runs = {
            name: ours.Prepared(model, twin, hh.Full(), filter, scheduler=client, workers=2)
            for name, filter in filters.items()
        }
        bare = timed(lambda: client.submit(int, pure=False).result(), _STEPS)
        contenders = {name: run.filter_step for name, run in runs.items()}
        seconds = interleave({"bare": bare, **contenders}, repeats)
    for name, run in runs.items():
        label = f"Step of an empty model on two workers, {name}"
        result.add(label, seconds[name] / seconds["bare"], "round trips", "≤ 3")
        resampled = np.mean([summary["resampled"] for summary in run.summaries])
        result.details[f"share of steps resampled, {name}"] = float(resampled)
    result.add("A bare `submit().result()` round trip", seconds["bare"] * 1e3, "ms")
    return result
