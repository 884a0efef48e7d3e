"""Short experiments that measure whether a model's steps and averaging window are adequate."""

from typing import Any

import numpy as np

from dask_hhpf.dynamics.base import Dynamics, Stepper
from dask_hhpf.dynamics.homogenized import Homogenized
from dask_hhpf.dynamics.solver import Task
from dask_hhpf.kernels.random import Stream
from dask_hhpf.models.functions import StateFunction
from dask_hhpf.models.model import System

TOLERATED_STEP_ERROR = 0.05
_STATES = 32
_FREE_STEPS = 64
_REPLICAS = 16
_LONGEST_WATCH = 4096


def _start(settings: Any, system: System) -> tuple[Stepper, np.ndarray, np.ndarray]:
    shared = {key: value for key, value in settings if key in Dynamics.model_fields}
    shared |= {key: value for key, value in settings if key in ("skip", "window")}
    stepper = Homogenized(**shared)._stepper(system, _STATES, 1.0)
    return stepper, *stepper.prior(Stream(0).split("check"), _STATES)


def evaluate_on_prior(settings: Any, system: System, function: StateFunction) -> tuple[float, bool]:
    """The share of prior draws with a value that is not finite, and whether particles mix."""
    stepper, x, z = _start(settings, system)
    values = stepper.solver.evaluate(function, x, z[:, 0], 0).reshape(_STATES, -1)
    # A particle's value must not change when its neighbours do.
    some = np.arange(_STATES) % 3 == 1
    others = (np.where(some[:, None], state, state[:1]) for state in (x, z[:, 0]))
    again = stepper.solver.evaluate(function, next(others), next(others), 0).reshape(_STATES, -1)
    mixes = not np.allclose(again[some], values[some], atol=1e-5 * np.abs(values).mean(), rtol=1e-4)
    return float(np.mean(~np.isfinite(values).all(axis=1))), mixes


def _halving_error(stepper: Stepper, visited: list[Any], steps: list[Task], scale: int) -> float:
    """One step against two of half the length, relative to the spread of the visited states."""
    gaps = []
    for x, z, offset in visited:
        ends = [stepper.solver.solve(task, x, z, Stream(0), offset)[scale] for task in steps]
        gaps.append(ends[0] - ends[1])
    states = np.concatenate([state[scale] for state in visited]).astype(np.float64)
    spread = states.std(axis=0) + 1e-6 * np.abs(states).mean(axis=0) + 1e-100
    error = float(np.sqrt(np.mean((np.concatenate(gaps) / spread) ** 2)))
    return error if np.isfinite(error) and np.isfinite(spread).all() else np.inf


def micro_step_error(settings: Any, system: System) -> float:
    """Infinite if the fast process blows up."""
    stepper, x, z = _start(settings, system)
    step, fast, visited = settings.micro_step, z[:, 0], []
    for index in range(4):
        visited.append((x, fast, None))
        fast = stepper.solver.solve(Task(64, fast_step=step), x, fast, Stream(index)).fast
    steps = [Task(count, fast_step=step / count, fast_noise=0.0) for count in (1, 2)]
    return _halving_error(stepper, [*visited, (x, fast, None)], steps, 1)


def macro_step_error(settings: Any, system: System) -> float:
    """Infinite if a free run blows up."""
    stepper, x, z = _start(settings, system)
    step, visited = settings.macro_step, []
    for index in range(_FREE_STEPS):
        prediction = stepper.predict(x, z, step, Stream(index))
        if index % 9 == 0:
            visited.append((x, prediction.frozen, prediction.offset))
        x = prediction.mean + prediction.noise.draw(Stream(index).split("noise"), _STATES)
        z = prediction.fast
        if not np.isfinite(x).all():
            return np.inf
    return _halving_error(stepper, visited, [Task(n, step / n) for n in (1, 2)], 0)


def fast_memory(settings: Any, system: System) -> tuple[int | None, int]:
    """The micro-steps in which the fast scale's effect on the drift forgets its past by 1/e.

    Two kinds of memory count: of where each replica was, and of an earlier slow state. Returns the
    longer, or None if one outlasts the number of steps watched, and that number.
    """
    stepper, x, z = _start(settings, system)
    solver, drift, groups = stepper.solver, system.slow.drift, _STATES // _REPLICAS
    x = x[:groups].repeat(_REPLICAS, axis=0)
    shifted = x + np.maximum(x.std(axis=0), 0.1 * np.abs(x).mean(axis=0) + 0.01)

    def relax(slow: np.ndarray, fast: np.ndarray, steps: int, key: int) -> np.ndarray:
        return solver.solve(
            Task(steps, fast_step=settings.micro_step), slow, fast, Stream(key)
        ).fast

    def effect(fast: np.ndarray) -> np.ndarray:
        return solver.evaluate(drift, x, fast, 0).astype(np.float64).reshape(groups, _REPLICAS, -1)

    longest = max(_LONGEST_WATCH, 4 * (settings.skip + settings.window))
    own, foreign = (relax(slow, z[:, 0], longest // 4, -1) for slow in (x, shifted))
    first, first_gap = effect(own), (effect(foreign) - effect(own)).mean(axis=1)
    first -= first.mean(axis=1, keepdims=True)
    size, gap_size = np.sum(first**2), np.sum(first_gap**2)
    floor = 1e-10 * np.sum(effect(own) ** 2)
    # A gap between the two means that sampling alone could make says nothing.
    remembers = [size > floor, gap_size > floor + 8 * size / _REPLICAS**2]
    done = 0
    while any(remembers) and done < longest:
        steps = 1 + done // 8
        own, foreign = (relax(x, fast, steps, done) for fast in (own, foreign))
        done, now = done + steps, effect(own)
        gap = (effect(foreign) - now).mean(axis=1)
        remembers[0] &= np.sum(first * now) > size / np.e
        remembers[1] &= np.sum(first_gap * gap) > gap_size / np.e
    return None if any(remembers) else done, done
