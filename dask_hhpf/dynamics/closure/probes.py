"""The micro-solver's experiments at given slow states, from which fluctuations are learned.

Each takes a closure's stepper, the states and their slots' stream, and gives arrays by name.
"""

import copy
from collections import deque

import numpy as np

from dask_hhpf.dynamics.closure.learning import averaged_functions
from dask_hhpf.dynamics.closure.stepper import ClosureStepper
from dask_hhpf.dynamics.solver import Task
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.functions import StateFunction

Arrays = dict[str, np.ndarray]
_BLOCKS_IN_LAG = 8
_LAGS = 4
_NUDGE = 0.25  # Of the way that the fluctuation would move the state.


def averages(
    stepper: ClosureStepper, x: np.ndarray, stream: Stream, sensor: StateFunction | None
) -> Arrays:
    """As `learning.sample` gives them, with the window's two halves for a repeat."""
    drift = stepper.system.slow.drift
    half = copy.copy(stepper)
    half.window = -(-stepper.window // 2)
    z = stepper.spun_up(x, stream)
    values = {"states": x}
    for function in averaged_functions(stepper, sensor):
        z, first = half.measure(function, x, z, stream.split(function.name))
        z, second = half.measure(function, x, z, stream.split(function.name, 2))
        for name in first:
            values[name] = (first[name] + second[name]) / 2
            values[f"{name} repeat"] = (first[name] - second[name]) / 2**0.5
        base = stepper.solver.evaluate(function, x, stepper.typical_fast(), stream.first)
        values["drift base" if function is drift else "sensor base"] = base
    return {name: value[:, None] for name, value in values.items()}


def response(stepper: ClosureStepper, x: np.ndarray, stream: Stream, lag: int) -> Arrays:
    """The drift that arises because the fluctuation acts on a state that it has itself just moved.

    Two more copies of the fast scale meet the same noise, with x moved along the first copy's
    fluctuation and against it. That covers x's part in the slow drift and in the fast one alike.
    """
    block = max(lag // _BLOCKS_IN_LAG, 1)
    micro_step = stepper.settings.micro_step
    drift = stepper.system.slow.drift
    typical = stepper.typical_fast()
    task = Task(block, fast_step=micro_step, average=drift)
    copies = [stepper.spun_up(x, stream)[:, 0]] * 3

    def fluctuation(which: int, at: np.ndarray, index: int) -> np.ndarray:
        """Advance one copy by a block with x held `at`; its drift less the fitted average."""
        _, copies[which], mean, _ = stepper.solver.solve(
            task, at, copies[which], stream.split(index)
        )
        usual = stepper.solver.evaluate(drift, at, typical, stream.first)
        return mean - usual - stepper.fit.polynomials["drift"](stepper.fit.scale(at))

    recent: deque[np.ndarray] = deque(maxlen=2 * _BLOCKS_IN_LAG)
    changes = []
    for index in range(_LAGS * _BLOCKS_IN_LAG):
        recent.append(block * micro_step * fluctuation(0, x, index))
        way = _NUDGE * (np.sum(recent, axis=0) - recent[-1] / 2)
        changes.append(fluctuation(1, x + way, index) - fluctuation(2, x - way, index))
    change = np.mean(changes[3 * _BLOCKS_IN_LAG // 2 :], axis=0) / (2 * _NUDGE)
    return {"correction": np.nan_to_num(change, posinf=0.0, neginf=0.0)}


def residuals(
    stepper: ClosureStepper, x: np.ndarray, stream: Stream, step: float, steps: int, blocks: int
) -> Arrays:
    """How far both scales together stray from the averaged drift, in `blocks` of so many `steps`.

    Also gives the mean square of a single step's residual, and the state a block before each block:
    a later one owes too much to the very fluctuation that is measured.
    """
    z = stepper.spun_up(x, stream)[:, 0]
    typical = stepper.typical_fast()
    squares = np.zeros(x.shape)
    starts = np.empty((len(x), blocks + 1, x.shape[1]))
    sums = np.zeros(starts.shape)
    for block in range(blocks + 1):
        weight = 1 if block else 0  # In the first, the fast scale gets used to a moving state.
        starts[:, block] = x
        for index in range(steps):
            effect = stepper.fit.polynomials["drift"](stepper.fit.scale(x).clip(-1, 1))
            averaged = stepper.solver.solve(Task(slow_step=step), x, typical, stream, effect).slow
            x, z, _, _ = stepper.coupled(x, z, step, stream.split(block, index))
            residual = x - averaged
            sums[:, block] += residual
            squares += residual**2 * weight / (blocks * steps)
            x = stepper.confine(x)
    return {"starts": starts[:, :-1], "sums": sums[:, 1:], "squares": squares}
