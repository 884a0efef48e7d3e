"""The arguments of `Model`, before they are checked against each other."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, Literal

import xarray as xr
from pydantic import Field, InstanceOf, PositiveFloat, PositiveInt, StrictStr

from dask_hhpf.settings import Location, Settings

Function = Callable[..., object] | str | None  # Text names one in a file.
Grids = InstanceOf[xr.Dataset] | Location  # Fields, or their file.
Interpolation = Literal["linear", "hold", "before"]


GAUSSIAN_PRIOR = frozenset({"prior_mean", "prior_covariance", "prior_length"})


class ModelSettings(Settings):
    """A setting of type `Any` has many forms, and is checked where it is used."""

    section: ClassVar[str] = "model"

    variables: PositiveInt | Grids | Annotated[Sequence[StrictStr], Field(min_length=1)] | None = (
        None
    )
    drift: Function = None  # b
    step: Function = None  # In its place: the state one step later.
    program: Annotated[list[Location], Field(min_length=1)] | None = None  # Or a command's words.
    timeout: PositiveFloat | None = None  # Seconds, for one call of the program.
    template: Location | None = None  # A folder, whose contents each call finds in its own.
    # What a call leaves for the member's next one; as a table, with their largest sizes in bytes.
    restart: Sequence[StrictStr] | StrictStr | dict[str, PositiveInt] = ()
    noise_covariance: Any = 0.0  # σσᵀ, when constant
    noise_length: Any = None  # With variances alone: the length over which they are correlated.
    diffusion: Function = None  # σ, when it depends on the state
    prior_mean: Any = 0.0
    prior_covariance: Any = 1.0
    prior_length: Any = None
    prior: Any = None  # Members, in place of those two.
    lower: Any = None
    upper: Any = None
    integer: bool | Sequence[StrictStr] | StrictStr = False  # Which are whole numbers.
    accumulate: Sequence[StrictStr] | StrictStr | dict[str, PositiveFloat] = ()

    parameters: dict[str, Any] = Field(default_factory=dict)
    inputs: Any = None
    interpolation: Interpolation | dict[str, Interpolation] = "linear"
    input_format: Any = None

    fast_variables: Annotated[int, Field(ge=0)] | Grids = 0
    fast_drift: Function = None  # f, without the 1/ε
    fast_step: Function = None  # In its place. Its `dt` is in the fast scale's own time, t / ε.
    fast_noise_covariance: Any = 0.0  # ggᵀ, without the 1/ε
    fast_diffusion: Function = None  # g, without the 1/√ε
    fast_prior_mean: Any = 0.0
    fast_prior_covariance: Any = 1.0
    epsilon: PositiveFloat | None = None

    macro_step: PositiveFloat | None = None  # The default of the dynamics' setting.
    positions: Any = None
    period: Any = None
    start: Any = 0.0
    time_unit: str | None = None
