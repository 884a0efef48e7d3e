"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle has its own values of the numbers, which take a small random walk from row to row, and
are resampled with it. A pass through the readings starts from the values that the last one left.
So one pass does the work of many runs, however many numbers there are.

Resampling makes the swarm's mean wander about the peak, by about a standard error whatever the size
of the steps. So each number's steps shrink to that scatter, and the estimate is a mean over passes.
"""

import dataclasses
import logging
from typing import NamedTuple

import numpy as np
from scipy import special

from dask_hhpf.api.fit.likelihoods import Likelihoods
from dask_hhpf.api.fit.maximum import MANY_NUMBERS
from dask_hhpf.api.fit.peaks import Leaders
from dask_hhpf.api.fit.priors import Prior
from dask_hhpf.api.fit.random_walk import SWARM, RandomWalk
from dask_hhpf.api.fit.unknowns import Unknowns
from dask_hhpf.api.fit.walkers import Walkers
from dask_hhpf.engine.serialization import Packed
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import InputError
from dask_hhpf.filters.particle_filter import ParticleFilter
from dask_hhpf.kernels.random import Stream
from dask_hhpf.run.candidates import columns_of
from dask_hhpf.sensors.rows import Row

_PASSES = 60
_PASSES_IN_A_TASK = 5
_PASSES_APART = 10  # After so many, only one start goes on for each hill.
_MORE_PARTICLES = 2  # Times the filter's own.
# A number's walk is how far it would get in one whole pass, as a share of its range.
_FIRST_WALK = 0.15
_COOLING = 0.3  # What is left of that in the last pass, at most.
_WALK_IN_SCATTERS = 1.5  # Those of the swarm's mean, over the latest passes.
_SCATTERED_PASSES = 10


class _Start(NamedTuple):
    """What the passes from one start need. Without `rows`, they take the pool's."""

    number: int
    problem: FilterProblem
    rows: list[Row] | None
    walk: RandomWalk
    prior: Prior


class _Swarm(NamedTuple):
    places: np.ndarray  # (particles, numbers)
    means: np.ndarray  # After each pass so far.

    def walk(self) -> np.ndarray:
        """For the next passes. It at most halves from one task to the next."""
        walk = np.full(self.places.shape[1], _FIRST_WALK)
        for done in range(_PASSES_IN_A_TASK, len(self.means) + 1, _PASSES_IN_A_TASK):
            scatter = self.means[:done][-_SCATTERED_PASSES:].std(axis=0)
            most = _FIRST_WALK * _COOLING ** (done / _PASSES)
            walk = np.minimum(np.maximum(_WALK_IN_SCATTERS * scatter, walk / 2), most)
        return walk


class IteratedFiltering:
    """An approach to the peaks. It moves the numbers that are `walkers`, and no others."""

    def __init__(
        self, unknowns: Unknowns, walkers: Walkers, prior: Prior, likelihoods: Likelihoods
    ) -> None:
        self._unknowns = unknowns
        self._walkers = walkers
        self._prior = prior
        self._likelihoods = likelihoods

    @classmethod
    def if_suited(
        cls, unknowns: Unknowns, prior: Prior, problem: FilterProblem, likelihoods: Likelihoods
    ) -> "IteratedFiltering | None":
        """If there are many numbers, and most of them can differ between weighted particles."""
        if len(unknowns.keys) < MANY_NUMBERS or not isinstance(problem.filter, ParticleFilter):
            return None
        try:
            walkers = Walkers(unknowns, problem)
            search = cls(unknowns, walkers, prior, likelihoods)
            if 2 * len(walkers.columns) <= len(unknowns.keys):
                return None
            search._start_at(0, unknowns.start)
        except InputError:  # Such as a closure, which holds for one value.
            return None
        return search

    def __call__(self, points: np.ndarray, leaders_of: Leaders) -> np.ndarray:
        """Where each of the `points` ends. One that meets another's hill ends with that one."""
        columns = self._walkers.columns
        starts = [self._start_at(number, point) for number, point in enumerate(points)]
        logging.getLogger("dask_hhpf").info(
            "Iterated filtering of %d numbers, in %d passes.", len(columns), _PASSES
        )
        particles = starts[0].problem.filter.particles
        swarms = [
            _Swarm(np.tile(point[columns], (particles, 1)), np.empty((0, len(columns))))
            for point in points
        ]
        leaders = np.arange(len(points))
        ends = points.copy()
        for done in range(0, _PASSES, _PASSES_IN_A_TASK):
            if done == _PASSES_APART:
                leaders = leaders_of(ends)
            going = np.unique(leaders).tolist()
            advanced = self._advanced([(starts[index], swarms[index]) for index in going], done)
            for index, swarm in zip(going, advanced, strict=True):
                swarms[index] = swarm
                ends[index, columns] = swarm.means[len(swarm.means) // 2 :].mean(axis=0)
        return ends[leaders]

    def _advanced(self, tasks: list[tuple[_Start, _Swarm]], done: int) -> list[_Swarm]:
        ledger = self._likelihoods.ledger
        name = "-".join(["swarms", str(done), *(str(start.number) for start, _ in tasks)])
        stacked = ledger.recall(name)
        if stacked is None:
            stacked = np.array(self._likelihoods.map("iterated filtering", _passes, tasks))
            ledger.keep(name, stacked)
        return [_Swarm(*np.split(each, [len(tasks[0][1].places)])) for each in stacked]

    def _start_at(self, number: int, point: np.ndarray) -> _Start:
        likelihoods = self._likelihoods
        walk = RandomWalk(self._unknowns, self._walkers, point, likelihoods.row_count)
        # A rescue would keep the particles whose values are wrong.
        changes = {"rescue": False, "particles": _MORE_PARTICLES * likelihoods.filter.particles}
        method = likelihoods.filter.model_copy(update=changes)
        problem, rows = likelihoods.problem_at(
            walk.shared_values(), likelihoods.seed, method, [walk]
        )
        return _Start(number, problem, rows, walk, self._prior)


def _passes(rows: list[Row], task: Packed) -> np.ndarray:
    """The swarm's places after some more, and below them all its means."""
    start, swarm = task.open()
    places, means = swarm
    walk = swarm.walk()
    for number in range(len(means), len(means) + _PASSES_IN_A_TASK):
        places = _one_pass(start, start.rows or rows, number, places, walk)
        means = np.vstack([means, places.mean(axis=0)])
    return np.vstack([places, means])


def _one_pass(
    start: _Start, rows: list[Row], number: int, places: np.ndarray, walk: np.ndarray
) -> np.ndarray:
    """One that loses all its particles changes nothing."""
    seed = abs(Stream(start.problem.seed).split("pass", start.number, number).key)
    extensions = tuple(
        each.for_pass(places, walk) if isinstance(each, RandomWalk) else each
        for each in start.problem.extensions
    )
    problem = dataclasses.replace(start.problem, seed=seed, extensions=extensions)
    columns = columns_of(problem, rows, [SWARM], f"pass {number + 1}", may_fail=True)
    if columns is None:
        return places
    log_weight, places = np.hsplit(np.asarray(columns[SWARM][-1]), [1])
    penalty = start.prior.penalty(start.walk.points(places))
    below = np.cumsum(special.softmax(log_weight[:, 0] + penalty))
    levels = (np.arange(len(below)) + Stream(seed).uniform(1)) / len(below) * below[-1]
    return places[below.searchsorted(levels)]
