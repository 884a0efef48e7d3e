"""Compare a reduced model with the full one, over short free ensembles from the same states."""

from typing import NamedTuple

import numpy as np

from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.closure.stepper import ClosureStepper
from dask_hhpf.dynamics.full import FullStepper
from dask_hhpf.dynamics.homogenized import HomogenizedStepper
from dask_hhpf.dynamics.solver import Task
from dask_hhpf.kernels.random import Stream

_STARTS, _MEMBERS = 8, 32
_SETTLING_STEPS, _HORIZONS = 16, (4, 16)  # In macro-steps.
_MOST_WORK = 4e9  # Fast variables times micro-steps, of the compiled solver.
_NUMPY_STEP = 2e4  # What NumPy's calls add to one step, in that unit.
_SPREAD, _MEAN = 1.35, 0.6  # A factor either way; and in spreads.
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
    system, settings, stream = reduced.system, reduced.settings, Stream(0).split("reduction")
    rows, micro_steps = _STARTS * _MEMBERS, reduced.step / settings.micro_step
    work = micro_steps * (rows * system.fast_size + _NUMPY_STEP * (not system.is_compiled))
    if not (horizons := [steps for steps in _HORIZONS if steps * work < _MOST_WORK]):
        return None
    shared = Dynamics(**{key: value for key, value in settings if key in Dynamics.model_fields})
    full = FullStepper(shared, system, rows, 1.0)
    x, own = reduced.prior(stream, rows)
    settled = reduced.run(x[:_STARTS], own[:_STARTS], reduced.step, _SETTLING_STEPS, stream)[0]
    start = settled.repeat(_MEMBERS, axis=0)
    spin_up = Task(
        2 * (reduced.skip + min(reduced.window, 4 * reduced.skip + 64)),
        fast_step=settings.micro_step,
    )
    fast = full.solver.solve(spin_up, start, full.prior(stream, rows)[1][:, 0], stream).fast[
        :, None
    ]
    is_closure = isinstance(reduced, ClosureStepper)
    own = own if is_closure else fast.repeat(own.shape[1], axis=1)

    found, ends, done = [], [(start, own), (start, fast)], 0
    for steps in horizons:
        for which, stepper in enumerate((reduced, full)):
            count, step = stepper.cut((steps - done) * reduced.step)
            timed = stepper.at(system.forcing.origin + done * reduced.step)
            ends[which] = timed.run(*ends[which], step, count, stream.split(steps, which))[:2]
        # A memory also stands for the fast scale's lag, which is an error of the mean.
        most_mean = 2.5 * _MEAN if is_closure and own.size else _MEAN
        found.append(_judged(ends[0][0] - start, ends[1][0] - start, steps, most_mean))
        done = steps
    return max(found, key=lambda comparison: comparison.excess)


def _judged(reduced: np.ndarray, full: np.ndarray, steps: int, most_mean: float) -> Comparison:
    """From each member's way since its start."""
    ways = np.array([reduced, full], float).reshape(2, _STARTS, _MEMBERS, -1)
    ways = ways[:, np.isfinite(ways[1]).all(axis=(1, 2))]
    if not (ways.size and np.isfinite(ways).all()):
        return Comparison(0, steps, np.inf, np.inf, np.inf)
    variances, means = ways.var(axis=2, ddof=1), ways.mean(axis=2)
    gaps = (means[0] - means[1]) ** 2 - variances.sum(axis=0) / _MEMBERS
    slight = _SLIGHT**2 * np.mean(ways[1] ** 2, axis=(0, 1)) + 1e-300
    # Each start counts alike, though chaos spreads some far more than others.
    weight = 1 / (variances.sum(axis=0) + gaps.clip(0) + slight)
    own, true, gap = (np.average(v, axis=0, weights=weight) for v in (*variances, gaps))
    mean, spread = (
        np.sqrt(gap.clip(0) / (own + slight)),
        np.sqrt((own + slight) / (true + gap.clip(0) + slight)),
    )
    excess = np.maximum(mean / most_mean, np.abs(np.log(spread)) / np.log(_SPREAD))
    # Among many, the very worst owes much to chance.
    worst = (
        int(np.argsort(excess)[int(0.9 * len(excess))]) if len(excess) > 4 else int(excess.argmax())
    )
    return Comparison(worst, steps, float(mean[worst]), float(spread[worst]), float(excess[worst]))
