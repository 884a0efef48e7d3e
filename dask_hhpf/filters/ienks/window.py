"""The earlier ensembles that the smoother runs again from, which the particles carry."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import numpy as np

from dask_hhpf.ensemble.extension import Extension, Inheritance, Output, StateOutput
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.reruns import Snapshot, in_one_piece
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import Block, Update
from dask_hhpf.system.system import System

STATES = "window"
# How many states are held, whether blank rows have followed the last analysis, and their times.
TIMES = "window_times"
CONVERGED = "converged"  # A variable of the run.


class Point(NamedTuple):
    """The particles at one model time."""

    time: float
    shard: Shard


@dataclass(frozen=True)
class Window(Extension):
    """Holds the analyses of the last so many `rows` that had readings, but for the present one."""

    rows: int
    snapshot: Snapshot | None = None

    @classmethod
    def of(cls, ensemble: Ensemble) -> Self:
        extensions = cast(FilterProblem, ensemble.problem).extensions
        return next(each for each in extensions if isinstance(each, cls))

    def bound_to(self, problem: Problem) -> Self:
        return replace(self, snapshot=Snapshot(problem))

    def blocks(self, system: System) -> list[Block]:
        return [
            Block(STATES, self.rows * self._snapshot.size, Update.LEAVE),
            Block(TIMES, 2 + self.rows, is_shared=True),
        ]

    def outputs(self) -> list[Output | StateOutput]:
        return [Output(CONVERGED)]

    def initial(
        self, problem: Problem, first: int, count: int, inherited: Inheritance | None
    ) -> dict[str, np.ndarray]:
        """The window starts afresh if the run before this one held states of another size."""
        held = inherited.blocks.get(STATES) if inherited else None
        if held is None or held.shape[1] == self.rows * self._snapshot.size:
            return {}
        return {TIMES: np.zeros((count, 2 + self.rows))}

    def points(self, ensemble: Ensemble) -> list[Point]:
        """The analyses that the row's window has, the earliest first."""
        start = ensemble.start
        assert start is not None
        row = ensemble.readings.row
        count, is_after_blanks, *times = start.blocks[TIMES].tolist()
        states = np.split(start.blocks[STATES], self.rows, axis=1)
        points = [
            Point(times[index], self._snapshot.restored(states[index], start))
            for index in range(int(count))
        ]
        if not is_after_blanks:
            points.append(Point(row.time - row.interval, in_one_piece(ensemble, start)))
        return points

    def kept(self, ensemble: Ensemble, points: list[Point]) -> range:
        """Which of them the next row's window has. One at this row's own time gives way to it."""
        count = len(points) - (points[-1].time == ensemble.readings.row.time)
        return range(max(count - self.rows + 1, 0), count)

    def is_after_blanks(self, ensemble: Ensemble) -> bool:
        return bool(ensemble.shard.blocks[TIMES][1])

    def pass_blank_row(self, ensemble: Ensemble) -> None:
        """The window goes on from the last analysis, however many blank rows follow that."""
        if ensemble.readings.row.interval and not self.is_after_blanks(ensemble):
            blocks = self.holding(ensemble, self.points(ensemble), is_after_blanks=True)
            ensemble.shard = ensemble.shard.with_blocks(blocks)

    def holding(
        self, ensemble: Ensemble, points: list[Point], is_after_blanks: bool = False
    ) -> dict[str, np.ndarray]:
        """Its blocks, with these points in them."""
        size = self._snapshot.size
        states = np.zeros((len(ensemble.slow), self.rows * size))
        times = np.zeros(2 + self.rows)
        times[:2] = len(points), is_after_blanks
        for index, (time, shard) in enumerate(points):
            states[:, index * size : (index + 1) * size] = self._snapshot.of(shard)
            times[2 + index] = time
        return {STATES: states, TIMES: times}

    @property
    def _snapshot(self) -> Snapshot:
        assert self.snapshot is not None
        return self.snapshot
