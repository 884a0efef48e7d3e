"""Run a dask-hhpf command on workers from a SLURM or PBS queue. See README.md beside this file."""

import argparse
import itertools
import os
import shlex
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from dask_jobqueue import PBSCluster, SLURMCluster
from distributed import Client, SchedulerPlugin, Security
from distributed.deploy import ProcessInterface

from dask_hhpf.cli import main as run_command

CLUSTERS = {"slurm": SLURMCluster, "pbs": PBSCluster}


class KeepsRefusal(ProcessInterface):
    """A job that remembers why it was not submitted. Dask would log that, and wait for ever."""

    refusal = ""

    async def start(self) -> None:
        try:
            await super().start()
        except (OSError, RuntimeError, ValueError) as error:
            self.refusal = str(error).strip()
            await ProcessInterface.start(self)


class Departures(SchedulerPlugin):
    """Notes that a worker has left. Looking at the cluster now and then would miss a brief one."""

    def __init__(self) -> None:
        self.any = threading.Event()

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        self.any.set()


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__,
        usage="%(prog)s {slurm,pbs} --interface NAME [options] -- run CONFIG ...",
        epilog="Options left out come from Dask's jobqueue configuration.",
    )
    add = parser.add_argument
    add("system", choices=CLUSTERS)
    add("--interface", required=True, help="the network that the nodes share, such as ib0")
    add("--jobs", type=int, default=1, help="how many jobs to submit (default: 1)")
    add("--cores", type=int, help="cores per job; each runs one worker")
    add("--memory", help="memory per job, such as 16GB")
    add("--walltime", help="time limit per job, such as 01:00:00")
    add("--queue", help="the partition or queue")
    add("--account", help="the account to charge")
    add("--dashboard-address", default="127.0.0.1:8787", help="default: %(default)s")
    return parser


def key_folder(system: str) -> tempfile.TemporaryDirectory[str]:
    """A private folder that the nodes can see."""
    setting = f"jobqueue.{system}.shared-temp-directory"
    shared = dask.config.get(setting) or "."
    parent = Path(os.path.expandvars(shared)).expanduser().absolute()
    try:
        return tempfile.TemporaryDirectory(prefix=".dask-jobqueue.", dir=parent)
    except OSError as error:
        raise ValueError(
            f"cannot put the workers' keys in {shared!r}: {error.strerror}. "
            f"Set Dask's {setting} to a folder that the nodes share."
        ) from error


def written(security: Security, folder: Path) -> Security:
    """The workers' keys as files in `folder`, named as a job's shell script needs them."""
    names = {}
    for field in ("tls_ca_file", "tls_worker_cert", "tls_worker_key"):
        (folder / field).touch(0o600)
        (folder / field).write_text(getattr(security, field))
        names[field] = shlex.quote(str(folder / field))
    return Security(require_encryption=True, **names)


def start_cluster(options: argparse.Namespace, keys: Path) -> Any:
    def configured(key: str) -> Any:
        return dask.config.get(f"jobqueue.{options.system}.{key}")  # With hyphens or underscores.

    scheduler = {
        "port": 0,
        "dashboard_address": options.dashboard_address,
        "preload": ["dask_hhpf.dashboard"],
    }
    base: Any = CLUSTERS[options.system]
    numbers = itertools.count()

    class Cluster(base):
        job_cls = type("Job", (KeepsRefusal, base.job_cls), {})

        def _new_worker_name(self, _: int) -> str:
            # Never reused: a while after losing a worker, Dask cancels the job of that name.
            return f"hhpf-{next(numbers)}"

        def _get_worker_security(self, security: Security) -> Security:
            # Dask's own files go only when they are finalised, which may never happen.
            return written(security, keys)

    return Cluster(
        interface=options.interface,
        cores=options.cores,
        processes=configured("processes") or options.cores or configured("cores"),
        memory=options.memory,
        walltime=options.walltime,
        queue=options.queue,
        account=options.account,
        # A scheduler runs any code it is sent, and other people use this network too.
        security=True,
        scheduler_options=(configured("scheduler-options") or {}) | scheduler,
        # Otherwise each worker serves its status on every interface.
        worker_extra_args=["--dashboard-address", "127.0.0.1:0", *configured("worker-extra-args")],
    )


def submit(cluster: Any, jobs: int) -> bool:
    """Cancel any earlier jobs and submit new ones. True if the queue took any."""
    for count in (0, jobs):
        cluster.scale(jobs=count)
        cluster.sync(_settled, cluster)
    refusals = [job.refusal for job in cluster.workers.values() if job.refusal]
    if refusals:
        print(f"{len(refusals)} of {jobs} jobs were not submitted: {refusals[0]}", file=sys.stderr)
    return len(refusals) < jobs


async def _settled(cluster: Any) -> None:
    await cluster


@contextmanager
def renewing(cluster: Any, jobs: int) -> Iterator[None]:
    """Submit the jobs again whenever all their workers have gone, as at the time limit."""
    done, departures = threading.Event(), Departures()
    cluster.scheduler.add_plugin(departures)

    def watch() -> None:
        while not done.wait(0.5):
            if departures.any.is_set() and not cluster.scheduler.workers:
                departures.any.clear()
                print("The jobs have ended. Submitting new ones.", file=sys.stderr)
                if not submit(cluster, jobs):
                    os.kill(os.getpid(), signal.SIGTERM)  # The run stops and keeps its rows.

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def main() -> None:
    words, usage = sys.argv[1:], parser()
    split = words.index("--") if "--" in words else len(words)
    options, sys.argv[1:] = usage.parse_args(words[:split]), words[split + 1 :]
    if not sys.argv[1:] or options.jobs < 1:
        usage.error("give at least one job, and a dask-hhpf command after --")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Clean up, as after Ctrl-C.
    with ExitStack() as stack:
        try:
            keys = Path(stack.enter_context(key_folder(options.system)))
            cluster = stack.enter_context(start_cluster(options, keys))
        except (ValueError, RuntimeError) as error:
            usage.error(str(error))
        stack.enter_context(Client(cluster))  # The command uses the current Client.
        stack.enter_context(renewing(cluster, options.jobs))
        if not submit(cluster, options.jobs):
            sys.exit(1)
        run_command()


if __name__ == "__main__":
    main()
