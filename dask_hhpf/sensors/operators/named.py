"""Outputs with names: the slow variables themselves, a matrix of them, a function, or both."""

import os

import numpy as np
import xarray as xr
from scipy import sparse

from dask_hhpf.errors import InputError
from dask_hhpf.memo import Memo
from dask_hhpf.sensors.operators.base import AngleColumns, Operator, Selection
from dask_hhpf.sensors.rows import Row
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.covariance import numbers
from dask_hhpf.system.functions import Role, StateFunction
from dask_hhpf.system.loading import load
from dask_hhpf.system.space import coordinates
from dask_hhpf.system.system import System


class NamedOperator(Operator):
    is_scattered = False

    def __init__(self, sensor: Sensor, system: System) -> None:
        super().__init__(sensor, system)
        if sensor.window:
            raise InputError("sensor.window gathers readings of fields. Remove it, or use fields.")
        if sensor.footprint is not None:
            raise InputError(
                "sensor.footprint averages the cells of fields, and the model has none. Give the "
                "mean as a row of sensor.matrix, or use fields."
            )
        slow = system.slow.size
        self.is_state = sensor.matrix is None and sensor.function is None
        if self.is_state:
            self.matrix = sparse.eye_array(slow, format="csr")
        elif sensor.matrix is not None:
            self.matrix = _checked_matrix(sensor.matrix, slow)
        size = len(sensor.names or ()) if self.matrix is None else self.matrix.shape[0]
        if (function := sensor.function) is not None:
            self.function = StateFunction(
                load(function, "sensor.function") if isinstance(function, str) else function,
                "sensor.function",
                size or None,
                *system.probe(),
                system.forcing,
                Role.SENSOR,
                layouts=(*system.layouts, None),
            )
            size = self.function.size

        mirrors_state = size == slow and sensor.matrix is None
        usual = system.names if mirrors_state else [f"y{i + 1}" for i in range(size)]
        self.names = list(sensor.names or usual)
        if len({name.lower() for name in self.names}) != size or len(self.names) != size:
            raise InputError(f"sensor.names must be {size} different names, one per output.")
        self.require_observed()
        self.points = self._points()

    def select(self, row: Row, columns: np.ndarray, memo: Memo) -> Selection:
        return _Columns(self, row, columns)

    def variable_names(self) -> list[str] | None:
        return list(self.system.names) if self.is_state else None

    def angle_columns(self, columns: np.ndarray, periods: np.ndarray) -> AngleColumns:
        outputs = np.flatnonzero(periods)
        return AngleColumns(columns[outputs], periods[outputs], outputs)

    def _points(self) -> np.ndarray | None:
        space = self.system.space
        if space is None:
            return None
        if self.sensor.positions is not None:
            points = coordinates(self.sensor.positions, len(self.names), "sensor.positions")
            if points.shape[1] != space.points.shape[1]:
                raise InputError("Give sensor.positions as many coordinates as model.positions.")
            return points
        site = {name: index for index, name in enumerate(self.system.names)}
        if self.is_state:
            return space.points
        if all(name in site for name in self.names):
            return space.points[[site[name] for name in self.names]]
        if self.matrix is None:
            return None
        # The centre of each row's weights, measured from its largest so that a ring's seam is safe.
        weights = abs(self.matrix).tocoo()
        anchor = space.points[np.ravel(weights.argmax(axis=1))]
        share = weights.data / weights.sum(axis=1)[weights.row]
        way = space.displacement(space.points[weights.col], anchor[weights.row])
        np.add.at(anchor, weights.row, share[:, None] * way)
        return anchor


class _Columns(Selection):
    def __init__(self, operator: NamedOperator, row: Row, columns: np.ndarray) -> None:
        self.present = row.wanted().nonzero()[0]
        self.outputs = self.present
        self.key = self.present.tobytes()
        self._operator = operator
        self._columns = columns

    def matrix(self) -> sparse.csr_array:
        assert self._operator.matrix is not None
        return self._operator.matrix[self._columns[self.present]]

    def pick(self, values: np.ndarray) -> np.ndarray:
        return values.take(self._columns[self.present], axis=1).astype(np.float64, copy=False)

    def points(self) -> tuple[np.ndarray, None]:
        assert self._operator.points is not None
        return self._operator.points[self._columns[self.present]], None


def _checked_matrix(given: np.ndarray | sparse.sparray, slow: int) -> sparse.csr_array:
    if isinstance(given, (xr.Dataset, str, os.PathLike)):
        raise InputError(
            "A Dataset or a file in sensor.matrix holds weights on fields, and the model has none. "
            "Give numbers, with one row per output and one column per slow variable."
        )
    if not sparse.issparse(given):
        given = np.atleast_2d(numbers(given, "sensor.matrix"))
    if given.ndim != 2 or given.shape[1] != slow:
        raise InputError(
            f"sensor.matrix has shape {given.shape}. Give it one row per output and one "
            f"column for each of the {slow} slow variables."
        )
    return sparse.csr_array(given, dtype=np.float64)
