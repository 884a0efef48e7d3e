"""The sharded ensemble, and the tasks that take it from one row to the next."""

from typing import Any

import numpy as np

from dask_hhpf.engine import exchange, tasks
from dask_hhpf.engine.graph import Graph
from dask_hhpf.ensemble import rescue
from dask_hhpf.ensemble.estimate import Summary, tally
from dask_hhpf.ensemble.importance import ParticleFilter
from dask_hhpf.ensemble.problem import Problem, Row, Shard, TwoPassFilter
from dask_hhpf.ensemble.regions import SpatialFilter
from dask_hhpf.ensemble.residuals import with_nearest_residuals

# Up to this many particles times chunks, the client adds up the chunks' tallies itself, which saves
# two trips through the scheduler. Above, the weights and the decision stay on the workers.
_CLIENT_REDUCES_BELOW = 50_000
# Cutting every chunk for every region takes their product in tasks, so regions are limited.
_MOST_REGIONS = 16

# How to make a shard: a function and its arguments, run at the start of the shard's next task.
Source = tuple[Any, ...]


class Ensemble:
    def __init__(self, graph: Graph, chunk_size: int, origin: Any = None) -> None:
        """`origin` is a checkpoint, a `Shard` of all the particles, or None for the prior."""
        self.graph, self.problem, self.chunk_size = graph, graph.context, chunk_size
        self.size = self.problem.filter.particles
        self.bounds = [(i, min(i + chunk_size, self.size)) for i in range(0, self.size, chunk_size)]
        self.places = [index / len(self.bounds) for index in range(len(self.bounds))]
        self.sources = [_source(origin, *bounds) for bounds in self.bounds]
        self.centre = self.problem.stepper.system.slow.prior_mean

    def advance(self, rows: list[Row]) -> list[Summary]:
        """A summary per row, ending early at one where every particle is lost.

        A lone chunk needs no exchange, so it does all the rows in one task.
        """
        if len(self.bounds) > 1 or type(self.graph) is Graph:
            summaries = []
            for row in rows:
                summaries.append(with_nearest_residuals(self.problem, row, self._step(row)))
                if "mean" not in summaries[-1]:
                    break
            return summaries
        done = self._add("propagate", _advance_alone, tuple(rows), self.centre, *self.sources[0])
        self.sources = [(_shard_of, done)]
        (summaries,) = self._compute([self._add("reduce", tasks.item, done, 0)])
        self.centre = summaries[-1].get("mean")
        return summaries

    def save(self, checkpoint: Any) -> list[Shard]:
        """Write every shard to `checkpoint`, or without one fetch them. This ends the ensemble."""
        saves = self._each("checkpoint", tasks.save, [(checkpoint, *s) for s in self.sources])
        self.sources = []
        return self._compute(saves)

    def _add(self, name: str, function: Any, *arguments: Any) -> Any:
        return self.graph.add(name, 0.0, function, *arguments)

    def _each(self, name: str, function: Any, arguments: list[Any]) -> list[Any]:
        pairs = zip(self.places, arguments, strict=True)
        return [self.graph.add(name, place, function, *own) for place, own in pairs]

    def _compute(self, fetch: list[Any], *keep: Any) -> list[Any]:
        return self.graph.compute(fetch, [*keep, *(part for s in self.sources for part in s)])

    def _step(self, row: Row) -> Summary:
        if self.problem.filter.needs_centre:
            row = row._replace(centre=self.centre)
        moved = self._each("propagate", tasks.propagate, [(row, *s) for s in self.sources])
        before, self.sources = self.sources, []
        if isinstance(self.problem.filter, ParticleFilter) and self.problem.filter.rescue:
            return self._resample_or_rescue(before, moved, row)
        if isinstance(self.problem.filter, TwoPassFilter):
            parts = self._each(
                "reduce", tasks.filter_pass, [("_contribute", m, row) for m in moved]
            )
            total = self._add("reduce", tasks.filter_pass, "_combine", parts, row)
            arguments = [("_update", shard, total, row) for shard in moved]
            moved = self._each("update", tasks.filter_pass, arguments)
        spatial = isinstance(self.problem.filter, SpatialFilter)
        summary = self._update_regions(moved, row) if spatial else self._resample(moved, row)
        self.centre = summary.get("mean", self.centre)
        return summary

    def _resample_or_rescue(self, before: list[Source], moved: list[Any], row: Row) -> Summary:
        self.sources = before  # Kept, in case the row is redone.
        summary = self._resample(moved, row)
        if rescue.is_wanted(summary, row, self.size):
            forecasts = self._each("propagate", tasks.forecast, [(row, *s) for s in before])
            whole = self._add("update", tasks.rescue, forecasts, row, summary["ess"])
            (outcome,) = self._compute([self._add("reduce", tasks.item, whole, 1)], whole)
            if outcome:
                moved = self._each("update", tasks.cut, [(whole, *b) for b in self.bounds])
                summary = self._resample(moved, row) | {"rescued": outcome}
        self.centre = summary.get("mean", self.centre)
        return summary

    def _resample(self, moved: list[Any], row: Row) -> Summary:
        tallies = self._each("reduce", tally, [(shard, row) for shard in moved])
        if self.size * len(moved) < _CLIENT_REDUCES_BELOW:
            tallies = self._compute(tallies, moved)
            summary, routes, decision = tasks.conclude(self.problem, tallies, row, self.chunk_size)
        else:
            result = self._add("reduce", tasks.conclude, tallies, row, self.chunk_size)
            news, decision = (self._add("reduce", tasks.item, result, i) for i in (slice(2), 2))
            ((summary, routes),) = self._compute([news], moved, decision)
        parcels: list[list[Any]] = [[] for _ in moved]
        for source, destination in routes.pairs:
            arguments = moved[source], decision, *self.bounds[destination]
            place = self.places[source]
            parcels[destination].append(
                self.graph.add("resample", place, exchange.pack, *arguments)
            )
        pairs = zip(moved, parcels, strict=True)
        self.sources = [(exchange.settle, shard, decision, own) for shard, own in pairs]
        return summary | {"travellers": routes.travellers}

    def _update_regions(self, moved: list[Any], row: Row) -> Summary:
        """Turn the ensemble from chunks of particles to regions of variables, and back."""
        count = min(len(moved), self.problem.stepper.system.slow.size, _MOST_REGIONS)
        reports, columns = [], []
        for region in range(count):
            pieces = self._each("transpose", tasks.split, [(m, region, count) for m in moved])
            place, add = region / count, self.graph.add
            analysis = add("update", place, tasks.analyse, pieces, row, region, count)
            reports.append(add("reduce", place, tasks.item, analysis, 1))
            columns.append(
                [add("transpose", place, tasks.particles_of, analysis, *b) for b in self.bounds]
            )
        pairs = zip(moved, zip(*columns, strict=True), strict=True)
        self.sources = [(tasks.assemble, shard, list(own)) for shard, own in pairs]
        regions = tasks.regions(self.problem, count)
        return tasks.filter_pass(self.problem, "_conclude", regions, self._compute(reports))


def _source(origin: Any, first: int, stop: int) -> Source:
    if origin is None:
        return Problem.prior, first, stop
    if isinstance(origin, Shard):
        return tasks.as_it_is, Shard(first, *(array[first:stop] for array in origin[1:]))
    return tasks.restore, origin, first, stop


def _advance_alone(
    problem: Problem, rows: tuple[Row, ...], centre: np.ndarray, *source: Any
) -> tuple[list[Summary], Shard]:
    ensemble = Ensemble(Graph(problem), problem.filter.particles)
    ensemble.sources, ensemble.centre = [source], centre
    return ensemble.advance(list(rows)), ensemble.save(None)[0]


def _shard_of(_: Problem, done: tuple[Any, Shard]) -> Shard:
    return done[1]
