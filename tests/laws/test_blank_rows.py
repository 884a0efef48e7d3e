"""A forecast is a run on blank rows. A blank row, or an unrelated series, changes nothing else."""

import numpy as np
import pytest

import dask_hhpf as hh
from tests.laws.cases import CASES
from tests.laws.experiment import IN_PROCESS, Experiment
from tests.laws.problem import LEVEL, Reading
from tests.laws.results import CLOSURE_ERROR, ROUNDING, assert_same, rows_at, without
from tests.laws.runs import (
    LEAD,
    experiment_of,
    first_part,
    forecast_after_the_cut,
    forecast_of,
    noise_free,
    quiet,
    quiet_problem,
    results_for,
)


def may_have_unrelated_series(case):
    """Adaptive inflation is learned from every reading, so to it no series is unrelated.

    A row with any reading also moves the window of ienks, on which only Kalman's does not depend.
    """
    chosen = case.chosen
    if chosen["filter"] == "ienks":
        return chosen["fields"] == "no" and not case.problem().why_not_kalman
    return chosen["adaptive"] == "no"


def has_inputs(case):
    return case.chosen["inputs"] != "no"


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_forecast_is_a_run_on_blank_rows(case):
    problem = case.problem()
    if problem.has_increments:
        # Summing them may draw the noise step by step, which a forecast has no need to.
        problem = noise_free(problem)
    later = [problem.cut + 1.0, problem.cut + LEAD]
    problem.readings = [reading for reading in problem.readings if reading.time <= problem.cut]
    experiment = Experiment(problem)
    if problem.has_increments:
        forecast = forecast_of(experiment, experiment.run(), experiment.model())
    else:
        forecast = forecast_after_the_cut(case)
    problem.readings += [Reading(time, "u") for time in later]
    assert_same(problem, rows_at(results_for(problem), later), forecast)


@pytest.mark.parametrize("case", [case for case in CASES if has_inputs(case)], ids=str)
def test_a_forecast_needs_no_inputs_from_before_it(case):
    experiment = experiment_of(case)
    model = experiment.model(inputs=experiment.inputs(since=experiment.problem.cut))
    found = forecast_of(experiment, first_part(case), model)
    # A closure is learned again, along free runs from the start, which the inputs do drive.
    tolerance = CLOSURE_ERROR if experiment.problem.dynamics == "Closure" else ROUNDING
    assert_same(experiment.problem, found, forecast_after_the_cut(case), tolerance)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_hindcast_is_the_forecast_from_each_row(case):
    experiment = experiment_of(case)
    problem = experiment.problem
    keywords = {key: value for key, value in experiment.keywords().items() if key != "lag"}
    lead = problem.times[problem.times.index(problem.cut) + 1] - problem.cut
    arguments = experiment.model(), experiment.sensor(), experiment.observations()
    skip = len(first_part(case)["time"]) - 1
    if problem.uses_whole_series:
        with pytest.raises(hh.InputError, match="whole series"):
            hh.hindcast(*arguments, leads=lead, **keywords)
        return
    found = hh.hindcast(*arguments, leads=lead, every=99, skip=skip, **keywords)
    is_read = found["readings"].values[0] > 0
    assert is_read.any()
    assert np.isfinite(found["rmse"].values[0, is_read]).all()
    if problem.is_scattered or problem.options.get("lag") or problem.error == "own-likelihood":
        return  # The places differ, or the run does, or the mean is that of some draws.
    if problem.mean_over:
        return  # The readings have spans of their own.
    given = {"model": arguments[0], "sensor": arguments[1] if problem.has_increments else None}
    forecast = hh.forecast(first_part(case), lead, interval=lead, **given, **IN_PROCESS)
    expected = forecast["predicted_mean"].sel(observed=found["observed"]).values[0, is_read]
    gaps = found["predicted_mean"].values[0, 0, is_read] - expected
    if "period" in experiment.sensor_settings():
        gaps = (gaps + 180) % 360 - 180
    np.testing.assert_allclose(gaps, 0, atol=1e-6)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_blank_row_changes_nothing_else(case):
    compare_with_a_row_more(case, "u", np.nan)


@pytest.mark.parametrize(
    "case", [case for case in CASES if may_have_unrelated_series(case)], ids=str
)
def test_an_unrelated_series_changes_nothing_else(case):
    compare_with_a_row_more(case, "other", LEVEL + 1.0)


def compare_with_a_row_more(case, quantity, value):
    """The row goes into the last gap, so that every resampling before it draws the same."""
    problem = quiet_problem(case)
    problem.readings.append(Reading(problem.times[-1] - 1.0, quantity, value=value))
    problem.readings.sort(key=lambda reading: reading.time)
    found = rows_at(results_for(problem), problem.times)

    # A lag counts rows, and the new row ends a total.
    expected = without(quiet(case), "smoothed_mean", "smoothed_std")
    if "resampling" in getattr(hh, problem.filter).model_fields:
        # Tracked numbers are reported after the row's own resampling, which draws by its number.
        expected = without(expected, "parameter_mean", "parameter_std")
    is_total = problem.per_variable("accumulates")
    for name in ("mean", "std"):
        found[name][-1, is_total] = expected[name][-1, is_total]
    # A closure's fit and range take in the total too, so ending that changes the closure's error.
    is_approximate = problem.dynamics == "Closure" and problem.accumulates
    tolerance = CLOSURE_ERROR if is_approximate else ROUNDING
    assert_same(problem, found, expected, tolerance)
