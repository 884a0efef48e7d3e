"""What is observed and with what error: y = H x + h(x, z) + error."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, PositiveFloat, StrictStr
from scipy import sparse

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.sensors.interpolation import Interpolator
from dask_hhpf.sensors.laws.densities import COUNTS, LAWS
from dask_hhpf.sensors.laws.user_function import OwnLaw
from dask_hhpf.settings import Settings
from dask_hhpf.system.covariance import Covariance, numbers, vector
from dask_hhpf.system.forcing import Forcing
from dask_hhpf.system.functions import Role, StateFunction
from dask_hhpf.system.loading import load
from dask_hhpf.system.space import coordinates
from dask_hhpf.system.system import System


class Sensor(Settings):
    """The slow variables themselves, unless a `matrix`, a `function` or both (their sum) is given.

    `variance` is the error's: one number, one per observed name (a list or a dict), or a matrix.
    `error` may be a function `(residual, variance)` that gives each entry's log-density. With
    `increments`, a row holds ∫h dt since the row before, and `variance` is per unit time. A
    `likelihood`, `(y, predicted)`, gives the log-densities of any other law.
    """

    section: ClassVar[str] = "sensor"

    variance: Any = None
    observe: Sequence[StrictStr] | None = Field(default=None, min_length=1)
    matrix: Any = None
    function: Callable[..., Any] | str | None = None
    names: Sequence[StrictStr] | None = Field(default=None, min_length=1)
    positions: Any = None
    error: Callable[..., Any] | str = "gaussian"
    likelihood: Callable[..., Any] | str | None = None
    degrees_of_freedom: float = Field(default=4.0, gt=2)
    dispersion: PositiveFloat | None = None
    increments: bool = False
    period: Any = None
    reject_beyond: PositiveFloat | None = None
    window: PositiveFloat | None = None  # With fields: the model time that one row gathers.

    @property
    def is_additive(self) -> bool:
        """Whether a reading is the sensor's value plus an error."""
        return self.likelihood is None and self.error not in ("lognormal", *COUNTS)

    @property
    def has_linear_part(self) -> bool:
        return self.function is None or self.matrix is not None


class Outputs:
    """Everything that a sensor can give on one model."""

    interpolators: dict[str, Interpolator] | None = None  # By name, if the outputs are fields.

    def __init__(self, sensor: Sensor, system: System) -> None:
        self.sensor, self.system = sensor, system
        if sensor.window:
            raise InputError("sensor.window gathers readings of fields. Remove it, or use fields.")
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
                function,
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

    def require_observed(self) -> None:
        sensor = self.sensor
        for name in set(sensor.observe or ()) - set(self.names):
            raise InputError(f"sensor.observe: there is no {name!r}. {nearest(name, self.names)}")
        if sensor.observe and len(set(sensor.observe)) < len(sensor.observe):
            raise InputError("sensor.observe repeats a name. List each once.")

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

    needs_fast_state = False  # Whether the law would be wrong for the fast scale's average.

    def __init__(self, outputs: Outputs, names: Sequence[str]) -> None:
        sensor = self.sensor = outputs.sensor
        column = {name: index for index, name in enumerate(outputs.names)}
        self.names, self.size = list(names), len(names)
        self.columns = np.array([column[name] for name in names], np.intp)
        self.matrix = None if outputs.matrix is None else outputs.matrix[self.columns]
        self.interpolators, self.is_linear = outputs.interpolators, sensor.has_linear_part
        self.width, self.window = self.size, sensor.window  # The most readings in a row.
        self.function, self.all_points = outputs.function, outputs.points
        self.points = None if outputs.points is None else outputs.points[self.columns]
        self.increments, self.reject_beyond = sensor.increments, sensor.reject_beyond
        self.is_additive, self.periods = sensor.is_additive, self._periods(sensor.period, outputs)
        self.reads_variables = outputs.is_state and not sensor.increments
        self.observes_state = self.reads_variables and not sensor.names
        self.is_whole_state = outputs.is_state and self.names == outputs.names
        self.variance, self.covariance = self._errors(sensor.variance, outputs.names)
        self.error, self.likelihood = _laws(sensor, outputs.system.forcing, self.size)
        self.own_law: Any = self.likelihood or (self.error if callable(self.error) else None)
        self.is_count = self.error in COUNTS
        # Lognormal readings are worked on as their logarithms.
        self.is_gaussian = self.error in ("gaussian", "lognormal") and not self.likelihood
        self.shape = sensor.dispersion or 1.0 if self.is_count else sensor.degrees_of_freedom
        self.needs_variance = not (self.is_count or self.likelihood)
        if self.covariance is not None and self.interpolators:
            raise InputError(
                "Readings of fields have independent errors. Give one variance per name."
            )
        if self.covariance is not None and not self.is_gaussian:
            raise InputError("Only Gaussian errors may be correlated. Give one variance per name.")
        if self.function and self.function.reads_fast and not self.is_additive:
            self.needs_fast_state = True
        if self.likelihood and self.reject_beyond and np.isnan(self.variance).any():
            raise InputError(
                "sensor.reject_beyond counts standard deviations, which sensor.likelihood does "
                "not tell. Give sensor.variance as well."
            )
        if self.periods is not None and not self.is_additive and not self.likelihood:
            raise InputError(f"A {self.error} reading cannot be an angle. Remove sensor.period.")

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "sensor": None}

    def _periods(self, given: Any, outputs: Outputs) -> np.ndarray | None:
        """Of each column; 0 for one that does not wrap."""
        if given is None:
            return None
        if isinstance(given, dict):
            for name in given.keys() - set(outputs.names):
                raise InputError(
                    f"sensor.period: there is no {name!r}. {nearest(name, outputs.names)}"
                )
            periods = numbers([given.get(name, 0) for name in self.names], "sensor.period")
        else:
            listed = list(outputs.sensor.observe or outputs.names)
            periods = vector(given, len(listed), "sensor.period")[
                [listed.index(n) for n in self.names]
            ]
        if (periods < 0).any():
            raise InputError("sensor.period is negative. Give a whole turn, or 0 for no angle.")
        return periods if periods.any() else None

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


def _laws(sensor: Sensor, forcing: Forcing, size: int) -> tuple[Any, OwnLaw | None]:
    """The error's name or function, and the likelihood that stands in its place."""
    error = sensor.error
    if isinstance(error, str) and error not in LAWS and ":" not in error:
        hint = nearest(error, [*LAWS, "file.py:function"])
        raise InputError(f"sensor.error = {error!r} is not known. {hint}")
    if sensor.likelihood is not None:
        if error != "gaussian":
            raise InputError("Give sensor.likelihood or sensor.error, not both.")
        return error, OwnLaw(sensor.likelihood, "sensor.likelihood", forcing, size)
    if error in COUNTS and sensor.variance is not None:
        raise InputError(
            f"The variance of a {error} count follows from its mean. Remove sensor.variance."
        )
    if (error == "negative-binomial") != (sensor.dispersion is not None):
        raise InputError(
            'sensor.error = "negative-binomial" goes with sensor.dispersion, the k in its variance '
            "mean + mean² / k. Give both or neither."
        )
    return error if error in LAWS else OwnLaw(error, "sensor.error", forcing, size), None
