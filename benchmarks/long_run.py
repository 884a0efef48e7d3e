"""Whether time per step and memory stay flat over a long run on two workers, and its file count.

python -m benchmarks.long_run [--steps N] [--chunk-size N]
"""

import argparse
import json
import sys
import time
from contextlib import suppress

import numpy as np
import pandas as pd
import psutil

from benchmarks.two_workers import Cluster, two_workers


def watch(cluster: Cluster, client: psutil.Popen) -> pd.DataFrame:
    """The last commit's rows and time, and each process's memory, five times a second."""
    root, samples = cluster.store / "zarr.json", []
    groups = {"scheduler": [cluster.scheduler], "client": [client], "workers": cluster.workers}
    running = True
    while running:
        time.sleep(0.2)
        running = client.poll() is None
        sample = {}
        with suppress(FileNotFoundError, KeyError, psutil.NoSuchProcess):
            arrays = json.loads(root.read_text())["consolidated_metadata"]["metadata"]
            sample = {"rows": arrays["time"]["shape"][0], "clock": root.stat().st_mtime}
            for name, processes in groups.items():
                sample[f"{name} MB"] = sum(p.memory_info().rss for p in processes) / 1e6
        samples.append(sample)
    return pd.DataFrame(samples).dropna(subset="rows")


def by_tenth(samples: pd.DataFrame, steps: int) -> pd.DataFrame:
    commits, edges = samples.groupby("rows")["clock"].min(), np.linspace(0, steps, 11)
    tenth = pd.cut(samples["rows"], edges, right=False, labels=range(1, 11)).rename("tenth")
    table = samples.filter(like="MB").groupby(tenth, observed=False).median()
    seconds = np.diff(np.interp(edges, commits.index, commits))
    table.insert(0, "ms per step", 1e3 * seconds / np.diff(edges))
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--chunk-size", type=int, default=56, help="Of the 100 particles.")
    arguments = parser.parse_args()
    steps = arguments.steps
    with two_workers() as cluster:
        client = cluster.start_run(steps, 100, f"--chunk-size={arguments.chunk_size}")
        samples = watch(cluster, client)
        if client.returncode:
            sys.exit("The run failed.")
        files = sum(1 for _ in cluster.store.rglob("*"))
    table = by_tenth(samples, steps)
    print(table.round(1).to_string())
    print("\nLast tenth over second:")
    print((table.loc[10] / table.loc[2]).round(3).to_string())
    print(f"\nFiles and folders in the store: {files}")


if __name__ == "__main__":
    main()
