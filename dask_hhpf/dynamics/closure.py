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
from dask_hhpf.models.functions import Role, StateFunction
from dask_hhpf.models.system import System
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
        if system.slow.has_stepper:
            raise InputError(
                "A closure averages a drift, and the model has a step. Remove dynamics.kind."
            )
        stepper = ClosureStepper(self, system, particles, noise_inflation)
        for function in system.functions():
            stepper.require_timeless(function)
        return stepper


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
    falls_back = True  # Or else its polynomials keep the values that they have at the range's edge.

    def __init__(
        self, settings: Closure, system: System, particles: int, noise_inflation: float
    ) -> None:
        super().__init__(settings, system, particles, noise_inflation)
        self.fast_shape = 1, 0

    def require_timeless(self, function: StateFunction) -> None:
        """The polynomials know only x, so time may not enter the fast scale or its effect."""
        if not function.keywords.varies_in_time:
            return
        system, typical = self.system, self.typical_fast()
        is_averaged = function.role is Role.DIFFUSION and function.reads_fast
        varies = is_averaged or function.name.startswith("model.fast_")
        if not varies:
            (x, z), forcing = system.probe(), system.forcing
            times = forcing.origin + self.step * 1.37 ** np.arange(32)
            for series in forcing.inputs.values():
                times = np.r_[times, series.times[[series.values.argmin(), series.values.argmax()]]]
            values = np.array(
                [
                    [self.at(t).solver.evaluate(function, x, fast, 0) for fast in (z, typical)]
                    for t in times
                ],
                float,
            )
            effects, grain = (
                values[:, 0] - values[:, 1],
                64 * np.finfo(self.dtype).eps * np.abs(values).max(axis=(0, 1)),
            )
            varies = bool((np.ptp(effects, axis=0) > grain).any())
        if varies:
            raise InputError(
                f"In {function.name}, the fast scale's effect varies with time or an input, which "
                'a closure cannot learn. Set dynamics.kind = "homogenized".'
            )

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
        scaled = scaled if self.falls_back else scaled.clip(-1, 1)
        values = {name: known[name](scaled) for name in names if name in known}
        if not count_beyond(scaled.ravel(), 1.0):
            return values, np.zeros(len(x), bool)
        outside = np.abs(scaled).max(axis=1) > 1
        size = self.batch or _FALL_BACK_GROUP
        for start in np.unique(np.flatnonzero(outside) // size) * size:
            group = slice(start, start + size)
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
        typical = self.solver.sample(function, x, self.typical_fast(), stream)
        if not function.reads_fast:
            return typical, None
        values, _ = self._targets(function, ("sensor", "sensor_variance"), x, stream)
        return typical + values["sensor"], np.maximum(values["sensor_variance"], 0.0)
