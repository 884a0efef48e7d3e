"""Measure how far a time step takes the spread that the noise builds up from the true spread.

One kick of noise is followed through the tangents of a free run, by whole steps and by half steps.
If v(t) is a variable's mean square response, its true variance is the integral of v, and the
integrator's is a sum of v over whole steps. Both use the same kicks, so there is little sampling
error, and none for a linear model with few variables. The prior's width plays no part.
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dask_hhpf.dynamics.base import Stepper
from dask_hhpf.dynamics.homogenized import HomogenizedStepper
from dask_hhpf.dynamics.solver import Solver, Task, shaped_noise
from dask_hhpf.kernels.random import Stream

_NUDGE = 0.02  # Of the free run's spread: small enough to be linear, and far above rounding.
_SETTLED = 3.0  # A variance that grows by more when the time doubles has no level to judge yet.
_GROSS = 0.15  # An error that counts even if it lasts only a few steps.
_EXPLOSION = 50.0  # Growth of v in every step, at which half steps are no reference either.


class SpreadError(NamedTuple):
    """The relative error of the worst variable's standard deviation; negative if too narrow."""

    error: float
    variable: int


def step_of(stepper: Stepper, fast: bool) -> float:
    """The step that the fast or the slow scale takes."""
    return stepper.settings.micro_step if fast and not stepper.is_interleaved else stepper.step


class SpreadTrial:
    """`rows` free runs of one scale, with the other frozen. `rows` is a power of two."""

    def __init__(self, stepper: Stepper, fast: bool, rows: int) -> None:
        system = stepper.system
        self.stepper = copy.copy(stepper)
        self.fast = fast
        self.rows = rows
        self.part = system.fast if fast and system.fast else system.slow
        self.step = step_of(stepper, fast)
        self.scaled_step = self.step / system.epsilon if fast else self.step  # In the scale's time.
        # Copies keep the compiled code. A run of one particle would give NumPy one row at a time.
        self.solver = copy.copy(stepper.solver)
        self.stepper.solver = self.solver
        self.solver.block = rows
        self.reference = copy.copy(self.solver)
        self.reference.rk4 = True
        self.reference.split = True
        self.stream = Stream(0).split("spread")
        x = system.slow.draw(self.stream.split("slow"), rows)
        z = stepper.fast_prior(self.stream, rows, 1, system.fast_size)[:, 0]
        self.state = z if fast else x
        self.frozen = x if fast else z
        self.feedback = np.zeros(self.part.size)

    def measure(self, steps: int) -> SpreadError:
        """Over `steps` steps, after as many to leave the prior's mean."""
        if not self.part.has_noise:
            return SpreadError(0.0, 0)
        with np.errstate(all="ignore"):
            wander = self._start(steps)
            variation = self._diffusion_error()
            errors = _errors(*self._responses(steps), self.stepper.late_share, wander)
        errors = np.where(np.abs(variation) > np.abs(errors), variation, errors)
        worst = int(np.abs(errors).argmax())
        return SpreadError(float(errors[worst]), worst)

    def _move(
        self,
        solver: Solver,
        state: np.ndarray,
        share: float,
        count: int = 1,
        noise: float = 0.0,
        offset: np.ndarray | None = None,
    ) -> np.ndarray:
        """`count` steps, each `share` of the step under trial."""
        step = share * self.step
        stream = self.stream.split("move")
        if self.fast:
            task = Task(count, fast_step=step, fast_noise=noise)
            return solver.solve(task, self.frozen, state, stream).fast
        return solver.solve(Task(count, step, noise), state, self.frozen, stream, offset).slow

    def _amplitude(self, state: np.ndarray) -> np.ndarray | None:
        if not self.part.diffusion:
            return None
        if self.fast:
            return self.solver.evaluate(self.part.diffusion, self.frozen, state, 0)
        return self.solver.evaluate(self.part.diffusion, state, self.frozen, 0)

    def _kick(self, state: np.ndarray, number: int | None = None) -> np.ndarray:
        """A step's noise: random, or without a `number` as evenly spread as the rows allow."""
        amplitude = self._amplitude(state)
        size = self.part.noise.root.shape[1] if amplitude is None else amplitude.shape[-1]
        if number is not None:
            draws = self.stream.split(number).normal(self.rows, size)
        elif size <= self.rows:
            draws = linalg.hadamard(self.rows, float)[:, -size:]
        else:
            draws = np.sign(self.stream.normal(self.rows, size))
        return self.scaled_step**0.5 * shaped_noise(self.part, amplitude, draws)

    def _start(self, steps: int) -> np.ndarray | float:
        """Let the noise alone spread the runs. One that fails keeps its draw from the prior.

        Returns a variance that the runs surely reach, if it owes nothing to a prior. Tangents do
        not see the hops between wells that it includes.
        """
        mean = np.tile(self.part.prior_mean, (self.rows, 1))
        if isinstance(self.stepper, HomogenizedStepper) and not self.fast:
            self._couple(self.stepper, mean)
        spread = self._move(self.reference, mean, 0.5, steps, 1.0)
        # Where the noise vanishes at the mean, the runs never leave it.
        usable = np.isfinite(spread).all(axis=1) & np.ptp(spread, axis=0).any()
        self.state = np.where(usable[:, None], spread, self.state)
        return spread.var(axis=0, dtype=float) / 3 if usable.all() and not self.fast else 0.0

    def _couple(self, stepper: HomogenizedStepper, state: np.ndarray) -> None:
        """Relax the fast scale, and find the rate at which each slow variable acts on itself
        through it. A chaotic fast scale hides that rate in noise, and it then counts as 0."""
        drift = self.part.drift
        kick = self._kick(state)
        offsets = []
        for x in (state + kick, state - kick):
            result = stepper.micro_solve(x, self.frozen[:, None], self.stream, drift, None)
            offsets.append(result.average - self.solver.evaluate(drift, x, self.frozen, 0))
        self.frozen = np.where(np.isfinite(result.fast[:, 0]), result.fast[:, 0], self.frozen)
        change = (offsets[0] - offsets[1]) / 2
        size = np.sum(kick**2, axis=0)
        rate = np.sum(change * kick, axis=0) / size
        standard_error = np.sqrt(np.mean((change - rate * kick) ** 2, axis=0) / size)
        self.feedback = np.where(np.abs(rate) > 4 * standard_error, rate, 0.0)

    def _diffusion_error(self) -> np.ndarray:
        """What is lost by holding a state-dependent noise fixed while it acts."""
        if not self.part.diffusion:
            return np.zeros(self.part.size)
        kick = self.stepper.late_share**0.5 * self._kick(self.state)
        squares = []
        for state in (self.state, self.state + kick, self.state - kick):
            amplitude = np.asarray(self._amplitude(state), np.float64)
            squares.append(np.sum(amplitude.reshape(*state.shape, -1) ** 2, axis=2))
        held, up, down = np.where(np.isfinite(squares).all(axis=0), squares, 0.0).sum(axis=1)
        return np.nan_to_num(np.sqrt(held / (held / 2 + (up + down) / 4)) - 1, posinf=0.0)

    def _tangent(
        self, solver: Solver, state: np.ndarray, end: np.ndarray, nudge: np.ndarray, share: float
    ) -> np.ndarray:
        """What becomes of a nudge to the step from `state` to `end`."""
        offset = None
        if self.feedback.any():
            offset = self.feedback * nudge
            if solver.split:  # It takes the fast scale's effect from the middle of the step.
                middle = self._move(solver, state + nudge, share / 2, offset=offset)
                offset = self.feedback * (middle - self._move(solver, state, share / 2))
        return self._move(solver, state + nudge, share, offset=offset) - end

    def _responses(self, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """v after each step, v after each half step of the reference, and each step's rounding."""
        state = self.state.astype(self.solver.dtype)
        # The kick's response, as whole steps carry it on and as half steps do.
        whole = halved = np.nan_to_num(self._kick(state))
        coarse = [_mean_square(whole)]
        fine = [_mean_square(whole)]
        rounding = []
        least = np.sqrt(coarse[0])
        for number in range(steps):
            grain = np.spacing(np.abs(state).max(axis=0)).astype(np.float64)
            yardstick = np.maximum(np.fmax(state.std(axis=0, dtype=float), least), 1e3 * grain)
            largest = np.max(np.maximum(np.abs(whole), np.abs(halved)) / yardstick, axis=1)
            scale = _NUDGE / np.where(largest > 0, largest, 1.0)[:, None]
            end = self._move(self.solver, state, 1.0)
            whole = self._tangent(self.solver, state, end, scale * whole, 1.0) / scale
            halfway = self._move(self.reference, state, 0.5)
            middle = self._tangent(self.reference, state, halfway, scale * halved, 0.5) / scale
            end = self._move(self.reference, halfway, 0.5)
            halved = self._tangent(self.reference, halfway, end, scale * middle, 0.5) / scale
            # A run that fails has no more to say, and stays where it was.
            end = (end + self._kick(end, number)).astype(state.dtype)
            alive = np.isfinite(whole + halved + end).all(axis=1, keepdims=True)
            whole = np.where(alive, whole, 0.0)
            middle = np.where(alive, middle, 0.0)
            halved = np.where(alive, halved, 0.0)
            state = np.where(alive, end, state)
            coarse.append(_mean_square(whole))
            fine += [_mean_square(middle), _mean_square(halved)]
            rounding.append(grain**2 * np.mean((largest / _NUDGE) ** 2))
        return np.array(coarse), np.array(fine), np.array(rounding)


def _mean_square(rows: np.ndarray) -> np.ndarray:
    return np.mean(rows * rows, axis=0)


def _errors(
    coarse: np.ndarray,
    fine: np.ndarray,
    rounding: np.ndarray,
    late_share: float,
    wander: np.ndarray | float,
) -> np.ndarray:
    """Each variable's error, from responses with a row for each time."""
    true = np.cumsum(fine[:-2:2] + 4 * fine[1::2] + fine[2::2], axis=0) / 6  # Simpson's rule.
    summed = np.cumsum(coarse[:-1], axis=0) + (1 - late_share) * (coarse[1:] - coarse[0])
    errors = np.sqrt(summed / true) - 1
    errors[~(true > 1e4 * np.cumsum(rounding, axis=0))] = np.nan

    # Noise that comes late leaves a growing variance half a step behind. That fades with time, so
    # a settled variable is blamed only for an error that it has with and without that lag.
    on_time = np.sqrt((summed + (late_share - 0.5) * coarse[1:]) / true) - 1
    lasting = _least(np.array([errors, on_time]))
    counts = np.arange(4, len(true) + 1, 2)
    settled = true[counts - 1] < _SETTLED * true[counts // 2 - 1]
    passing = np.where(settled, lasting[counts - 1], 0.0)
    final = np.sqrt(1 + ((1 + passing[-1]) ** 2 - 1) * np.fmin(true[-1] / wander, 1.0)) - 1
    # A slow drift may bury an error in the end, but a filter with frequent readings feels it.
    found = [final, *np.where(np.abs(passing) > _GROSS, passing, 0.0)]
    # An unstable variable never settles, but has the same error from its first step on.
    found.append(np.where((coarse[0] > 0) & ~settled[-1], _least(errors), 0.0))
    explodes = (coarse[0] > 0) & (coarse[1:6] > _EXPLOSION * coarse[:5]).all(axis=0)
    found.append(np.where(explodes, np.inf, 0.0))
    return np.take_along_axis(np.array(found), np.abs(found).argmax(axis=0)[None], axis=0)[0]


def _least(errors: np.ndarray) -> np.ndarray:
    """Along the first axis, the error nearest 0; or 0 if signs differ or none is known."""
    low = np.fmin.reduce(errors)
    high = np.fmax.reduce(errors)
    return np.where(np.isnan(errors[0]), 0.0, np.clip(0.0, low, high))
