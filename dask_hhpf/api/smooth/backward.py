"""Backward sampling (Godsill, Doucet and West 2004), where the model's noise has a density.

From the last row back, each path draws its earlier particle afresh, by the filter's weight times
the density of the step from there. Only one step has a known density. So where a row takes several,
the filter also stops after the first, and a path keeps its own ancestors back to that point.
"""

import numpy as np

from dask_hhpf.api.smooth.forward import (
    GENERATION,
    PARENT,
    Drawn,
    Generation,
    Job,
    by_weight,
    count_distinct,
)
from dask_hhpf.dynamics.base import Prediction, Stepper
from dask_hhpf.dynamics.full import ExactStepper, FullStepper
from dask_hhpf.dynamics.noise import Noise, SharedNoise
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.kernels.random import Stream
from dask_hhpf.run.planned_rows import blank
from dask_hhpf.sensors.rows import Row

_MOST_VARIABLES = 200
_LEAST_EIGENVALUE = 1e-10  # Of the noise's correlations.
_VALUES_AT_ONCE = 2**21


def has_density(problem: FilterProblem) -> bool:
    """Whether a step is a Gaussian about a function of the slow state, which is all the state."""
    system = problem.system
    stepper = problem.stepper
    observer = problem.observer
    if (
        not isinstance(stepper, FullStepper)
        or system.fast
        or system.slow.may_draw
        or system.slow.size > _MOST_VARIABLES
        or system.bounds
        or system.accumulated
        or any(function.keywords.personal for function in system.functions())
        or problem.angles is not None
        or list(problem.state.sizes) != [PARENT]
        or (stepper.solver.split and not isinstance(stepper, ExactStepper))
        or observer.increments
        or observer.window
    ):
        return False
    x = system.probe()[0].astype(stepper.dtype)
    noise = _predicted(stepper, x, system.clock.t_at_start, stepper.step).noise
    return bool(np.isfinite(_whiteners(noise, system.slow.size)[1]).all())


def draw(job: Job, draws: int) -> Drawn:
    problem = job.problem
    rows, origins = _with_first_steps(job.rows, problem)
    reports = job._replace(rows=rows, times=job.times[origins]).filtered()
    generations = [Generation.of(report[GENERATION]) for report in reports]
    generator = np.random.default_rng(abs(problem.stream("paths", 0).key))

    slots = np.empty((draws, len(rows)), np.intp)
    slots[:, -1] = by_weight(generations[-1].log_weight, draws, generator)
    for number in range(len(rows) - 1, 0, -1):
        row = rows[number]
        later = generations[number]
        slots[:, number - 1] = later.parents[slots[:, number]]
        is_first_step = origins[number] != origins[number - 1]
        if is_first_step and row.interval:
            earlier = generations[number - 1]
            ends = later.states[slots[:, number]]
            _redraw(slots[:, number - 1], problem.stepper, row, earlier, ends, generator)

    given = np.flatnonzero(np.diff(origins, append=len(job.rows)))
    paths = np.stack([generations[number].states[slots[:, number]] for number in given], axis=1)
    # Copies of one particle are not distinct.
    labels = [np.unique(states, axis=0, return_inverse=True)[1] for states in paths.swapaxes(0, 1)]
    broken = [
        int(origins[number])
        for number in given[1:]
        if reports[number]["rescued"] and origins[number] == origins[number - 1]
    ]
    distinct = count_distinct(np.reshape(labels, (len(given), draws)).T)
    return Drawn("backward sampling", paths, distinct, broken)


def _with_first_steps(rows: list[Row], problem: FilterProblem) -> tuple[list[Row], np.ndarray]:
    """With a blank row after the first of several steps; and which given row each leads to."""
    stepper = problem.stepper
    more: list[Row] = []
    origins = []
    for origin, row in enumerate(rows):
        steps, step = stepper.cut(row.interval)
        if origin and steps > 1 and not isinstance(stepper, ExactStepper):
            more.append(blank(len(more), step, row.time - row.interval + step, problem))
            origins.append(origin)
            row = row._replace(interval=row.interval - step)
        more.append(row._replace(number=len(more)))
        origins.append(origin)
    return more, np.array(origins)


def _predicted(stepper: Stepper, x: np.ndarray, start: float, step: float) -> Prediction:
    no_fast = np.empty((len(x), *stepper.fast_shape), stepper.dtype)
    with np.errstate(all="ignore"):
        return stepper.at(start, step).predict(x, no_fast, step, Stream(0))


def _whiteners(noise: Noise, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Matrices that make it standard, one for all or for each; and their log-determinants.

    That is -inf for a noise without a density.
    """
    covariances = noise.project(np.eye(size))
    if isinstance(noise, SharedNoise):
        covariances = covariances[None]
    spread = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    has_spread = (spread > 0).all(axis=1)
    spread = np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(covariances / spread[:, None] / spread[..., None])
    is_regular = has_spread & (values[:, 0] > _LEAST_EIGENVALUE)
    roots = np.sqrt(values.clip(_LEAST_EIGENVALUE))
    log_determinants = -np.log(roots * spread).sum(axis=1)
    whiteners = vectors.mT / roots[..., None] / spread[:, None]
    return whiteners, np.where(is_regular, log_determinants, -np.inf)


def _redraw(
    slots: np.ndarray,
    stepper: Stepper,
    row: Row,
    earlier: Generation,
    ends: np.ndarray,
    generator: np.random.Generator,
) -> None:
    """Replace the `slots` of the parents of the states `ends`, where any density leads to them."""
    step = row.interval if isinstance(stepper, ExactStepper) else stepper.cut(row.interval)[1]
    states = np.ascontiguousarray(earlier.states, stepper.dtype)
    prediction = _predicted(stepper, states, row.time - row.interval, step)
    whiteners, log_determinants = _whiteners(prediction.noise, ends.shape[1])
    at_once = max(_VALUES_AT_ONCE // states.size, 1)
    for first in range(0, len(ends), at_once):
        paths = slice(first, first + at_once)
        moves = ends[paths].T - prediction.mean[..., None]  # (particles, slow, paths)
        with np.errstate(all="ignore"):
            squares = np.square(whiteners @ moves).sum(axis=1).T
            log_chances = earlier.log_weight + log_determinants - squares / 2
            log_chances = np.where(np.isnan(log_chances), -np.inf, log_chances)
            peaks = log_chances.max(axis=1, keepdims=True)
            below = np.cumsum(np.exp(log_chances - peaks), axis=1)
        levels = generator.random((len(below), 1)) * below[:, -1:]
        drawn = np.count_nonzero(below <= levels, axis=1)
        slots[paths] = np.where(np.isfinite(peaks[:, 0]), drawn, slots[paths])
