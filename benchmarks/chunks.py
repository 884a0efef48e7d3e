"""How tasks, traffic and the scheduler's work per step grow with the number of chunks.

python -m benchmarks.chunks [--chunks N] [--method optimal|enkf|local]
"""

import argparse
import time
from typing import Any

import pandas as pd

import dask_hhpf as hh
from benchmarks.two_workers import Cluster, two_workers
from dask_hhpf.cluster import sizing
from dask_hhpf.config import FILTERS
from dask_hhpf.engine.ensemble import Ensemble
from dask_hhpf.engine.graph import ClusterGraph
from dask_hhpf.experiment.parts import Experiment

_CHUNK_SIZE, _WARM_UP, _STEPS = 16, 1, 4


def _tasks_done(dask_scheduler: Any) -> int:
    return sum(prefix.state_counts["memory"] for prefix in dask_scheduler.task_prefixes.values())


def _totals(cluster: Cluster) -> pd.Series:
    return pd.Series(
        {
            "tasks": cluster.client.run_on_scheduler(_tasks_done),
            "scheduler": sum(cluster.scheduler.cpu_times()[:2]),
            "client": time.process_time(),
        }
    )


def measure(cluster: Cluster, experiment: Experiment, method: str, chunks: int) -> dict[str, float]:
    """Means per step. Processor times, unlike elapsed times, leave out the wait for workers."""
    particles = chunks * _CHUNK_SIZE
    problem = experiment.problem(None, FILTERS[method](particles=particles, noise_inflation=4), 0)
    graph = ClusterGraph(problem, cluster.client)
    ensemble = Ensemble(graph, _CHUNK_SIZE)
    ensemble.advance(experiment.rows[:_WARM_UP])
    before = _totals(cluster)
    summaries = ensemble.advance(experiment.rows[_WARM_UP:])
    step = (_totals(cluster) - before) / _STEPS
    memory = cluster.scheduler.memory_info().rss
    held = cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    graph.close()
    travellers = sum(summary.get("travellers", 0) for summary in summaries) / _STEPS
    return {
        "chunks": chunks,
        "tasks": step["tasks"],
        "per chunk": step["tasks"] / chunks,
        "resampled": sum(summary["resampled"] for summary in summaries) / _STEPS,
        "moved kB": travellers * sizing.particle_bytes(problem) / 1e3,
        "% of ensemble": 100 * travellers / particles,
        "scheduler ms/task": 1e3 * step["scheduler"] / step["tasks"],
        "client ms/task": 1e3 * step["client"] / step["tasks"],
        "tasks held": held,
        "scheduler MB": memory / 1e6,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chunks", type=int, default=512, help="the most; at least 4")
    parser.add_argument("--method", choices=FILTERS, default="optimal")
    options = parser.parse_args()
    model, sensor = hh.models.lorenz96_two_scale(), hh.Sensor(variance=1.0)
    twin = hh.simulate(model, sensor, duration=(_WARM_UP + _STEPS) / 16)
    experiment = Experiment(model, sensor, twin, None)
    counts = [2**power for power in range(1, options.chunks.bit_length())]
    with two_workers() as cluster:
        table = pd.DataFrame(measure(cluster, experiment, options.method, n) for n in counts)
    print(f"Per step, with {_CHUNK_SIZE} particles a chunk:")
    print(table.round(2).to_string(index=False))
    half, most = table.iloc[-2], table.iloc[-1]
    print(f"\nThe last doubling of chunks multiplies tasks by {most['tasks'] / half['tasks']:.2f}")
    growth = (most - table.iloc[0])[["scheduler MB", "tasks held"]]
    print(f"Scheduler memory per task held: {1e3 * growth.iloc[0] / growth.iloc[1]:.1f} kB")


if __name__ == "__main__":
    main()
