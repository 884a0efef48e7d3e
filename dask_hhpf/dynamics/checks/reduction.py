"""Compare a reduced model with the full one, over short free ensembles from the same states."""

from typing import NamedTuple

import numpy as np

from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.closure.stepper import ClosureStepper
from dask_hhpf.dynamics.full import FullStepper
from dask_hhpf.dynamics.homogenized import HomogenizedStepper
from dask_hhpf.dynamics.solver import Task
from dask_hhpf.kernels.random import Stream

_STARTS = 8
_MEMBERS = 32  # From each start.
_SETTLING_STEPS = 16  # Macro-steps.
_HORIZONS = 4, 16  # Macro-steps.
_MOST_WORK = 4e9  # Fast variables times micro-steps, of the compiled solver.
_NUMPY_STEP = 2e4  # What NumPy's calls add to one step, in that unit.
_SPREAD = 1.35  # The tolerated error of the spread, as a factor either way.
_MEAN = 0.6  # That of the mean, in spreads.
_SLIGHT = 0.05  # Of the way that the states travel.


class Comparison(NamedTuple):
    """For the variable and the horizon that fare worst."""

    variable: int
    steps: int
    mean: float  # The distance between the two means, in spreads of the reduced model.
    spread: float  # The reduced model's, over the full members' distance from its mean.
    excess: float  # Above 1, the reduction does not hold.


def compare(reduced: HomogenizedStepper) -> Comparison | None:
    """None if the full model would take too long."""
    system = reduced.system
    settings = reduced.settings
    stream = Stream(0).split("reduction")
    rows = _STARTS * _MEMBERS
    overhead = 0.0 if system.is_compiled else _NUMPY_STEP
    work = reduced.step / settings.micro_step * (rows * system.fast_size + overhead)
    horizons = [steps for steps in _HORIZONS if steps * work < _MOST_WORK]
    if not horizons:
        return None
    shared = Dynamics(**{key: value for key, value in settings if key in Dynamics.model_fields})
    full = FullStepper(shared, system, rows, 1.0)
    x, z = reduced.prior(stream, rows)
    settled, _, _ = reduced.run(x[:_STARTS], z[:_STARTS], reduced.step, _SETTLING_STEPS, stream)
    start = settled.repeat(_MEMBERS, axis=0)
    spin_up_steps = 2 * (reduced.skip + min(reduced.window, 4 * reduced.skip + 64))
    spin_up = Task(spin_up_steps, fast_step=settings.micro_step)
    _, fast = full.prior(stream, rows)
    fast = full.solver.solve(spin_up, start, fast[:, 0], stream).fast[:, None]
    most_mean = _MEAN
    if not isinstance(reduced, ClosureStepper):
        z = fast.repeat(z.shape[1], axis=1)
    elif z.size:  # A memory also stands for the fast scale's lag, which is an error of the mean.
        most_mean = 2.5 * _MEAN

    found = []
    ends = [(start, z), (start, fast)]  # The slow and fast states: reduced, and full.
    done = 0
    for steps in horizons:
        for which, stepper in enumerate((reduced, full)):
            count, step = stepper.cut((steps - done) * reduced.step)
            timed = stepper.at(system.forcing.origin + done * reduced.step)
            ends[which] = timed.run(*ends[which], step, count, stream.split(steps, which))[:2]
        (reduced_end, _), (full_end, _) = ends
        found.append(_judged(reduced_end - start, full_end - start, steps, most_mean))
        done = steps
    return max(found, key=lambda comparison: comparison.excess)


def _judged(reduced: np.ndarray, full: np.ndarray, steps: int, most_mean: float) -> Comparison:
    """From each member's way since its start."""
    ways = np.array([reduced, full], float).reshape(2, _STARTS, _MEMBERS, -1)
    ways = ways[:, np.isfinite(ways[1]).all(axis=(1, 2))]
    if not (ways.size and np.isfinite(ways).all()):
        return Comparison(0, steps, np.inf, np.inf, np.inf)
    variances = ways.var(axis=2, ddof=1)
    means = ways.mean(axis=2)
    gaps = (means[0] - means[1]) ** 2 - variances.sum(axis=0) / _MEMBERS
    slight = _SLIGHT**2 * np.mean(ways[1] ** 2, axis=(0, 1)) + 1e-300
    # Each start counts alike, though chaos spreads some far more than others.
    weight = 1 / (variances.sum(axis=0) + gaps.clip(0) + slight)
    reduced_variance = np.average(variances[0], axis=0, weights=weight)
    full_variance = np.average(variances[1], axis=0, weights=weight)
    gap = np.average(gaps, axis=0, weights=weight).clip(0)
    mean = np.sqrt(gap / (reduced_variance + slight))
    spread = np.sqrt((reduced_variance + slight) / (full_variance + gap + slight))
    excess = np.maximum(mean / most_mean, np.abs(np.log(spread)) / np.log(_SPREAD))
    if len(excess) > 4:  # Among many, the very worst owes much to chance.
        worst = int(np.argsort(excess)[int(0.9 * len(excess))])
    else:
        worst = int(excess.argmax())
    return Comparison(worst, steps, float(mean[worst]), float(spread[worst]), float(excess[worst]))
