"""Homogenized dynamics with the micro-solver's averages replaced by fitted polynomials."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from dask_hhpf.dynamics.base import Prediction
from dask_hhpf.dynamics.closure.fluctuation import MOST_WITH_MATRIX, Fluctuation
from dask_hhpf.dynamics.closure.regression import Polynomial
from dask_hhpf.dynamics.homogenized import Homogenized, HomogenizedStepper
from dask_hhpf.dynamics.mixing import measure_mixing
from dask_hhpf.dynamics.noise import Noise, SharedNoise, semi_definite, summed
from dask_hhpf.dynamics.solver import Solver, Task
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.random import Stream
from dask_hhpf.kernels.rowwise import count_beyond
from dask_hhpf.settings import Location
from dask_hhpf.system.covariance import Covariance
from dask_hhpf.system.functions import Role, StateFunction
from dask_hhpf.system.keywords import MEMBER
from dask_hhpf.system.prior_function import MemberValues
from dask_hhpf.system.system import System

_FALL_BACK_GROUP = 8
_SPIN_UP_WINDOWS = 2
_OF_THE_DRIFT = "drift", "diffusion", "correction", "variance", "covariance"
_Measure = Callable[[np.ndarray, Stream], dict[str, np.ndarray]]


class Closure(Homogenized):
    """Learn the averages once, on `trajectories` free runs of `training_steps` macro-steps.

    `skip` and `window` are lengthened as the fast scale needs.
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
        if self.fluctuations and not system.slow.has_noise:
            stepper.mixing = measure_mixing(stepper)
        return stepper


class Fit(NamedTuple):
    """Polynomials by target name, valid for slow states between `low` and `high`."""

    low: np.ndarray
    high: np.ndarray
    polynomials: dict[str, Polynomial]
    errors: dict[str, dict[str, float]]
    lengths: tuple[int, int] | None = None  # `skip` and `window`, if it chose its own.
    fluctuation: Fluctuation | None = None
    caution: str = ""

    def scale(self, x: np.ndarray) -> np.ndarray:
        """The fitted range becomes -1 to 1."""
        return (x - (self.high + self.low) / 2) * (2 / (self.high - self.low))


class ClosureStepper(HomogenizedStepper):
    """A particle that leaves the fitted range gets the micro-solver, unless the fit is constant.

    In place of a fast state, a particle carries its fluctuation if that has a memory.
    """

    is_plain = False

    fit: Fit
    falls_back = True  # Or else its polynomials keep the values that they have at the range's edge.

    def __init__(
        self, settings: Closure, system: System, particles: int, noise_inflation: float
    ) -> None:
        super().__init__(settings, system, particles, noise_inflation)
        self.fast_shape = 1, 0

    def adopt(self, fit: Fit) -> None:
        """Step by this fit from now on."""
        self.fit = fit
        if fit.lengths:
            self.skip, self.window = fit.lengths
        else:
            self.skip = self.settings.skip
            self.window = self.settings.window
        remembers = fit.fluctuation is not None and fit.fluctuation.remembers
        self.fast_shape = (1, len(fit.low) if remembers else 0)
        self._steady = self._steady_solver()

    def _steady_solver(self) -> Solver | None:
        """If the fast scale's effect is the same everywhere, the solver can add it by itself."""
        fluctuation = self.fit.fluctuation
        polynomials = self.fit.polynomials
        slow = self.system.slow
        if not fluctuation or fluctuation.remembers:
            return None
        if slow.size > MOST_WITH_MATRIX or slow.diffusion:
            return None
        if any(len(polynomials[name].parents) > 1 for name in _OF_THE_DRIFT if name in polynomials):
            return None
        values = {name: constant.coefficients.T for name, constant in polynomials.items()}
        self._offset = values["drift"] + values.get("correction", 0)
        square = fluctuation.square(values)[0]
        if square.ndim != 2:
            square = np.diag(square)
        total = slow.noise.project(np.eye(slow.size)) + square
        return self.solver.with_noise(
            Covariance((total + total.T) / 2, slow.size, "The closure's noise")
        )

    def run(
        self, x: np.ndarray, z: np.ndarray, step: float, count: int, stream: Stream
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        if not self._steady or self.system.bounds or self.noise_variances is not None:
            return super().run(x, z, step, count, stream)
        solver = copy.copy(self._steady)
        solver.time = self.solver.time
        solver.parameters = self.solver.parameters
        solver.members = self.solver.members
        task = Task(count, step, self.noise_inflation)
        offset = self._offset.repeat(len(x), axis=0)
        x = solver.solve(task, x, self.typical_fast(), stream, offset).slow
        return x, z, self._is_outside(x)

    def _is_outside(self, x: np.ndarray) -> np.ndarray:
        return np.logical_or.reduce((x < self.fit.low) | (x > self.fit.high), axis=1)

    @property
    def is_random(self) -> bool:
        """Before the fit, by what is known of the fluctuations."""
        return self.system.slow.has_noise or self.mixing.matters

    @property
    def has_noiseless_fast(self) -> bool:
        return False

    def prior(
        self, stream: Stream, count: int, parameters: MemberValues | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        state = stream.split("fluctuation").normal(count, self.fast_shape[1])
        return self.slow_prior(stream, count, parameters), state[:, None].astype(self.dtype)

    def variance_warning(self) -> str | None:
        return self.fit.caution if self.fit.caution else None

    def require_timeless(self, function: StateFunction) -> None:
        """The polynomials know only x, so time may not enter the fast scale or its effect."""
        if not function.keywords.varies_in_time:
            return
        is_averaged = function.role is Role.DIFFUSION and function.reads_fast
        is_of_fast = function.name.startswith("model.fast_")
        if is_averaged or is_of_fast or self._effect_varies(function):
            raise InputError(
                f"In {function.name}, the fast scale's effect varies with time, an input or the "
                'member, which a closure cannot learn. Set dynamics.kind = "homogenized".'
            )

    def _effect_varies(self, function: StateFunction) -> bool:
        """Whether the fast state's part in the function differs, beyond rounding, between times."""
        x, z = self.system.probe()
        typical = self.typical_fast()
        forcing = self.system.forcing
        times = forcing.origin + self.step * 1.37 ** np.arange(32)
        for series in forcing.inputs.values():
            times = np.r_[times, series.times[[series.values.argmin(), series.values.argmax()]]]
        pairs = [
            [self.at(time).solver.evaluate(function, x, fast, 0) for fast in (z, typical)]
            for time in times
        ]
        if function.reads_fast and function.keywords.untraceable:
            if function.fills_out:  # It cannot be given made-up values.
                return True
            # Not all frames or members can be tried, so other values stand in for them.
            now = forcing.clock(np.array(forcing.origin), self.step)
            given = function.keywords.values(now, Stream(0), len(x))
            for key in {*function.keywords.personal, *function.keywords.arrays}:
                others = [given[key] + 1] if key == MEMBER else _unlike(given[key])
                states = z, typical.repeat(len(x), axis=0)
                for other in others:
                    pairs.append(
                        [function.value_with({key: other}, x, fast, now) for fast in states]
                    )
        values = np.array(pairs, float)
        effects = values[:, 0] - values[:, 1]
        grain = 64 * np.finfo(self.dtype).eps * np.abs(values).max(axis=(0, 1))
        return bool((np.ptp(effects, axis=0) > grain).any())

    def spun_up(self, x: np.ndarray, stream: Stream) -> np.ndarray:
        """A fast state in equilibrium with `x`."""
        z = self.fast_prior(stream, len(x), self.settings.replicas, self.system.fast_size)
        brief = copy.copy(self)
        brief.window = min(self.window, max(self.settings.window, self.skip))
        for window in range(_SPIN_UP_WINDOWS):
            z = brief.micro_solve(x, z, stream.split("spin-up", window), None, None).fast
        return z

    def measure(
        self, function: StateFunction, x: np.ndarray, z: np.ndarray, stream: Stream
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The new fast state, and the micro-solver's values of the targets for the drift or sensor.

        A function is learned less its value at the typical fast state, which leaves only the fast
        scale's effect to the polynomial.
        """
        slow = self.system.slow
        is_sensor = function is not slow.drift
        squared = function if is_sensor else slow.diffusion
        _, z, mean, square = self.micro_solve(x, z, stream, function, squared, centred=is_sensor)
        effect = mean - self.solver.evaluate(function, x, self.typical_fast(), stream.first)
        if is_sensor:
            return z, {"sensor": effect, "sensor_variance": square}
        if squared and squared.reads_fast:
            return z, {"drift": effect, "diffusion": square.reshape(len(x), -1)}
        return z, {"drift": effect}

    def _targets(
        self, names: tuple[str, ...], x: np.ndarray, stream: Stream, measure: _Measure
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The polynomials' values, or out of range what `measure` gives; and where that is."""
        scaled = self.fit.scale(x)
        if not self.falls_back:
            scaled = scaled.clip(-1, 1)
        polynomials = self.fit.polynomials
        values = {name: polynomials[name](scaled) for name in names if name in polynomials}
        if not count_beyond(scaled.ravel(), 1.0):
            return values, np.zeros(len(x), bool)
        outside = np.abs(scaled).max(axis=1) > 1
        size = self.batch or _FALL_BACK_GROUP
        for start in np.unique(np.flatnonzero(outside) // size) * size:
            group = slice(start, start + size)
            measured = measure(x[group], Stream(stream.key, stream.first + int(start)))
            strays = outside[group]
            for name, value in values.items():
                value[group][strays] = measured[name][strays] if name in measured else 0.0
        return values, outside

    def _averages(self, function: StateFunction) -> _Measure:
        def measured(x: np.ndarray, stream: Stream) -> dict[str, np.ndarray]:
            plain = self.of_particles(None)  # The fast scale's effect is the same for all.
            return plain.measure(function, x, plain.spun_up(x, stream), stream)[1]

        return measured

    def _resolved_drift(self, step: float, x: np.ndarray, stream: Stream) -> dict[str, np.ndarray]:
        """The fast scale's effect over one step of both scales, its fluctuation included."""
        diffusion = self.system.slow.diffusion
        usual = self.of_particles(None)
        z = usual.spun_up(x, stream)[:, 0]
        end, _, _, square = usual.coupled(x, z, step, stream, diffusion)
        plain = usual.solver.solve(Task(slow_step=step), x, self.typical_fast(), stream).slow
        values = {"drift": (end - plain) / step}
        if diffusion:
            values["diffusion"] = square.reshape(len(x), -1)
        return values

    def averaged(self, x: np.ndarray, z: np.ndarray, step: float, stream: Stream) -> Prediction:
        if self._steady and self.noise_variances is None:
            shared = SharedNoise(self._steady.system.slow.noise, step * self.noise_inflation)
            offset = self._offset.repeat(len(x), axis=0)
            return Prediction(x, z, shared, self.typical_fast(), offset, self._is_outside(x))
        fluctuation = self.fit.fluctuation
        frozen = self.typical_fast()
        whole_step = step / self.late_share
        measure: _Measure
        if fluctuation:
            measure = partial(self._resolved_drift, whole_step)
        else:
            measure = self._averages(self.system.slow.drift)
        values, outside = self._targets(_OF_THE_DRIFT, x, stream, measure)
        noise = self._model_noise(x, values.get("diffusion"), step, stream)
        drift = values["drift"]
        if "correction" in values:
            drift = drift + values["correction"]
        if not fluctuation:
            return Prediction(x, z, noise, frozen, drift, outside)
        square = self.noise_inflation * fluctuation.square(values)
        square[outside] = 0.0
        if not fluctuation.remembers and x.shape[1] <= MOST_WITH_MATRIX:  # Proposals can steer it.
            return Prediction(x, z, summed(noise, step * square), frozen, drift, outside)
        state = stream.split("fluctuation").normal(*x.shape)
        if fluctuation.remembers:
            state = fluctuation.renewed(z[:, 0], state, step)
            z = state[:, None].astype(self.dtype)
        drift = drift + fluctuation.forcing(square, state, whole_step)
        return Prediction(x, z, noise, frozen, drift, outside)

    def _model_noise(
        self, x: np.ndarray, square: np.ndarray | None, step: float, stream: Stream
    ) -> Noise:
        """The model's slow noise, from the fitted σσᵀ in `square` if that reads the fast scale."""
        slow = self.system.slow
        if square is None:
            return self.noise_at(x, self.typical_fast(), step, stream.first)
        if slow.diffusion and slow.diffusion.is_matrix:
            return self.noise(semi_definite(square.reshape(len(x), slow.size, -1)), step)
        return self.noise(np.maximum(square, 0.0), step)

    def sense(
        self, function: StateFunction, x: np.ndarray, z: np.ndarray, stream: Stream
    ) -> tuple[np.ndarray, np.ndarray | None]:
        typical = self.solver.sample(function, x, self.typical_fast(), stream)
        if not function.reads_fast:
            return typical, None
        values, _ = self._targets(
            ("sensor", "sensor_variance"), x, stream, self._averages(function)
        )
        return typical + values["sensor"], np.maximum(values["sensor_variance"], 0.0)


def _unlike(value: np.ndarray | float) -> list[np.ndarray | float]:
    """Values on both sides of it, far enough to pass a threshold, and uneven over a field."""
    size = 1 + np.nanmax(np.abs(value))
    uneven = 1 + np.cos(np.arange(np.size(value))).reshape(np.shape(value)) / 2
    return [value + factor * size * uneven for factor in (-2.0, 0.5, 30.0)]
