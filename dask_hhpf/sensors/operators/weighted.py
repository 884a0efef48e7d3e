"""Outputs with names that are weighted sums over fields, such as the mean of a box."""

from functools import cached_property

import numpy as np
import xarray as xr
from scipy import sparse

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.products import multiply
from dask_hhpf.memo import Memo
from dask_hhpf.sensors.extents import Extents, Patch, Patches
from dask_hhpf.sensors.grid_weights import weights_of
from dask_hhpf.sensors.operators.base import AngleColumns, Operator, Selection
from dask_hhpf.sensors.operators.derived import derived_fields
from dask_hhpf.sensors.rows import Row
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.loading import load
from dask_hhpf.system.space import GridSpace, Space
from dask_hhpf.system.system import System

_REFUSED = {
    "names": "Its coordinate `observed` names the outputs",
    "positions": "Each output lies where it has weight",
    "footprint": "Its weights already say what each output covers",
    "window": "Each time in the observations is a row of its own",
    "period": "A sum of angles depends on their seam, so derive their sines and cosines with "
    "sensor.function and weigh those",
}


class WeightedOperator(Operator):
    """The `weights`, (outputs, cells), are on the model's fields or on those of the function."""

    is_scattered = False

    def __init__(self, sensor: Sensor, system: System) -> None:
        super().__init__(sensor, system)
        for key, value in sensor:
            if key in _REFUSED and value is not None:
                raise InputError(
                    f"With fields, sensor.matrix cannot go with sensor.{key}. {_REFUSED[key]}. "
                    f"Remove sensor.{key}."
                )
        assert system.fields
        fields = system.fields
        if (function := sensor.function) is not None:
            function = load(function, "sensor.function") if isinstance(function, str) else function
            self.function, fields = derived_fields(function, system)
        space = system.space if isinstance(system.space, GridSpace) else None
        self.names, self.weights = weights_of(sensor.matrix, fields, space)
        if self.function is None:
            self.matrix = self.weights
        self.require_observed()
        self._require_weights()
        self._firsts = np.array([field.span.start for field in fields.each])
        # A derived field is a copy of the model's field on whose grid it lies.
        grids = [id(field.coords) for field in system.fields.each]
        self._grids = np.array([grids.index(id(field.coords)) for field in fields.each])

    def _require_weights(self) -> None:
        observed = set(self.sensor.observe or self.names)
        for name, count in zip(self.names, np.diff(self.weights.indptr), strict=True):
            if not count and name in observed:
                raise InputError(
                    f"sensor.matrix gives {name!r} no weight in any cell that is not land. Check "
                    "its coordinates, or leave it out of sensor.observe."
                )

    def select(self, row: Row, columns: np.ndarray, memo: Memo) -> Selection:
        return _Sums(self, row, columns, memo)

    def variable_names(self) -> None:
        return None

    def angle_columns(self, columns: np.ndarray, periods: np.ndarray) -> AngleColumns:
        raise NotImplementedError("No output is one of the model's variables.")

    def behaviour(self, columns: np.ndarray) -> dict[str, object]:
        # Without a function they are the linear part, which has an entry of its own.
        return {"a weight in sensor.matrix": self.weights[columns]} if self.function else {}

    def labels(self, columns: np.ndarray) -> dict[str, xr.Variable]:
        """Runs of consecutive cells, counted through the whole grid of a field of the model."""
        assert self.system.fields
        runs = [np.empty((4, 0), np.int64)]
        for output, column in enumerate(columns):
            weighed = self._cells(column)
            for index, field in enumerate(self.system.fields.each):
                cells = weighed[slice(*weighed.searchsorted([field.span.start, field.span.stop]))]
                cells = cells - field.span.start
                if field.cells is not None:
                    cells = field.cells[cells]
                starts = cells[np.diff(cells, prepend=-2) != 1]
                stops = cells[np.diff(cells, append=-2) != 1] + 1
                runs.append(np.array(np.broadcast_arrays(output, index, starts, stops)))
        names = "extent_output", "extent_field", "extent_start", "extent_stop"
        pairs = zip(names, np.hstack(runs), strict=True)
        return {name: xr.Variable("extent", values) for name, values in pairs}

    def _cells(self, output: int) -> np.ndarray:
        """The columns of the state at whose places it has weight."""
        cells, _ = self._entries(output)
        return cells if self.function is None else np.unique(cells)

    def _entries(self, output: int) -> tuple[np.ndarray, np.ndarray]:
        """For each of its weights, the column of the state at whose place it is; and the weight."""
        assert self.system.fields
        entries = slice(*self.weights.indptr[output : output + 2])
        cells = self.weights.indices[entries]
        if self.function is not None:
            fields = self._firsts.searchsorted(cells, "right") - 1
            firsts = np.array([field.span.start for field in self.system.fields.each])
            cells = cells + (firsts[self._grids] - self._firsts)[fields]
        return cells, self.weights.data[entries]

    def central_cell(self, output: int) -> int:
        """Of the columns of the state at which it has weight, the nearest to their centre."""
        space = self.system.space
        assert space is not None
        cells, weights = self._entries(output)
        ways = space.displacement(space.points[cells], space.points[cells[0]])
        centre = np.average(ways, axis=0, weights=np.abs(weights))
        return int(cells[np.linalg.norm(ways - centre, axis=1).argmin()])

    @cached_property
    def patches(self) -> list[Patch]:
        space = self.system.space
        assert space is not None
        return [Patch(space, self._cells(output)) for output in range(len(self.names))]

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in super().__getstate__().items() if name != "patches"}


class _Sums(Selection):
    def __init__(
        self, operator: WeightedOperator, row: Row, columns: np.ndarray, memo: Memo
    ) -> None:
        self.present = row.wanted().nonzero()[0]
        self.outputs = self.present
        self.key = self.present.tobytes()
        self._operator = operator
        self._columns = columns[self.present]
        self._memo = memo

    def matrix(self) -> sparse.csr_array:
        key = self._columns.tobytes()
        return self._memo.get("weights", key, lambda: self._operator.weights[self._columns])

    def pick(self, values: np.ndarray) -> np.ndarray:
        return multiply(self.matrix(), values)

    def pick_variance(self, variance: np.ndarray) -> np.ndarray:
        sizes = abs(self.matrix())
        return sizes.sum(axis=1) * multiply(sizes, variance)

    def points(self) -> tuple[np.ndarray, None]:
        space = self._operator.system.space
        assert space is not None
        return self.extents(space).centres, None

    def extents(self, space: Space) -> Extents:
        return Patches(space, [self._operator.patches[column] for column in self._columns])
