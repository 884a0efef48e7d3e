"""A small problem on a ring of sites, described without the package. Features modify it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

RING = 3  # Sites on a ring. With fields there are two rings, at two latitudes.
LEVEL = 5.0  # What `u` relaxes to: far enough above zero for counts and logarithms.
# Every rate times its step is under 0.2. Beyond that, each run would start with a long trial of
# its time steps.
EPSILON = 0.75
MICRO_STEP = 0.125
LATITUDES = np.array([-20.0, 25.0])
DEGREES_APART = 360 / RING
RAIN_TIMES = np.arange(11.0)
RAIN = np.array([0.0, 1.5, -1.0, 0.5, 2.0, -1.5, 0.0, 1.0, -2.0, 0.5, 1.0])
# Each unit of time has all its rain in two short bursts, which no end or middle of a step meets.
BURST_TIMES = np.arange(0.0, 11.0, 1 / 32)
BURSTS = np.repeat(RAIN, 32) * np.tile(np.isin(np.arange(32), [5, 21]), len(RAIN)) * 16
RAIN_BY_SITE = np.array([1.0, 0.2, -0.6, 1.7, 0.9, 0.4])  # As a field, it is so many times as much.
RAIN_BY_MEMBER = np.array([1.0, 0.5, -0.5])


@dataclass
class Quantity:
    """One variable at every site, with its Gaussian prior and its noise per unit time."""

    name: str
    mean: float
    variance: float
    noise: float
    lower: float = -np.inf
    upper: float = np.inf
    period: float = 0.0
    is_whole: bool = False
    accumulates: bool = False  # From one row to the next.
    span: float = 0.0  # Or else it is a total over so long.


class Term(NamedTuple):
    """Adds `rate` times `source` to the tendency of `target`.

    The source is a quantity, `shift` sites along, or else "one", "t", an input or a parameter.
    """

    target: str
    source: str
    rate: float
    shift: int = 0


@dataclass
class Reading:
    """One observation. Its place counts rings and sites, and with fields may lie between them."""

    time: float
    quantity: str
    ring: float = 0.0
    site: float = 0.0
    value: float = np.nan
    is_limit: bool = False
    is_outlier: bool = False
    span: float = np.nan  # Its own.


def base_quantities():
    return [Quantity("u", mean=LEVEL + 0.4, variance=0.4, noise=0.2)]


def base_terms():
    return [
        Term("u", "u", -0.25),
        Term("u", "u", 0.1, shift=1),
        Term("u", "one", 0.15 * LEVEL),
    ]


@dataclass
class Problem:
    """The defaults are the base problem: three coupled variables, read at six times."""

    seed: int = 0

    quantities: list[Quantity] = field(default_factory=base_quantities)
    fast: Quantity | None = None
    terms: list[Term] = field(default_factory=base_terms)
    motion: str = "drift"
    step: float = 0.5
    draws: float | None = None  # The standard deviation of what a step itself adds to `u`.
    prior: str = "gaussian"
    parameters: dict[str, float] = field(default_factory=dict)
    has_bursts: bool = False  # Whether the rain is held, and changes within every step.
    is_dated_by_end: bool = False  # Whether each burst is given at its end, and not its start.
    rain_dimension: str = ""  # Whether it differs by "site" or by "member".
    is_compiled: bool = False  # Whether every function is marked to be traced.
    has_fields: bool = False
    has_dates: bool = False

    times: list[float] = field(default_factory=lambda: [1.0, 2.0, 3.0, 4.0, 5.0, 7.0])
    blank_times: list[float] = field(default_factory=lambda: [2.0])
    readings: list[Reading] = field(default_factory=list)
    sensor: str = "state"
    error: str = "gaussian"
    error_variance: float = 0.5
    error_correlation: float = 0.0
    sensor_settings: dict = field(default_factory=dict)  # Those that have no units.
    footprint: float | None = None  # In kilometres.
    window: float | None = None
    mean_over: float = 0.0  # The span of a reading of `u` that has none of its own.
    has_increments: bool = False
    has_limit: bool = False
    has_outlier: bool = False

    filter: str = "Direct"
    filter_settings: dict = field(default_factory=dict)
    particles: int = 12
    dynamics: str = "Homogenized"
    dynamics_settings: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)  # Further keywords of `assimilate`.

    why_not_kalman: str = ""  # Set by a feature under which Kalman's is not the exact answer.

    @property
    def is_scattered(self):
        """Whether the readings have places of their own, and not names."""
        return self.has_fields and self.sensor != "matrix"

    @property
    def uses_whole_series(self):
        """Whether each row rests on the later readings too."""
        return self.filter == "ESMDA"

    @property
    def rings(self):
        return 2 if self.has_fields else 1

    @property
    def sites(self):
        return self.rings * RING

    @property
    def size(self):
        """The number of slow variables."""
        return len(self.quantities) * self.sites

    @property
    def cut(self):
        """The time of the last row of the first part, when a run is cut in two."""
        return self.times[(len(self.times) - 1) // 2]

    @property
    def has_counts(self):
        return self.error in ("poisson", "negative-binomial")

    @property
    def accumulates(self):
        return any(quantity.accumulates for quantity in self.quantities)

    @property
    def has_whole_numbers(self):
        return any(quantity.is_whole for quantity in self.quantities)

    def quantity(self, name):
        return next(quantity for quantity in self.quantities if quantity.name == name)

    def per_variable(self, attribute):
        """A property of the quantities, for each slow variable."""
        values = [getattr(quantity, attribute) for quantity in self.quantities]
        return np.repeat(values, self.sites)

    def span(self, name):
        """Where a quantity lies in the state. The fast one comes last."""
        names = [quantity.name for quantity in self.quantities]
        if self.fast:
            names.append(self.fast.name)
        first = names.index(name) * self.sites
        return slice(first, first + self.sites)

    def span_of(self, reading):
        if np.isnan(reading.span):
            return self.mean_over if reading.quantity == "u" else 0.0
        return reading.span

    def row_time(self, reading):
        """The time of the row that a reading belongs to."""
        if self.window is None:
            return reading.time
        return self.window * np.ceil(reading.time / self.window)
