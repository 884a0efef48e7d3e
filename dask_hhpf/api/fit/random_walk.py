"""The extension by which each particle's numbers wander during a pass of iterated filtering."""

import copy
import math
from typing import Self

import numpy as np

from dask_hhpf.api.fit.unknowns import Unknowns
from dask_hhpf.api.fit.walkers import Walkers
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.parameters import ParticleValues
from dask_hhpf.ensemble.extension import Extension, Inheritance, Report
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import Block
from dask_hhpf.extensions.tracking.checks import require_one_closure
from dask_hhpf.extensions.tracking.extension import Tracking
from dask_hhpf.system.prior_function import MemberValues
from dask_hhpf.system.system import System

#: The last row's variable: each particle's log-weight, and then its places.
SWARM = "swarm"

_BLOCK = "places"


class RandomWalk(Extension):
    """A particle carries each number's place in its range, which is reflected at 0 and 1.

    On a logistic scale, numbers would drift towards the ends, where a step does the least harm.
    The numbers that do not walk stay at the point `start`. Call `for_pass` before a run.
    """

    is_part_of_dynamics = True

    def __init__(self, unknowns: Unknowns, walkers: Walkers, start: np.ndarray, rows: int) -> None:
        self._unknowns = unknowns
        self._walkers = walkers
        self._start = start
        self._rows = rows
        self._is_starting = np.isin(walkers.columns, walkers.starting)
        self._places = start[None, walkers.columns]
        self._walk = np.zeros(len(walkers.columns))

    def for_pass(self, places: np.ndarray, walk: np.ndarray) -> Self:
        """From these `places`, each of which is to `walk` so far in the whole pass."""
        other = copy.copy(self)
        other._places = places
        other._walk = walk
        return other

    def points(self, places: np.ndarray) -> np.ndarray:
        """In the unit cube of all the unknowns."""
        points = np.tile(self._start, (len(places), 1))
        points[:, self._walkers.columns] = places
        return points

    def shared_values(self) -> np.ndarray:
        """To build the model and the sensor with. A particle adds to the least error variance."""
        values = self._unknowns.values(self._start)
        values[self._walkers.errors] = self._unknowns.low[self._walkers.errors]
        return values

    def suited_dynamics(self, dynamics: Dynamics, system: System) -> Dynamics:
        unknowns = self._unknowns
        ranges = {
            unknowns.keys[column]: (unknowns.low[column], unknowns.high[column])
            for column in self._walkers.columns
        }
        unset = {"integrator": None} if dynamics.integrator == "exact" else {}  # For one value.
        return Tracking(ranges).suited_dynamics(dynamics.model_copy(update=unset), system)

    def bound_to(self, problem: Problem) -> Self:
        ends = [np.full_like(self._places[:1], place) for place in (0.25, 0.75)]
        require_one_closure(problem, [self._walkers.parameters(self._values(end)) for end in ends])
        return self

    def blocks(self, system: System) -> list[Block]:
        return [Block(_BLOCK, len(self._walkers.columns))]

    def initial(
        self, problem: Problem, first: int, count: int, inherited: Inheritance | None
    ) -> dict[str, np.ndarray]:
        return {_BLOCK: self._at_start(problem, first, count)}

    def prior_parameters(self, problem: Problem) -> MemberValues:
        def values(first: int, count: int) -> dict[str, np.ndarray]:
            own = self._walkers.parameters(self._values(self._at_start(problem, first, count)))
            return dict(zip(own.names, own.values.T, strict=True))

        return values

    def particle_values(self, shard: Shard) -> ParticleValues:
        return self._walkers.particle_values(self._values(shard.blocks[_BLOCK]))

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        places = ensemble.shard.blocks[_BLOCK]
        if ensemble.readings.row.number + 1 == self._rows:
            return Report({SWARM: np.column_stack([ensemble.log_weight, places])})
        steps = np.where(self._is_starting, 0.0, self._walk / math.sqrt(self._rows))
        walked = _reflected(places + steps * ensemble.normal(len(steps)))
        ensemble.shard = ensemble.shard.with_blocks({_BLOCK: walked})
        return Report({SWARM: np.nan})

    def _at_start(self, problem: Problem, first: int, count: int) -> np.ndarray:
        """A starting value takes its whole walk here, since it has no effect later."""
        slots = np.arange(first, first + count) % len(self._places)  # A prior pads its batches.
        steps = np.where(self._is_starting, self._walk, self._walk / math.sqrt(self._rows))
        normal = problem.stream("walk", 0, first).normal(count, len(steps))
        return _reflected(self._places[slots] + steps * normal)

    def _values(self, places: np.ndarray) -> np.ndarray:
        return self._unknowns.values(self.points(places))


def _reflected(places: np.ndarray) -> np.ndarray:
    return np.abs(1 - np.abs(1 - np.abs(places)))
