"""Short experiments that measure whether a model's steps and averaging window are adequate."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from dask_hhpf.dynamics.base import Dynamics, Stepper
from dask_hhpf.dynamics.checks.spread import SpreadError, SpreadTrial, step_of
from dask_hhpf.dynamics.homogenized import Homogenized
from dask_hhpf.dynamics.solver import Task
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.functions import StateFunction
from dask_hhpf.system.system import System

TOLERATED_STEP_ERROR = 0.05
TOLERATED_SPREAD_ERROR = 0.08
ADVISED_SPREAD_ERROR = 0.05
_WARNED_SPREAD_ERROR = 0.12
_GLANCE = 16, 8  # Runs and steps.
_MOST_GLANCED = 100_000  # Variables. The trial holds a few hundred numbers for each.
_STATES = 32
_FREE_STEPS = 64
_REPLICAS = 16
_LONGEST_WATCH = 4096


class _Visited(NamedTuple):
    """States of a free run, and the offset to the slow drift there."""

    slow: np.ndarray
    fast: np.ndarray
    offset: np.ndarray | None = None


def _start(settings: Any, system: System) -> tuple[Stepper, np.ndarray, np.ndarray]:
    """Plainly averaged dynamics with these settings, and slow and fast states from the prior."""
    shared = {key: value for key, value in settings if key in Dynamics.model_fields}
    shared |= {key: value for key, value in settings if key in ("skip", "window")}
    stepper = Homogenized(**shared, fluctuations=False).stepper(system, _STATES, 1.0)
    stepper = stepper.at(system.forcing.origin, settings.macro_step)
    return stepper, *stepper.prior(Stream(0).split("check"), _STATES)


def evaluate_on_prior(settings: Any, system: System, function: StateFunction) -> tuple[float, bool]:
    """The share of prior draws with a value that is not finite, and whether particles mix."""
    stepper, x, z = _start(settings, system)
    values = stepper.solver.evaluate(function, x, z[:, 0], 0).reshape(_STATES, -1)
    # A particle's value must not change when its neighbours do.
    some = np.arange(_STATES) % 3 == 1
    other_x = np.where(some[:, None], x, x[:1])
    other_z = np.where(some[:, None], z[:, 0], z[:1, 0])
    again = stepper.solver.evaluate(function, other_x, other_z, 0).reshape(_STATES, -1)
    tolerance = 1e-4 * values.std(axis=0, dtype=np.float64) + _grain(values)
    mixes = not (np.abs(again - values) <= tolerance)[some].all()
    return float(np.mean(~np.isfinite(values).all(axis=1))), mixes


def _grain(values: np.ndarray) -> np.ndarray:
    """Per variable, a difference that rounding alone could make."""
    return 64 * np.spacing(np.abs(values).max(axis=0)).astype(np.float64)


def _halving_error(
    stepper: Stepper, visited: list[_Visited], whole: Task, halves: Task, fast: bool
) -> float:
    """One step against two of half the length, relative to the spread of the visited states, for
    the variable that fares worst."""

    def end(task: Task, start: _Visited) -> np.ndarray:
        result = stepper.solver.solve(task, start.slow, start.fast, Stream(0), start.offset)
        return result.fast if fast else result.slow

    gaps = [end(whole, start) - end(halves, start) for start in visited]
    starts = [start.fast if fast else start.slow for start in visited]
    states = np.concatenate(starts).astype(stepper.dtype)
    spread = states.std(axis=0, dtype=np.float64)
    ratios = np.concatenate(gaps) / (spread + _grain(states) / TOLERATED_STEP_ERROR)
    errors = np.sqrt(np.mean(ratios**2, axis=0))
    if not np.isfinite(errors + spread).all():
        return np.inf
    # Ahead of a front that starts from a known state, no step is short beside the tiny spread.
    ahead = ~gaps[0].any(axis=0) & (spread > 10 * states[:-_STATES].std(axis=0, dtype=np.float64))
    return float(errors[~ahead].max(initial=0.0))


def micro_step_error(settings: Any, system: System) -> float:
    """Infinite if the fast process blows up."""
    stepper, x, z = _start(settings, system)
    step = settings.micro_step
    fast = z[:, 0]
    visited = []
    for index in range(4):
        visited.append(_Visited(x, fast))
        fast = stepper.solver.solve(Task(64, fast_step=step), x, fast, Stream(index)).fast
    if system.fast and not system.fast.is_refinable:
        return 0.0 if np.isfinite(fast).all() else np.inf
    visited.append(_Visited(x, fast))
    whole = Task(1, fast_step=step, fast_noise=0.0)
    halves = Task(2, fast_step=step / 2, fast_noise=0.0)
    return _halving_error(stepper, visited, whole, halves, fast=True)


def macro_step_error(settings: Any, system: System) -> float:
    """Infinite if a free run blows up."""
    stepper, x, z = _start(settings, system)
    step = settings.macro_step
    visited = []
    for index in range(_FREE_STEPS):
        timed = stepper.at(stepper.solver.time + index * step)
        prediction = timed.predict(x, z, step, Stream(index))
        if index % 9 == 0:
            visited.append(_Visited(x, prediction.frozen, prediction.offset))
        noise = prediction.noise.draw(Stream(index).split("noise"), _STATES)
        x = stepper.landed(x, prediction.mean + noise, prediction, Stream(index).split("bounds"))
        z = prediction.fast
        if not np.isfinite(x).all():
            return np.inf
    if not system.slow.is_refinable:
        return 0.0
    return _halving_error(stepper, visited, Task(1, step), Task(2, step / 2), fast=False)


def fast_memory(settings: Any, system: System) -> tuple[int | None, int]:
    """The micro-steps in which the fast scale's effect on the drift forgets its past by 1/e.

    Two kinds of memory count: of where each replica was, and of an earlier slow state. Returns the
    longer, or None if one outlasts the number of steps watched, and that number.
    """
    stepper, x, z = _start(settings, system)
    solver = stepper.solver
    drift = system.slow.drift
    groups = _STATES // _REPLICAS
    # The earlier slow state differs by the prior's spread, or failing that by a few steps' change.
    wandered = stepper.run(x, z, settings.macro_step, 4, Stream(0))[0] - x
    shift = x.std(axis=0, dtype=np.float64)
    shift = np.where(np.ptp(x, axis=0) > 0, shift, np.nan_to_num(np.abs(wandered).mean(axis=0)))
    x = x[:groups].repeat(_REPLICAS, axis=0)
    shifted = x + shift

    def relax(slow: np.ndarray, fast: np.ndarray, steps: int, key: int) -> np.ndarray:
        task = Task(steps, fast_step=settings.micro_step)
        return solver.solve(task, slow, fast, Stream(key)).fast

    def effect(fast: np.ndarray) -> np.ndarray:
        return solver.evaluate(drift, x, fast, 0).astype(np.float64).reshape(groups, _REPLICAS, -1)

    longest = max(_LONGEST_WATCH, 4 * (settings.skip + settings.window))
    # Fast states in equilibrium with x, and with the earlier slow state.
    settled = relax(x, z[:, 0], longest // 4, -1)
    displaced = relax(shifted, z[:, 0], longest // 4, -1)
    first = _centred(effect(settled))
    first_gap = (effect(displaced) - effect(settled)).mean(axis=1)
    # Each variable's effect counts in units of its own size, unless that is mere rounding.
    grain = 16 * _grain(solver.evaluate(drift, x, settled, 0))
    square = np.mean(first**2, axis=(0, 1))
    gap_square = square + np.mean(first_gap**2, axis=0)
    weight = np.where(square > grain**2, 1 / square, 0.0)
    gap_weight = np.where(gap_square > grain**2, 1 / gap_square, 0.0)
    size = np.sum(weight * first**2)
    gap_size = np.sum(gap_weight * first_gap**2)
    remembers_fast = size > 0
    # A gap between the two means that sampling alone could make says nothing.
    remembers_slow = gap_size > 8 * np.sum(gap_weight * first**2) / _REPLICAS**2
    done = 0
    while (remembers_fast or remembers_slow) and done < longest:
        steps = 1 + done // 8
        settled = relax(x, settled, steps, done)
        displaced = relax(x, displaced, steps, done)
        done += steps
        now = effect(settled)
        gap = (effect(displaced) - now).mean(axis=1)
        now = _centred(now)
        kept = np.mean(first * now, axis=(0, 1))
        power = np.mean(now**2, axis=(0, 1))
        # One sluggish variable is lost in the sum, but no chance gives it such a correlation.
        sluggish = (weight * kept > 1 / math.e) & (kept * np.sqrt(weight / power) > 0.85)
        remembers_fast &= np.sum(weight * first * now) > size / math.e or sluggish.any()
        remembers_slow &= np.sum(gap_weight * first_gap * gap) > gap_size / math.e
    if remembers_fast or remembers_slow:
        return None, done
    return done, done


def _centred(effects: np.ndarray) -> np.ndarray:
    return effects - effects.mean(axis=1, keepdims=True)


def spread_error(settings: Dynamics, system: System, name: str) -> SpreadError:
    """The error that the step `name` gives the spread. Fast variables count on from the slow."""
    if isinstance(settings, Homogenized):
        settings = settings.model_copy(update={"fluctuations": False})
    return _spread_error(settings.stepper(system, _STATES, 1.0), name, _STATES, _FREE_STEPS)


def _spread_error(stepper: Stepper, name: str, rows: int, steps: int) -> SpreadError:
    system = stepper.system
    found = [SpreadError(0.0, 0)]
    slow_step = "micro_step" if stepper.is_interleaved else "macro_step"
    if name == slow_step and stepper.settings.integrator != "exact" and system.slow.is_refinable:
        found.append(SpreadTrial(stepper, fast=False, rows=rows).measure(steps))
    if name == "micro_step" and system.fast and system.fast.is_refinable:
        error, variable = SpreadTrial(stepper, fast=True, rows=rows).measure(steps)
        found.append(SpreadError(error, system.slow.size + variable))
    return max(found, key=lambda spread: abs(spread.error))


def describe_spread(spread: SpreadError, system: System) -> str:
    fast = spread.variable - system.slow.size
    name = system.names[spread.variable] if fast < 0 else f"fast variable {fast + 1}"
    side = "wide" if spread.error > 0 else "narrow"
    amount = f"{abs(spread.error):.0%}" if spread.error < 10 else "many times"
    return f"makes the spread of {name} {amount} too {side}"


def spread_warning(stepper: Stepper, interval: float | None = None) -> str | None:
    """A sentence if a time step clearly spoils the spread. Cheap enough to precede every run.

    `interval` is the usual time between rows, which may cut the step shorter than its setting.
    """
    system = stepper.system
    stepper = copy.copy(stepper)
    if interval:
        stepper.step = stepper.cut(interval)[1]
    if system.slow.size + system.fast_size > _MOST_GLANCED or stepper.batch:  # Too costly.
        return None
    for name in ("micro_step", "macro_step"):
        try:
            # What a glance suspects gets the whole trial, as does Euler, whose error builds slowly.
            glance = _spread_error(stepper, name, *_GLANCE)
            if stepper.solver.rk4 and abs(glance.error) < _WARNED_SPREAD_ERROR:
                continue
            spread = _spread_error(stepper, name, _STATES, _FREE_STEPS)
        except Exception:  # A model that fails is the run's to report, at a state that it reaches.
            return None
        if abs(spread.error) > _WARNED_SPREAD_ERROR:
            step = step_of(stepper, fast=name == "micro_step")
            shorter = step * ADVISED_SPREAD_ERROR / min(abs(spread.error), 1)
            cure = f"set dynamics.{name} = {shorter:.1g}"
            if system.drift_matrix is not None:
                cure = 'set dynamics.integrator = "exact"'
            return (
                f"A step of {step:g} {describe_spread(spread, system)}, because the state "
                f"changes much within one step: {cure}, or follow the advice of `dask-hhpf check`."
            )
    return None
