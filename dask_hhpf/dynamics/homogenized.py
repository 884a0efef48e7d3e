"""The heterogeneous multiscale method: average over the fast scale, then take one macro-step."""

from typing import ClassVar

import numpy as np
from pydantic import Field, PositiveInt

from dask_hhpf.dynamics.base import Dynamics, Prediction, Stepper
from dask_hhpf.dynamics.full import FullStepper
from dask_hhpf.dynamics.solver import Result, Task
from dask_hhpf.kernels.random import Stream
from dask_hhpf.models.functions import StateFunction
from dask_hhpf.models.model import System


class Homogenized(Dynamics):
    """With x frozen, run each fast replica `skip` micro-steps, then average over `window` more."""

    kind: ClassVar[str] = "homogenized"

    # Compiled code cannot be interrupted, so a slip of the finger must not ask for hours of it.
    skip: int = Field(default=32, ge=0, le=10**6)  # n_T
    window: int = Field(default=64, ge=1, le=10**6)  # N_m
    replicas: PositiveInt = 1  # M

    def _stepper(self, system: System, particles: int, noise_inflation: float) -> Stepper:
        stepper = HomogenizedStepper if system.fast else FullStepper
        return stepper(self, system, particles, noise_inflation)


class HomogenizedStepper(Stepper):
    def __init__(
        self, settings: Homogenized, system: System, particles: int, noise_inflation: float
    ) -> None:
        super().__init__(settings, system, particles * settings.replicas, noise_inflation)
        self.step = self.settings.macro_step
        self.fast_shape = settings.replicas, system.fast_size

    def micro_solve(
        self,
        x: np.ndarray,
        z: np.ndarray,
        stream: Stream,
        average: StateFunction | None,
        average_square: StateFunction | None,
    ) -> Result:
        """The fast state after the window, and the averages over the window and the replicas."""
        settings, (count, replicas, size) = self.settings, z.shape
        task = Task(
            settings.skip + settings.window,
            fast_step=settings.micro_step,
            skip=settings.skip,
            average=average,
            average_square=average_square,
        )
        slots = Stream(stream.key, stream.first * replicas)
        result = self.solver.solve(task, x.repeat(replicas, axis=0), z.reshape(-1, size), slots)
        averages = (
            sum(values[replica::replicas] for replica in range(replicas)) / replicas
            if wanted
            else None
            for values, wanted in zip(result[2:], (average, average_square), strict=True)
        )
        return Result(x, result.fast.reshape(count, replicas, size), *averages)

    def predict(self, x: np.ndarray, z: np.ndarray, step: float, stream: Stream) -> Prediction:
        slow = self.system.slow
        _, fast, drift, square = self.micro_solve(x, z, stream, slow.drift, slow.diffusion)
        # The stages of the macro-step use b(x, one fast state) + offset, which is the averaged
        # drift at the first stage. For additive coupling this freezes the fast average.
        frozen = fast[:, 0]
        offset = drift - self.solver.evaluate(slow.drift, x, frozen, stream.first)
        mean = self.solver.solve(Task(slow_step=step), x, frozen, stream, offset).slow
        return Prediction(mean, fast, self.noise(square, step), frozen, offset)

    def sense(
        self, function: StateFunction, x: np.ndarray, z: np.ndarray, stream: Stream
    ) -> tuple[np.ndarray, np.ndarray | None]:
        if not function.reads_fast:
            return self.solver.evaluate(function, x, self.typical_fast(), stream.first), None
        _, _, mean, square = self.micro_solve(x, z, stream, function, function)
        return mean, np.maximum(square - mean * mean, 0.0)
