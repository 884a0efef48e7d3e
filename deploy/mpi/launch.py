"""Run a dask-hhpf command on the ranks of an MPI job. See README.md beside this file."""

import argparse
import logging
import sys

import dask
from dask_mpi import initialize
from distributed import Client, Scheduler
from distributed.system import MEMORY_LIMIT
from mpi4py import MPI

from dask_hhpf.cli import main as run_command


def shut_down(client: Client) -> None:
    """End the other ranks without the tracebacks that would make a good run look failed.

    Dask logs an error for any heartbeat that is under way when either end closes, so no order of
    closing avoids them.
    """
    try:
        client.run(logging.disable, logging.ERROR, on_error="ignore")
        client.run_on_scheduler(logging.disable, logging.ERROR)
    finally:
        client.shutdown()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, usage="mpirun -n RANKS python %(prog)s [options] -- run CONFIG ..."
    )
    add = parser.add_argument
    add("--interface", default="lo", help="the network that the nodes share (default: loopback)")
    add("--memory-limit", default="auto", help="per worker, such as 4GB (default: an equal share)")
    add("--dashboard-address", default="127.0.0.1:8787", help="default: %(default)s")
    add("command", nargs="+", help="a dask-hhpf command and its arguments")
    options, workers = parser.parse_args(), MPI.COMM_WORLD.size - 2
    if workers < 1:
        parser.error("start at least 3 ranks: a scheduler, a client and a worker")

    limit = options.memory_limit
    if limit == "auto":  # Dask's own divides by the cores of a rank, which may be bound to one.
        limit = MEMORY_LIMIT // MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED).size

    # Every rank writes to the same terminal, where Dask's notices would bury the run's.
    logging.getLogger("distributed").setLevel(logging.WARNING)
    Scheduler.default_port = 0  # dask-mpi has no option for it, and jobs may share a node.
    preloads = [*dask.config.get("distributed.scheduler.preload"), "dask_hhpf.dashboard"]
    dask.config.set({"distributed.scheduler.preload": preloads})
    is_client = initialize(
        interface=options.interface,
        memory_limit=limit,
        dashboard_address=options.dashboard_address,
        worker_options={"dashboard_address": "127.0.0.1:0"},
        exit=False,
    )
    if is_client:
        client = Client()  # The command uses the current Client.
        try:
            client.wait_for_workers(workers)
            sys.argv[1:] = options.command
            run_command()
        finally:
            shut_down(client)


if __name__ == "__main__":
    main()
