"""A run in which every particle has the same values as its own, beside one that is given them."""

import numpy as np

from dask_hhpf.api.fit.random_walk import RandomWalk
from dask_hhpf.api.fit.unknowns import Unknowns
from dask_hhpf.api.fit.walkers import Walkers
from dask_hhpf.run import series
from dask_hhpf.run.candidates import columns_of
from dask_hhpf.run.setup import operator_of, problem_for


class StillWalk:
    """The values are at the `point` of the ranges' unit cube, and the model's own are elsewhere."""

    def __init__(self, model, sensor, observations, between, point, dynamics, method):
        self.unknowns = Unknowns(model, sensor, between)
        self._data = series.read(operator_of(model, sensor), observations, None)
        self._point = np.broadcast_to(point, len(between))
        self._choices = dynamics, method, 0
        self.walkers = Walkers(
            self.unknowns, self._problem(self.unknowns.values(self.unknowns.start))
        )

    @property
    def keys(self):
        return [self.unknowns.keys[column] for column in self.walkers.columns]

    def given(self):
        """Each row's log-likelihood."""
        return self._rows_of(self._problem(self.unknowns.values(self._point)))

    def carried(self):
        unknowns = self.unknowns
        columns = self.walkers.columns
        start = self._point.copy()
        start[columns] = unknowns.start[columns]
        walk = RandomWalk(unknowns, self.walkers, start, rows=10**6)
        walk = walk.for_pass(self._point[None, columns], np.zeros(len(columns)))
        return self._rows_of(self._problem(walk.shared_values(), [walk]))

    def _problem(self, values, extensions=()):
        model, sensor = self.unknowns.parts(values)
        observer = series.observer_of(operator_of(model, sensor), self._data)
        return problem_for(model, observer, *self._choices, extensions)

    def _rows_of(self, problem):
        rows = [row.loaded() for row in series.rows_of(self._data, problem)]
        return np.array(columns_of(problem, rows, ["log_likelihood"], "")["log_likelihood"])
