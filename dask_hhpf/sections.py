"""The sections of a configuration that are plain keyword arguments in Python."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, StrictStr

from dask_hhpf.errors import InputError
from dask_hhpf.settings import Settings

# A configuration as plain values, by section. TOML and JSON give them, so they can be anything.
Tables = dict[str, Any]

# The settings that may name a user's Python file.
CODE_KEYS = (
    *(("model", key) for key in ("name", "prior")),
    *(("model", scale + key) for scale in ("", "fast_") for key in ("drift", "step", "diffusion")),
    *(("sensor", key) for key in ("function", "error", "likelihood")),
    ("filter", "method"),
)
# The keys of [model] that may name other files, which are known by their contents.
FILE_KEYS = ("prior", "inputs", "program", "template", "variables", "fast_variables")


class Seed(Settings):
    seed: NonNegativeInt = 0


class Output(Settings):
    """The numbers count rows. The last checkpoint is always kept; `particles_every` keeps more."""

    section: ClassVar[str] = "output"

    checkpoint_every: PositiveInt = 200
    particles_every: NonNegativeInt = 0
    report_fast: bool = False


class Smoother(Settings):
    """`lag` is how many later rows each smoothed estimate is given."""

    section: ClassVar[str] = "smoother"

    lag: int = Field(default=0, ge=0, le=10**6)


class Smooth(Settings):
    """`draws` is the number of whole paths."""

    section: ClassVar[str] = "smooth"

    draws: int = Field(default=100, ge=1, le=10**6)


class Update(Settings):
    """The `variables` of the members that are to change; by default, all that hold real numbers."""

    section: ClassVar[str] = "update"

    variables: Sequence[StrictStr] | StrictStr | None = None


class Fitting(Settings):
    """`between` has the range of each number to fit. `chains` and `draws` are the posterior's."""

    section: ClassVar[str] = "fit"

    between: Any = None
    priors: Any = None
    starts: int | None = Field(default=None, ge=1, le=1000)
    method: Literal["maximum", "posterior"] = "maximum"
    chains: int = Field(default=4, ge=2, le=1000)
    draws: int = Field(default=400, ge=20, le=10**6)


class Lyapunov(Settings):
    """`count` exponents, as means over `duration` after `spin_up`, and over each `interval`."""

    section: ClassVar[str] = "lyapunov"

    duration: PositiveFloat | None = None
    count: PositiveInt | None = None
    interval: PositiveFloat | None = None
    spin_up: NonNegativeFloat | None = None


class Target(Settings):
    """The `count` readings `after` the last row that tell most of `variables` a `lead` later."""

    section: ClassVar[str] = "target"

    after: NonNegativeFloat | None = None
    lead: NonNegativeFloat = 0.0
    variables: Any = None
    count: PositiveInt = 1


class Hindcast(Settings):
    """Forecasts for so much model time, from `every` so many rows after the first `skip`."""

    section: ClassVar[str] = "hindcast"

    leads: Sequence[PositiveFloat] = ()
    every: PositiveInt = 1
    skip: NonNegativeInt = 0


def ranges_of(table: object, setting: str) -> dict[str, tuple[float, float]]:
    """A table such as {"model.forcing": (5, 15)}. In TOML, its keys may have become nested."""
    if not isinstance(table, Mapping):
        raise InputError(f'{setting} must be a table such as {{"model.forcing": [5, 15]}}.')
    ranges: dict[str, tuple[float, float]] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            ranges |= ranges_of({f"{key}.{inner}": ends for inner, ends in value.items()}, setting)
            continue
        try:
            low, high = map(float, [] if isinstance(value, str) else value)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise InputError(
                f"{setting}: {key} = {value!r} must be two finite numbers, the lower first."
            )
        if not str(key).startswith(("model.", "sensor.")):
            raise InputError(
                f'{setting}: {key!r} must begin with its section, as "model.{key}" does.'
            )
        ranges[key] = low, high
    return ranges


class Twin(Settings):
    """By default, 320 rows one macro-step apart."""

    section: ClassVar[str] = "twin"

    duration: PositiveFloat | None = None
    interval: PositiveFloat | None = None
    places: Any = None  # With fields: a number of them in each row, or a table of times and places.
