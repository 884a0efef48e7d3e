"""What every kind of dynamics offers to the filters."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import PositiveFloat

from dask_hhpf.dynamics.noise import Noise, OwnNoise, SharedNoise
from dask_hhpf.dynamics.solver import Solver, Task
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.random import Stream
from dask_hhpf.models.functions import StateFunction
from dask_hhpf.models.model import System
from dask_hhpf.settings import Settings


def cut(interval: float, longest: float) -> tuple[int, float]:
    """The number and length of equal steps. Rounding in the times never adds a step."""
    count = math.ceil(interval / longest * (1 - 1e-9))
    return count, float(interval / count) if count else 0.0


class Dynamics(Settings):
    """The settings that all kinds share."""

    section: ClassVar[str] = "dynamics"
    kind: ClassVar[str]

    macro_step: PositiveFloat | None = None  # Δt; the model's own by default.
    micro_step: PositiveFloat | None = None  # δt; ε / 16 by default.
    # By default "exact" for the built-in linear model, and "rk4" for any other.
    integrator: Literal["rk4", "euler", "strang", "exact"] | None = None
    precision: Literal["float64", "float32"] = "float64"

    def _resolved(self, system: System) -> Any:
        """These settings with the model's defaults filled in."""
        steps = {"macro_step": self.macro_step or system.macro_step}
        if steps["macro_step"] is None:
            raise InputError(
                "The time step is not set. Give dynamics.macro_step, or Model(macro_step=...); "
                "`dask-hhpf check` tests your choice."
            )
        if system.fast:
            steps["micro_step"] = self.micro_step or system.epsilon / 16
        is_linear = system.drift_matrix is not None
        if self.integrator == "exact" and not is_linear:
            raise InputError(
                'dynamics.integrator = "exact" needs the drift as a matrix, which only the '
                'built-in model "linear" gives. Use that model, or set the integrator to "strang".'
            )
        integrator = self.integrator or ("exact" if is_linear else "rk4")
        return self.model_copy(update={**steps, "integrator": integrator})

    def stepper(self, system: System, particles: int, noise_inflation: float) -> "Stepper":
        raise NotImplementedError


class Prediction(NamedTuple):
    """One step short of its slow noise: the new slow state is `mean` plus a draw of `noise`.

    Where the noise is split, `mean` holds its first half already, and `noise` is the second.
    """

    mean: np.ndarray
    fast: np.ndarray
    noise: Noise
    frozen: np.ndarray  # With `offset`, stands in for the fast scale: b(x, frozen) + offset.
    offset: np.ndarray | None = None
    out_of_range: Any = False  # Per particle: whether a closure fell back to the micro-solver.


class Stepper(ABC):
    """Dynamics bound to a model. x is (particles, slow) and z (particles, replicas, fast)."""

    step: float  # The longest step.
    fast_shape: tuple[int, int]
    tracks_fast = False  # Whether the fast state is a part of the filter's estimate.

    def __init__(
        self, settings: Dynamics, system: System, rows: int, noise_inflation: float
    ) -> None:
        self.settings, self.system = settings._resolved(system), system
        self.solver = Solver(system, settings.precision, self.settings.integrator, rows)
        self.late_share = 0.5 if self.solver.split else 1.0  # Of a step's noise, in a prediction.
        self.dtype, self.noise_inflation = self.solver.dtype, noise_inflation

    def prior(self, stream: Stream, count: int) -> tuple[np.ndarray, np.ndarray]:
        slow = self.system.slow.draw(stream.split("slow"), count).astype(self.dtype)
        return slow, self.fast_prior(stream, count, *self.fast_shape)

    def fast_prior(self, stream: Stream, count: int, replicas: int, size: int) -> np.ndarray:
        fast = np.empty((count, replicas, size), self.dtype)
        for replica in range(replicas):
            if self.system.fast and size:
                fast[:, replica] = self.system.fast.draw(stream.split("fast", replica), count)
        return fast

    @abstractmethod
    def predict(self, x: np.ndarray, z: np.ndarray, step: float, stream: Stream) -> Prediction: ...

    @abstractmethod
    def sense(
        self, function: StateFunction, x: np.ndarray, z: np.ndarray, stream: Stream
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """A sensor's value, and its variance if the fast scale is averaged out."""

    def run(
        self, x: np.ndarray, z: np.ndarray, step: float, count: int, stream: Stream
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        """`count` free steps: the new x and z, and which particles went out of range."""
        out_of_range: Any = False
        for index in range(count):
            prediction = self.predict(x, z, step, stream.split(index))
            noise = prediction.noise.draw(stream.split(index, "noise"), len(x))
            x, z = (prediction.mean + noise).astype(self.dtype, copy=False), prediction.fast
            out_of_range = out_of_range | prediction.out_of_range
        return x, z, out_of_range

    def look_ahead(self, prediction: Prediction, duration: float, first: int) -> np.ndarray:
        """A cheap, noiseless forecast from the prediction, with the fast scale's effect frozen."""
        count, step = cut(duration, self.settings.macro_step)
        task, stream = Task(count, step), Stream(0, first)
        return self.solver.solve(
            task, prediction.mean, prediction.frozen, stream, prediction.offset
        ).slow

    def noise(self, square: np.ndarray | None, step: float) -> Noise:
        """The noise of a step, from σσᵀ per particle if the model has a diffusion."""
        scale = step * self.noise_inflation
        if self.system.slow.diffusion and square is not None:
            return OwnNoise(square, scale)
        return SharedNoise(self.system.slow.noise, scale)

    def noise_at(self, x: np.ndarray, z: np.ndarray, step: float, first: int) -> Noise:
        square = None
        if diffusion := self.system.slow.diffusion:
            task = Task(average_square=diffusion)
            square = self.solver.solve(task, x, z, Stream(0, first)).average_square
        return self.noise(square, step)

    def typical_fast(self) -> np.ndarray:
        """One row: the fast prior's mean."""
        return self.system.fast.prior_mean[None] if self.system.fast else np.empty((1, 0))
