"""Workers that keep the earlier fast states in a file end with the bits of those that do not."""

import sys
from functools import partial

import dask
import psutil
import pytest

from dask_hhpf.engine import spill, standing
from tests.support.processes import Cluster, wait_until
from tests.support.unbroken import PAPER, Case, checkpoint_rows

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux spills.")


def spill_anything():
    spill._LEAST_BYTES = 0
    spill._LEAST_PART_OF_MEMORY = 0
    spill._file_system = lambda _: "ext4"
    standing._LEAST_BYTES_TO_LET_GO = 0


def files_of(cluster):
    """How many each worker has mapped from its local directory."""
    mappings = (psutil.Process(worker.pid).memory_maps(False) for worker in cluster.workers)
    return [sum(one.path.startswith(str(cluster.folder)) for one in all_) for all_ in mappings]


def start(processes, case, store, cluster):
    flags = f"--scheduler={cluster.address}", f"--workers={len(cluster.workers)}"
    return processes.command(case.words(store, *flags, "--chunk-size=20"))


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    text = PAPER.replace("[sensor]", "K = 4\nJ = 4\nprior_covariance = 9.0\n[sensor]")
    text = text.replace("variance = 1.0", "variance = 1e-2")
    overrides = "filter.method=direct", "filter.particles=120", "output.checkpoint_every=4"
    made = Case(tmp_path_factory.mktemp("vague"), text, 6, *overrides)
    assert made.unbroken["rescued"].any()
    assert made.unbroken["resampled"].any()
    return made


@pytest.mark.parametrize("workers", [1, 2])
def test_rescues_and_resampling_have_the_same_bits(processes, case, store, workers):
    cluster = Cluster(processes)
    for _ in range(workers):
        cluster.add_worker(spill_anything)
    cluster.hold(2)
    run = start(processes, case, store, cluster)
    cluster.wait_for_row(2)
    assert max(files_of(cluster)) == 1
    cluster.hold()
    assert run.wait() == 0, run.output
    case.assert_as_unbroken(store)


def test_a_dropped_row_saves_the_particles_from_the_file(processes, case, store):
    cluster = Cluster(processes)
    for _ in range(2):
        cluster.add_worker(spill_anything)
    cluster.hold(2)
    run = start(processes, case, store, cluster)
    wait_until(lambda: len({pid for pid, row in cluster.ledger() if row == 2}) == 2)
    assert files_of(cluster) == [1, 1]
    run.process.terminate()
    assert run.wait() == 1
    assert checkpoint_rows(store) == 2, run.output
    case.run(out=store, resume=True)
    case.assert_as_unbroken(store)


def test_a_worker_that_is_told_not_to_spill_does_not(processes, case, store):
    cluster = Cluster(processes)
    forbid = partial(dask.config.set, {"distributed.worker.memory.spill": False})
    cluster.add_worker(spill_anything, forbid)
    cluster.hold(2)
    start(processes, case, store, cluster)
    cluster.wait_for_row(2)
    assert files_of(cluster) == [0]
