"""Both scales at the micro-step; for a model without a fast scale, the model at the macro-step."""

from typing import ClassVar

import numpy as np

from dask_hhpf.dynamics.base import Dynamics, Prediction, Stepper, cut
from dask_hhpf.dynamics.noise import Noise, SharedNoise
from dask_hhpf.dynamics.program.stepper import ProgramStepper
from dask_hhpf.dynamics.solver import Task
from dask_hhpf.dynamics.transitions import Transitions, rounded
from dask_hhpf.kernels.many_rows import Motion
from dask_hhpf.kernels.products import multiply
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.system import System


class Full(Dynamics):
    """Integrate the model as it is written, with no averaging."""

    kind: ClassVar[str] = "full"

    def stepper(self, system: System, particles: int, noise_inflation: float) -> Stepper:
        return unaveraged(self, system, particles, noise_inflation)


def unaveraged(
    settings: Dynamics, system: System, particles: int, noise_inflation: float
) -> Stepper:
    """The stepper that runs the model as it is written."""
    if system.program:
        return ProgramStepper(settings, system, particles, noise_inflation)
    stepper = ExactStepper if settings._resolved(system).integrator == "exact" else FullStepper
    return stepper(settings, system, particles, noise_inflation)


class FullStepper(Stepper):
    estimates_fast = True

    def __init__(
        self, settings: Dynamics, system: System, particles: int, noise_inflation: float
    ) -> None:
        super().__init__(settings, system, particles, noise_inflation)
        # A slow stepper is not called at every micro-step: the fast scale catches up before each.
        self.is_interleaved = system.fast is not None and not system.slow.has_stepper
        self.step = self.settings.micro_step if self.is_interleaved else self.settings.macro_step
        self.is_fixed = any(part.has_fixed_step for part in (system.slow, system.fast) if part)
        self.fast_shape = 1, system.fast_size

    def _solve(
        self, x: np.ndarray, z: np.ndarray, step: float, count: int, noise: float, stream: Stream
    ) -> tuple[np.ndarray, np.ndarray]:
        fast = z[:, 0]
        if self.system.fast and not self.is_interleaved:
            micro_steps, micro_step = cut(step, self.settings.micro_step)
            task = Task(micro_steps, fast_step=micro_step)
            fast = self.solver.solve(task, x, fast, stream.split("fast")).fast
        result = self.solver.solve(Task(count, step, noise, self._fast_step(step)), x, fast, stream)
        return result.slow, result.fast[:, None]

    def _fast_step(self, step: float) -> float:
        return step if self.is_interleaved else 0.0

    def _free_task(self, count: int, step: float) -> Task | None:
        """If one call of the solver takes all these steps."""
        if self.system.fast and not self.is_interleaved:
            return None
        bounds = self.system.bounds
        task = Task(
            count, step, self.noise_inflation, self._fast_step(step), is_bounded=bool(bounds)
        )
        if bounds and (self._has_noise[bounds.columns].any() or not self._stops_in_kernel(task)):
            return None
        return task

    def _stops_in_kernel(self, task: Task) -> bool:
        return self.system.is_compiled and self.solver.is_compiled(task)

    def motion(self, starts: np.ndarray, intervals: np.ndarray) -> Motion | None:
        lengths, chosen = np.unique(intervals, return_inverse=True)
        tasks = [self._free_task(*self.cut(length)) for length in lengths.tolist()]
        longest = tasks[-1]
        if longest is None or not longest.steps or not self.solver.is_compiled(longest):
            return None
        return self.solver.motion([task or Task(0) for task in tasks], chosen, starts)

    def predict(self, x: np.ndarray, z: np.ndarray, step: float, stream: Stream) -> Prediction:
        noise = self.noise_at(x, z[:, 0], self.late_share * step, stream.first)
        if self.solver.split:
            x = x + noise.draw(stream.split("early"), len(x))
        mean, fast = self._solve(x, z, step, 1, 0.0, stream)
        if self.solver.split:
            at_end = self.at(self.solver.time + step)
            noise = at_end.noise_at(mean, fast[:, 0], step / 2, stream.first)
        return Prediction(mean, fast, noise, fast[:, 0])

    def run(
        self, x: np.ndarray, z: np.ndarray, step: float, count: int, stream: Stream
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | bool]:
        if self.noise_variances is not None:
            return super().run(x, z, step, count, stream)
        if task := self._free_task(count, step):
            result = self.solver.solve(task, x, z[:, 0], stream)
            return result.slow, result.fast[:, None], False
        for index in range(count):
            timed = self.at(self.solver.time + index * step)
            moved, fast = timed._solve(x, z, step, 1, self.noise_inflation, stream.split(index))
            if bounds := self.system.bounds:
                variance = timed.noise_at(x, z[:, 0], step, stream.first).variances()
                moved = bounds.after_step(x, moved, variance, stream.split(index, "bounds"))
            x = moved
            z = fast
        return x, z, False


class ExactStepper(FullStepper):
    """A linear model, moved by its own Gaussian transition, which holds for any step."""

    def __init__(
        self, settings: Dynamics, system: System, particles: int, noise_inflation: float
    ) -> None:
        super().__init__(settings, system, particles, noise_inflation)
        assert system.drift_matrix is not None
        self.transitions = Transitions(system.drift_matrix, system.slow.noise)

    def predict(self, x: np.ndarray, z: np.ndarray, step: float, stream: Stream) -> Prediction:
        mean = multiply(self.transitions.matrix(step), x)
        return Prediction(mean, z, self.noise(None, step), z[:, 0])

    def run(
        self, x: np.ndarray, z: np.ndarray, step: float, count: int, stream: Stream
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | bool]:
        if self.system.bounds:
            return Stepper.run(self, x, z, step, count, stream)
        prediction = self.predict(x, z, count * step, stream)
        x = prediction.mean + prediction.noise.draw(stream, len(x))
        return x.astype(self.dtype, copy=False), z, False

    def motion(self, starts: np.ndarray, intervals: np.ndarray) -> None:
        return None

    def look_ahead(self, prediction: Prediction, duration: float, first: int) -> np.ndarray:
        return multiply(self.transitions.matrix(duration), prediction.mean)

    def noise(self, square: np.ndarray | None, step: float) -> Noise:
        # Filters remember what they derive from a noise by its scale, so that must name the step.
        return SharedNoise(self.transitions.noise_rate(step), rounded(step) * self.noise_inflation)
