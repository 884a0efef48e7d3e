"""Whether time per step and memory stay flat over a long run on two workers, and its file count.

python -m benchmarks.long_run [--steps N] [--chunk-size N]

A machine's speed can drift over so long a run. So the last tenth also takes turns with the second
tenth of a fresh run on a fresh cluster, and both meet the same machine.
"""

import argparse
import json
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
import psutil

from benchmarks.processes import Cluster, worker_processes

_PARTICLES, _TURN_SECONDS = 100, 5.0


def _clocks() -> pd.Series:
    """Seconds elapsed, and those for which a virtual machine's host withheld the average core."""
    stolen = getattr(psutil.cpu_times(), "steal", 0.0) / psutil.cpu_count()
    return pd.Series({"elapsed": time.monotonic(), "stolen": stolen})


class WatchedRun:
    """A run whose client stands still between calls of `go`, as do its clocks."""

    def __init__(self, cluster: Cluster, client: psutil.Popen) -> None:
        self.cluster, self.client, self.rows = cluster, client, 0
        self._spent, self._samples = 0 * _clocks(), list[dict[str, float]]()

    def go(self, rows: int, seconds: float = math.inf) -> None:
        """Until that many rows are committed, or for that long."""
        if self.rows >= rows:
            return
        self.client.resume()
        origin, until = _clocks() - self._spent, self._spent["elapsed"] + seconds
        while self.rows < rows and self._spent["elapsed"] < until:
            time.sleep(0.2)
            if self.client.poll():
                sys.exit("The run failed.")
            self._spent = _clocks() - origin
            self._sample()
        with suppress(psutil.NoSuchProcess):
            self.client.suspend()

    def _sample(self) -> None:
        cluster, client = self.cluster, self.client
        groups = {"scheduler": [cluster.scheduler], "client": [client], "workers": cluster.workers}
        with suppress(FileNotFoundError, KeyError, psutil.NoSuchProcess):
            root = json.loads((cluster.store / "zarr.json").read_text())
            self.rows = root["consolidated_metadata"]["metadata"]["time"]["shape"][0]
            self._samples.append(sample := {"rows": self.rows, **self._spent})
            for name, processes in groups.items():
                sample[f"{name} MB"] = sum(p.memory_info().rss for p in processes) / 1e6

    def by_part(self, length: int) -> pd.DataFrame:
        """Time per step and median memory in each `length` rows."""
        samples, edges = pd.DataFrame(self._samples), np.arange(0, self.rows + 1, length)
        parts = pd.cut(samples["rows"], edges, right=False, labels=range(1, len(edges)))
        memory = samples.filter(like="MB").groupby(parts.rename("tenth"), observed=False).median()
        commits = samples.groupby("rows")[self._spent.index].first()
        per_step = {
            f"{name} ms": 1e3 * np.diff(np.interp(edges, commits.index, clock)) / length
            for name, clock in commits.items()
        }
        return pd.DataFrame(per_step, memory.index).join(memory)


@contextmanager
def watched_run(steps: int, chunk_size: int) -> Iterator[WatchedRun]:
    with worker_processes() as cluster:
        with cluster.start_run(steps, _PARTICLES, f"--chunk-size={chunk_size}") as client:
            try:
                yield WatchedRun(cluster, client)
            except BaseException:
                with suppress(psutil.NoSuchProcess):
                    client.kill()
                raise
            with suppress(psutil.NoSuchProcess):
                client.resume()
        if client.returncode:
            sys.exit("The run failed.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000, help="a multiple of 2,000 is best")
    parser.add_argument("--chunk-size", type=int, default=56, help=f"of {_PARTICLES} particles")
    options = parser.parse_args()
    tenth = options.steps // 10
    with watched_run(10 * tenth, options.chunk_size) as long:
        for done in range(1, 10):
            long.go(done * tenth)
            print(f"{long.rows:,} steps done", file=sys.stderr)
        with watched_run(2 * tenth, options.chunk_size) as fresh:
            fresh.go(tenth)
            while long.rows < 10 * tenth or fresh.rows < 2 * tenth:
                long.go(10 * tenth, _TURN_SECONDS)
                fresh.go(2 * tenth, _TURN_SECONDS)
        files = sum(1 for _ in long.cluster.store.rglob("*"))
    table, second = long.by_part(tenth), fresh.by_part(tenth).loc[2]
    print(table.round(1).to_string())
    ratios = (table.loc[10] / table.loc[2]).drop("stolen ms")
    print(f"\nLast tenth over second:\n{ratios.round(3).to_string()}")
    print(f"\nThe fresh run's second tenth, in turns with that last: {second['elapsed ms']:.1f} ms")
    print(f"Last tenth over that: {table.loc[10, 'elapsed ms'] / second['elapsed ms']:.3f}")
    print(f"\nFiles and folders in the store: {files}")


if __name__ == "__main__":
    main()
