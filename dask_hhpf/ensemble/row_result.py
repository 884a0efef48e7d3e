"""Put a row's summary in the form in which it is stored."""

from functools import partial

import numpy as np

from dask_hhpf.ensemble.estimate import Summary
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.screening import Screened
from dask_hhpf.sensors.laws.residuals import nearest_residuals


def completed(
    summary: Summary, readings: Readings, log_evidence: float | None, screened: Screened | None
) -> Summary:
    """The statistics of a row's particles, with what every row has besides."""
    problem = readings.problem
    log_likelihood = summary.pop("predictive", log_evidence) if readings.size else 0.0
    if log_likelihood is None or not problem.filter.has_likelihood:
        log_likelihood = np.nan
    usual: Summary = {"rescued": 0, "log_likelihood": log_likelihood + readings.log_jacobian}
    if (forcing := problem.stepper.system.forcing).inputs:
        usual["input"] = forcing.clock(np.array(readings.row.time), 0.0)[2:]
    if problem.lag:
        usual |= {"smoothed_mean": summary["mean"], "smoothed_std": summary["std"]}
    return usual | summary | _innovations(summary, readings, screened)


def _innovations(summary: Summary, readings: Readings, screened: Screened | None) -> Summary:
    """With a column for every observed output."""
    problem, row = readings.problem, readings.row
    miss, std = summary["innovation"], summary["innovation_std"]
    # Neither a limit, nor a reading whose law has no variance, is so far from its forecast.
    is_unknown = np.isnan(readings.variance) | (
        False if readings.censored is None else readings.censored != 0
    )
    miss, std = (readings.widen(np.where(is_unknown, np.nan, own)) for own in (miss, std))
    if callable(error := problem.observer.error) and problem.filter.uses_error_law:
        law = partial(error, time=row.time, interval=row.interval)
        miss = nearest_residuals(law, miss, row.variance)
    if screened is None:
        return {"innovation": miss, "innovation_std": std}
    return {
        "innovation": np.where(screened.rejected, screened.innovation, miss),
        "innovation_std": np.where(screened.rejected, screened.innovation_std, std),
        "rejected": screened.rejected,
    }


def delivered(problem: Problem, number: int, summary: Summary) -> Summary:
    """A row's summary as the client gets it: fields on their grids, or already in the store."""
    if revised := summary.get("revised"):
        summary["revised"] = {row: delivered(problem, row, own) for row, own in revised.items()}
    if fields := problem.stepper.system.fields:
        for name in summary.keys() & {"mean", "std", "quantiles", "smoothed_mean", "smoothed_std"}:
            grids = fields.unpack(summary[name] if name == "mean" else summary.pop(name))
            summary |= {f"{field}_{name}": grid for field, grid in grids.items()}
        if problem.has_large_fields and "mean" in summary:
            summary["mean"] = np.empty(0)
    return problem.sink(number, summary) if problem.sink else summary
