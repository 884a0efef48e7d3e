"""The filter step on two worker processes against one, beside the most that two cores allow."""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import dask_hhpf as hh
from benchmarks.speed import ours
from benchmarks.speed.results import Result
from benchmarks.speed.timing import Contender, interleave, timed
from dask_hhpf.engine.dask.local_cluster import local_cluster

PARTICLES, ROWS = 4096, 6


def _case(particles: int) -> tuple[Any, ...]:
    model = hh.models.lorenz96_two_scale()
    return model, ours.twin(model, ROWS), hh.Homogenized(), ours.paper_filter(particles)


@functools.cache
def _dynamics(particles: int) -> Contender:
    return ours.Prepared(*_case(particles)).dynamics_step(1)


def _advance(particles: int) -> float:
    return _dynamics(particles)()


def _bare(pool: ProcessPoolExecutor, processes: int) -> Contender:
    """The dynamics alone, shared among processes that exchange nothing but wait for each other."""
    shares = [PARTICLES // processes] * processes
    return timed(lambda: list(pool.map(_advance, shares)), ROWS - 1)


def measure(repeats: int) -> Result:
    run, result, spawn = _case(PARTICLES), Result(), multiprocessing.get_context("spawn")
    with (
        local_cluster(1) as one,
        local_cluster(2) as two,
        ProcessPoolExecutor(1, spawn) as alone,
        ProcessPoolExecutor(2, spawn) as pair,
    ):
        contenders = {
            "one worker": ours.Prepared(*run, scheduler=one).filter_step,
            "two workers": ours.Prepared(*run, scheduler=two).filter_step,
            "one bare process": _bare(alone, 1),
            "two bare processes": _bare(pair, 2),
        }
        seconds = interleave(contenders, repeats)
    gain = seconds["one worker"] / seconds["two workers"]
    result.add(f"Two worker processes against one, N = {PARTICLES:,}", gain)
    ceiling = seconds["one bare process"] / seconds["two bare processes"]
    result.add("Two processes against one, with no filter and no Dask", ceiling)
    for name, times in seconds.items():
        result.add(f"A step on {name}, N = {PARTICLES:,}", times * 1e3, "ms")
    return result
