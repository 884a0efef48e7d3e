"""How well unequal workers, and members of unequal cost, are used. The steps only sleep.

python -m benchmarks.uneven [slow] [lognormal] [lifetime] [soak]

All are run through the command, at its default settings, and must end with the bits of one thread.
"""

import heapq
import logging
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from tests.faults.soak import soak
from tests.support import sleepy
from tests.support.processes import Child, Cluster, Processes
from tests.support.unbroken import SleepyCase

_LIFETIME_SECONDS = 60
_UNTIMED_ROWS = 1  # In which workers load their kernels.


def start(processes: Processes, case: SleepyCase, cluster: Cluster) -> Child:
    flags = f"--scheduler={cluster.address}", f"--workers={len(cluster.workers)}"
    return processes.command(case.words(case.config.parent / "run.zarr", *flags))


def require_unbroken(run: Child, case: SleepyCase) -> None:
    if run.wait():
        sys.exit(run.output)
    case.assert_as_unbroken(case.config.parent / "run.zarr")


def queue_seconds(costs: Sequence[float], slownesses: Sequence[float]) -> float:
    """If each worker takes the next member as it comes free, and that costs nothing."""
    free = [(0.0, slowness) for slowness in sorted(slownesses)]
    for cost in costs:
        at, slowness = heapq.heappop(free)
        heapq.heappush(free, (at + slowness * cost, slowness))
    return max(at for at, _ in free)


def efficiency(processes: Processes, case: SleepyCase, slownesses: Sequence[float]) -> None:
    """The time in which all workers together could sleep off the costs, over the time taken."""
    cluster = Cluster(processes)
    for slowness in slownesses:
        cluster.add_worker(case.noting(slowness))
    require_unbroken(start(processes, case, cluster), case)
    costs = defaultdict(list)
    began: dict[float, float] = {}
    for step in sleepy.steps_in(case.ledger):
        costs[step.t].append(step.cost)
        began.setdefault(step.t, step.began)
    *timed, last = sorted(costs)[_UNTIMED_ROWS:]
    taken = began[last] - began[timed[0]]
    least = sum(sum(costs[t]) for t in timed) / sum(1 / slowness for slowness in slownesses)
    queued = sum(queue_seconds(costs[t], slownesses) for t in timed)
    print(f"  efficiency {least / taken:.2f}; an ideal queue's {least / queued:.2f}")


def slow(processes: Processes, folder: Path) -> None:
    print("One worker of three is 3 times slower; 100 members of 20 ms")
    efficiency(processes, SleepyCase(folder, 30, particles=100, seconds=0.02), [1, 1, 3])


def lognormal(processes: Processes, folder: Path) -> None:
    print("14 workers; 100 members of 0.2 s on average, lognormal with σ = 1")
    efficiency(processes, SleepyCase(folder, 25, particles=100, seconds=0.2, spread=1.0), [1] * 14)


def lifetime(processes: Processes, folder: Path) -> None:
    print(f"Ten minutes on three workers that each retire after {_LIFETIME_SECONDS} s")
    case = SleepyCase(folder, 300, particles=60, seconds=0.1)
    cluster = Cluster(processes)

    def add_worker() -> Child:
        return cluster.add_worker(case.noting(), lifetime=_LIFETIME_SECONDS)

    workers = [add_worker() for _ in range(3)]
    began = time.monotonic()
    run = start(processes, case, cluster)
    while run.process.is_alive():
        workers = [worker if worker.process.is_alive() else add_worker() for worker in workers]
        time.sleep(0.5)
    minutes = (time.monotonic() - began) / 60
    require_unbroken(run, case)
    print(
        f"  {minutes:.1f} minutes, {len(cluster.workers) - 3} retirements, "
        f"{case.repeated_steps() / case.steps:.1%} of the work repeated"
    )


def long_soak(processes: Processes, folder: Path) -> None:
    print("200 random faults, on hosts in network namespaces")
    counts, said = soak(processes, folder, faults=200, seed=1)
    print("  " + ", ".join(f"{count} {name}" for name, count in counts.most_common()))
    print(f"  went back {said.count('Going back')} times, and on {said.count('Going on')} times")


MEASURES: dict[str, Callable[[Processes, Path], None]] = {
    "slow": slow,
    "lognormal": lognormal,
    "lifetime": lifetime,
    "soak": long_soak,
}


def main() -> None:
    names = sys.argv[1:] or list(MEASURES)
    if unknown := set(names) - MEASURES.keys():
        sys.exit(f"There is no measure {min(unknown)!r}. Choose from: {', '.join(MEASURES)}.")
    logging.getLogger("dask_hhpf").setLevel(logging.ERROR)
    for name in names:
        with tempfile.TemporaryDirectory() as folder, Processes(Path(folder, "logs")) as processes:
            MEASURES[name](processes, Path(folder))


if __name__ == "__main__":
    main()
