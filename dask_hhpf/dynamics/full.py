"""Both scales at the micro-step; for a model without a fast scale, the model at the macro-step."""

from typing import Any, ClassVar

import numpy as np

from dask_hhpf.dynamics.base import Dynamics, Prediction, Stepper
from dask_hhpf.dynamics.solver import Task
from dask_hhpf.kernels.random import Stream
from dask_hhpf.models.functions import StateFunction
from dask_hhpf.models.model import System


class Full(Dynamics):
    """Integrate the model as it is written, with no averaging."""

    kind: ClassVar[str] = "full"

    def _stepper(self, system: System, particles: int, noise_inflation: float) -> Stepper:
        return FullStepper(self, system, particles, noise_inflation)


class FullStepper(Stepper):
    tracks_fast = True

    def __init__(
        self, settings: Dynamics, system: System, particles: int, noise_inflation: float
    ) -> None:
        super().__init__(settings, system, particles, noise_inflation)
        self.step = self.settings.micro_step if system.fast else self.settings.macro_step
        self.fast_shape = 1, system.fast_size

    def _solve(
        self, x: np.ndarray, z: np.ndarray, step: float, count: int, noise: float, stream: Stream
    ) -> tuple[np.ndarray, np.ndarray]:
        task = Task(count, step, noise, step if self.system.fast else 0.0)
        result = self.solver.solve(task, x, z[:, 0], stream)
        return result.slow, result.fast[:, None]

    def predict(self, x: np.ndarray, z: np.ndarray, step: float, stream: Stream) -> Prediction:
        mean, fast = self._solve(x, z, step, 1, 0.0, stream)
        return Prediction(mean, fast, self.noise_at(x, z[:, 0], step, stream.first), fast[:, 0])

    def run(
        self, x: np.ndarray, z: np.ndarray, step: float, count: int, stream: Stream
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        return *self._solve(x, z, step, count, self.noise_inflation, stream), False

    def sense(
        self, function: StateFunction, x: np.ndarray, z: np.ndarray, stream: Stream
    ) -> tuple[np.ndarray, None]:
        return self.solver.evaluate(function, x, z[:, 0], stream.first), None
