"""What a model's functions can ask for by name: its parameters, its inputs, and the time."""

import copy
import keyword
import logging
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.observations import FileFormat
from dask_hhpf.observations.frames import Frames
from dask_hhpf.observations.input_source import Absent, InputSource
from dask_hhpf.system.array_input import ArrayInput, Span
from dask_hhpf.system.clock import Clock
from dask_hhpf.system.covariance import numbers
from dask_hhpf.system.fields import Field
from dask_hhpf.system.frame_cache import FrameCache
from dask_hhpf.system.inputs import Input

WHOLE_STEP = ((0.0, 1.0),)
# In proportion to their weights in RK4, so that what a drift adds up of an input is exact.
RK4_PARTS = ((0.0, 1 / 6), (1 / 6, 5 / 6), (5 / 6, 1.0))
RESERVED = ("t", "dt", "random")
_ARRAY_COLUMNS = 1 + len(Span._fields)


class Forcing:
    """The `parameters`, the inputs that some function has asked for, and `t` at the `origin`.

    `inputs` are series, and `arrays` are fields or have members. A row of the `clock` has `t`, `dt`
    and each of them at its place in `columns`: a series' value; or room for one member's value,
    and then the `Span` of time that the array is to be read for.
    """

    def __init__(
        self,
        parameters: Mapping[str, object],
        source: object,
        interpolation: str | Mapping[str, str],
        file_format: Mapping[str, Any] | FileFormat | None,
        clock: Clock,
        fields: Sequence[Field] = (),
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
        self.arrays: dict[str, ArrayInput] = {}
        self.columns: dict[str, int] = {}
        self._width = 2
        self._groups: list[tuple[np.ndarray, Input]] = []
        self.origin = clock.t_at_start
        if isinstance(file_format, Mapping):
            file_format = FileFormat(**file_format)
        self._source = None if source is None else InputSource(source, file_format or FileFormat())
        self._interpolation = interpolation
        self._clock = clock
        self._grids = fields

    @property
    def timings(self) -> dict[str, Input]:
        """Every input's times, and how it is interpolated."""
        return self.inputs | {name: array.timing for name, array in self.arrays.items()}

    @property
    def of_members(self) -> list[ArrayInput]:
        return [array for array in self.arrays.values() if array.members]

    @property
    def members(self) -> int:
        """How many the inputs have, or 0."""
        return next((array.members for array in self.of_members), 0)

    def has_input(self, name: str, is_needed: bool, asker: str) -> bool:
        """Read the input if there is one of that name."""
        if name in self.inputs or name in self.arrays:
            return True
        reason = nearest(name, [*RESERVED, *self.parameters, *self.timings])
        if self._source is not None:
            try:
                self._add(name, self._source.read(name))
                return True
            except Absent as absent:
                reason = f"In model.inputs: {absent}"
            except InputError as error:
                message = str(error).replace("observations.", "model.input_format.")
                raise InputError(f"model.inputs: {message}") from None
        if is_needed:
            raise InputError(
                f"{asker} takes {name!r}, which is in neither model.parameters nor model.inputs. "
                f"{reason}"
            )
        return False

    def column(self, name: str, width: int = 1) -> int:
        """Its first in the clock, which grows if need be."""
        if name not in self.columns:
            self.columns[name] = self._width
            self._width += width
        return self.columns[name]

    def _add(self, name: str, found: xr.DataArray | Frames) -> None:
        if isinstance(found, Frames):
            self.arrays[name] = self._array(name, found)
            self.column(name, _ARRAY_COLUMNS)
            return
        if not found.notnull().any():
            raise InputError(f"{name!r} has no values. Give it some.")
        self.inputs[name] = self._series(name, found["time"].values, found.values)
        self.column(name)
        self._groups = self._grouped()

    def _series(self, name: str, times: np.ndarray, values: np.ndarray) -> Input:
        is_given = ~np.isnan(values)
        kind = self._interpolation
        kind = kind if isinstance(kind, str) else kind.get(name, "linear")
        times = self._clock.t_at_epoch + self._clock.since_epoch(times, may_precede=True)
        return Input(times[is_given], values[is_given], kind, times[~is_given])

    def _array(self, name: str, source: Frames) -> ArrayInput:
        timing = self._series(name, source.times, source.positions)
        stepwise = timing if timing.is_held else timing._replace(interpolation="before")
        at_origin = int(stepwise.at(np.array(self.origin), 0.0))
        frames = FrameCache(name, source, self._grids, at_origin)
        for other in (array.frames for array in self.of_members if frames.members):
            are_labelled = frames.labels is not None and other.labels is not None
            if other.members != frames.members or (are_labelled and other.labels != frames.labels):
                raise InputError(
                    f"the {frames.members} members of {name!r} are not the {other.members} of "
                    f"{other.name!r}. Give both the same, in the same order."
                )
        return ArrayInput(timing, frames)

    def with_every_input(self, taken: Collection[str], in_state: Collection[str]) -> "Forcing":
        """A copy that has every input in the source, but for those whose names are `taken`.

        `in_state` are the other variables of a program's file.
        """
        whole = copy.copy(self)
        whole._source = self._source  # A copy, like one that is sent to a worker, has none.
        whole.inputs = dict(self.inputs)
        whole.arrays = dict(self.arrays)
        whole.columns = dict(self.columns)
        for name in self._source.names() if self._source else ():
            if name.isidentifier() and name not in taken and name not in self.parameters:
                whole._add_for_program(name, in_state)
        return whole

    def _add_for_program(self, name: str, in_state: Collection[str]) -> None:
        """It may have no use for an array, so one that cannot be given to it is no error."""
        assert self._source is not None
        if name in self.arrays or not self._source.is_array(name):
            self.has_input(name, False, "model.program")
            return
        try:
            if name in in_state:
                raise InputError(f"The state has a {name!r} too. Use model.input_format.rename.")
            self.has_input(name, False, "model.program")
        except InputError as error:
            logging.getLogger("dask_hhpf").warning(
                "model.program is not given the input %r. %s If it has no use for that, list it "
                "in model.input_format.ignore.",
                name,
                error,
            )

    def require_covered(self, since: float, until: float) -> None:
        """Refuse to make up an input before its first value or, unless held, after its last."""
        if not isinstance(self._interpolation, str):
            for name in sorted(self._interpolation):
                if not self.has_input(name, False, ""):
                    raise InputError(f"model.interpolation: {name!r} is not in model.inputs.")
        slack = 1e-9 * max(until - since, abs(since))
        for name, series in self.timings.items():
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
        table = np.zeros((*times.shape, self._width))
        table[..., 0] = times
        table[..., 1] = step
        for columns, series in self._groups:
            table[..., columns] = series.at(times, slack)
        for name in self.arrays:
            column = self.columns[name]
            table[..., column + 1] = times
            table[..., column + 2] = times
            table[..., column + 3] = slack
        return table

    def series_at(self, times: np.ndarray) -> np.ndarray:
        """Each of the `inputs`, along a new last axis."""
        return self.clock(times, 0.0)[..., [self.columns[name] for name in self.inputs]]

    def clock_of_readings(self, times: np.ndarray, span: np.ndarray | float) -> np.ndarray:
        """`clock`, for a sensor. At an input's own time, that gets the value which is so dated."""
        slack = 1e-6 * span
        table = self.clock(times, span, slack)
        for columns, series in self._groups:
            if series.interpolation == "before":
                table[..., columns] = series.at(times, -slack)
        for name, array in self.arrays.items():
            if array.timing.interpolation == "before":
                table[..., self.columns[name] + 3] = -slack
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
        for name, array in self.arrays.items():
            changes = array.timing.changes_within(starts, steps)
            spans = starts[changes, None, None] + steps[changes, None, None] * np.array(parts)
            column = self.columns[name]
            table[changes, : len(parts), column + 1 : column + 3] = spans
        return table

    def _grouped(self) -> list[tuple[np.ndarray, Input]]:
        """Inputs that share their times as one, with their columns in the clock."""
        alike = defaultdict(list)
        for name, series in self.inputs.items():
            alike[series.times.tobytes(), series.interpolation].append(name)
        groups = []
        for names in alike.values():
            values = np.column_stack([self.inputs[name].values for name in names])
            columns = np.array([self.columns[name] for name in names])
            groups.append((columns, self.inputs[names[0]]._replace(values=values)))
        return groups

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_source": None}


def span_in(now: np.ndarray, column: int) -> Span:
    """That of the array at this column, in a row of the clock."""
    return Span(*now[column + 1 : column + _ARRAY_COLUMNS].tolist())
