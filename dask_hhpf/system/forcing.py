"""What a model's functions can ask for by name: its parameters, its inputs, and the time."""

import copy
import keyword
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.observations import FileFormat, read_everything, read_input
from dask_hhpf.system.clock import Clock
from dask_hhpf.system.covariance import numbers
from dask_hhpf.system.inputs import Input

WHOLE_STEP = ((0.0, 1.0),)
# In proportion to their weights in RK4, so that what a drift adds up of an input is exact.
RK4_PARTS = ((0.0, 1 / 6), (1 / 6, 5 / 6), (5 / 6, 1.0))
RESERVED = ("t", "dt", "random")


class Forcing:
    """The `parameters`, the `inputs` that some function has asked for, and `t` at the `origin`."""

    def __init__(
        self,
        parameters: Mapping[str, object],
        source: object,
        interpolation: str | Mapping[str, str],
        file_format: Mapping[str, Any] | FileFormat | None,
        clock: Clock,
    ) -> None:
        self.parameters: dict[str, float | np.ndarray] = {}
        for name, value in parameters.items():
            if not name.isidentifier() or keyword.iskeyword(name) or name in RESERVED:
                raise InputError(
                    f"model.parameters: {name!r} cannot name an argument. Use a Python name other "
                    "than t, dt and random."
                )
            array = numbers(value, f"model.{name}")
            array.flags.writeable = False
            self.parameters[name] = array if array.ndim else float(array)
        self.inputs: dict[str, Input] = {}  # Those that some function has asked for, in order.
        self._groups: list[tuple[np.ndarray, Input]] = []
        self.origin = clock.t_at_start
        self._source = pd.DataFrame(source) if isinstance(source, dict) else source
        self._format = (
            FileFormat(**file_format) if isinstance(file_format, Mapping) else file_format
        )
        self._interpolation = interpolation
        self._clock = clock

    def has_input(self, name: str, is_needed: bool, asker: str) -> bool:
        """Read the input if there is one of that name."""
        if name in self.inputs:
            return True
        reason = nearest(name, [*RESERVED, *self.parameters, *self.inputs])
        if self._source is not None:
            try:
                self.inputs[name] = self._read(name)
                self._groups = self._grouped()
                return True
            except InputError as error:
                if "no variable of the model is here" not in str(error):
                    message = str(error).replace("observations.", "model.input_format.")
                    raise InputError(f"model.inputs: {message}") from None
                reason = f"In model.inputs: {str(error).partition(' Use the')[0]}"
        if is_needed:
            raise InputError(
                f"{asker} takes {name!r}, which is in neither model.parameters nor model.inputs. "
                f"{reason}"
            )
        return False

    def _read(self, name: str) -> Input:
        series = read_input(self._source, name, self._format or FileFormat())
        is_given = series.notnull().values
        if not is_given.any():
            raise InputError(f"{name!r} has no values. Give it some.")
        times = self._clock.since_epoch(series["time"].values, may_precede=True)
        kind = self._interpolation
        kind = kind if isinstance(kind, str) else kind.get(name, "linear")
        times = self._clock.t_at_epoch + times
        return Input(times[is_given], series.values[is_given], kind, times[~is_given])

    def with_every_input(self, taken: Collection[str]) -> "Forcing":
        """A copy that has every series in the source, but for those whose names are `taken`."""
        whole = copy.copy(self)
        whole._source = self._source  # A copy, like one that is sent to a worker, has none.
        whole.inputs = dict(self.inputs)
        if self._source is None:
            return whole
        table, _ = read_everything(self._source, self._format or FileFormat())
        has_values = table["observation"].notnull().any("time")
        for name in table["observed"].values[has_values.values].tolist():
            if name.isidentifier() and name not in taken and name not in self.parameters:
                whole.has_input(name, False, "model.program")
        return whole

    def require_covered(self, since: float, until: float) -> None:
        """Refuse to make up an input before its first value or, unless held, after its last."""
        if not isinstance(self._interpolation, str):
            for name in sorted(self._interpolation):
                if not self.has_input(name, False, ""):
                    raise InputError(f"model.interpolation: {name!r} is not in model.inputs.")
        slack = 1e-9 * max(until - since, abs(since))
        for name, series in self.inputs.items():
            times = series.times
            begins_late = series.first_time > since + slack
            if begins_late or (times[-1] < until - slack and not series.is_held):
                is_linear = series.interpolation == "linear"
                hold = (
                    ', or set model.interpolation = "hold"' if is_linear and not begins_late else ""
                )
                raise InputError(
                    f"model.inputs gives {name!r} from t = {times[0]:g} to {times[-1]:g}, but the "
                    f"run goes from {since:g} to {until:g}. Extend the inputs{hold}."
                )

    def clock(
        self, times: np.ndarray, step: np.ndarray | float, slack: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """`t`, `dt` and each input, along a new last axis."""
        table = np.empty((*times.shape, 2 + len(self.inputs)))
        table[..., 0] = times
        table[..., 1] = step
        for columns, series in self._groups:
            table[..., columns] = series.at(times, slack)
        return table

    def clock_of_readings(self, times: np.ndarray, span: np.ndarray | float) -> np.ndarray:
        """`clock`, for a sensor. At an input's own time, that gets the value which is so dated."""
        slack = 1e-6 * span
        table = self.clock(times, span, slack)
        for columns, series in self._groups:
            if series.interpolation == "before":
                table[..., columns] = series.at(times, -slack)
        return table

    def with_means(self, table: np.ndarray, parts: Sequence[tuple[float, float]]) -> np.ndarray:
        """`table` is `clock` at some moments of some steps, the first moment at their start.

        An input that changes within a step would be missed by those, or be felt for too long. So
        each moment then gets the input's mean over one of the step's `parts`, given as shares.
        """
        starts = table[:, 0, 0]
        steps = table[:, 0, 1]
        for columns, series in self._groups:
            for index in np.flatnonzero(series.changes_within(starts, steps)):
                step = steps[index]
                for moment, (early, late) in enumerate(parts):
                    span = starts[index] + early * step, starts[index] + late * step
                    table[index, moment, columns] = series.mean(*span)
        return table

    def _grouped(self) -> list[tuple[np.ndarray, Input]]:
        """Inputs that share their times as one, with their columns in the clock."""
        inputs = list(self.inputs.values())
        alike = defaultdict(list)
        for index, series in enumerate(inputs):
            alike[series.times.tobytes(), series.interpolation].append(index)
        groups = []
        for indices in alike.values():
            values = np.column_stack([inputs[index].values for index in indices])
            groups.append((2 + np.array(indices), inputs[indices[0]]._replace(values=values)))
        return groups

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_source": None}
