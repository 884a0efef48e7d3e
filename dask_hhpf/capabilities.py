"""What each filter can use and give.

The refusals, the verdict's advice and the table in docs/filters.md all read this. It imports no
filter, so that scoring a store does not load the compiled kernels.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Literal

# What a log-likelihood is of. A composite one takes a row's readings one by one.
Likelihood = Literal["joint", "composite", "none"]


class Demand(Enum):
    """Something in a problem that not every filter can use. The value completes "cannot use"."""

    NON_ADDITIVE_ERROR = "a sensor whose error is not added to its value"
    NONLINEAR_SENSOR = "a nonlinear sensor"
    SENSOR_FUNCTION = "a sensor function"
    NON_GAUSSIAN_ERROR = "non-Gaussian errors"
    LIKELIHOOD_ALONE = "sensor.likelihood without sensor.variance"
    CORRELATED_ERRORS = "correlated errors"
    LIMITS = "readings that are only limits"
    INCREMENTS = "increments"
    WINDOW = "a window"
    SPAN = "means over a span of time"
    RANDOM_STEP = "a program or a step that draws"
    LARGE_FIELDS = "large fields"
    NO_POSITIONS = "variables or outputs that have no place"
    UNKNOWN_VARIANCE = "track for a variance"
    TRACKING = "track"
    LAG = "smoother.lag"


# What would let the same filter go on.
OTHER_CURES = {
    Demand.NONLINEAR_SENSOR: "give its linear part as sensor.matrix, the rest as sensor.function",
    Demand.LIKELIHOOD_ALONE: "give sensor.variance for it to use",
    Demand.NO_POSITIONS: "give model.positions and sensor.positions",
    Demand.UNKNOWN_VARIANCE: "estimate it with `fit`, since only weights can learn a variance",
    Demand.TRACKING: "estimate the number with `fit`",
    Demand.LAG: "remove it, since each row rests on all the readings already",
}


@dataclass(frozen=True)
class Capabilities:
    """The defaults are those of a user's own filter, which is refused nothing."""

    cannot_use: frozenset[Demand] = frozenset()
    #: Whether it uses the error's whole density, or else only its variance.
    uses_error_law: bool = True
    likelihood: Likelihood = "joint"
    #: Whether its moves are proposals, which the weights make up for.
    weighs_paths: bool = False
    #: Whether its members always have equal weights, so that a variance divides by N - 1.
    has_equal_weights: bool = False
    #: False for a method that only carries a run's particles on.
    assimilates: bool = True
    #: Whether every row rests on all the readings, the later ones too, and so is no forecast.
    uses_whole_series: bool = False

    @property
    def is_localized(self) -> bool:
        return Demand.NO_POSITIONS in self.cannot_use

    @property
    def keeps_whole_numbers(self) -> bool:
        """Whether it only weighs and copies what has no noise to steer by."""
        return not self.has_equal_weights

    @property
    def is_kalman(self) -> bool:
        return self.has_equal_weights and not self.uses_error_law


_STEERING = frozenset({Demand.NON_ADDITIVE_ERROR, Demand.NONLINEAR_SENSOR})
_LOOKING_AHEAD = frozenset({Demand.RANDOM_STEP, Demand.INCREMENTS})
_VARIANCE_ONLY = frozenset({Demand.LIKELIHOOD_ALONE, Demand.LIMITS, Demand.UNKNOWN_VARIANCE})
_LOCALIZING = frozenset({Demand.NO_POSITIONS, Demand.CORRELATED_ERRORS, Demand.UNKNOWN_VARIANCE})
_BEYOND_NUDGING = frozenset(
    {Demand.SENSOR_FUNCTION, Demand.NON_GAUSSIAN_ERROR, Demand.WINDOW, Demand.SPAN}
)

BUILT_IN = {
    "direct": Capabilities(weighs_paths=True),
    "optimal": Capabilities(_STEERING, weighs_paths=True),
    "control": Capabilities(_STEERING | _LOOKING_AHEAD | {Demand.LARGE_FIELDS}, weighs_paths=True),
    "equal-weights": Capabilities(
        _STEERING | _LOOKING_AHEAD | _VARIANCE_ONLY | _BEYOND_NUDGING,
        uses_error_law=False,
        likelihood="none",
        weighs_paths=True,
    ),
    "enkf": Capabilities(_VARIANCE_ONLY, uses_error_law=False, has_equal_weights=True),
    "letkf": Capabilities(
        _VARIANCE_ONLY | _LOCALIZING,
        uses_error_law=False,
        likelihood="composite",
        has_equal_weights=True,
    ),
    "local": Capabilities(_LOCALIZING, likelihood="composite", has_equal_weights=True),
    "block": Capabilities(_LOCALIZING | {Demand.TRACKING}),
    "ienks": Capabilities(_VARIANCE_ONLY, uses_error_law=False, has_equal_weights=True),
    "es-mda": Capabilities(
        _VARIANCE_ONLY | {Demand.LAG},
        uses_error_law=False,
        likelihood="none",
        has_equal_weights=True,
        uses_whole_series=True,
    ),
}


def methods_for(demands: Collection[Demand]) -> list[str]:
    """The built-in filters that can use all of these, if they take the rows one by one."""
    return [
        name
        for name, able in BUILT_IN.items()
        if able.cannot_use.isdisjoint(demands) and not able.uses_whole_series
    ]


def switch_to(methods: Sequence[str]) -> str:
    """The start of a sentence that recommends these filters."""
    *others, last = (f'"{name}"' for name in methods)
    if not others:
        return f"Set filter.method = {last}"
    return f"Set filter.method to {', '.join(others)} or {last}"
