"""What every kind of dynamics offers to the filters."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from dask_hhpf.dynamics.blocks import usual_batch
from dask_hhpf.dynamics.noise import Noise, OwnNoise, SharedNoise
from dask_hhpf.dynamics.parameters import ParticleParameters
from dask_hhpf.dynamics.solver import Solver, Task
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.many_rows import Motion
from dask_hhpf.kernels.random import Stream
from dask_hhpf.settings import Settings
from dask_hhpf.system.functions import Role, StateFunction
from dask_hhpf.system.prior_function import MemberValues
from dask_hhpf.system.priors import Members
from dask_hhpf.system.system import System


def cut(interval: float, longest: float) -> tuple[int, float]:
    """The number and length of equal steps. Rounding in the times never adds a step."""
    count = max(math.ceil(interval / longest * (1 - 1e-9)), int(interval > 0))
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
    batch: PositiveInt | None = None  # The particles in each call of a NumPy stepper.

    def _resolved(self, system: System) -> Any:
        """These settings with the model's defaults filled in, which their types cannot show."""
        macro_step = self.macro_step if self.macro_step else system.macro_step
        if system.slow.has_fixed_step:
            if not macro_step:
                macro_step = 1.0
            if system.macro_step and macro_step != system.macro_step:
                raise InputError(
                    f"model.step takes no `dt`, so it always advances by {system.macro_step:g}. "
                    "Remove dynamics.macro_step, or give the function the keyword `dt`."
                )
        if system.spans:
            macro_step = _within_spans(macro_step, system)
        if macro_step is None and not system.program:
            raise InputError(
                "The time step is not set. Give dynamics.macro_step, or Model(macro_step=...); "
                "`dask-hhpf check` tests your choice."
            )
        steps = {"macro_step": macro_step}
        if system.fast:
            steps["micro_step"] = self.micro_step if self.micro_step else system.epsilon / 16
        is_linear = system.drift_matrix is not None
        if self.integrator == "exact" and not is_linear:
            raise InputError(
                'dynamics.integrator = "exact" needs the drift as a matrix, which only the '
                'built-in model "linear" gives. Use that model, or set the integrator to "strang".'
            )
        integrator = self.integrator
        if integrator is None:
            integrator = "exact" if is_linear else "rk4"
        return self.model_copy(update={**steps, "integrator": integrator})

    def stepper(self, system: System, particles: int, noise_inflation: float) -> "Stepper":
        raise NotImplementedError


def _within_spans(macro_step: float | None, system: System) -> float | None:
    """No step may be longer than a total's span, and a map's must fit into each."""
    if not system.slow.has_fixed_step:
        if macro_step is None:
            return min(system.spans) if system.program else None
        return min(macro_step, *system.spans)
    assert macro_step is not None
    for span in system.spans:
        if abs(span / macro_step - max(round(span / macro_step), 1)) > 1e-6:
            raise InputError(
                f"model.accumulate has a span of {span:g}, but model.step always advances by "
                f"{macro_step:g}. Give a whole number of steps, or the function the keyword `dt`."
            )
    return macro_step


class Prediction(NamedTuple):
    """One step short of its slow noise: the new slow state is `mean` plus a draw of `noise`.

    Where the noise is split, `mean` holds its first half already, and `noise` is the second.
    """

    mean: np.ndarray
    fast: np.ndarray
    noise: Noise
    frozen: np.ndarray  # With `offset`, stands in for the fast scale: b(x, frozen) + offset.
    offset: np.ndarray | None = None
    # Per particle: whether a closure fell back to the micro-solver.
    out_of_range: np.ndarray | bool = False


class Stepper(ABC):
    """Dynamics bound to a model. x is (particles, slow) and z (particles, replicas, fast)."""

    step: float  # The longest step.
    fast_shape: tuple[int, int]
    estimates_fast = False  # Whether the fast state is a part of the filter's estimate.
    is_interleaved = False  # Whether both scales take every micro-step.
    is_fixed = False  # Whether no step can be shorter than `step`.
    is_plain = True  # Whether it has nothing to report of a forecast but the states.
    noise_variances: np.ndarray | None = None
    restart: np.ndarray | None = None

    def __init__(
        self,
        settings: Dynamics,
        system: System,
        particles: int,
        noise_inflation: float,
        replicas: int = 1,
    ) -> None:
        self.settings = settings._resolved(system)
        self.system = system
        self.particles = particles
        self.batch = None  # Chunks must be multiples of it.
        self.is_batch_chosen = False  # By the user.
        if any(f.role is Role.STEP and not f.is_compiled for f in system.functions()):
            usual = usual_batch(system.slow.size + system.fast_size * replicas, particles)
            wanted = settings.batch if settings.batch else usual
            self.batch = min(wanted, particles)
            self.is_batch_chosen = wanted != usual
            self.settings = self.settings.model_copy(update={"batch": self.batch})
        rows = particles * replicas
        block = self.batch * replicas if self.batch else None
        self.solver = Solver(system, settings.precision, self.settings.integrator, rows, block)
        self.late_share = 0.5 if self.solver.split else 1.0  # Of a step's noise, in a prediction.
        self.dtype = self.solver.dtype
        self.noise_inflation = noise_inflation
        self._has_noise = bool(system.slow.diffusion) | (system.slow.noise.variance > 0)

    def at(self, time: float, span: float | None = None) -> Self:
        """These dynamics for a step that starts at this model time. `span` is a sensor's `dt`."""
        # Shallow copies, made by hand because this runs at every step.
        timed = object.__new__(type(self))
        timed.__dict__.update(vars(self), solver=object.__new__(Solver))
        timed.solver.__dict__.update(vars(self.solver), time=time)
        timed.solver.span = self.solver.span if span is None else span
        return timed

    def of_particles(
        self,
        given: ParticleParameters | None,
        noise: np.ndarray | None = None,
        members: np.ndarray | None = None,
    ) -> Self:
        """For particles that have their own parameters, variance of the `noise`, or `members`."""
        stepper = self.at(self.solver.time)
        stepper.solver.parameters = given
        stepper.solver.members = members
        stepper.noise_variances = noise
        return stepper

    def with_restart(self, rows: np.ndarray) -> Self:
        """For particles with these restart files, which each step of a program then replaces."""
        stepper = self.at(self.solver.time)
        stepper.restart = rows
        return stepper

    @property
    def is_random(self) -> bool:
        """Whether two copies of a particle part by themselves."""
        carried_fast = self.system.fast if self.fast_shape[1] else None
        parts = self.system.slow, carried_fast
        return any(part.has_noise or part.may_draw for part in parts if part)

    @property
    def has_noiseless_fast(self) -> bool:
        """Whether particles carry a fast state that nothing random moves."""
        fast = self.system.fast
        return fast is not None and not (fast.has_noise or fast.may_draw)

    def cut(self, interval: float) -> tuple[int, float]:
        """The number and length of the steps that cover `interval`."""
        if self.is_fixed:
            return round(interval / self.step), self.step
        return cut(interval, self.step)

    def confine(self, x: np.ndarray) -> np.ndarray:
        """Slow states that no step has led to, brought within the model's bounds."""
        bounds = self.system.bounds
        return bounds.confine(x, self._has_noise) if bounds else x

    def landed(
        self, start: np.ndarray, end: np.ndarray, prediction: Prediction, stream: Stream
    ) -> np.ndarray:
        """The `end` of the predicted step from `start`, as the model's bounds leave it."""
        end = end.astype(self.dtype, copy=False)
        if not (bounds := self.system.bounds):
            return end
        return bounds.after_step(start, end, prediction.noise.variances() / self.late_share, stream)

    def variance_warning(self) -> str | None:
        """The cause and the cure, if the reduction gives the slow variables a wrong variance."""
        return None

    def slow_prior(
        self, stream: Stream, count: int, parameters: MemberValues | None = None
    ) -> np.ndarray:
        slow = self.system.slow.draw(stream.split("slow"), count, self.particles, parameters)
        return self.confine(slow.astype(self.dtype))

    def prior(
        self, stream: Stream, count: int, parameters: MemberValues | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slow and fast states of the stream's slots, which may have their own `parameters`."""
        members = self.system.slow.members
        slow = self.slow_prior(stream, count, parameters)
        if (
            isinstance(members, Members)
            and members.fast is not None
            and members.fast.shape[1:] == self.fast_shape
        ):
            return slow, members.fast[self.members_of(members, stream, count)].astype(self.dtype)
        return slow, self.fast_prior(stream, count, *self.fast_shape)

    def members_of(self, members: Members, stream: Stream, count: int) -> np.ndarray:
        """The member that `prior` starts each slot from."""
        return members.chosen(stream.split("slow"), count, self.particles)

    def fast_prior(self, stream: Stream, count: int, replicas: int, size: int) -> np.ndarray:
        fast = np.empty((count, replicas, size), self.dtype)
        for replica in range(replicas):
            if self.system.fast and size:
                fast[:, replica] = self.system.fast.draw(stream.split("fast", replica), count)
        return fast

    @abstractmethod
    def predict(self, x: np.ndarray, z: np.ndarray, step: float, stream: Stream) -> Prediction: ...

    def sense(
        self, function: StateFunction, x: np.ndarray, z: np.ndarray, stream: Stream
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """A sensor's value, and its variance if the fast scale is averaged out."""
        return self.solver.sample(function, x, z[:, 0], stream), None

    def run(
        self, x: np.ndarray, z: np.ndarray, step: float, count: int, stream: Stream
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | bool]:
        """`count` free steps: the new x and z, and which particles went out of range."""
        out_of_range: np.ndarray | bool = False
        for index in range(count):
            timed = self.at(self.solver.time + index * step)
            prediction = timed.predict(x, z, step, stream.split(index))
            noise = prediction.noise.draw(stream.split(index, "noise"), len(x))
            x = self.landed(x, prediction.mean + noise, prediction, stream.split(index, "bounds"))
            z = prediction.fast
            out_of_range = out_of_range | prediction.out_of_range
        return x, z, out_of_range

    def motion(self, starts: np.ndarray, intervals: np.ndarray) -> Motion | None:
        """If the kernel can `run` over each of these spans of model time in one call."""
        return None

    def look_ahead(self, prediction: Prediction, duration: float, first: int) -> np.ndarray:
        """A cheap, noiseless forecast from the prediction, with the fast scale's effect frozen."""
        count, step = cut(duration, self.settings.macro_step)
        if self.system.slow.has_fixed_step:
            count, step = self.cut(duration)
        task = Task(count, step)
        stream = Stream(0, first)
        return self.solver.solve(
            task, prediction.mean, prediction.frozen, stream, prediction.offset
        ).slow

    def noise(self, square: np.ndarray | None, step: float) -> Noise:
        """The noise of a step, from σσᵀ per particle if the model has a diffusion."""
        scale = step * self.noise_inflation
        if self.noise_variances is not None:
            shape = len(self.noise_variances), self.system.slow.size
            return OwnNoise(np.broadcast_to(self.noise_variances, shape), scale)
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
