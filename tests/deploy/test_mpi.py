"""The dask-mpi launcher under a real mpirun."""

import json
import os
import socket
import sys
import urllib.request
from contextlib import suppress

import psutil
import pytest
from distributed.system import MEMORY_LIMIT

from tests.deploy.harness import DEPLOY, assert_loopback, listening, package, program

pytestmark = pytest.mark.system

OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": 1,
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": 1,
    "OMPI_MCA_rmaps_base_oversubscribe": 1,
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",  # Shared memory: MPI itself then needs no network.
    "OMPI_MCA_oob_tcp_if_include": "lo",
}

# A preload for a worker that is slow to close, and sends a heartbeat after its scheduler has gone.
LINGERING = """
import asyncio, logging, pathlib

def dask_setup(worker):
    logging.getLogger("distributed.worker").warning("A worker's complaint")

async def dask_teardown(worker):
    await asyncio.sleep(2)
    worker.rpc.timeout = 0.5
    await worker.heartbeat()
    pathlib.Path(f"closed-{worker.name}").touch()
"""


def memory_limits(dashboard):
    """The workers', from the scheduler's status page."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{dashboard}/json/identity.json", timeout=10) as page:
        return [worker["memory_limit"] for worker in json.load(page)["workers"].values()]


def test_a_run_on_four_ranks(programs, tiny, tmp_path):
    package("dask-mpi"), package("mpi4py")
    # The command cannot start until the test has written its configuration to this pipe.
    os.mkfifo(tmp_path / "held.toml")
    with socket.create_server(("127.0.0.1", 0)) as free:
        dashboard = f"127.0.0.1:{free.getsockname()[1]}"
    launch = sys.executable, DEPLOY / "mpi" / "launch.py", f"--dashboard-address={dashboard}"
    words = "run", "held.toml", *tiny.words("run.zarr")[2:]
    job = programs.start(program("mpirun"), "-n", 4, *launch, "--", *words, **OPEN_MPI)

    def opened():
        assert job.poll() is None, job.output()
        with suppress(OSError):  # Until the command reads, which it does once the cluster is up.
            return os.open(tmp_path / "held.toml", os.O_WRONLY | os.O_NONBLOCK)

    pipe = programs.until(opened)
    # The ranks alone: Open MPI has no setting that confines mpirun's own control port.
    ranks = [rank.pid for rank in psutil.Process(job.pid).children()]
    assert_loopback(listening(*ranks), at_least=2 + 2 * 2)
    assert max(memory_limits(dashboard)) == MEMORY_LIMIT // 4
    os.write(pipe, tiny.config.read_bytes())
    os.close(pipe)

    output = programs.finish(job)
    assert "with 2 workers" in output
    assert "/filter" in output
    assert "Traceback" not in output
    tiny.assert_result(tmp_path / "run.zarr")


@pytest.mark.parametrize("fails", [False, True])
def test_workers_that_outlive_the_scheduler_end_quietly(programs, tiny, tmp_path, fails):
    package("dask-mpi"), package("mpi4py")
    (tmp_path / "lingering.py").write_text(LINGERING)
    launch = sys.executable, DEPLOY / "mpi" / "launch.py", "--dashboard-address=127.0.0.1:0"
    words = ("run", "absent.toml", *tiny.words("run.zarr")[2:]) if fails else tiny.words("run.zarr")
    variables = OPEN_MPI | {"DASK_DISTRIBUTED__WORKER__PRELOAD": "['lingering.py']"}
    output = programs.run(
        program("mpirun"), "-n", 4, *launch, "--", *words, code=2 * fails, **variables
    )
    assert len(list(tmp_path.glob("closed-*"))) == 2
    assert output.count("A worker's complaint") == 2
    assert "Traceback" not in output, output
    assert "heartbeat" not in output, output
    if fails:
        assert "absent.toml" in output
    else:
        tiny.assert_result(tmp_path / "run.zarr")
