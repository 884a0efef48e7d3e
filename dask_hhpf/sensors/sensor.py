"""What is observed and with what error: y = H x + h(x, z) + error."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from pydantic import Field, InstanceOf, NonNegativeFloat, PositiveFloat, StrictStr

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.sensors.laws.additive import Gaussian, Laplace, Lognormal, StudentT
from dask_hhpf.sensors.laws.base import ErrorLaw
from dask_hhpf.sensors.laws.counts import NegativeBinomial, Poisson
from dask_hhpf.sensors.laws.user_function import ErrorFunction, LikelihoodFunction
from dask_hhpf.settings import Settings
from dask_hhpf.system.forcing import Forcing
from dask_hhpf.system.layout import Layout

LAWS: dict[str, type[ErrorLaw]] = {
    law.name: law for law in (Gaussian, StudentT, Laplace, Lognormal, Poisson, NegativeBinomial)
}


class Sensor(Settings):
    """The slow variables themselves, unless a `matrix`, a `function` or both (their sum) is given.

    `variance` is the error's: one number, one per observed name (a list or a dict), or a matrix.
    `error` may be a function `(residual, variance)` that gives each entry's log-density. With
    `increments`, a row holds ∫h dt since the row before, and `variance` is per unit time. A
    `likelihood`, `(y, predicted)`, gives the log-densities of any other law.

    With a `span`, one number or a table by name, a reading is the output's mean over so much model
    time before it.

    With fields, a reading is the mean by area within the radius `footprint` of its place, in
    kilometres on the sphere: one number, or a dict by field. Or else `matrix` is a Dataset or file
    of weights or masks on the fields, or on those of the `function`, along a dimension `observed`.
    """

    section: ClassVar[str] = "sensor"

    variance: Any = None
    observe: Sequence[StrictStr] | None = Field(default=None, min_length=1)
    matrix: Any = None
    function: Callable[..., Any] | str | None = None
    names: Sequence[StrictStr] | None = Field(default=None, min_length=1)
    positions: Any = None
    footprint: NonNegativeFloat | dict[StrictStr, NonNegativeFloat] | None = None
    error: InstanceOf[ErrorLaw] | Callable[..., Any] | str = "gaussian"
    likelihood: Callable[..., Any] | str | None = None
    degrees_of_freedom: float = Field(default=4.0, gt=2)
    dispersion: PositiveFloat | None = None
    increments: bool = False
    period: Any = None
    reject_beyond: PositiveFloat | None = None
    window: PositiveFloat | None = None  # With fields: the model time that one row gathers.
    span: NonNegativeFloat | dict[str, NonNegativeFloat] | None = None

    @property
    def law_type(self) -> type[ErrorLaw]:
        if self.likelihood is not None:
            if self.error != "gaussian":
                raise InputError("Give sensor.likelihood or sensor.error, not both.")
            return LikelihoodFunction
        if isinstance(self.error, ErrorLaw):
            return type(self.error)
        if not isinstance(self.error, str) or ":" in self.error:
            return ErrorFunction
        if self.error not in LAWS:
            hint = nearest(self.error, [*LAWS, "file.py:function"])
            raise InputError(f"sensor.error = {self.error!r} is not known. {hint}")
        return LAWS[self.error]

    @property
    def is_additive(self) -> bool:
        """Whether a reading is the sensor's value plus an error that does not depend on it."""
        return self.law_type.is_additive

    def has_linear_part_on(self, layout: Layout) -> bool:
        """With fields, the matrix weighs what the function gives."""
        return self.function is None or (self.matrix is not None and not layout.is_gridded)

    def law(self, forcing: Forcing, outputs: int) -> ErrorLaw:
        """For so many observed outputs. A user's function may ask the `forcing` for keywords."""
        kind = self.law_type
        if not kind.takes_variance and self.variance is not None:
            raise InputError(
                f"The variance of a {kind.name} count follows from its mean. Remove "
                "sensor.variance."
            )
        if (kind is NegativeBinomial) != (self.dispersion is not None):
            raise InputError(
                'sensor.error = "negative-binomial" goes with sensor.dispersion, the k in its '
                "variance mean + mean² / k. Give both or neither."
            )
        if isinstance(self.error, ErrorLaw):
            return self.error
        if self.likelihood is not None:
            return LikelihoodFunction(self.likelihood, forcing, outputs)
        if kind is ErrorFunction:
            return ErrorFunction(self.error, forcing, outputs)
        if self.dispersion is not None:
            return NegativeBinomial(self.dispersion)
        return StudentT(self.degrees_of_freedom) if kind is StudentT else kind()
