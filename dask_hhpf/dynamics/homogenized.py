"""The heterogeneous multiscale method: average over the fast scale, then take one macro-step."""

from functools import reduce
from typing import ClassVar

import numpy as np
from pydantic import Field, PositiveInt

from dask_hhpf.dynamics.base import Dynamics, Prediction, Stepper
from dask_hhpf.dynamics.full import unaveraged
from dask_hhpf.dynamics.solver import Result, Task
from dask_hhpf.kernels.random import Stream
from dask_hhpf.models.functions import StateFunction
from dask_hhpf.models.system import System


class Homogenized(Dynamics):
    """With x frozen, run each fast replica `skip` micro-steps, then average over `window` more."""

    kind: ClassVar[str] = "homogenized"

    # Compiled code cannot be interrupted, so a slip of the finger must not ask for hours of it.
    skip: int = Field(default=32, ge=0, le=10**6)  # n_T
    window: int = Field(default=64, ge=1, le=10**6)  # N_m
    replicas: PositiveInt = 1  # M

    def stepper(self, system: System, particles: int, noise_inflation: float) -> Stepper:
        # Only a drift can be averaged.
        stepper = HomogenizedStepper if system.fast and not system.slow.has_stepper else unaveraged
        return stepper(self, system, particles, noise_inflation)


class HomogenizedStepper(Stepper):
    def __init__(
        self, settings: Homogenized, system: System, particles: int, noise_inflation: float
    ) -> None:
        super().__init__(settings, system, particles, noise_inflation, settings.replicas)
        self.step = self.settings.macro_step
        self.fast_shape = settings.replicas, system.fast_size

    def micro_solve(
        self,
        x: np.ndarray,
        z: np.ndarray,
        stream: Stream,
        average: StateFunction | None,
        average_square: StateFunction | None,
        centred: bool = False,
    ) -> Result:
        """The fast state after the window, and the averages over the window and the replicas.

        With `centred` both are of one function, and the second is its variance.
        """
        settings, (count, replicas, size) = self.settings, z.shape
        task = Task(
            settings.skip + settings.window,
            fast_step=settings.micro_step,
            skip=settings.skip,
            average=average,
            average_square=average_square,
            centred=centred,
        )
        slots = Stream(stream.key, stream.first * replicas)
        result = self.solver.solve(task, x.repeat(replicas, axis=0), z.reshape(-1, size), slots)

        def pooled(values: np.ndarray) -> np.ndarray:
            return reduce(np.add, (values[own::replicas] for own in range(replicas))) / replicas

        mean = pooled(result.average) if average else None
        square = result.average_square
        if centred and mean is not None:
            square = square + (result.average - mean.repeat(replicas, axis=0)) ** 2
        fast = result.fast.reshape(count, replicas, size)
        return Result(x, fast, mean, pooled(square) if average_square else None)

    def averaged(self, x: np.ndarray, z: np.ndarray, step: float, stream: Stream) -> Prediction:
        """The averaged drift at `x` and the noise of `step`, as a prediction that has not moved."""
        slow = self.system.slow
        _, fast, drift, square = self.micro_solve(x, z, stream, slow.drift, slow.diffusion)
        # The stages of the macro-step use b(x, one fast state) + offset, which is the averaged
        # drift at the first stage. For additive coupling this freezes the fast average.
        frozen = fast[:, 0]
        offset = drift - self.solver.evaluate(slow.drift, x, frozen, stream.first)
        return Prediction(x, fast, self.noise(square, step), frozen, offset)

    def predict(self, x: np.ndarray, z: np.ndarray, step: float, stream: Stream) -> Prediction:
        def drifted(start: np.ndarray, by: Prediction, duration: float) -> np.ndarray:
            task = Task(slow_step=duration)
            return self.solver.solve(task, start, by.frozen, stream, by.offset).slow

        here = self.averaged(x, z, self.late_share * step, stream)
        if not self.solver.split:
            return here._replace(mean=drifted(x, here, step))
        # Damping that acts through the fast scale would stay first order with the average from
        # the step's start, so it is taken again in the middle.
        x = x + here.noise.draw(stream.split("early"), len(x))
        halfway = drifted(x, here, step / 2)
        middle = self.at(self.solver.time + step / 2).averaged(
            halfway, here.fast, step / 2, stream.split("middle")
        )
        out_of_range = here.out_of_range | middle.out_of_range
        return middle._replace(mean=drifted(x, middle, step), out_of_range=out_of_range)

    def sense(
        self, function: StateFunction, x: np.ndarray, z: np.ndarray, stream: Stream
    ) -> tuple[np.ndarray, np.ndarray | None]:
        if not function.reads_fast:
            return self.solver.sample(function, x, self.typical_fast(), stream), None
        _, _, mean, variance = self.micro_solve(x, z, stream, function, function, centred=True)
        return mean, variance
