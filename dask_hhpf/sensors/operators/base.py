"""What every observation operator offers."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.memo import Memo
from dask_hhpf.sensors.extents import Discs, Extents
from dask_hhpf.sensors.rows import Row
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.functions import StateFunction
from dask_hhpf.system.space import Space
from dask_hhpf.system.system import System


class Selection(ABC):
    """The operator for the readings of one row."""

    present: np.ndarray  # The places in the row of those that can be used.
    outputs: np.ndarray  # For each of those, which of the observer's outputs it reads.
    key: bytes  # The same for two rows if the operator is.
    ages: np.ndarray | None = None  # If some were made before the row's time, how long before.

    @abstractmethod
    def matrix(self) -> sparse.csr_array:
        """H, shape (readings, slow variables), if the sensor has a linear part."""

    @abstractmethod
    def pick(self, values: np.ndarray) -> np.ndarray:
        """The readings' share of what the sensor's function gives, (particles, readings)."""

    @abstractmethod
    def points(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Where the readings are in the model's space, and their heights if it has any."""

    def extents(self, space: Space) -> Extents:
        """What each reading covers of that space."""
        return Discs(space, *self.points())

    def pick_variance(self, variance: np.ndarray) -> np.ndarray:
        """`pick` for a variance. Of a sum of cells, it is as if they all varied together."""
        return self.pick(variance)

    def whole_turns(self, values: np.ndarray, periods: np.ndarray) -> np.ndarray | float:
        """By how much `pick` or H errs, where it mixes angles from both sides of their seam."""
        return 0.0

    def records(self) -> dict[str, np.ndarray | int]:
        """What a run stores of the row, besides what it knows before it starts."""
        return {}


class AngleColumns(NamedTuple):
    """Columns of the state that a sensor reads as angles."""

    variables: np.ndarray
    periods: np.ndarray
    #: The observer's output that reads each, if it has a column of the row to itself.
    outputs: np.ndarray | None


class Operator(ABC):
    """Everything that a sensor can give on one model: its outputs, by their `names`.

    An observer uses some of them, which are its `columns`.
    """

    #: Whether each reading has a place of its own, and so no fixed column in the rows.
    is_scattered: ClassVar[bool]

    names: list[str]
    function: StateFunction | None = None  # h
    matrix: sparse.csr_array | None = None  # H, unless it depends on the row.
    points: np.ndarray | None = None  # Where each output lies, unless that depends on the row.
    is_state = False  # Whether the outputs are the slow variables, in order.

    def __init__(self, sensor: Sensor, system: System) -> None:
        self.sensor = sensor
        self.system = system

    @abstractmethod
    def select(self, row: Row, columns: np.ndarray, memo: Memo) -> Selection: ...

    @abstractmethod
    def variable_names(self) -> list[str] | None:
        """The model's variable or field that each output is, if they are those."""

    @abstractmethod
    def angle_columns(self, columns: np.ndarray, periods: np.ndarray) -> AngleColumns:
        """If the outputs are the model's variables: those of `columns` that have a period."""

    def behaviour(self, columns: np.ndarray) -> dict[str, object]:
        """Arrays besides H that a resumed run must find unchanged, by what a message calls them."""
        return {}

    def labels(self, columns: np.ndarray) -> dict[str, xr.Variable]:
        """Coordinates of a run that say where these outputs lie."""
        return {}

    def require_observed(self) -> None:
        observe = self.sensor.observe or ()
        known = set(self.names)
        for name in observe:
            if name not in known:
                hint = nearest(name, self.names)
                raise InputError(f"sensor.observe: there is no {name!r}. {hint}")
        if len(set(observe)) < len(observe):
            raise InputError("sensor.observe repeats a name. List each once.")

    def __getstate__(self) -> dict[str, object]:
        """Workers have no use for the settings, which hold the matrices a second time."""
        return {**vars(self), "sensor": None}
