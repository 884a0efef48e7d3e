"""The heterogeneous multiscale method: average over the fast scale, then take one macro-step."""

import copy
import math
from functools import reduce
from typing import ClassVar

import numpy as np
from pydantic import Field, PositiveInt

from dask_hhpf.dynamics.base import Dynamics, Prediction, Stepper, cut
from dask_hhpf.dynamics.full import unaveraged
from dask_hhpf.dynamics.mixing import Mixing, measure_mixing
from dask_hhpf.dynamics.solver import Result, Task
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.functions import StateFunction
from dask_hhpf.system.system import System

_TOLERATED_VARIANCE = 1.3  # As a factor, either way.


class Homogenized(Dynamics):
    """With x frozen, run each fast replica `skip` micro-steps, then average over `window` more.

    With `fluctuations`, the noise that the fast scale leaves in the slow variables is kept too.
    """

    kind: ClassVar[str] = "homogenized"

    # Compiled code cannot be interrupted, so a slip of the finger must not ask for hours of it.
    skip: int = Field(default=32, ge=0, le=10**6)  # n_T
    window: int = Field(default=64, ge=1, le=10**6)  # N_m
    replicas: PositiveInt = 1  # M
    fluctuations: bool = True

    def stepper(self, system: System, particles: int, noise_inflation: float) -> Stepper:
        # Only a drift can be averaged.
        if not system.fast or system.slow.has_stepper:
            return unaveraged(self, system, particles, noise_inflation)
        stepper = HomogenizedStepper(self, system, particles, noise_inflation)
        if self.fluctuations:
            stepper.adapt_to(measure_mixing(stepper))
        return stepper


class HomogenizedStepper(Stepper):
    mixing = Mixing.none()
    is_coupled = False  # Whether x moves with the fast scale, in place of being frozen for it.

    def __init__(
        self, settings: Homogenized, system: System, particles: int, noise_inflation: float
    ) -> None:
        super().__init__(settings, system, particles, noise_inflation, settings.replicas)
        self.step = self.settings.macro_step
        self.fast_shape = settings.replicas, system.fast_size
        self.skip = settings.skip
        self.window = settings.window

    def adapt_to(self, mixing: Mixing) -> None:
        """Only a window as long as the macro-step has the fluctuation's own variance.

        Where that matters, and costs no more than the settings allow, there is no need to freeze x.
        """
        self.mixing = mixing
        settings = self.settings
        allowed = (settings.skip + settings.window) * settings.replicas
        is_affordable = allowed >= cut(self.step, settings.micro_step)[0]
        self.is_coupled = is_affordable and (mixing.matters or bool(self.variance_warning()))

    def variance_warning(self) -> str | None:
        """The cause and the cure, if the window gives the slow variables a wrong variance."""
        settings = self.settings
        variable, ratio = self.mixing.worst(settings)
        if self.is_coupled or 1 / _TOLERATED_VARIANCE < ratio < _TOLERATED_VARIANCE:
            return None
        window = math.ceil(cut(self.step, settings.micro_step)[0] / settings.replicas)
        cure = f", or dynamics.window = {window}" if window <= 10**6 else ""
        return (
            f"The fast scale's fluctuations drive {self.system.names[variable]}, and a window of "
            f"{settings.window} micro-steps gives it {ratio:.2g} times the variance that they "
            f'do: set dynamics.kind = "closure"{cure}.'
        )

    def coupled(
        self,
        x: np.ndarray,
        z: np.ndarray,
        duration: float,
        stream: Stream,
        average_square: StateFunction | None = None,
    ) -> Result:
        """Both scales together, short of the slow noise. `z` has one row for each particle."""
        count, step = cut(duration, self.settings.micro_step)
        solver = copy.copy(self.solver)
        if self.batch:
            solver.block = self.batch
        task = Task(count, slow_step=step, fast_step=step, average_square=average_square)
        return solver.solve(task, x, z, stream)

    def _coupled_step(
        self, x: np.ndarray, z: np.ndarray, step: float, stream: Stream
    ) -> Prediction:
        if self.solver.split:
            early = self.noise_at(x, z[:, 0], step / 2, stream.first)
            x = x + early.draw(stream.split("early"), len(x))
        mean, first, _, square = self.coupled(x, z[:, 0], step, stream, self.system.slow.diffusion)
        fast = np.concatenate([first[:, None], z[:, 1:]], axis=1)
        return Prediction(
            mean, fast, self.noise(square, self.late_share * step), self.typical_fast()
        )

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
        count, replicas, size = z.shape
        task = Task(
            self.skip + self.window,
            fast_step=self.settings.micro_step,
            skip=self.skip,
            average=average,
            average_square=average_square,
            centred=centred,
        )
        slots = Stream(stream.key, stream.first * replicas)
        result = self.solver.solve(task, x.repeat(replicas, axis=0), z.reshape(-1, size), slots)

        def pooled(values: np.ndarray) -> np.ndarray:
            by_replica = (values[replica::replicas] for replica in range(replicas))
            return reduce(np.add, by_replica) / replicas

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

        if self.is_coupled:
            return self._coupled_step(x, z, step, stream)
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
