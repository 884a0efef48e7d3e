"""Outputs that are fields: the model's own, or those that a sensor's function makes of them."""

from collections.abc import Mapping

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.memo import Memo
from dask_hhpf.sensors.footprint import Footprint
from dask_hhpf.sensors.interpolation import Interpolator
from dask_hhpf.sensors.operators.base import AngleColumns, Operator, Selection
from dask_hhpf.sensors.operators.derived import derived_fields
from dask_hhpf.sensors.operators.scattered import ScatteredReadings
from dask_hhpf.sensors.rows import Row
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.fields import Field
from dask_hhpf.system.loading import load
from dask_hhpf.system.space import GridSpace
from dask_hhpf.system.system import System


class FieldOperator(Operator):
    """Each reading is made at or around its own place, which it gives along the `axes`."""

    is_scattered = True

    def __init__(self, sensor: Sensor, system: System) -> None:
        super().__init__(sensor, system)
        is_given = {
            "names": sensor.names is not None,
            "positions": sensor.positions is not None,
            "increments": sensor.increments,
        }
        if unusable := [key for key in is_given if is_given[key]]:
            raise InputError(
                f"Readings of fields are interpolated to the places in the observations, so "
                f"sensor.{unusable[0]} has no use. Remove it; sensor.function can derive other "
                "fields."
            )
        assert system.fields
        self.axes = system.fields.axes
        self.fields = system.fields
        if (function := sensor.function) is not None:
            function = load(function, "sensor.function") if isinstance(function, str) else function
            self.function, self.fields = derived_fields(function, system)
        self.names = list(self.fields.by_name)
        self._space = system.space if isinstance(system.space, GridSpace) else None
        self.require_observed()
        if isinstance(sensor.footprint, Mapping):
            for name in sensor.footprint:
                self.fields.require(name, "sensor.footprint")
        self._interpolators = [self._interpolator(field) for field in self.fields.each]

    def _interpolator(self, field: Field) -> Interpolator:
        footprint = self.sensor.footprint
        radius = footprint.get(field.name) if isinstance(footprint, Mapping) else footprint
        is_observed = field.name in (self.sensor.observe or self.names)
        if radius and is_observed and field.axes and self._space:
            return Footprint(field, self._space, radius)
        return Interpolator(field, self._space.periods if self._space else {})

    def behaviour(self, columns: np.ndarray) -> dict[str, object]:
        return {
            f"the area of a cell of {each.field.name!r}": each.areas
            for each in (self._interpolators[column] for column in columns)
            if isinstance(each, Footprint)
        }

    def select(self, row: Row, columns: np.ndarray, memo: Memo) -> Selection:
        interpolators = [self._interpolators[column] for column in columns]
        return ScatteredReadings(row, interpolators, self.fields.size, self._space, memo)

    def variable_names(self) -> list[str] | None:
        return None if self.function else self.names

    def angle_columns(self, columns: np.ndarray, periods: np.ndarray) -> AngleColumns:
        cell_periods = np.zeros(self.fields.size)
        for column, period in zip(columns, periods, strict=True):
            cell_periods[self.fields.each[column].span] = period
        cells = np.flatnonzero(cell_periods)
        return AngleColumns(cells, cell_periods[cells], None)

    def cells(self, columns: np.ndarray) -> np.ndarray:
        """A column for each cell of these outputs: which of them it is, then its coordinates."""
        tables = []
        for output, column in enumerate(columns):
            field = self.fields.each[column]
            at = {axis: field.along(field.coords[name]) for axis, name in field.axes.items()}
            nowhere = np.full(field.size, np.nan)
            coordinates = [at.get(axis, nowhere) for axis in self.axes]
            tables.append([np.full(field.size, output), *coordinates])
        return np.hstack(tables)
