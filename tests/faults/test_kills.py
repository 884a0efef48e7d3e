"""The client or the scheduler gets SIGKILL, again and again, during one run."""

import random
import signal
from collections import Counter
from functools import partial

import pytest

from tests.support import traps
from tests.support.processes import Cluster
from tests.support.unbroken import PAPER, Case, checkpoint_rows

pytestmark = pytest.mark.system
INTERVAL = 3


@pytest.mark.parametrize(("victim", "kills"), [("client", 16), ("scheduler", 8)])
def test_a_run_survives_kills_at_random_moments(processes, tmp_path, store, victim, kills):
    rows = 2 * INTERVAL * (kills + 1)
    case = Case(tmp_path, PAPER, rows, f"output.checkpoint_every={INTERVAL}")
    chance, cluster, found = random.Random(victim), None, Counter()
    for life in range(kills):
        cluster = cluster or Cluster(processes, workers=2 if victim == "client" else 1 + life % 3)
        pid = cluster.scheduler.pid if victim == "scheduler" else None
        saved = checkpoint_rows(store)
        if life % 2:
            trap = partial(traps.kill_in_checkpoint, pid, saved + 1, chance.randrange(48))
        else:
            trap = partial(traps.kill_after, pid, saved + chance.randrange(3), chance.random() / 10)
        flags = f"--scheduler={cluster.address}", f"--chunk-size={chance.randrange(2, 9)}"
        run = processes.command(
            case.words(store, "--resume", *flags), trap, traps.short_reconnection
        )
        if victim == "client":
            assert run.wait() == -signal.SIGKILL, run.output
        else:
            assert run.wait() == 1, run.output
            assert cluster.scheduler.wait() == -signal.SIGKILL
            assert "connection to the scheduler was lost" in run.output
            assert run.output.rstrip().endswith("--resume"), run.output
            assert "Traceback" not in run.output
            cluster = None
        case.assert_rows_so_far(store)
        assert checkpoint_rows(store) >= saved
        groups = [int(path.name) for path in store.glob("particles/0*")]
        found["unfinished"] += any(group > checkpoint_rows(store) for group in groups)
        found["superseded"] += any(group < checkpoint_rows(store) for group in groups)
    if victim == "client":  # Kills did land inside checkpoints, on both sides of the commit.
        assert found["unfinished"]
        assert found["superseded"]
    assert 0 < checkpoint_rows(store) < rows
    case.run(out=store, resume=True)
    case.assert_as_unbroken(store)
