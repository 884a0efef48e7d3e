"""What a sensor can give on a model with fields: those, or the fields that its function makes."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.sensors.interpolation import Interpolator
from dask_hhpf.sensors.sensor import Outputs, Sensor
from dask_hhpf.system.fields import Fields
from dask_hhpf.system.functions import Role, StateFunction
from dask_hhpf.system.loading import load
from dask_hhpf.system.system import System


class FieldOutputs(Outputs):
    def __init__(self, sensor: Sensor, system: System) -> None:
        for key in ("matrix", "names", "positions", "increments"):
            if getattr(sensor, key) is not None and getattr(sensor, key) is not False:
                raise InputError(
                    f"Readings of fields are interpolated to the places in the observations, so "
                    f"sensor.{key} has no use. Remove it; sensor.function can derive other fields."
                )
        self.sensor, self.system, self.is_state = sensor, system, False
        self.matrix = self.points = self.function = None
        read: Any = system.fields
        if (function := sensor.function) is not None:
            function = load(function, "sensor.function") if isinstance(function, str) else function
            read = _Derived(read)
            arguments = function, "sensor.function", None, *system.probe(), system.forcing
            self.function = StateFunction(*arguments, Role.SENSOR, layouts=(*system.layouts, read))
        self.names, periods = list(read.by_name), getattr(system.space, "periods", {})
        self.interpolators = {field.name: Interpolator(field, periods) for field in read.each}
        self.require_observed()


class _Derived(Fields):
    """The fields that a function returns, learned from its first result.

    Each lies on the grid of the model's field of that name, or else of the first of its shape.
    """

    def __init__(self, state: Fields) -> None:
        self.by_name, self.size, self.axes = state.by_name, state.size, state.axes
        self._is_learned = False

    def pack(self, grids: Any, count: int) -> np.ndarray:
        if not self._is_learned and isinstance(grids, Mapping) and grids:
            state, self.by_name, self.size = self.by_name, {}, 0
            for name, values in grids.items():
                alike = [f for f in state.values() if f.shape == np.shape(values)[1:]]
                if not alike:
                    raise ValueError(f"it gave {name!r} the shape {np.shape(values)}, of no field")
                field = self.by_name[name] = copy.copy(state[name] if name in state else alike[0])
                field.name, field.span = name, slice(self.size, self.size + field.size)
                self.size += field.size
            self._is_learned = True
        return super().pack(grids, count)
