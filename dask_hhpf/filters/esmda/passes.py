"""The passes of ES-MDA. The engine runs their rows as it does any, with checkpoints among them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from dask_hhpf.analysis.gaussian import dot
from dask_hhpf.ensemble.extension import Extension, Inheritance, Output, Report, StateOutput
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.localization import Reach
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.propagation import propagate
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.reruns import Snapshot, in_one_piece, parts_members, rerun
from dask_hhpf.ensemble.state import Block, Update
from dask_hhpf.filters.esmda.reach import half_width_for, needs_tapers, spans_of
from dask_hhpf.filters.esmda.starts import sites_of, started, starts_of, within_bounds
from dask_hhpf.filters.iterative import has_places
from dask_hhpf.filters.tapers import ByDistance, Places, by_correlation
from dask_hhpf.filters.transform import Tapers, Transform, Whitening, of_all_members
from dask_hhpf.sensors.rows import Row
from dask_hhpf.system.system import System

STARTS = "starts"
MISSES = "misses"  # Of each reading so far in this run, in units of its error.
MISFITS = "misfits"  # Of each row in each earlier run.
HALF_WIDTHS = "half_widths"  # As found in the first pass.
# With noise, each member has a twin in the first run, and all twins start from the mean. So their
# misses differ by the noise alone.
TWINS = "twins"
NOISE = "noise_in_misses"


@dataclass(frozen=True)
class Passes(Extension):
    """Keeps each member's misses, and after a run's last row takes it back to a better start."""

    passes: int
    half_width: float | None
    vertical_half_width: float | None

    rows: Sequence[Row] = ()
    edges: Sequence[int] = (0,)  # Row r has the columns of `MISSES` from edges[r] to edges[r + 1].
    unknowns: int = 0
    spans: int = 0
    twins: Snapshot | None = None

    def for_series(self, problem: Problem, rows: Sequence[Row]) -> Self:
        problem = cast(FilterProblem, problem)
        rows = [row.loaded() for row in rows]
        sizes = [Readings(problem, row).size for row in rows]
        tracked = problem.state.left_to_extensions
        return replace(
            self,
            rows=rows,
            edges=np.cumsum([0, *sizes]).tolist(),
            unknowns=problem.system.slow.size + sum(block.size for block in tracked),
            spans=len(spans_of(problem)),
            twins=Snapshot(problem, tracked) if _is_noisy(problem, rows) else None,
        )

    def blocks(self, system: System) -> list[Block]:
        blocks = [
            Block(STARTS, self.unknowns, Update.LEAVE),
            Block(MISSES, self.edges[-1], Update.LEAVE),
            Block(MISFITS, self.passes * len(self.rows), is_shared=True),
            Block(HALF_WIDTHS, self.spans, is_shared=True),
        ]
        if self.twins:
            blocks.append(Block(TWINS, self.twins.size, Update.LEAVE))
            blocks.append(Block(NOISE, self.edges[-1], Update.LEAVE))
        return blocks

    def outputs(self) -> list[Output | StateOutput]:
        return [Output("misfit", "after_pass", tuple(range(self.passes + 1)))]

    def cautions(self, problem: Problem) -> list[str]:
        if not self.twins:
            return []
        return [
            "The members differ by more than their starts, since the model has noise, draws, a "
            "fast scale or inputs with members. es-mda allows for that in the starts and in what "
            "stays constant, but does not correct it, so all else is too wide and follows the "
            'readings too little: for that, set filter.method = "enkf" or "ienks", with a lag.'
        ]

    def initial(
        self, problem: Problem, first: int, count: int, inherited: Inheritance | None
    ) -> dict[str, np.ndarray]:
        """Nothing of an earlier run's passes."""
        return {block.name: np.zeros((count, block.size)) for block in self.blocks(problem.system)}

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        readings = ensemble.readings
        number = readings.row.number
        done = self.passes - readings.row.later_runs
        predicted = ensemble.latest.predicted
        whitening = Whitening(ensemble, readings, predicted)
        misses = whitening.misses(predicted)
        misfit = np.nan
        if readings.size:
            misfit = ensemble.mean(dot(misses, misses)[:, None])[0] / readings.size
        misfits = ensemble.shard.blocks[MISFITS].reshape(len(self.rows), self.passes).copy()
        if done == self.passes:
            return Report({"misfit": np.append(misfits[number], misfit)})

        misfits[number, done] = misfit
        changed = {MISFITS: misfits.ravel(), MISSES: self._with_row(ensemble, MISSES, misses)}
        if done == 0 and number == 0:
            assert ensemble.start is not None
            changed[STARTS] = starts_of(in_one_piece(ensemble, ensemble.start))
        _change(ensemble, changed)
        if done == 0 and self.twins:
            self._advance_twins(ensemble, self.twins, whitening)
        if number + 1 == len(self.rows):
            self._start_again(ensemble, done)
        return Report({})

    def _with_row(self, ensemble: Ensemble, name: str, misses: np.ndarray) -> np.ndarray:
        """A reading that was rejected keeps its zeros, which count for nothing."""
        readings = ensemble.readings
        number = readings.row.number
        columns = np.arange(self.edges[number], self.edges[number + 1])
        if readings.size < len(columns):
            as_given = Readings(ensemble.problem, self.rows[number]).present
            columns = columns[as_given.searchsorted(readings.present)]
        block = ensemble.shard.blocks[name].copy()
        block[:, columns] = misses
        return block

    def _advance_twins(self, ensemble: Ensemble, twins: Snapshot, whitening: Whitening) -> None:
        shard = ensemble.start
        assert shard is not None
        if ensemble.readings.row.number:
            shard = twins.restored(shard.blocks[TWINS], shard)
        else:
            starts = ensemble.shard.blocks[STARTS]
            alike = np.broadcast_to(ensemble.mean(starts), starts.shape)
            shard = started(cast(FilterProblem, ensemble.problem), shard, alike)
        forecast = rerun(ensemble, shard, [ensemble.readings])
        misses = np.where(forecast.lost[:, None], np.nan, whitening.misses(forecast.predicted))
        noise = self._with_row(ensemble, NOISE, misses)
        _change(ensemble, {TWINS: twins.of(forecast.shard), NOISE: noise})

    def _start_again(self, ensemble: Ensemble, done: int) -> None:
        problem = cast(FilterProblem, ensemble.problem)
        starts = ensemble.shard.blocks[STARTS]
        if self.edges[-1]:
            misses = self._shared_misses(ensemble, done)
            transform = Transform(ensemble, misses, self._tapers(ensemble, misses, done))
            updated = transform.applied(starts, sites_of(problem, starts))
            starts = within_bounds(ensemble, starts, updated)
        shard = ensemble.shard
        starts = np.where(np.isneginf(shard.log_weight)[:, None], np.nan, starts)
        kept = {block.name: shard.blocks[block.name] for block in self.blocks(problem.system)}
        kept |= {STARTS: starts, MISSES: np.zeros_like(kept[MISSES])}
        anew = started(problem, problem.prior(shard.first, shard.stop), starts)
        ensemble.shard = anew._replace(log_weight=shard.log_weight).with_blocks(kept)

    def _shared_misses(self, ensemble: Ensemble, done: int) -> np.ndarray:
        """Those of all members, in units of this pass's larger errors.

        What a member's own noise adds to its misses is as good as an error of the readings, and
        must grow as theirs do. It is dealt out afresh, since the starts have adapted to the last.
        """
        misses = of_all_members(ensemble, ensemble.shard.blocks[MISSES])
        if not self.twins:
            return misses / np.sqrt(self.passes)
        noise = of_all_members(ensemble, ensemble.shard.blocks[NOISE])
        is_known = np.isfinite(noise)
        mean = np.where(is_known, noise, 0.0).sum(axis=0) / is_known.sum(axis=0).clip(1)
        noise = np.where(is_known & misses.any(axis=0), noise - mean, 0.0)
        order = np.argsort(ensemble.problem.stream("deal noise", done).uniform(len(noise)))
        return (misses - noise) / np.sqrt(self.passes) + noise[order]

    def _tapers(self, ensemble: Ensemble, misses: np.ndarray, done: int) -> Tapers | None:
        problem = ensemble.problem
        starts = ensemble.shard.blocks[STARTS]
        if not (self.half_width or self.vertical_half_width):
            unknowns = int(np.count_nonzero(ensemble.moments(starts).variance))
            if not needs_tapers(ensemble.size, unknowns, misses.shape[1]):
                return None
            if not has_places(problem):
                return by_correlation
        places = Places(problem, [Readings(problem, row) for row in self.rows])
        spans = spans_of(problem)
        if done == 0:
            found = [
                self.half_width or half_width_for(ensemble, span, starts, misses, places)
                for span in spans
            ]
            _change(ensemble, {HALF_WIDTHS: np.array(found)})
        widths = ensemble.shard.blocks[HALF_WIDTHS].tolist()
        reaches = [Reach(width, self.vertical_half_width) for width in widths]
        return ByDistance(places, list(zip(spans, reaches, strict=True)))


def _is_noisy(problem: FilterProblem, rows: Sequence[Row]) -> bool:
    """A program is given a seed, but few use it. So two members try it, which may spare a run."""
    row = next((row for row in rows if row.interval), None)
    if row is None:
        return False
    system = problem.system
    if system.slow.has_noise or system.driving.members or not system.program:
        return system.slow.has_noise or parts_members(problem)
    two = problem.prior(0, 2)
    alike = started(problem, two, starts_of(two)[[0, 0]])
    readings = Readings(problem, row.blank(row.number, row.interval, row.time))
    first, second = propagate(alike, readings, 2)[0].shard.slow
    return not np.array_equal(first, second, equal_nan=True)


def _change(ensemble: Ensemble, blocks: dict[str, np.ndarray]) -> None:
    ensemble.shard = ensemble.shard.with_blocks(blocks)
