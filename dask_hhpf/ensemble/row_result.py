"""What one row gives the client, in the form in which it is stored."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hhpf.ensemble.estimate import Statistics
from dask_hhpf.ensemble.extension import Report, StateOutput
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.predicted_mean import as_reading
from dask_hhpf.ensemble.problem import Variables
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.row_table import StretchResult
from dask_hhpf.ensemble.screening import Rejections

# Of a row that is not stored, for those who watch the run.
_SHOWN = "ess", "dead", "resampled", "innovation", "innovation_std", "readings"


class RowResult(NamedTuple):
    #: The row of each of the run's variables, but for those that a worker has stored itself.
    variables: Variables
    #: New values for variables of earlier rows, by their numbers.
    revisions: dict[int, Variables]
    #: The flat mean, for the next row. Empty where it is large and no row needs it.
    centre: np.ndarray
    #: What external programs said as they failed.
    failures: Sequence[str]
    #: What the extensions could not do.
    troubles: Sequence[str] = ()

    @property
    def rows(self) -> int:
        return 1

    def column(self, name: str) -> list[np.ndarray | float]:
        return [self.variables[name]]

    def by_row(self) -> list[Variables]:
        return [self.variables]


Result = RowResult | StretchResult  # Of one row, or of several.


def row_result(
    problem: FilterProblem,
    ensemble: Ensemble,
    statistics: Statistics,
    sensor_mean: np.ndarray | None,
    as_given: Readings,
    rejections: Rejections | None,
    reports: Sequence[Report],
) -> RowResult:
    """`as_given` are the row's readings before any was rejected.

    `sensor_mean` is the forecast's, unless the innovations tell it.
    """
    readings = ensemble.readings
    variables: Variables = {
        "mean": statistics.mean,
        "std": statistics.std,
        "ess": statistics.ess,
        "least_ess": statistics.least_ess,
        "dead": statistics.dead,
        "out_of_range": statistics.out_of_range,
        "rescued": statistics.rescued,
        "resampled": ensemble.is_resampled,
        "sample": statistics.sample,
        "sample_weight": statistics.sample_weight,
        "log_likelihood": _log_likelihood(ensemble, statistics),
        **_innovations(statistics, readings, rejections),
        **as_given.selection.records(),
        **ensemble.recorded,
    }
    if problem.reports_predicted_mean:
        if sensor_mean is None:
            miss = rejections.innovation if rejections else readings.widen(statistics.innovation)
            sensor_mean = as_given.row.values - miss
        variables["predicted_mean"] = as_reading(as_given, sensor_mean)
    if (forcing := problem.system.forcing).inputs:
        variables["input"] = forcing.series_at(np.array(readings.row.time))
    for output in problem.outputs():
        if isinstance(output, StateOutput) and output.starts_as:
            variables[output.name] = variables[output.starts_as]
    revisions: dict[int, Variables] = {}
    for report in reports:
        variables |= report.variables
        for number, revised in report.revisions.items():
            revisions.setdefault(number, {}).update(revised)

    troubles = [report.trouble for report in reports if report.trouble]
    if readings.row.later_runs:
        shown = {name: variables[name] for name in _SHOWN if name in variables}
        return RowResult(shown, {}, ensemble.centre, ensemble.failures, troubles)
    is_centre_needed = not problem.system.has_large_fields or problem.angles is not None
    return RowResult(
        _as_stored(problem, readings.row.number, variables),
        {number: _as_stored(problem, number, revised) for number, revised in revisions.items()},
        statistics.mean if is_centre_needed else np.empty(0),
        ensemble.failures,
        troubles,
    )


def _log_likelihood(ensemble: Ensemble, statistics: Statistics) -> float:
    readings = ensemble.readings
    if ensemble.problem.filter.capabilities.likelihood == "none":
        return np.nan
    if not readings.size:
        return 0.0
    if statistics.log_predictive is not None:
        return statistics.log_predictive + readings.log_jacobian
    if ensemble.log_evidence is not None:
        return ensemble.log_evidence + readings.log_jacobian
    return np.nan


def _innovations(
    statistics: Statistics, readings: Readings, rejections: Rejections | None
) -> Variables:
    """With a column for every observed output."""
    # Neither a limit, nor a reading whose law has no variance, is so far from its forecast.
    is_unknown = np.isnan(readings.variance)
    if readings.censored is not None:
        is_unknown |= readings.censored != 0
    miss = readings.widen(np.where(is_unknown, np.nan, statistics.innovation))
    std = readings.widen(np.where(is_unknown, np.nan, statistics.innovation_std))
    if readings.problem.filter.capabilities.uses_error_law:
        miss = readings.law.innovation(miss, readings.row)
    if rejections is None:
        return {"innovation": miss, "innovation_std": std}
    return {
        "innovation": np.where(rejections.is_rejected, rejections.innovation, miss),
        "innovation_std": np.where(rejections.is_rejected, rejections.innovation_std, std),
        "rejected": rejections.is_rejected,
        "rejected_log_density": rejections.log_density,
    }


def _as_stored(problem: FilterProblem, number: int, variables: Variables) -> Variables:
    """With states in the model's layout, and without those that go straight to the store."""
    layout = problem.system.layout
    if layout.is_gridded:
        for kind in variables.keys() & problem.state_kinds():
            variables |= layout.as_variables(kind, np.asarray(variables.pop(kind)))
    return problem.sink(number, variables) if problem.sink else variables
