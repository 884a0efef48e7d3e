"""What every error law offers. A new law is one subclass, given as `Sensor(error=MyLaw())`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dask_hhpf.sensors.rows import Predicted, Row, wrapped
from dask_hhpf.system.entries import Constants

OfTwoArrays = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Observed(NamedTuple):
    """The readings of a `row` that are `present`, on the law's working scale."""

    values: np.ndarray
    variance: np.ndarray
    periods: np.ndarray | None  # 0 for a reading that is no angle.
    censored: np.ndarray | None  # As in the row; None if every reading is exact.
    present: np.ndarray  # Their places in the row.
    row: Row


class Draw(NamedTuple):
    """What simulated readings, (rows, outputs), are drawn from."""

    exact: np.ndarray  # The sensor's values, on the working scale.
    variance: np.ndarray  # Of each output's error; with increments, per unit time.
    span: float  # What that is multiplied by: the time that an increment covers, or else 1.
    times: np.ndarray  # The model's `t` at each row.
    interval: float
    generator: np.random.Generator
    periods: np.ndarray | None = None  # Of each output; 0 if it is no angle.
    repeats: int = 1  # For each row, if the law `is_slow_to_draw`.


class LawTerms(NamedTuple):
    """The function that a law's `terms` calls, and its name for messages."""

    name: str
    function: Callable[..., Any]
    is_asked_for: bool = False  # Whether the user has marked it to be compiled.


class ErrorLaw(ABC):
    """p(y | predicted) for readings whose errors are independent.

    A law may work on a scale of its own, as the lognormal does on logarithms. The defaults suit an
    error that is added to the sensor's value, and that its variance describes well enough for a
    Kalman step.
    """

    name: ClassVar[str] = "own"
    #: Whether a reading is the sensor's value plus an error.
    is_additive: ClassVar[bool] = True
    #: Whether it is Gaussian on its working scale.
    is_gaussian: ClassVar[bool] = False
    #: Whether each reading must be given a variance, and whether it may.
    needs_variance: ClassVar[bool] = True
    takes_variance: ClassVar[bool] = True
    #: Whether the Gaussian stand-in has a variance even if none is given.
    implies_variance: ClassVar[bool] = False
    #: Whether the stand-in is known to be close enough to replace it, where weights fail.
    has_faithful_stand_in: ClassVar[bool] = True
    #: Whether the working scale is a nonlinear function of the sensor's value.
    is_curved: ClassVar[bool] = False
    #: Whether `log_tail` is written, so that a reading may be only a limit.
    has_tail: ClassVar[bool] = False
    may_be_angle: ClassVar[bool] = True
    #: Whether it runs a user's code, whose last bits may depend on the number of particles.
    needs_fixed_blocks: ClassVar[bool] = False
    #: Whether `residual` and `working_scale` ask nothing of a row but each reading itself.
    acts_on_each_reading: ClassVar[bool] = False
    #: Whether each exact value costs so much that it is better to draw many times about a few.
    is_slow_to_draw: ClassVar[bool] = False
    #: A sensor's value below this counts as this.
    least_mean: ClassVar[float] = -np.inf

    @property
    def is_plain_sum(self) -> bool:
        """Whether a reading is its forecast plus its `residual`."""
        return self.is_additive and self.acts_on_each_reading

    @property
    def parameters(self) -> Constants:
        """Those of the model that it takes."""
        return {}

    def with_parameters(self, values: Constants) -> Self:
        """With other values of some `parameters`, which may differ from particle to particle."""
        return self

    def tried(self, particles: int, outputs: int) -> np.ndarray:
        """Log-densities of a made-up reading, if it has `parameters`."""
        raise NotImplementedError

    @abstractmethod
    def log_density(self, observed: Observed, predicted: Predicted) -> np.ndarray:
        """With all constants, shape (particles, readings)."""

    @abstractmethod
    def draw(self, draw: Draw) -> np.ndarray:
        """Readings on the working scale."""

    def log_tail(self, observed: Observed, predicted: Predicted) -> np.ndarray:
        """The log-probability of a reading on the side of its limit that `censored` gives."""
        raise NotImplementedError

    def residual(self, observed: Observed, predicted: np.ndarray) -> np.ndarray:
        """The readings less `predicted`, the short way round for angles."""
        return wrapped(observed.values - predicted, observed.periods)

    def innovation(self, residual: np.ndarray, row: Row) -> np.ndarray:
        """What a run reports of the `residual` of its forecast, which has the row's columns."""
        return residual

    def stand_in(self, observed: Observed, predicted: Predicted) -> Predicted:
        """The sensor's values as a Gaussian's mean on the working scale, with any variance that
        it has beyond the reading's own."""
        return predicted

    def robust_variance(
        self, miss: np.ndarray, spread: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """That of a Gaussian error that pulls as this law would, so an outlier little.

        `miss` is the innovation, and `spread` the forecast's variance.
        """
        return variance

    def working_scale(self, observed: Observed) -> tuple[Observed, float]:
        """The readings as the law works on them, and the logarithm of that change's Jacobian."""
        return observed, 0.0

    def reading_scale(self, working: np.ndarray) -> np.ndarray:
        """The inverse of `working_scale`, for values."""
        return working

    def expected(self, working: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The mean of a reading, in its own units, if the sensor's value is `working`."""
        return self.reading_scale(working)

    def mean_reading(self, sensor_mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The mean of a reading, from that of the sensor's values in their own units."""
        return sensor_mean

    def impossible(self, values: np.ndarray, is_limit: np.ndarray) -> tuple[np.ndarray, str] | None:
        """Which values it can never give, and the end of a sentence that says so."""
        return None

    def traceable(self) -> LawTerms | None:
        """If it can be compiled, by tracing `terms`."""
        return None

    def terms(
        self, function: OfTwoArrays, values: np.ndarray, variance: np.ndarray, predicted: np.ndarray
    ) -> np.ndarray:
        """`log_density` of exact readings, and beside it any variance that `stand_in` adds.

        `function` is that of `traceable`, with its keywords filled.
        The arrays are all (particles, observed).
        """
        raise NotImplementedError

    def behaviour(self, outputs: int) -> dict[str, np.ndarray]:
        """By setting, numbers that change when the law does in a way that no setting shows."""
        return {}
