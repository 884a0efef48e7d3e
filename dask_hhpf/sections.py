"""The sections of a configuration that are plain keyword arguments in Python."""

from typing import Any, ClassVar

from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from dask_hhpf.settings import Settings

# The settings that may name a user's Python file.
CODE_KEYS = (
    *(("model", key) for key in ("name", "prior")),
    *(("model", scale + key) for scale in ("", "fast_") for key in ("drift", "step", "diffusion")),
    *(("sensor", key) for key in ("function", "error", "likelihood")),
    ("filter", "method"),
)
# The keys of [model] that may name other files, which are known by their contents.
FILE_KEYS = ("prior", "inputs", "program", "variables", "fast_variables")


class Seed(Settings):
    seed: NonNegativeInt = 0


class Output(Settings):
    """The numbers count rows. The last checkpoint is always kept; `particles_every` keeps more."""

    section: ClassVar[str] = "output"

    checkpoint_every: PositiveInt = 200
    particles_every: NonNegativeInt = 0
    report_fast: bool = False


class Twin(Settings):
    """By default, 320 rows one macro-step apart."""

    section: ClassVar[str] = "twin"

    duration: PositiveFloat | None = None
    interval: PositiveFloat | None = None
    places: Any = None  # With fields: a number of them in each row, or a table of times and places.
