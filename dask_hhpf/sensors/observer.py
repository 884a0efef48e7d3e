"""A sensor bound to a model and narrowed to the outputs that are observed: operator and law."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
from scipy import sparse

from dask_hhpf.capabilities import Demand
from dask_hhpf.errors import InputError, nearest
from dask_hhpf.sensors.compiled_law import MOST_OBSERVED, CompiledLaw
from dask_hhpf.sensors.laws.base import Draw
from dask_hhpf.sensors.operators.base import AngleColumns, Operator
from dask_hhpf.sensors.operators.fields import FieldOperator
from dask_hhpf.sensors.operators.named import NamedOperator
from dask_hhpf.sensors.operators.weighted import WeightedOperator
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.sensors.spans import NO_SPANS, OwnSpans, require_averageable, usual_spans
from dask_hhpf.system.covariance import Covariance, numbers, vector
from dask_hhpf.system.system import System


def operator_for(sensor: Sensor, system: System) -> Operator:
    if not system.layout.is_gridded:
        return NamedOperator(sensor, system)
    kind = FieldOperator if sensor.matrix is None else WeightedOperator
    return kind(sensor, system)


class Observer:
    """The `names` are the columns of the observations; by default, all that the sensor lists.

    `variance` has each one's, or NaN where the observations must give it. `covariance` is the
    errors' matrix if they are correlated, and else None. `spans` are those of readings that have
    none of their own.
    """

    def __init__(
        self, operator: Operator, names: Sequence[str] | None = None, own_spans: OwnSpans = NO_SPANS
    ) -> None:
        sensor = operator.sensor
        self.operator = operator
        self.names = list(sensor.observe or operator.names) if names is None else list(names)
        self.size = len(self.names)
        self.width = self.size  # The most readings in a row.
        column_of = {name: column for column, name in enumerate(operator.names)}
        self.columns = np.array([column_of[name] for name in self.names], np.intp)

        self.function = operator.function
        self.has_linear_part = sensor.has_linear_part_on(operator.system.layout)
        self.is_whole_state = operator.is_state and self.names == operator.names
        self.window = sensor.window
        self.increments = sensor.increments
        self.reject_beyond = sensor.reject_beyond

        self.periods = self._periods(sensor.period)
        self.variance, self.covariance = self._errors(sensor.variance)
        self.law = sensor.law(operator.system.forcing, self.size)
        self._set_spans(own_spans)
        is_instant = not (sensor.increments or self.longest_spans.any())
        self.observes_state = operator.is_state and is_instant and not sensor.names
        self._require_consistent()
        self.compiled_law = self._compiled_law()

    def _set_spans(self, own: OwnSpans) -> None:
        self.own_spans = own
        self.spans = usual_spans(self.operator, self.names)
        self.longest_spans = self.spans.copy()
        self.shortest_spans = np.where(self.spans > 0, self.spans, np.inf)
        for output, name in enumerate(self.names if own else []):
            shortest, longest = own.get(name, (np.inf, 0.0))
            self.shortest_spans[output] = min(self.shortest_spans[output], shortest)
            self.longest_spans[output] = max(self.longest_spans[output], longest)
        averaged = [self.names[output] for output in np.flatnonzero(self.longest_spans)]
        angles = [] if self.periods is None else list(compress(self.names, self.periods))
        require_averageable(self.operator, averaged, angles)

    def _compiled_law(self) -> CompiledLaw | None:
        """A user's law if it is marked so, and a built-in one if all else in a row is compiled."""
        system = self.operator.system
        terms = self.law.traceable()
        if terms is None or system.layout.is_gridded or self.periods is not None or not self.size:
            return None
        functions = [*system.functions(), *filter(None, [self.function])]
        is_worthwhile = not system.program and all(function.is_compiled for function in functions)
        if not (terms.is_asked_for or (is_worthwhile and self.size <= MOST_OBSERVED)):
            return None
        return CompiledLaw(self.law, terms, self.size, system.forcing)

    @property
    def points(self) -> np.ndarray | None:
        """Where each output lies, unless that is unknown, or they are of fields."""
        return None if self.operator.points is None else self.operator.points[self.columns]

    @property
    def is_placed(self) -> bool:
        """Whether every reading has a place in the model's space."""
        if self.operator.system.space is None:
            return False
        return self.operator.system.layout.is_gridded or self.operator.points is not None

    @property
    def has_stand_in(self) -> bool:
        """Whether the Gaussian that stands in for the law has a variance, for every reading."""
        law = self.law
        return law.needs_variance or law.implies_variance or not np.isnan(self.variance).any()

    @property
    def needs_fast_state(self) -> bool:
        """Whether the law would be wrong for the fast scale's average."""
        return bool(self.function and self.function.reads_fast and not self.law.is_additive)

    def demands(self) -> set[Demand]:
        """What it asks of a filter."""
        is_asked = {
            Demand.NON_ADDITIVE_ERROR: not self.law.is_additive,
            Demand.NONLINEAR_SENSOR: not self.has_linear_part,
            Demand.SENSOR_FUNCTION: self.function is not None,
            Demand.NON_GAUSSIAN_ERROR: not self.law.is_gaussian,
            Demand.LIKELIHOOD_ALONE: not self.has_stand_in,
            Demand.CORRELATED_ERRORS: self.covariance is not None,
            Demand.INCREMENTS: self.increments,
            Demand.WINDOW: self.window is not None,
            Demand.SPAN: bool(self.longest_spans.any()),
            Demand.NO_POSITIONS: not self.is_placed,
        }
        return {demand for demand in is_asked if is_asked[demand]}

    def variable_periods(self) -> dict[str, float]:
        """Of the model's variables or fields that are read as angles."""
        if self.periods is None or self.increments:
            return {}
        if (variables := self.operator.variable_names()) is None:
            return {}
        pairs = zip(self.columns, self.periods.tolist(), strict=True)
        return {variables[column]: period for column, period in pairs if period}

    def angle_columns(self) -> AngleColumns | None:
        if self.periods is None or not self.variable_periods():
            return None
        return self.operator.angle_columns(self.columns, self.periods)

    def drawn(self, request: Draw) -> np.ndarray:
        """Readings in their own units, with any correlations between their errors."""
        if self.covariance is None:
            return self.law.reading_scale(self.law.draw(request))
        normal = request.generator.standard_normal(request.exact.shape)
        errors = normal @ np.linalg.cholesky(self.covariance).T
        return self.law.reading_scale(request.exact + errors * request.span**0.5)

    def _require_consistent(self) -> None:
        if self.covariance is not None and self.operator.is_scattered:
            raise InputError(
                "Readings of fields have independent errors. Give one variance per name."
            )
        if self.covariance is not None and not self.law.is_gaussian:
            raise InputError("Only Gaussian errors may be correlated. Give one variance per name.")
        if self.reject_beyond and not self.has_stand_in:
            raise InputError(
                "sensor.reject_beyond counts standard deviations, which sensor.likelihood does "
                "not tell. Give sensor.variance as well."
            )
        if self.periods is not None and not self.law.may_be_angle:
            raise InputError(f"A {self.law.name} reading cannot be an angle. Remove sensor.period.")

    def _require_outputs(self, table: Mapping[str, object], setting: str) -> None:
        known = set(self.operator.names)
        for name in table:
            if name not in known:
                hint = nearest(name, self.operator.names)
                raise InputError(f"{setting}: there is no {name!r}. {hint}")

    def _periods(self, given: object) -> np.ndarray | None:
        """Of each column; 0 for one that does not wrap."""
        if given is None:
            return None
        if isinstance(given, dict):
            self._require_outputs(given, "sensor.period")
            periods = numbers([given.get(name, 0) for name in self.names], "sensor.period")
        else:
            listed = self.operator.sensor.observe or self.operator.names
            by_name = dict(zip(listed, vector(given, len(listed), "sensor.period"), strict=True))
            periods = np.array([by_name[name] for name in self.names])
        if (periods < 0).any():
            raise InputError("sensor.period is negative. Give a whole turn, or 0 for no angle.")
        return periods if periods.any() else None

    def _errors(self, given: object) -> tuple[np.ndarray, np.ndarray | None]:
        if given is None:
            return np.full(self.size, np.nan), None
        if isinstance(given, dict):
            self._require_outputs(given, "sensor.variance")
            is_named = [name in given for name in self.names]
            variance = numbers([given.get(name, 1) for name in self.names], "sensor.variance")
            return np.where(is_named, _positive(variance), np.nan), None
        values: np.ndarray | sparse.sparray = (
            given if sparse.issparse(given) else numbers(given, "sensor.variance")
        )
        outputs = len(self.operator.names)
        is_of_all = values.ndim > 0 and values.shape[0] == outputs != self.size
        covariance = Covariance(values, outputs if is_of_all else self.size, "sensor.variance")
        kept = self.columns if is_of_all else np.arange(self.size)
        variance = _positive(covariance.matrix.diagonal()[kept])
        if not covariance.bandwidth:
            return variance, None
        matrix = covariance.matrix[kept][:, kept].toarray()
        if np.linalg.eigvalsh(matrix / np.sqrt(np.outer(variance, variance)))[0] < 1e-10:
            raise InputError("sensor.variance is singular. Drop the redundant observations.")
        return variance, matrix


def _positive(variance: np.ndarray) -> np.ndarray:
    if (variance <= 0).any():
        raise InputError("sensor.variance must be above zero. For an exact sensor, make it small.")
    return variance
