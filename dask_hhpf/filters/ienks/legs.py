"""The way from the start of the window to the row, as a map that every member shares.

A leg goes from one of the window's points to the next. The model runs over it without noise, and
then each member gets what its noise did the first time. That addition is an unknown like the
starting state, and is updated with it.
"""

from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dask_hhpf.ensemble import moves
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.reruns import parts_members, rerun
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import Update, split
from dask_hhpf.filters.ienks.window import Point
from dask_hhpf.filters.transform import Transform, Whitening


class Lost(Exception):
    """A member that came through the forecast has failed in a rerun. All ranks raise it."""


class Outcome(NamedTuple):
    """Of a run through all the legs. The lists begin with the window's start."""

    states: list[np.ndarray]
    shards: list[Shard]  # For what the `states` lack, such as restart files.
    misses: np.ndarray
    causes: list[np.ndarray]  # All that they follow from: the start, and what noise has added.


class _Addition(NamedTuple):
    """To a leg's end. The last leg's has the misses too, in further columns."""

    unknown: np.ndarray  # It is updated.
    #: What a rerun adds by itself, as a step's own draws do. It is a part of the `unknown`.
    repeated: np.ndarray | float


class Legs:
    """A *state* here has all that an update moves: slow and fast variables, and running totals."""

    def __init__(
        self, ensemble: Ensemble, points: list[Point], is_after_blanks: bool, is_localized: bool
    ) -> None:
        problem = ensemble.problem
        row = ensemble.readings.row
        self._ensemble = ensemble
        has_own_values = problem.particle_values(ensemble.shard) is not None
        self._parts_members = has_own_values or parts_members(problem)
        self._is_noisy = self._parts_members or problem.system.slow.has_noise
        self._points = [*points, Point(row.time, ensemble.shard)]

        self._slow_size = problem.system.slow.size
        has_fast = problem.stepper.estimates_fast and not is_localized
        self._fast_size = problem.system.fast_size if has_fast else 0
        blocks = [block for block in problem.moving_blocks if block.update is Update.REGRESS]
        self._blocks = {block.name: block.size for block in blocks}
        of_blocks = (block.sites(self._slow_size) for block in blocks)
        self.sites = np.concatenate(
            [np.arange(self._slow_size), np.full(self._fast_size, -1), *of_blocks]
        )

        quiet = problem.without_noise()

        def blank(since: float, until: float) -> Readings:
            return Readings(quiet, row.blank(row.number, max(until - since, 0.0), until))

        self._legs = [[blank(start.time, end.time)] for start, end in pairwise(points)]
        self._legs.append([Readings(quiet, row)])
        if is_after_blanks:
            self._legs[-1].insert(0, blank(points[-1].time, row.time - row.interval))
        self.whitening = Whitening(ensemble, ensemble.readings, ensemble.latest.predicted)
        shards = [point.shard for point in self._points]
        misses = self.whitening.misses(ensemble.latest.predicted)
        self.forecast = Outcome([self._state_of(shard) for shard in shards], shards, misses, [])
        self._additions: list[_Addition | None] = []

    def run(self, transform: Transform, sites_of_misses: np.ndarray) -> Outcome:
        """From the start as `transform` updates it."""
        last = len(self._legs) - 1
        if not self._additions:
            self._additions = [self._addition(leg) for leg in range(last + 1)]
        states = [transform.applied(self.forecast.states[0], self.sites)]
        shards = [self.forecast.shards[0]]
        causes = [states[0]]
        for leg, addition in enumerate(self._additions):
            end, shard = self._rerun(leg, self._placed(leg, states[-1], shards[-1]))
            if addition is not None:
                sites = np.append(self.sites, sites_of_misses) if leg == last else self.sites
                added = transform.applied(addition.unknown, sites)
                end += added - addition.repeated
                if self._is_noisy:
                    causes.append(added)
            state, misses = np.split(end, [len(self.sites)], axis=1)
            states.append(state)
            shards.append(shard)
        return Outcome(states, shards, misses, causes)

    def ending(self, states: list[np.ndarray], shards: list[Shard], kept: range) -> list[Point]:
        """The `kept` points and then the row's own, with these states.

        Without noise they are made one path of the model again. Or else what the update and the
        rotation leave between them would count as noise in the next row, and grow.
        """
        last = len(self._legs)
        ends = {index: self._placed(index, states[index], shards[index]) for index in kept}
        ends[last] = self._with_state(states[last], shards[last])
        if kept and not self._is_noisy and not self._ensemble.problem.system.accumulated:
            with suppress(Lost):
                path = {kept.start: ends[kept.start]}
                for leg in range(kept.start, last):
                    path[leg + 1] = self._rerun(leg, path[leg])[1]
                ends = path
        return [Point(self._points[index].time, ends[index]) for index in (*kept, last)]

    def _addition(self, leg: int) -> _Addition | None:
        """None if the forecast itself is a run without noise."""
        forecast = self.forecast
        is_last = leg == len(self._legs) - 1
        if is_last and not self._is_noisy and len(self._legs[leg]) == 1:
            return None
        start = forecast.states[leg]
        shard = forecast.shards[leg]
        end = forecast.states[leg + 1]
        if is_last:
            end = np.hstack([end, forecast.misses])
        unknown = end - self._rerun(leg, shard)[0]
        if not self._parts_members:
            return _Addition(unknown, 0.0)
        alike = np.broadcast_to(self._ensemble.mean(start), start.shape)
        repeated, _ = self._rerun(leg, self._placed(leg, alike, shard))
        repeated -= self._ensemble.mean(repeated)
        return _Addition(unknown + repeated, repeated)

    def _rerun(self, leg: int, start: Shard) -> tuple[np.ndarray, Shard]:
        """The state at its end, and after the last leg the misses beside that."""
        ensemble = self._ensemble
        forecast = rerun(ensemble, start, self._legs[leg])
        has_failed = (forecast.lost & (ensemble.log_weight > -np.inf)).any()
        if ensemble.peers.reduce(bool(has_failed), any, bool):
            raise Lost
        end = self._state_of(forecast.shard)
        if leg == len(self._legs) - 1:
            end = np.hstack([end, self.whitening.misses(forecast.predicted)])
        return end, forecast.shard

    def _state_of(self, shard: Shard) -> np.ndarray:
        fast = shard.fast[:, 0, : self._fast_size]
        blocks = (shard.blocks[name] for name in self._blocks)
        return np.hstack([shard.slow, fast, *blocks], dtype=np.float64)

    def _with_state(self, state: np.ndarray, shard: Shard) -> Shard:
        edges = [self._slow_size, self._slow_size + self._fast_size]
        slow, fast, blocks = np.split(state, edges, axis=1)
        shard = shard._replace(slow=np.array(slow, shard.slow.dtype, order="C"))
        if self._fast_size:
            shard = shard._replace(fast=np.ascontiguousarray(fast[:, None], shard.fast.dtype))
        return shard.with_blocks(split(blocks, self._blocks))

    def _placed(self, point: int, state: np.ndarray, shard: Shard) -> Shard:
        """With a state that the model can start from: within its bounds, and whole if need be."""
        ensemble = self._ensemble
        system = ensemble.problem.system
        shard = self._with_state(state, shard)
        slow = shard.slow
        if system.bounds:
            old = self.forecast.shards[point].slow
            slow = moves.bent(ensemble.peers, system.bounds, old, slow, ensemble.shard.log_weight)
        slow[:, system.slow.integers] = np.rint(slow[:, system.slow.integers])
        return shard._replace(slow=slow)
