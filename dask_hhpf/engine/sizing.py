"""How long a row takes and how much memory a run needs."""

import math
import time

import numpy as np
from dask.utils import format_bytes

from dask_hhpf.dynamics.program.stepper import supervised
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.random import Stream

_CHUNK_BYTES = 32e6  # Of particles. A task holds a few times this.
_TASK_BYTES = 512e6
_LEAST_WAIT = 0.002  # Seconds.
_TRIED_MEMBERS = 4
_WORKER_BYTES = 300e6  # Python and the libraries.


def seconds_per_row(problem: FilterProblem, interval: float) -> float:
    """Time the dynamics on a few particles. This also compiles them, once for all workers."""
    stepper = problem.stepper
    particles = problem.filter.particles
    if stepper.system.program:
        return _program_seconds(problem, interval) * particles
    steps, step = stepper.cut(interval or stepper.step)
    trial_steps = min(steps, 16)
    count = min(particles, least_particles(problem))
    if stepper.batch or not steps:  # A user's stepper may be costly.
        steps = max(steps, 1)
        trial_steps = 1
    if stepper.settings.integrator == "exact" and not problem.observer.increments:
        trial_steps = steps  # One jump crosses the whole gap.

    def trial() -> float:
        shard = problem.prior(0, count)
        began = time.perf_counter()
        began_working = time.thread_time()
        with np.errstate(all="ignore"):
            stepper.run(shard.slow, shard.fast, step, trial_steps, Stream(0))
        worked = time.thread_time() - began_working
        passed = time.perf_counter() - began
        # A user's function may wait, for another process or a GPU.
        has_waited = passed > 2 * worked + _LEAST_WAIT and not stepper.system.is_compiled
        return passed if has_waited else worked

    first = trial()
    while (seconds := trial()) < 1e-3 and count < particles and not stepper.batch:
        count = min(4 * count, particles)
    if stepper.batch:  # On a busy machine, one trial may seem to wait.
        seconds = min(seconds, first)
    update = 1e-7 * particles * problem.observer.width
    return seconds * particles / count * steps / trial_steps + update


def _program_seconds(problem: FilterProblem, interval: float) -> float:
    """For one member. A program that fails for the first few is refused with what it said."""
    stepper = problem.stepper
    told: list[str] = []
    if not interval:
        return 1.0
    steps, step = stepper.cut(interval)
    for member in range(min(problem.filter.particles, _TRIED_MEMBERS)):
        shard = problem.prior(member, member + 1)
        started = time.perf_counter()
        with supervised() as failures:
            stepper.run(shard.slow, shard.fast, step, 1, Stream(0, member))
        if not failures:
            return (time.perf_counter() - started) * steps
        told += failures
    raise InputError(f"model.program failed for each of the first {len(told)} members. {told[0]}")


def least_particles(problem: FilterProblem) -> int:
    """Fewer are padded to this many: a SIMD tile, or a block for NumPy."""
    solver = problem.stepper.solver
    if solver.system.program:
        return 1
    return solver.lanes.width if solver.system.is_compiled else solver.block


def _working_bytes(problem: FilterProblem) -> tuple[int, int]:
    """What a running task holds: per particle of its chunk, and besides."""
    each, besides = problem.filter.working_values(problem)
    size = problem.system.slow.size
    each += 8 * (size + problem.observer.width)
    if (diffusion := problem.system.slow.diffusion) and diffusion.is_matrix:
        each += 4 * size**2
    return 3 * problem.particle_bytes + 8 * each, 8 * besides


def largest_chunk(problem: FilterProblem, room: float = math.inf) -> float:
    """For a thread that has `room` bytes, of which its working arrays may take a quarter."""
    working = min(_TASK_BYTES, room / 4)
    return min(_CHUNK_BYTES / problem.particle_bytes, working / _working_bytes(problem)[0])


def chunk_size(problem: FilterProblem, chunks: int, tile: int, room: float = math.inf) -> int:
    """At least `chunks` even chunks, of whole tiles where that leaves none idle."""
    particles = problem.filter.particles
    rounds = math.ceil(particles / chunks / max(largest_chunk(problem, room), tile))
    size = math.ceil(particles / (chunks * rounds))
    whole = tile * math.ceil(size / tile)
    return min(whole if whole * (chunks - 1) < particles else size, particles)


def room_on_worker(limit: float | None) -> float:
    """For particles: Dask pauses a worker at 80% of its limit."""
    return max(0.8 * limit - _WORKER_BYTES, 0.0) if limit else math.inf


def _held_bytes(problem: FilterProblem) -> int:
    """For each particle: it is there before a row, after the forecast, and after the update.

    A worker may spill the first of these, but cannot count on having the disk for that.
    """
    values = problem.observer.width + 8 + problem.filter.analysis_values(problem)
    return 3 * problem.particle_bytes + 8 * values


def capacity(problem: FilterProblem, chunk: int, room: float) -> int:
    """How many chunks a thread can hold in `room` bytes, while it works on one."""
    chunks = -(-problem.filter.particles // chunk)
    each, fixed = _working_bytes(problem)
    held = (room - chunk * each - fixed) / (chunk * _held_bytes(problem))
    return int(min(max(held, 0), chunks))


def needed_bytes(problem: FilterProblem, chunk: int, threads: int) -> float:
    """The particles, and the working arrays of a chunk for each thread."""
    particles = problem.filter.particles
    each, fixed = _working_bytes(problem)
    running = min(threads, math.ceil(particles / chunk)) * (chunk * each + fixed)
    return particles * _held_bytes(problem) + running


def lack_of_memory(
    problem: FilterProblem,
    needed: float,
    besides: float,
    available: float,
    whose: str,
    hint: str = "",
) -> InputError:
    """The refusal. Of the bytes `needed`, `besides` are for results that are kept in memory."""
    ensemble = problem.ensemble_bytes
    cure = "Use fewer particles, float32 precision or a cluster with more memory"
    if not available:
        cure = "Raise their memory limit: each needs 300 MB for itself, and pauses at 80% of it"
    elif _working_bytes(problem)[1] > ensemble:
        cure = 'This filter holds dense matrices; filter.method = "local" or "letkf" does not'
    elif besides > needed / 2:
        cure = "Give `out`, so that the rows go to a store"
    return InputError(
        f"This run needs about {format_bytes(int(needed))} of memory "
        f"({problem.filter.particles:,} particles take {format_bytes(ensemble)}), but {whose} "
        f"{format_bytes(int(available))}. {cure}.{hint}"
    )
