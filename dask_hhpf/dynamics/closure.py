"""Homogenized dynamics with the micro-solver's averages replaced by fitted polynomials."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from dask_hhpf.dynamics.base import Prediction
from dask_hhpf.dynamics.homogenized import Homogenized, HomogenizedStepper
from dask_hhpf.dynamics.noise import semi_definite
from dask_hhpf.dynamics.regression import Polynomial
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.random import Stream
from dask_hhpf.kernels.rowwise import count_beyond
from dask_hhpf.models.functions import StateFunction
from dask_hhpf.models.model import System
from dask_hhpf.settings import Location

_FALL_BACK_GROUP = 8
_SPIN_UP_WINDOWS = 2


class Closure(Homogenized):
    """Learn the averages once, on `trajectories` free runs of `training_steps` macro-steps.

    With a `path`, the fit is read from there if it exists, and otherwise saved there.
    """

    kind: ClassVar[str] = "closure"

    path: Location | None = None
    degree: int = Field(default=3, ge=1, le=7)
    trajectories: int = Field(default=32, ge=4)
    training_steps: PositiveInt = 64
    training_seed: NonNegativeInt = 0

    def stepper(self, system: System, particles: int, noise_inflation: float) -> "ClosureStepper":
        if not system.fast:
            raise InputError("A closure needs fast variables to average. Remove dynamics.kind.")
        return ClosureStepper(self, system, particles, noise_inflation)


class Fit(NamedTuple):
    """Polynomials by target name, valid for slow states between `low` and `high`."""

    low: np.ndarray
    high: np.ndarray
    polynomials: dict[str, Polynomial]
    errors: dict[str, dict[str, float]]

    def scale(self, x: np.ndarray) -> np.ndarray:
        """The fitted range becomes -1 to 1."""
        return (x - (self.high + self.low) / 2) * (2 / (self.high - self.low))


class ClosureStepper(HomogenizedStepper):
    """Particles carry no fast state. One that leaves the fitted range gets the micro-solver."""

    fit: Fit

    def __init__(
        self, settings: Closure, system: System, particles: int, noise_inflation: float
    ) -> None:
        super().__init__(settings, system, particles, noise_inflation)
        self.fast_shape = 1, 0

    def spun_up(self, x: np.ndarray, stream: Stream) -> np.ndarray:
        """A fast state in equilibrium with `x`."""
        z = self.fast_prior(stream, len(x), self.settings.replicas, self.system.fast_size)
        for window in range(_SPIN_UP_WINDOWS):
            z = self.micro_solve(x, z, stream.split("spin-up", window), None, None).fast
        return z

    def measure(
        self, function: StateFunction, x: np.ndarray, z: np.ndarray, stream: Stream
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The new fast state, and the micro-solver's values of the targets for the drift or sensor.

        A function is learned less its value at the typical fast state, which leaves only the fast
        scale's effect to the polynomial.
        """
        slow = self.system.slow
        squared = slow.diffusion if function is slow.drift else function
        is_sensor = function is not slow.drift
        _, z, mean, square = self.micro_solve(x, z, stream, function, squared, centred=is_sensor)
        effect = mean - self.solver.evaluate(function, x, self.typical_fast(), stream.first)
        if is_sensor:
            return z, {"sensor": effect, "sensor_variance": square}
        if squared and squared.reads_fast:
            return z, {"drift": effect, "diffusion": square.reshape(len(x), -1)}
        return z, {"drift": effect}

    def _targets(
        self, function: StateFunction, names: tuple[str, str], x: np.ndarray, stream: Stream
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        scaled, known = self.fit.scale(x), self.fit.polynomials
        values = {name: known[name](scaled) for name in names if name in known}
        if not count_beyond(scaled.ravel(), 1.0):
            return values, np.zeros(len(x), bool)
        outside = np.abs(scaled).max(axis=1) > 1
        for start in np.unique(np.flatnonzero(outside) // _FALL_BACK_GROUP) * _FALL_BACK_GROUP:
            group = slice(start, start + _FALL_BACK_GROUP)
            slots = Stream(stream.key, stream.first + int(start))
            _, measured = self.measure(function, x[group], self.spun_up(x[group], slots), slots)
            for name, value in values.items():
                value[group][outside[group]] = measured[name][outside[group]]
        return values, outside

    def averaged(self, x: np.ndarray, z: np.ndarray, step: float, stream: Stream) -> Prediction:
        slow, frozen = self.system.slow, self.typical_fast()
        values, outside = self._targets(slow.drift, ("drift", "diffusion"), x, stream)
        square: Any = values.get("diffusion")
        if square is None:
            noise = self.noise_at(x, frozen, step, stream.first)
        elif slow.diffusion and slow.diffusion.is_matrix:
            noise = self.noise(semi_definite(square.reshape(len(x), slow.size, -1)), step)
        else:
            noise = self.noise(np.maximum(square, 0.0), step)
        return Prediction(x, z, noise, frozen, values["drift"], outside)

    def sense(
        self, function: StateFunction, x: np.ndarray, z: np.ndarray, stream: Stream
    ) -> tuple[np.ndarray, np.ndarray | None]:
        typical = self.solver.evaluate(function, x, self.typical_fast(), stream.first)
        if not function.reads_fast:
            return typical, None
        values, _ = self._targets(function, ("sensor", "sensor_variance"), x, stream)
        return typical + values["sensor"], np.maximum(values["sensor_variance"], 0.0)
