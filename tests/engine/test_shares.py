"""Shares follow the workers' speed and memory, and idle ranks take over waiting members."""

import itertools
import math

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dask_hhpf as hh
from dask_hhpf.engine import sizing
from dask_hhpf.engine.backlog import Backlog, Request
from dask_hhpf.engine.chunking import Chunking
from dask_hhpf.engine.phases import Load
from dask_hhpf.engine.shares import row_seconds, share_out
from dask_hhpf.engine.speeds import Pace, Speeds, paces_of
from dask_hhpf.engine.work_sharing import partners
from dask_hhpf.run.setup import chosen, operator_of, problem_for
from dask_hhpf.sensors.observer import Observer
from tests.support import sleepy
from tests.support.processes import Cluster, Processes
from tests.support.unbroken import SleepyCase

SENSOR = hh.Sensor(variance=1.0)


def problem_of(model, particles):
    operator = operator_of(model, SENSOR)
    dynamics, method = chosen(model, SENSOR, None, hh.Direct(particles=particles))
    return problem_for(model, Observer(operator, list(operator.names)), dynamics, method, 0)


TWELVE = problem_of(hh.models.lorenz63(), 12)


def shares_for(chunking, paces, rooms=None):
    names = [f"w{index}" for index in range(len(paces))]
    paces = dict(zip(names, paces, strict=True))
    rooms = dict(zip(names, rooms or [math.inf] * len(names), strict=True))
    return share_out(chunking, names, paces, rooms), paces


@given(st.lists(st.floats(0.1, 30), min_size=1, max_size=3))
def test_no_other_shares_end_sooner(costs):
    shares, paces = shares_for(Chunking(TWELVE, given=1), [Pace(cost) for cost in costs])
    every = (c for c in itertools.product(range(13), repeat=len(costs)) if sum(c) == 12)
    best = min(np.multiply(counts, costs).max() for counts in every)
    assert row_seconds(shares, paces) == pytest.approx(best)
    assert (shares.edges[0], shares.edges[-1]) == (0, 12)


@pytest.mark.parametrize("slow", [Pace(20.0), Pace(1.0, row=100.0)], ids=["forecast", "analysis"])
def test_a_worker_that_only_slows_the_others_is_left_out(slow):
    shares, _ = shares_for(Chunking(TWELVE, given=1), [Pace(1.0, 1.0), slow, Pace(1.0, 1.0)])
    assert shares.particles() == {"w0": 6, "w2": 6}


def test_no_share_is_beyond_its_workers_memory():
    problem = problem_of(hh.models.lorenz96_two_scale(), 100_000)
    rooms = [2e9, 0.0, 2e8]
    shares, _ = shares_for(Chunking(problem, None), [Pace(1.0)] * 3, rooms)
    counts = shares.particles()
    assert shares.fits
    assert counts["w1"] == 0
    assert 0 < 3 * counts["w2"] * problem.particle_bytes < rooms[2]
    assert not shares_for(Chunking(problem, None), [Pace(1.0)] * 3, [2e8] * 3)[0].fits


def test_speeds_leave_out_the_first_row_and_chance_differences():
    speeds = Speeds()
    workers = ["a", "b", "c"]
    first = [1.0, 50.0, 1.0]
    later = [1.0, 1.1, 3.0]
    for rows in range(1, 5):
        seconds = np.add(first, np.multiply(rows - 1, later))
        speeds.note(workers, {rank: Load(rows, 10 * rows, seconds[rank]) for rank in range(3)})
    paces = paces_of([*workers, "new"], speeds)
    assert [pace.particle for pace in paces.values()] == pytest.approx([0.11, 0.11, 0.3, 0.11])


@pytest.mark.parametrize("ranks", [2, 14, 100, 1000])
def test_ranks_ask_each_other_and_only_a_few(ranks):
    asked = [set(partners(rank, ranks)) for rank in range(ranks)]
    assert all(rank in asked[other] for rank in range(ranks) for other in asked[rank])
    assert min(ranks - 1, 14) <= len(asked[0]) <= 20
    assert 0 not in asked[0]


def test_a_slow_rank_gets_no_piece_that_its_owner_would_finish_sooner():
    backlog = Backlog()
    backlog.fill(7, ["first", "second", "third"], pace=1.0)
    assert backlog.give(Request(1, forecast=6, pace=1.0)) is None
    assert [backlog.give(Request(1, 7, pace=3.0)) for _ in range(3)] == ["third", "second", None]
    assert backlog.next() == "first"


class Clock:
    """Stands in for the module `time`. It moves only when the model waits, and no work is done."""

    def __init__(self):
        self.now = 0.0

    def perf_counter(self):
        return self.now

    def thread_time(self):
        return 0.0


def waiting_problem(monkeypatch, seconds_for):
    """A hundred members, whose step waits `seconds_for(members)`."""
    clock = Clock()
    monkeypatch.setattr(sizing, "time", clock)
    monkeypatch.setattr("dask_hhpf.engine.chunking.time", clock)

    def step(x):
        clock.now += seconds_for(len(x))
        return 0.8 * x

    return problem_of(hh.Model(variables=2, step=step, noise_covariance=0.2), 100)


def test_a_step_that_waits_counts_by_the_clock_and_each_member_can_have_a_worker(monkeypatch):
    problem = waiting_problem(monkeypatch, lambda members: 0.005 * members)
    seconds = sizing.seconds_per_row(problem, 1.0)
    assert seconds == pytest.approx(0.5, rel=1e-3)
    shares, _ = shares_for(Chunking(problem, None, row_seconds=seconds), [Pace(1.0)] * 100)
    assert len(shares.workers) == 100


def test_a_trial_that_a_busy_machine_held_up_does_not_keep_batches_whole(monkeypatch):
    delays = []
    problem = waiting_problem(
        monkeypatch, lambda members: 0.005 * members + (delays.pop() if delays else 0.0)
    )
    delays += [1.0, 1.0, 1.0, 0.0]  # Taken from the end: the whole batch is on time.
    assert Chunking(problem, None, row_seconds=0.5).grain(100) == 1


def test_batches_stay_whole_if_one_member_takes_as_long_as_many(monkeypatch):
    problem = waiting_problem(monkeypatch, lambda members: 0.06)
    assert Chunking(problem, None, row_seconds=0.5).grain(100) == 13


def test_batches_stay_whole_if_a_member_alone_gets_other_numbers():
    model = hh.Model(variables=2, step=lambda x: x + 1e-13 * len(x), noise_covariance=1.0)
    assert Chunking(problem_of(model, 100), None, row_seconds=10.0).grain(100) == 13


@pytest.mark.usefixtures("_ranks_on_threads")
@pytest.mark.parametrize("method", ["direct", "optimal", "enkf"])
def test_threads_that_take_over_members_change_no_number(tmp_path, monkeypatch, method):
    case = SleepyCase(tmp_path, 4, f"filter.method={method}", seconds=0.015, spread=1.5)
    given = []
    give = Backlog.give
    monkeypatch.setattr(Backlog, "give", lambda *a: given.append(give(*a)) or given[-1])
    xr.testing.assert_equal(case.run(scheduler="threads", workers=3), case.unbroken)
    assert any(piece is not None for piece in given)


@pytest.mark.parametrize("slowness", [4, 60])
def test_a_slow_worker_gets_less_or_nothing(tmp_path, slowness):
    case = SleepyCase(tmp_path, 16, particles=18)
    with Processes(tmp_path / "processes") as processes:
        cluster = Cluster(processes)
        slow, *_ = (cluster.add_worker(case.noting(factor)) for factor in (slowness, 1, 1))
        xr.testing.assert_equal(case.run(scheduler=cluster.address, workers=3), case.unbroken)
    assert case.repeated_steps() == 0
    late = sleepy.by_process(case.ledger, since=12)
    assert late[slow.pid] <= (0.2 * late.total() if slowness == 4 else 0)
