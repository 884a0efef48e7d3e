"""Peak memory of workers and client, for a million particles of the paper's model. Linux only.

python -m benchmarks.million [--particles N] [--rows N]

With DASK_DISTRIBUTED__WORKER__MEMORY__SPILL=False the workers keep everything in memory.
"""

import argparse
import re
import sys
import time
from contextlib import suppress
from pathlib import Path

import xarray as xr

from benchmarks.processes import worker_processes


def peak_bytes(pid: int) -> int:
    """The kernel's high-water mark, which misses no spike; 0 once the process has ended."""
    found = re.search(r"VmHWM:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def spilled_bytes(pid: int) -> int:
    """In the files without a name that the process has open."""
    sizes = {}
    for descriptor in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            status = descriptor.stat()
            if not status.st_nlink:
                sizes[status.st_ino] = status.st_size
    return sum(sizes.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=1_000_000)
    parser.add_argument("--rows", type=int, default=3)
    size = parser.parse_args()
    with worker_processes() as cluster:
        # A checkpoint before the last row, so that going on after one is measured too.
        every = f"--set=output.checkpoint_every={max(size.rows - 1, 1)}"
        quick = "--set=dynamics.skip=1", "--set=dynamics.window=2"  # Micro-steps take no memory.
        client = cluster.start_run(size.rows, size.particles, every, *quick)
        client_peak = 0
        spilled = 0
        while client.poll() is None:
            client_peak = max(client_peak, peak_bytes(client.pid))
            spilled = max(spilled, sum(spilled_bytes(worker.pid) for worker in cluster.workers))
            time.sleep(0.05)
        if client.returncode:
            sys.exit("The run failed.")
        workers = sum(peak_bytes(worker.pid) for worker in cluster.workers)
        seconds = [worker.cpu_times() for worker in cluster.workers]
        user = sum(times.user for times in seconds)
        system = sum(times.system for times in seconds)
        resampled = int(xr.open_zarr(cluster.store)["resampled"].sum())
        particles = xr.open_zarr(cluster.store, group=f"particles/{size.rows:08d}")
        ensemble = sum(variable.nbytes for variable in particles.data_vars.values())
        print(f"{size.particles:,} particles in {len(particles.chunks['particle'])} chunks")
        print(f"Rows                {size.rows}, of which {resampled} resampled")
        print(f"Ensemble            {ensemble / 1e6:,.0f} MB")
        print(f"Workers' peaks      {workers / 1e6:,.0f} MB, {workers / ensemble:.2f} ensembles")
        print(f"Workers' files      {spilled / 1e6:,.0f} MB, {spilled / ensemble:.2f} ensembles")
        print(f"Workers' CPU time   {user:.0f} s, and {system:.0f} s in the system")
        print(f"Client's peak       {client_peak / 1e6:,.0f} MB")
        print(f"Scheduler's peak    {peak_bytes(cluster.scheduler.pid) / 1e6:,.0f} MB")


if __name__ == "__main__":
    main()
