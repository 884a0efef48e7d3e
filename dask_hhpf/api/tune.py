"""Choose a filter's inflation and localization from the observations alone."""

import copy
import dataclasses
import logging
from typing import Any

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics.scores import predictive_score
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.engine.compute import Compute
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import InputError, RunError
from dask_hhpf.filters.local import Local
from dask_hhpf.filters.localized import LocalizedFilter
from dask_hhpf.filters.particle_filter import ParticleFilter
from dask_hhpf.observations import FileFormat
from dask_hhpf.run import series, timing
from dask_hhpf.run.candidates import columns_of
from dask_hhpf.run.closures import provide_fit
from dask_hhpf.run.histories import warn_of_spans
from dask_hhpf.run.preflight import trial
from dask_hhpf.run.setup import operator_of, problem_for
from dask_hhpf.sensors.rows import Row
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.model import Model

log = logging.getLogger("dask_hhpf")

_SPIN_UP = 0.2  # The share of the rows that is not scored.
_SWEEPS = 3
# As shares by which a score is worse than the best.
_LOST = 0.3
_AS_GOOD = 0.05
_NOISE_INFLATIONS = (0.5, 1.0, 2.0, 3.0, 4.0, 6.0, 8.0, 16.0)
_INFLATIONS = (1.0, 1.01, 1.02, 1.04, 1.07, 1.1, 1.2)
_KALMAN_SHARES = (0.0, 0.3, 0.6, 0.8)
_JITTERS = (0.5, 0.75, 1.0, 1.5, 2.0)
_HALF_WIDTHS = (1.0, 2.0, 3.0, 4.5, 6.0, 9.0, 14.0)  # In spacings between sites.


def tune(
    model: Model,
    sensor: Sensor,
    observations: Any,
    *,
    dynamics: Dynamics | None = None,
    filter: Filter | None = None,
    seed: int = 0,
    file_format: FileFormat | None = None,
    scheduler: Any = "auto",
    workers: int | None = None,
) -> tuple[Filter, xr.Dataset]:
    """The filter whose settings forecast the observations best, and every candidate's score.

    The filter's inflations, half-width, Kalman share and jitter, where it has them, are varied one
    at a time, until none improves the mean CRPS of the one-row forecasts, or for a sensor with only
    a `likelihood`, the log-likelihood. Each candidate is one task.
    """
    operator = operator_of(model, sensor)
    data = series.read(operator, observations, file_format)
    observer = series.observer_of(operator, data)
    problem = problem_for(model, observer, dynamics, filter, seed)
    problem.filter.require_sequential("`tune`")
    rows = [row.loaded() for row in series.rows_of(data, problem)]
    timing.warn_of_odd_times(series.times_of(data), rows, problem)
    warn_of_spans(problem, rows)
    if sum(not np.isnan(row.values).all() for row in rows[int(_SPIN_UP * len(rows)) :]) < 10:
        raise InputError("Tuning needs at least 10 observed rows after the first fifth. Give more.")
    grids, best = _grids(problem)
    scores: dict[tuple[float, ...], float] = {}
    with Compute(scheduler, workers, problem.filter.particles) as compute:
        compute.require_memory(problem)
        provide_fit(problem, model, compute)
        seconds = trial(problem, rows) * len(rows)
        pool = compute.pool((problem, rows), seconds, seconds * sum(map(len, grids.values())))
        for axis, name in [*enumerate(grids)] * _SWEEPS:
            line = [
                (*best[:axis], v, *best[axis + 1 :]) for v in sorted({*grids[name], best[axis]})
            ]
            if fresh := [candidate for candidate in line if candidate not in scores]:
                settings = [dict(zip(grids, candidate, strict=True)) for candidate in fresh]
                scores |= zip(fresh, pool.map("tune", _score, settings), strict=True)
                best = min([best, *line], key=scores.__getitem__)
                log.info("Best of %d: %s", len(scores), dict(zip(grids, best, strict=True)))
    if scores[best] == np.inf:
        raise RunError("Every candidate lost its particles. Run `dask-hhpf check` on the model.")
    if "inflation" in grids:
        best = beyond_luck(scores, best, list(grids).index("inflation"))
    table = {name: ("candidate", [c[axis] for c in scores]) for axis, name in enumerate(grids)}
    candidates = xr.Dataset(table | {"score": ("candidate", list(scores.values()))})
    tuned = problem.filter.model_copy(update=dict(zip(grids, best, strict=True)))
    return tuned, candidates.sortby("score")


def beyond_luck(
    scores: dict[tuple[float, ...], float], best: tuple[float, ...], inflation: int
) -> tuple[float, ...]:
    """If more inflation lost the signal, and still more is about as good, `best` kept it by luck.

    `inflation` is that setting's place in a candidate.
    """

    def others(candidate: tuple[float, ...]) -> tuple[float, ...]:
        return candidate[:inflation] + candidate[inflation + 1 :]

    line = sorted(c for c in scores if others(c) == others(best) and c >= best)
    excess = {c: (scores[c] - scores[best]) / (abs(scores[best]) or 1.0) for c in line}
    for lost in reversed([c for c in line if excess[c] > _LOST]):
        if safer := [c for c in line if c > lost and excess[c] < _AS_GOOD]:
            return min(safer, key=scores.__getitem__)
    return best


def _grids(problem: FilterProblem) -> tuple[dict[str, tuple[float, ...]], tuple[float, ...]]:
    """The values to try for each setting, and the filter's own to start from."""
    system = problem.system
    start = dict(problem.filter)
    grids: dict[str, tuple[float, ...]] = {}
    if isinstance(problem.filter, LocalizedFilter) and system.space:
        grids["half_width"] = tuple(width * system.space.spacing() for width in _HALF_WIDTHS)
        if system.layout.is_gridded:  # A grid may be any number of times finer than its eddies.
            grids["half_width"] = tuple(start["half_width"] * 2 ** (k / 2) for k in range(-2, 5))
    if isinstance(start.get("inflation"), float):
        grids["inflation"] = _INFLATIONS
    if isinstance(problem.filter, Local) and problem.observer.law.has_faithful_stand_in:
        grids["kalman_share"] = _KALMAN_SHARES
    if (
        isinstance(problem.filter, ParticleFilter)
        and start["jitter"]
        and start["jitter"] != "lyapunov"
    ):
        grids["jitter"] = _JITTERS
    if system.slow.has_noise:
        grids["noise_inflation"] = _NOISE_INFLATIONS
    if not grids:
        raise InputError("There is nothing to tune: the model has no slow noise to inflate.")
    return grids, tuple(start[name] for name in grids)


def _score(context: tuple[FilterProblem, list[Row]], settings: dict[str, float]) -> float:
    problem, rows = context
    candidate = problem.filter.model_copy(update=settings)
    stepper = copy.copy(problem.stepper)
    stepper.noise_inflation = candidate.noise_inflation
    problem = dataclasses.replace(problem, stepper=stepper, filter=candidate)
    names = "innovation", "innovation_std", "log_likelihood"
    skip = int(_SPIN_UP * len(rows))
    if (columns := columns_of(problem, rows, names, settings)) is None:
        return np.inf
    increments = columns.pop("log_likelihood")[skip:]
    if np.isnan(np.concatenate(columns["innovation"])).all():
        return float(np.nan_to_num(-np.array(increments).mean(), nan=np.inf))
    columns["observation_variance"] = [row.variance for row in rows]
    one_row = {name: np.concatenate(column[skip:])[None] for name, column in columns.items()}
    score = predictive_score(xr.Dataset({k: (("time", "observed"), v) for k, v in one_row.items()}))
    return score if np.isfinite(score) else np.inf
