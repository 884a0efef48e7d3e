"""What is observed and with what error: y = H x + h(x, z) + error."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field, StrictStr
from scipy import sparse

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.models.covariance import Covariance, numbers
from dask_hhpf.models.functions import StateFunction, describe_failure
from dask_hhpf.models.loading import load
from dask_hhpf.models.model import System
from dask_hhpf.models.space import coordinates
from dask_hhpf.settings import Settings


class Sensor(Settings):
    """The slow variables themselves, unless a `matrix`, a `function` or both (their sum) is given.

    `variance` is the error's: one number, one per observed name (a list or a dict), or a matrix.
    `error` may be a function `(residual, variance)` that gives each entry's log-density. With
    `increments`, a row holds ∫h dt since the row before, and `variance` is per unit time.
    """

    section: ClassVar[str] = "sensor"

    variance: Any = None
    observe: Sequence[StrictStr] | None = Field(default=None, min_length=1)
    matrix: Any = None
    function: Callable[..., Any] | str | None = None
    names: Sequence[StrictStr] | None = Field(default=None, min_length=1)
    positions: Any = None
    error: Literal["gaussian", "student-t"] | Callable[..., Any] | str = "gaussian"
    degrees_of_freedom: float = Field(default=4.0, gt=2)
    increments: bool = False


class Outputs:
    """Everything that a sensor can give on one model."""

    def __init__(self, sensor: Sensor, system: System) -> None:
        self.sensor, self.system = sensor, system
        slow = system.slow.size
        self.is_state = sensor.matrix is None and sensor.function is None
        self.matrix = sparse.eye_array(slow, format="csr") if self.is_state else None
        if sensor.matrix is not None:
            given = sensor.matrix
            if not sparse.issparse(given):
                given = np.atleast_2d(numbers(given, "sensor.matrix"))
            if given.ndim != 2 or given.shape[1] != slow:
                raise InputError(
                    f"sensor.matrix has shape {given.shape}. Give it one row per output and one "
                    f"column for each of the {slow} slow variables."
                )
            self.matrix = sparse.csr_array(given, dtype=np.float64)
        size = len(sensor.names or ()) if self.matrix is None else self.matrix.shape[0]
        self.function = None
        if (function := sensor.function) is not None:
            function = load(function, "sensor.function") if isinstance(function, str) else function
            self.function = StateFunction(
                function, "sensor.function", size or None, *system.probe()
            )
            size = self.function.size

        mirrors_state = size == slow and sensor.matrix is None
        usual = system.names if mirrors_state else [f"y{i + 1}" for i in range(size)]
        self.names = list(sensor.names or usual)
        if len({name.lower() for name in self.names}) != size or len(self.names) != size:
            raise InputError(f"sensor.names must be {size} different names, one per output.")
        for name in set(sensor.observe or ()) - set(self.names):
            raise InputError(f"sensor.observe: there is no {name!r}. {nearest(name, self.names)}")
        if sensor.observe and len(set(sensor.observe)) < len(sensor.observe):
            raise InputError("sensor.observe repeats a name. List each once.")
        self.points = self._points()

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


class Observer:
    """A sensor narrowed to the outputs `names`, which are the columns of the observations."""

    def __init__(self, outputs: Outputs, names: Sequence[str]) -> None:
        sensor = outputs.sensor
        column = {name: index for index, name in enumerate(outputs.names)}
        self.names, self.size = list(names), len(names)
        self.columns = np.array([column[name] for name in names], np.intp)
        self.matrix = None if outputs.matrix is None else outputs.matrix[self.columns]
        self.function, self.all_points = outputs.function, outputs.points
        self.points = None if outputs.points is None else outputs.points[self.columns]
        self.increments, self.degrees_of_freedom = sensor.increments, sensor.degrees_of_freedom
        self.observes_state = outputs.is_state and not sensor.increments and not sensor.names
        self.is_whole_state = outputs.is_state and self.names == outputs.names
        self.variance, self.covariance = self._errors(sensor.variance, outputs.names)
        self.error = _error(sensor.error, self.size)
        self.is_gaussian = self.error == "gaussian"
        if self.covariance is not None and not self.is_gaussian:
            raise InputError("Only Gaussian errors may be correlated. Give one variance per name.")

    def _errors(self, given: Any, every: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
        """The variances, NaN where the observations must give them, and a matrix if correlated."""
        if given is None:
            return np.full(self.size, np.nan), None
        if isinstance(given, dict):
            for name in given.keys() - set(every):
                raise InputError(f"sensor.variance: there is no {name!r}. {nearest(name, every)}")
            named = [name in given for name in self.names]
            values = numbers([given.get(name, 1) for name in self.names], "sensor.variance")
            return np.where(named, _positive(values), np.nan), None
        values = given if sparse.issparse(given) else numbers(given, "sensor.variance")
        of_all = values.ndim > 0 and values.shape[0] == len(every) != self.size
        covariance = Covariance(values, len(every) if of_all else self.size, "sensor.variance")
        keep = self.columns if of_all else np.arange(self.size)
        variance = _positive(covariance.matrix.diagonal()[keep])
        if not covariance.bandwidth:
            return variance, None
        matrix = covariance.matrix[keep][:, keep].toarray()
        if np.linalg.eigvalsh(matrix / np.sqrt(np.outer(variance, variance)))[0] < 1e-10:
            raise InputError("sensor.variance is singular. Drop the redundant observations.")
        return variance, matrix


def _positive(variance: np.ndarray) -> np.ndarray:
    if (variance <= 0).any():
        raise InputError("sensor.variance must be above zero. For an exact sensor, make it small.")
    return variance


def _error(error: Any, size: int) -> Any:
    if error in ("gaussian", "student-t"):
        return error
    if isinstance(error, str):
        if ":" not in error:
            hint = nearest(error, ["gaussian", "student-t", "file.py:function"])
            raise InputError(f"sensor.error = {error!r} is not known. {hint}")
        error = load(error, "sensor.error")
    try:
        shape = np.shape(error(np.zeros((3, size)), np.ones((3, size))))
    except Exception as failure:
        raise InputError(
            f"sensor.error(residual, variance) failed: {describe_failure(failure)}"
        ) from failure
    if shape != (3, size):
        raise InputError("sensor.error must return one log-density per entry, without summing.")
    return error
