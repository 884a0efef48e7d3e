"""A scheduler, workers and a `dask-hhpf run` as separate processes, to measure each alone."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import psutil
from distributed import Client

import dask_hhpf as hh

_PAPER = '[model]\nname = "lorenz96-two-scale"\n[sensor]\nvariance = 1.0\n'
_LOOPBACK = "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"


class Cluster(NamedTuple):
    folder: Path
    client: Client
    scheduler: psutil.Process
    workers: list[psutil.Process]

    @property
    def store(self) -> Path:
        return self.folder / "run.zarr"

    def start_run(self, rows: int, particles: int, *flags: str) -> psutil.Popen:
        """Filter a twin of the paper's model into `store`."""
        config, twin = self.folder / "paper.toml", self.folder / "twin.zarr"
        config.write_text(f"{_PAPER}[filter]\nparticles = {particles}\nnoise_inflation = 4\n")
        paper = hh.load_config(config)
        hh.simulate(paper.model, paper.sensor, duration=rows / 16, out=twin)
        command = sys.executable, "-m", "dask_hhpf", "run", config, "--obs", twin
        where = "--out", self.store, "--scheduler", self.client.scheduler.address, "--workers=2"
        return psutil.Popen([*command, *where, *flags], stdout=subprocess.DEVNULL)


@contextmanager
def worker_processes(count: int = 2) -> Iterator[Cluster]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        file = folder / "scheduler.json"

        def start(program: str, *flags: str) -> psutil.Process:
            command = sys.executable, "-m", f"distributed.cli.{program}", f"--scheduler-file={file}"
            process = psutil.Popen([*command, *_LOOPBACK, *flags], stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        scheduler = start("dask_scheduler", "--port=0")
        # Without a memory limit Dask spills no results to disk, which would hide them.
        flags = "--nthreads=1", "--no-nanny", "--memory-limit=0", f"--local-directory={folder}"
        workers = [start("dask_worker", *flags) for _ in range(count)]
        client = stack.enter_context(Client(scheduler_file=str(file), set_as_default=False))
        client.wait_for_workers(count, timeout=600)
        yield Cluster(folder, client, scheduler, workers)
