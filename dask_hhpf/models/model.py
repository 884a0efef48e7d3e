"""The model interface: dX = b dt + σ dV, dZ = f/ε dt + g/√ε dW."""

import datetime
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt, PrivateAttr, StrictStr

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.random import Stream
from dask_hhpf.models.covariance import Covariance, vector
from dask_hhpf.models.functions import StateFunction
from dask_hhpf.models.space import Space
from dask_hhpf.settings import Settings

MOST_VARIABLES = 5_000_000


def require_size(variables: int) -> None:
    if variables > MOST_VARIABLES:
        raise InputError(
            f"The model has {variables:,} variables. Give it at most {MOST_VARIABLES:,}: every "
            "worker holds whole particles."
        )


class Model(Settings):
    """A stochastic differential equation for slow variables x and, optionally, fast variables z.

    A function takes `(x)` or `(x, z)`, arrays of shape (particles, variables), and returns one row
    per particle; or it is written in the form that `compiled` describes. A covariance is a number,
    a diagonal or a dense or sparse matrix, and noise covariances are per unit time.
    """

    section: ClassVar[str] = "model"

    variables: PositiveInt | Annotated[Sequence[StrictStr], Field(min_length=1)]
    drift: Callable[..., Any]  # b
    noise_covariance: Any = 0.0  # σσᵀ, when constant
    diffusion: Callable[..., Any] | None = None  # σ, when it depends on the state
    prior_mean: Any = 0.0
    prior_covariance: Any = 1.0

    fast_variables: Annotated[int, Field(ge=0)] = 0
    fast_drift: Callable[..., Any] | None = None  # f, without the 1/ε
    fast_noise_covariance: Any = 0.0  # ggᵀ, without the 1/ε
    fast_diffusion: Callable[..., Any] | None = None  # g, without the 1/√ε
    fast_prior_mean: Any = 0.0
    fast_prior_covariance: Any = 1.0
    epsilon: PositiveFloat | None = None

    macro_step: PositiveFloat | None = None  # The default of the dynamics' setting.
    positions: Any = None
    period: Any = None
    start: Any = 0.0
    time_unit: str | None = None

    _system: "System" = PrivateAttr()
    _recipe: dict[str, Any] | None = PrivateAttr(None)

    def __init__(self, /, **values: Any) -> None:
        super().__init__(**values)
        self._system = System(self)

    @property
    def system(self) -> "System":
        return self._system

    @property
    def recipe(self) -> dict[str, Any] | None:
        """The factory's name and keywords, if a factory made this model."""
        return self._recipe


class Component:
    """The slow or the fast part of a model, checked and ready to integrate."""

    def __init__(self, model: Model, prefix: str, size: int) -> None:
        def setting(name: str) -> tuple[Any, int, str]:
            return getattr(model, prefix + name), size, f"model.{prefix}{name}"

        self.size, self._prefix = size, prefix
        self.prior_mean = vector(*setting("prior_mean"))
        self.prior = Covariance(*setting("prior_covariance"))
        self.noise = Covariance(*setting("noise_covariance"))

    def attach(self, drift: Any, diffusion: Any, x: np.ndarray, z: np.ndarray) -> None:
        name = f"model.{self._prefix}"
        self.drift = StateFunction(drift, f"{name}drift", self.size, x, z)
        self.diffusion = diffusion and StateFunction(
            diffusion, f"{name}diffusion", self.size, x, z, may_be_matrix=True
        )
        if diffusion and not self.noise.is_zero:
            raise InputError(f"Give {name}diffusion or {name}noise_covariance, not both.")

    @property
    def has_noise(self) -> bool:
        return bool(self.diffusion) or not self.noise.is_zero

    def draw(self, stream: Stream, count: int) -> np.ndarray:
        return self.prior_mean + self.prior.draw(stream, count)


class System:
    """A `Model` in the form that the dynamics use."""

    def __init__(self, model: Model) -> None:
        given = model.variables
        require_size((given if isinstance(given, int) else len(given)) + model.fast_variables)
        self.names = [f"x{i + 1}" for i in range(given)] if isinstance(given, int) else list(given)
        name, times = Counter(name.lower() for name in self.names).most_common(1)[0]
        if times > 1:
            raise InputError(f"model.variables repeats {name!r}. Names must differ beyond case.")
        two_scale = {k: getattr(model, k) for k in ("fast_variables", "fast_drift", "epsilon")}
        if any(two_scale.values()) and (absent := [k for k, v in two_scale.items() if not v]):
            raise InputError(f"A model with a fast scale also needs {' and '.join(absent)}.")

        self.slow = Component(model, "", len(self.names))
        self.fast = Component(model, "fast_", model.fast_variables) if model.fast_drift else None
        self.fast_size, self.epsilon = model.fast_variables, model.epsilon or 1.0
        self.macro_step, self.time_unit = model.macro_step, model.time_unit
        self.drift_matrix: np.ndarray | None = None  # A, if the drift is known to be A x.
        self.start = _start(model.start)
        self.has_dates = not isinstance(self.start, float)
        self.space = None
        if model.positions is not None:
            self.space = Space(model.positions, model.period, self.slow.size)

        x, z = self.probe()
        self.slow.attach(model.drift, model.diffusion, x, z)
        if self.fast:
            self.fast.attach(model.fast_drift, model.fast_diffusion, x, z)

    def probe(self) -> tuple[np.ndarray, np.ndarray]:
        """A few fixed states near the prior; not as many as variables, so a transposition shows.

        Stores record the functions' values on them, so they must never change.
        """
        count = min({5, 6, 7} - {self.slow.size, self.fast_size})

        def states(part: Component | None, phase: float) -> np.ndarray:
            values = np.empty((count, 0))
            if part:
                wiggle = np.sin(np.arange(1.0, count * part.size + 1) ** 2 + phase).reshape(
                    count, -1
                )
                spread = np.sqrt(part.prior.matrix.diagonal())
                values = part.prior_mean + wiggle * np.where(spread > 0, spread, 0.01)
            values.flags.writeable = False
            return values

        return states(self.slow, 0.0), states(self.fast, 2.0)

    @property
    def is_compiled(self) -> bool:
        return all(function.is_compiled for function in self.functions())

    def functions(self) -> list[StateFunction]:
        parts = filter(None, (self.slow, self.fast))
        return [function for part in parts for function in (part.drift, part.diffusion) if function]


def _start(value: Any) -> Any:
    if isinstance(value, (int, float, np.number)) and np.isfinite(value):
        return float(value)
    if isinstance(value, (datetime.date, np.datetime64)):
        return value
    try:
        return datetime.datetime.fromisoformat(value)
    except (TypeError, ValueError):
        raise InputError(
            f"model.start = {value!r} is neither a number nor a date such as 2024-01-31."
        ) from None
