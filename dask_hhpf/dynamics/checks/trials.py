"""Short experiments that measure whether a model's steps and averaging window are adequate."""

import copy
import math
from typing import Any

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


def _start(settings: Any, system: System) -> tuple[Stepper, np.ndarray, np.ndarray]:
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
    others = (np.where(some[:, None], state, state[:1]) for state in (x, z[:, 0]))
    again = stepper.solver.evaluate(function, next(others), next(others), 0).reshape(_STATES, -1)
    tolerance = 1e-4 * values.std(axis=0, dtype=np.float64) + _grain(values)
    mixes = not (np.abs(again - values) <= tolerance)[some].all()
    return float(np.mean(~np.isfinite(values).all(axis=1))), mixes


def _grain(values: np.ndarray) -> np.ndarray:
    """Per variable, a difference that rounding alone could make."""
    return 64 * np.spacing(np.abs(values).max(axis=0)).astype(np.float64)


def _halving_error(stepper: Stepper, visited: list[Any], steps: list[Task], scale: int) -> float:
    """One step against two of half the length, relative to the spread of the visited states, for
    the variable that fares worst."""
    gaps = []
    for x, z, offset in visited:
        ends = [stepper.solver.solve(task, x, z, Stream(0), offset)[scale] for task in steps]
        gaps.append(ends[0] - ends[1])
    states = np.concatenate([state[scale] for state in visited]).astype(stepper.dtype)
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
    step, fast, visited = settings.micro_step, z[:, 0], []
    for index in range(4):
        visited.append((x, fast, None))
        fast = stepper.solver.solve(Task(64, fast_step=step), x, fast, Stream(index)).fast
    if system.fast and not system.fast.is_refinable:
        return 0.0 if np.isfinite(fast).all() else np.inf
    steps = [Task(count, fast_step=step / count, fast_noise=0.0) for count in (1, 2)]
    return _halving_error(stepper, [*visited, (x, fast, None)], steps, 1)


def macro_step_error(settings: Any, system: System) -> float:
    """Infinite if a free run blows up."""
    stepper, x, z = _start(settings, system)
    step, visited = settings.macro_step, []
    for index in range(_FREE_STEPS):
        prediction = stepper.at(stepper.solver.time + index * step).predict(
            x, z, step, Stream(index)
        )
        if index % 9 == 0:
            visited.append((x, prediction.frozen, prediction.offset))
        x = prediction.mean + prediction.noise.draw(Stream(index).split("noise"), _STATES)
        x, z = stepper.confine(x), prediction.fast
        if not np.isfinite(x).all():
            return np.inf
    if not system.slow.is_refinable:
        return 0.0
    return _halving_error(stepper, visited, [Task(n, step / n) for n in (1, 2)], 0)


def fast_memory(settings: Any, system: System) -> tuple[int | None, int]:
    """The micro-steps in which the fast scale's effect on the drift forgets its past by 1/e.

    Two kinds of memory count: of where each replica was, and of an earlier slow state. Returns the
    longer, or None if one outlasts the number of steps watched, and that number.
    """
    stepper, x, z = _start(settings, system)
    solver, drift, groups = stepper.solver, system.slow.drift, _STATES // _REPLICAS
    # The earlier slow state differs by the prior's spread, or failing that by a few steps' change.
    wandered = stepper.run(x, z, settings.macro_step, 4, Stream(0))[0] - x
    shift = x.std(axis=0, dtype=np.float64)
    shift = np.where(np.ptp(x, axis=0) > 0, shift, np.nan_to_num(np.abs(wandered).mean(axis=0)))
    x = x[:groups].repeat(_REPLICAS, axis=0)
    shifted = x + shift

    def relax(slow: np.ndarray, fast: np.ndarray, steps: int, key: int) -> np.ndarray:
        return solver.solve(
            Task(steps, fast_step=settings.micro_step), slow, fast, Stream(key)
        ).fast

    def effect(fast: np.ndarray) -> np.ndarray:
        return solver.evaluate(drift, x, fast, 0).astype(np.float64).reshape(groups, _REPLICAS, -1)

    longest = max(_LONGEST_WATCH, 4 * (settings.skip + settings.window))
    own, foreign = (relax(slow, z[:, 0], longest // 4, -1) for slow in (x, shifted))
    first, first_gap = _centred(effect(own)), (effect(foreign) - effect(own)).mean(axis=1)
    # Each variable's effect counts in units of its own size, unless that is mere rounding.
    grain = 16 * _grain(solver.evaluate(drift, x, own, 0))
    weight, gap_weight = (
        np.where(square > grain**2, 1 / square, 0.0)
        for square in (
            np.mean(first**2, axis=(0, 1)),
            np.mean(first**2, axis=(0, 1)) + np.mean(first_gap**2, axis=0),
        )
    )
    size, gap_size = np.sum(weight * first**2), np.sum(gap_weight * first_gap**2)
    # A gap between the two means that sampling alone could make says nothing.
    remembers = [size > 0, gap_size > 8 * np.sum(gap_weight * first**2) / _REPLICAS**2]
    done = 0
    while any(remembers) and done < longest:
        steps = 1 + done // 8
        own, foreign = (relax(x, fast, steps, done) for fast in (own, foreign))
        done, now = done + steps, effect(own)
        gap = (effect(foreign) - now).mean(axis=1)
        now = _centred(now)
        kept, power = np.mean(first * now, axis=(0, 1)), np.mean(now**2, axis=(0, 1))
        # One sluggish variable is lost in the sum, but no chance gives it such a correlation.
        sluggish = (weight * kept > 1 / math.e) & (kept * np.sqrt(weight / power) > 0.85)
        remembers[0] &= np.sum(weight * first * now) > size / math.e or sluggish.any()
        remembers[1] &= np.sum(gap_weight * first_gap * gap) > gap_size / math.e
    return None if any(remembers) else done, done


def _centred(effects: np.ndarray) -> np.ndarray:
    return effects - effects.mean(axis=1, keepdims=True)


def spread_error(settings: Any, system: System, name: str) -> SpreadError:
    """The error that the step `name` gives the spread. Fast variables count on from the slow."""
    if isinstance(settings, Homogenized):
        settings = settings.model_copy(update={"fluctuations": False})
    return _spread_error(settings.stepper(system, _STATES, 1.0), name, _STATES, _FREE_STEPS)


def _spread_error(stepper: Stepper, name: str, rows: int, steps: int) -> SpreadError:
    system, found = stepper.system, [SpreadError(0.0, 0)]
    slow_step = "micro_step" if stepper.is_interleaved else "macro_step"
    if name == slow_step and stepper.settings.integrator != "exact" and system.slow.is_refinable:
        found.append(SpreadTrial(stepper, False, rows).measure(steps))
    if name == "micro_step" and system.fast and system.fast.is_refinable:
        error, variable = SpreadTrial(stepper, True, rows).measure(steps)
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
    system, stepper = stepper.system, copy.copy(stepper)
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
