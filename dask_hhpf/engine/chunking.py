"""How many threads a row's work can keep busy, and how to cut the particles for them."""

import logging
import math
import time
from functools import cached_property

import numpy as np

from dask_hhpf.engine import sizing
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.kernels.random import Stream

_LEAST_SECONDS = 0.004  # The least work in a row that is worth a thread of its own.
_COSTLY_MEMBER_SECONDS = 0.002
_PIECES = 4  # For each thread, so that they can end together.
_RETRIALS = 3
_FINER = 8  # Times as many chunks, where shares are to differ.


class Chunking:
    """`row_seconds` is for one core, and may be corrected as the run goes.

    The user has `given` a chunk size or None, and `asked` for at least so many chunks. Work counts
    `penalty` times less where threads get in each other's way.
    """

    def __init__(
        self,
        problem: FilterProblem,
        given: int | None,
        asked: int = 1,
        row_seconds: float = math.inf,
        penalty: float = 1.0,
    ) -> None:
        self.problem = problem
        self.row_seconds = row_seconds
        self._given = given
        self._asked = asked
        self._penalty = penalty

    def useful_threads(self) -> int:
        particles = self.problem.filter.particles
        if self._given:
            return -(-particles // self._given)
        worthwhile = int(min(self.row_seconds / _LEAST_SECONDS / self._penalty, particles))
        least = math.ceil(particles / sizing.largest_chunk(self.problem))
        return max(worthwhile, self._asked, least)

    def grain(self, threads: int) -> int | None:
        """The fewest members that can be forecast apart, for a model that steps them itself."""
        batch = self.problem.stepper.batch
        if self.problem.system.program:
            return 1
        if not batch or self.problem.stepper.is_batch_chosen:
            return batch
        particles = self.problem.filter.particles
        is_costly = math.inf > self.row_seconds > _COSTLY_MEMBER_SECONDS * particles
        is_coarse = batch > 1 and threads > 1 and particles < _PIECES * threads * batch
        return 1 if is_costly and is_coarse and self._can_split_batches else batch

    def size(self, threads: int, is_uneven: bool = False, room: float = math.inf) -> int:
        """Of a chunk, for so many threads that each have about `room` bytes."""
        particles = self.problem.filter.particles
        grain = self.grain(threads)
        size = self._given
        if not size:
            useful = self.useful_threads()
            chunks = max(self._asked, min(useful, threads))
            tile = grain or sizing.least_particles(self.problem)
            if is_uneven:
                chunks = max(chunks, min(_FINER * chunks, useful, particles // tile))
            size = sizing.chunk_size(self.problem, chunks, tile, room)
        if grain:
            size += -size % grain  # Round up.
        return min(size, particles)

    @cached_property
    def _can_split_batches(self) -> bool:
        """Whether a member alone gets the same bits as in its batch, in its share of the time.

        A matrix product may round otherwise, and a GPU takes as long for one member as for many.
        """
        batch = self.problem.stepper.batch
        assert batch
        together, whole_seconds = self._trial(0, batch)
        for member in (0, batch - 1):
            alone, seconds = self._trial(member, member + 1)
            if any(
                a[0].tobytes() != b[member].tobytes() for a, b in zip(alone, together, strict=True)
            ):
                logging.getLogger("dask_hhpf").info(
                    "The model gives a member other last digits alone than in a batch of %d, so "
                    "batches stay whole. To share them out better, lower dynamics.batch.",
                    batch,
                )
                return False
        allowed = 2 * whole_seconds / batch + _COSTLY_MEMBER_SECONDS
        # A busy machine only ever adds time, so one quick trial settles it.
        return seconds < allowed or any(self._trial(0, 1)[1] < allowed for _ in range(_RETRIALS))

    def _trial(self, first: int, stop: int) -> tuple[list[np.ndarray], float]:
        """One step of these slots and what the sensor gives then, and the seconds for it."""
        stepper = self.problem.stepper
        shard = self.problem.prior(first, stop)
        stream = Stream(0, first)
        began = time.perf_counter()
        with np.errstate(all="ignore"):
            slow, fast, _ = stepper.run(shard.slow, shard.fast, stepper.step, 1, stream)
            arrays = [slow, fast]
            if function := self.problem.observer.function:
                arrays.append(stepper.sense(function, slow, fast, stream)[0])
        return arrays, time.perf_counter() - began
