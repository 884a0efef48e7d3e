"""What particles remember of the sensor's outputs, for readings that are means over time.

Each particle keeps the integral of an output over each of the latest bins of time. The bins are
counted from the epoch, and form a ring that is just long enough for the output's longest span. So
spans may overlap, and a run need not know which readings are still to come. An analysis updates
the bins by regression, or copies them with the ancestor.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dask_hhpf.ensemble.state import Block, Update
from dask_hhpf.kernels.products import multiply
from dask_hhpf.memo import Memo
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.operators.base import Selection
from dask_hhpf.sensors.operators.fields import FieldOperator
from dask_hhpf.sensors.operators.weighted import WeightedOperator
from dask_hhpf.sensors.rows import Row

ROUNDING = 1e-4  # Of a bin.


class HistoryRecord(NamedTuple):
    """What a run stores of one history. Times are the model's `t`."""

    block: str
    outputs: list[str]
    bins: int
    width: float
    since: float  # It holds nothing of the time before.
    #: Tells whether another sensor means the same by these outputs.
    signature: list[float | str]

    @property
    def longest_span(self) -> float:
        return self.bins * self.width


class History:
    """Its block has `bins + 1` layers, with a column for each output, or each cell of its field."""

    def __init__(self, record: HistoryRecord, observer: Observer) -> None:
        operator = observer.operator
        self.record = record
        self._t_at_epoch = operator.system.clock.t_at_epoch
        column_of = {name: column for column, name in enumerate(operator.names)}
        columns = np.array([column_of[name] for name in record.outputs])
        place_of = {name: place for place, name in enumerate(record.outputs)}
        #: For each of the observer's outputs, its place among those here; or -1.
        self.places = np.array([place_of.get(name, -1) for name in observer.names], int)

        self._cells = None
        self._matrix = None
        if isinstance(operator, FieldOperator):
            self._cells = np.array(operator.fields.columns(record.outputs, "sensor.span"))
            self._variables = _variables_at_cells(operator, record.outputs)
        else:
            self._selection = operator.select(Row.of_every(len(columns)), columns, Memo())
            if observer.has_linear_part:
                self._matrix = self._selection.matrix()
            self._variables = _variables_at_outputs(observer, columns)
        self.size = len(self._variables)  # Of a layer.

    @property
    def block(self) -> Block:
        size = (self.record.bins + 1) * self.size
        return Block(
            self.record.block,
            size,
            Update.REGRESS,
            setting="sensor.span",
            variables=self._variables,
        )

    def values(self, slow: np.ndarray, of_function: np.ndarray | None) -> np.ndarray:
        """A layer's columns at one moment, from the state and what the sensor's function gives."""
        if self._cells is not None:
            cells = slow if of_function is None else of_function
            return cells.take(self._cells, axis=1).astype(float, copy=False)
        values = np.zeros((len(slow), self.size))
        if self._matrix is not None:
            values += multiply(self._matrix, slow)
        if of_function is not None:
            values += self._selection.pick(of_function)
        return values

    def weights(self, selection: Selection, chosen: np.ndarray) -> sparse.csr_array:
        """From a layer's columns to the `chosen` readings."""
        if self._cells is not None:
            return selection.matrix()[chosen][:, self._cells]
        return sparse.eye_array(self.size, format="csr")[self.places[selection.outputs[chosen]]]

    def position(self, t: np.ndarray | float) -> np.ndarray:
        """In bins since the epoch."""
        position = (np.asarray(t) - self._t_at_epoch) / self.record.width
        return np.where(np.abs(position - position.round()) < ROUNDING, position.round(), position)

    def integrals(
        self, weights: sparse.csr_array, starts: np.ndarray, stops: np.ndarray, now: float
    ) -> sparse.csr_array:
        """From the block as it is at `now`, to each reading's integral between its two times.

        A part of a bin counts for its share of the time that the bin holds.
        """
        end = float(self.position(now))
        numbers = np.arange(math.ceil(end) - self.record.bins - 1, math.ceil(end))
        numbers = numbers[np.argsort(numbers % len(numbers))]
        lower = np.maximum(numbers, self.position(self.record.since))
        upper = np.minimum(numbers + 1, end)
        first = np.maximum(lower, self.position(starts)[:, None])
        last = np.minimum(upper, self.position(stops)[:, None])
        shares = (last - first).clip(0) / np.where(upper > lower, upper - lower, np.inf)

        entries = weights.tocoo()
        by_layer = sparse.csr_array(shares)[entries.row].tocoo()
        entry = by_layer.row
        columns = by_layer.col.astype(np.int64) * self.size + entries.col[entry]
        return sparse.csr_array(
            (by_layer.data * entries.data[entry], (entries.row[entry], columns)),
            shape=(len(starts), len(numbers) * self.size),
        )


def _variables_at_cells(operator: FieldOperator, outputs: list[str]) -> np.ndarray:
    """A derived field lies on the grid of one of the model's."""
    own = operator.system.fields
    assert own is not None
    variables = []
    for name in outputs:
        field = operator.fields.by_name[name]
        grid = own.by_name.get(name)
        if grid is None or not grid.is_like(field):
            grid = next(other for other in own.each if other.is_like(field))
        variables.append(np.arange(grid.span.start, grid.span.stop))
    return np.concatenate(variables)


def _variables_at_outputs(observer: Observer, columns: np.ndarray) -> np.ndarray:
    """The nearest to each. Where outputs have no place, no filter asks."""
    operator = observer.operator
    space = operator.system.space
    if operator.is_state:
        return columns
    if isinstance(operator, WeightedOperator) and observer.is_placed:
        return np.array([operator.central_cell(column) for column in columns])
    if space is None or space.unplaced or operator.points is None:
        return np.zeros(len(columns), int)
    return space.tree(space.points).query(space.tree(operator.points[columns]).data)[1]
