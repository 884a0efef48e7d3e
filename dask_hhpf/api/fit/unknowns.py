"""The numbers of a model and a sensor that a fit varies, and their place in a unit cube."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.run.setup import operator_of
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system import recipe
from dask_hhpf.system.model import Model

_LOGARITHMIC_FROM = 10.0  # The ratio of the bounds.


def is_logarithmic(low: ArrayLike, high: ArrayLike) -> np.ndarray:
    """Whether a range is searched on the scale of its logarithm."""
    return np.greater(low, 0) & np.greater_equal(high, np.multiply(_LOGARITHMIC_FROM, low))


class Unknowns:
    """A key is "section.setting", followed by names or indices for one entry of a table or list."""

    def __init__(
        self, model: Model, sensor: Sensor, ranges: Mapping[str, tuple[float, float]]
    ) -> None:
        self._model = model
        self._sensor = sensor
        self.keys = list(ranges)
        self.low, self.high = np.array(list(ranges.values()), float).T
        self._is_log = is_logarithmic(self.low, self.high)
        self._origin = self._warped(self.low)
        self._width = self._warped(self.high) - self._origin
        self._tables = {"model": recipe.settings_of(model), "sensor": dict(sensor)}
        self._paths = [key.replace("model.parameters.", "model.").split(".") for key in self.keys]
        given = np.array(
            [self._given(key, path) for key, path in zip(self.keys, self._paths, strict=True)]
        )
        is_inside = (self.low <= given) & (given <= self.high)
        self.start = np.where(is_inside, self.point(np.where(is_inside, given, self.low)), 0.5)
        for bounds in (self.low, self.high):
            for key, bound in zip(self.keys, bounds, strict=True):
                self._require_valid(key, bound)

    def _require_valid(self, key: str, bound: float) -> None:
        """Refuse a range if the model or the sensor cannot be built just inside this end of it."""
        values = np.where(np.array(self.keys) == key, bound, self.values(self.start))
        try:
            model, sensor = self.parts(self.values(self.point(values).clip(1e-6, 1 - 1e-6)))
            operator = operator_of(model, sensor)
            if np.ndim(sensor.variance) == 0:  # A list may follow the observations' columns.
                Observer(operator)
        except InputError as error:
            raise InputError(f"between: {key} cannot be {bound:g}. {error}") from None

    def _given(self, key: str, path: list[str]) -> float:
        """The present value, or NaN if it is not set."""
        value: Any = self._tables
        for part in path:
            if isinstance(value, Mapping):
                if part not in value:
                    raise InputError(f"between: there is no {key}. {nearest(part, value)}")
                value = value[part]
            elif part.isdigit() and np.ndim(value) and int(part) < len(value):
                value = value[int(part)]
            else:
                raise InputError(f"between: {key} has no entry {part!r}. Entries count from 0.")
        if value is None:
            return np.nan
        if isinstance(value, Mapping):
            entry = next(iter(value), "NAME")
        elif np.size(value) != 1 or np.asarray(value).dtype.kind not in "fiu":
            entry = ".".join("0" * max(np.ndim(value), 1))
        else:
            return float(np.ravel(value)[0])
        raise InputError(
            f'between: {key} is not one number. Name one of its entries, as "{key}.{entry}".'
        )

    def _warped(self, values: np.ndarray) -> np.ndarray:
        """The logarithm of those whose range is wide, and the others as they are."""
        return np.where(self._is_log, np.log(np.where(self._is_log, values, 1)), values)

    def point(self, values: np.ndarray) -> np.ndarray:
        """Where these values lie in the cube."""
        return (self._warped(values) - self._origin) / self._width

    def values(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `point`."""
        warped = self._origin + self._width * points
        values = np.where(self._is_log, np.exp(np.where(self._is_log, warped, 0)), warped)
        return values.clip(self.low, self.high)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """Of each value, along its own axis of the cube."""
        return self._width * np.where(self._is_log, self.values(points), 1)

    def changes(self, values: np.ndarray) -> dict[str, dict[str, Any]]:
        """By section, the settings that have these values in them."""
        changes: dict[str, dict[str, Any]] = {"model": {}, "sensor": {}}
        for (section, name, *entry), value in zip(self._paths, values.tolist(), strict=True):
            setting = changes[section].get(name, self._tables[section][name])
            setting = _with_entry(setting, entry, value)
            if len(entry) == 2 and name.endswith("variance"):  # It must stay symmetric.
                setting = _with_entry(setting, entry[::-1], value)
            changes[section][name] = setting
        return changes

    def parts(self, values: np.ndarray) -> tuple[Model, Sensor]:
        """The model and the sensor with these values in them."""
        changes = self.changes(values)
        model = self._model
        if changes["model"]:
            model = recipe.changed(model, changes["model"])
        sensor = self._sensor
        if changes["sensor"]:
            sensor = Sensor(**dict(sensor) | changes["sensor"])
        return model, sensor


def _with_entry(setting: Any, entry: list[str], value: float) -> Any:
    """A copy of a table, list or number, with `value` at the names or indices in `entry`."""
    if isinstance(setting, Mapping):
        return {**setting, entry[0]: _with_entry(setting[entry[0]], entry[1:], value)}
    array = np.array(np.nan if setting is None else setting, float)
    array[tuple(map(int, entry))] = value
    return array.tolist()
