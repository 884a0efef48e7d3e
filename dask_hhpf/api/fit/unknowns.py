"""The numbers of a model and a sensor that a fit varies, and their place in a unit cube."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.run.setup import operator_of
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system import recipe
from dask_hhpf.system.model import Model

_LOGARITHMIC_FROM = 10.0  # The ratio of the bounds.


class Unknowns:
    """A key is "section.setting", followed by names or indices for one entry of a table or list."""

    def __init__(
        self, model: Model, sensor: Sensor, ranges: Mapping[str, tuple[float, float]]
    ) -> None:
        self._model, self._sensor, self.keys = model, sensor, list(ranges)
        self.low, self.high = np.transpose(list(ranges.values()))
        self._is_log = (self.low > 0) & (self.high >= _LOGARITHMIC_FROM * self.low)
        self._ends = self._warped(self.low), self._warped(self.high)
        self._tables = {"model": recipe.settings_of(model), "sensor": dict(sensor)}
        self._paths = [key.replace("model.parameters.", "model.").split(".") for key in self.keys]
        given = np.array(
            [self._given(key, path) for key, path in zip(self.keys, self._paths, strict=True)]
        )
        is_inside = (self.low <= given) & (given <= self.high)
        self.start = np.where(is_inside, self.point(np.where(is_inside, given, self.low)), 0.5)
        for key, bound in zip(self.keys * 2, [*self.low, *self.high], strict=True):
            values = np.where(np.array(self.keys) == key, bound, self.values(self.start))
            try:
                own, its = self.parts(self.values(self.point(values).clip(1e-6, 1 - 1e-6)))
                outputs = operator_of(own, its)
                if np.ndim(its.variance) == 0:  # A list may follow the observations' columns.
                    Observer(outputs, its.observe or outputs.names)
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
        if (
            isinstance(value, Mapping)
            or np.size(value) != 1
            or np.asarray(value).dtype.kind not in "fiu"
        ):
            entry = (
                next(iter(value), "NAME")
                if isinstance(value, Mapping)
                else ".".join("0" * max(np.ndim(value), 1))
            )
            raise InputError(
                f'between: {key} is not one number. Name one of its entries, as "{key}.{entry}".'
            )
        return float(np.ravel(value)[0])

    def _warped(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._is_log, np.log(np.where(self._is_log, values, 1)), values)

    def point(self, values: np.ndarray) -> np.ndarray:
        return (self._warped(values) - self._ends[0]) / (self._ends[1] - self._ends[0])

    def values(self, points: np.ndarray) -> np.ndarray:
        warped = self._ends[0] + (self._ends[1] - self._ends[0]) * points
        return np.where(self._is_log, np.exp(warped * self._is_log), warped).clip(
            self.low, self.high
        )

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """Of each value, along its own axis of the cube."""
        return (self._ends[1] - self._ends[0]) * np.where(self._is_log, self.values(points), 1)

    def changes(self, values: np.ndarray) -> dict[str, dict[str, Any]]:
        """By section, the settings that have these values in them."""
        changes: dict[str, dict[str, Any]] = {"model": {}, "sensor": {}}
        for (section, name, *entry), value in zip(self._paths, values.tolist(), strict=True):
            own = _with(changes[section].get(name, self._tables[section][name]), entry, value)
            is_symmetric = len(entry) == 2 and name.endswith("variance")
            changes[section][name] = _with(own, entry[::-1], value) if is_symmetric else own
        return changes

    def parts(self, values: np.ndarray) -> tuple[Model, Sensor]:
        model, sensor = self.changes(values).values()
        return (
            recipe.changed(self._model, model) if model else self._model,
            Sensor(**dict(self._sensor) | sensor) if sensor else self._sensor,
        )


def _with(setting: Any, entry: list[str], value: float) -> Any:
    if isinstance(setting, Mapping):
        return {**setting, entry[0]: _with(setting[entry[0]], entry[1:], value)}
    array, at = np.array(np.nan if setting is None else setting, float), tuple(map(int, entry))
    array[at] = value
    return array.tolist()
