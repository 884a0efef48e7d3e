"""Messages and bytes per worker and row, the scheduler's work, and an estimate for many workers.

python -m benchmarks.exchange [--workers N ...] [--estimate N ...] [--message-ms MS]

The estimate runs the real filter on that many threads. Each keeps a clock of its own, which its
processor time and the measured cost of each message advance, as if it had a machine to itself.
"""

import argparse
import gc
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

import numpy as np
import pandas as pd

import dask_hhpf as hh
from benchmarks.processes import Cluster, worker_processes
from benchmarks.speed.ours import Prepared, twin
from dask_hhpf.engine.compute import Compute
from dask_hhpf.engine.mailbox import Address
from dask_hhpf.engine.rank import Rank
from dask_hhpf.engine.segment import Segment
from dask_hhpf.engine.standing import Standing

_SHORT, _LONG = 10, 50  # Rows of two segments, whose difference leaves out the start and the end.
_BYTES_PER_SECOND = 1e9  # The network that the estimate assumes.


def prepared(method: str, workers: int, rows: int) -> Prepared:
    """Each worker has more weights than ride along with the sums, or its own variables."""
    model = hh.models.lorenz96_two_scale(K=max(36, workers) if method == "local" else 36)
    dynamics = hh.Homogenized(skip=2, window=4)
    filter: Any = hh.Local(particles=4 * workers)
    if method == "optimal":
        size = max(8, -(-4100 // workers)) * workers
        filter = hh.Optimal(particles=size, noise_inflation=4, resample_below=1, rescue=False)
    return Prepared(model, twin(model, rows), dynamics, filter)


def measure(cluster: Cluster, method: str) -> dict[str, Any]:
    workers = len(cluster.workers)
    run, totals = prepared(method, workers, _LONG), []
    size = run.problem.filter.particles // workers
    with Compute(cluster.client, workers, size) as compute:
        runner: Any = compute.runner(run.problem, 1.0, 1.0)
        # Workers that share cores seem unequal, and some would be left out.
        runner.placement.speeds.note = lambda *_: None
        for rows in (2, _SHORT, _LONG):
            before = _transitions(cluster)
            run.advance(runner, None, run.rows[:rows])
            time.sleep(1)
            totals.append((np.array(runner.traffic), _transitions(cluster) - before))
        runner.close()
    (short, few), (long, many) = totals[1:]
    messages, sizes = (long - short).T / (_LONG - _SHORT)
    return {
        "method": method,
        "workers": workers,
        "messages, mean": messages.mean(),
        "most": messages.max(),
        "kB, mean": sizes.mean() / 1e3,
        "most kB": sizes.max() / 1e3,
        f"transitions, {_SHORT} rows": few,
        f"{_LONG} rows": many,
    }


def _transitions(cluster: Cluster) -> int:
    return cluster.client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.transition_counter)


class _Chatter(hh.Filter):
    def assimilate(self, ensemble: Any, readings: Any) -> None:
        ensemble.forecast()
        for _ in range(500):
            ensemble.peers.reduce(np.zeros(500), sum, len)


def message_seconds() -> float:
    """The time in which each of two workers sends one message and receives one."""
    model = hh.models.lorenz63()
    with worker_processes(2) as cluster:
        where = {"scheduler": cluster.client, "workers": 2}
        return Prepared(model, twin(model, 5), hh.Full(), _Chatter(), **where).filter_step() / 500


class _Queues(dict[int, SimpleQueue[Any]]):
    """A rank's messages by sender. Unlike a mailbox, waiting on them costs no processor time."""

    def __missing__(self, sender: int) -> SimpleQueue[Any]:
        return self.setdefault(sender, SimpleQueue())


class _ClockedTransport:
    """Sending and receiving each take half of a message's time."""

    map = map

    def __init__(self, boxes: list[Any], rank: int, message: float) -> None:
        self._boxes, self._rank, self._half = boxes, rank, message / 2
        self.standing = Standing()
        self._added, self.messages, self.bytes = -time.thread_time(), 0, 0

    @property
    def clock(self) -> float:
        return time.thread_time() + self._added

    def send(self, rank: int, address: Address, message: Any) -> None:
        data = pickle.dumps(message, 5)
        self.messages, self.bytes = self.messages + 1, self.bytes + len(data)
        self._added += self._half + len(data) / _BYTES_PER_SECOND
        self._boxes[rank][self._rank].put((self.clock, data))

    def receive(self, address: Address) -> Any:
        before = self.clock
        sent, data = self._boxes[self._rank][address[1]].get()
        self._added = max(before, sent) + self._half - time.thread_time()
        return pickle.loads(data)

    def require_wanted(self) -> None:
        pass

    def stop_requested(self) -> bool:
        return False


def estimate(method: str, workers: int, message: float) -> dict[str, Any]:
    """A row after the first, with so little to forecast that nearly all of it is overhead."""
    run = prepared(method, workers, 4)
    particles, clocks = run.problem.filter.particles, list[float]()
    segment = Segment.on(workers, particles, particles // workers, run.rows, run.centre)
    boxes = [_Queues() for _ in range(workers)]

    def rank(number: int) -> tuple[int, int]:
        transport: Any = _ClockedTransport(boxes, number, message)
        noted = Rank(
            run.problem, segment, number, transport, lambda *_: clocks.append(transport.clock)
        )
        noted.run(lambda: None)
        return transport.messages, transport.bytes

    gc.disable()  # Or one rank would be charged for looking through the objects of all.
    with ThreadPoolExecutor(workers) as pool:
        messages, sizes = np.transpose(list(pool.map(rank, range(workers)))) / len(run.rows)
    gc.enable()
    return {
        "method": method,
        "workers": workers,
        "messages, mean": messages.mean(),
        "most": messages.max(),
        "kB, mean": sizes.mean() / 1e3,
        "most kB": sizes.max() / 1e3,
        "ms a row": 1e3 * np.diff(clocks[1:]).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, nargs="*", default=[2, 8])
    parser.add_argument("--estimate", type=int, nargs="*", default=[32, 250])
    parser.add_argument("--message-ms", type=float, help="By default it is measured.")
    options, measured, methods = parser.parse_args(), [], ("optimal", "local")
    for workers in options.workers:
        with worker_processes(workers) as cluster:
            measured += [measure(cluster, method) for method in methods]
    print("Sent per worker and row, and the scheduler's transitions per segment:")
    print(pd.DataFrame(measured).round(1).to_string(index=False))
    message = options.message_ms / 1e3 if options.message_ms else message_seconds()
    print(f"\nEstimated, at {1e3 * message:.2f} ms a message and 1 GB/s:")
    estimates = [estimate(method, n, message) for n in options.estimate for method in methods]
    print(pd.DataFrame(estimates).round(1).to_string(index=False))


if __name__ == "__main__":
    main()
