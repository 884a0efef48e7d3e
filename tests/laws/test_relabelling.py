"""Relabelling changes nothing: units, origins, dates, seams, and the order of axes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.laws.cases import CASES
from tests.laws.experiment import Experiment
from tests.laws.labels import DATE, Labels
from tests.laws.results import assert_same, results_of
from tests.laws.runs import quiet, quiet_problem, unbroken

pytestmark = pytest.mark.parametrize("case", CASES, ids=str)
LATE_START = 1000.125  # No whole number of steps or windows.


def test_units_origins_and_dates_change_nothing(case):
    problem = case.problem()
    changes = {
        "time_unit": 4.0,
        "length_unit": 8.0,
        "start": LATE_START if problem.has_dates else DATE,
        "angle_origin": 269.9,  # It takes an angle far from the seam to it, and the other away.
        "first_longitude": 100.0,
    }
    # A count has no unit to choose, and an error that multiplies has no origin.
    if not problem.has_counts:
        changes["unit"] = 2.0**-10
    if not problem.has_counts and problem.error != "lognormal":
        changes["origin"] = -64.0
    if problem.has_increments and problem.has_counts:
        del changes["time_unit"]
    compare_relabelled(problem, changes, unbroken(case))


def test_the_order_of_axes_and_the_origin_of_time_change_nothing(case):
    problem = quiet_problem(case)
    changes = {
        "is_reordered": True,
        "start": pd.Timestamp("1969-12-29 07:30") if problem.has_dates else LATE_START,
    }
    compare_relabelled(problem, changes, quiet(case))


def compare_relabelled(problem, changes, expected):
    """All the changes are tried in one run. Only if that fails is each tried alone, to name it."""
    try:
        assert_same(problem, relabelled_results(problem, changes), expected)
    except AssertionError:
        for name, value in changes.items():
            try:
                assert_same(problem, relabelled_results(problem, {name: value}), expected)
            except AssertionError as failure:
                raise AssertionError(f"with {name} = {value}: {failure}") from None
        raise


def relabelled_results(problem, changes):
    experiment = Experiment(problem, replace(Labels.usual(problem), **changes))
    results = results_of(experiment, experiment.run())
    # A density is per unit of its reading.
    rows = np.array(
        [
            problem.row_time(reading)
            for reading in problem.readings
            if not (np.isnan(reading.value) or reading.is_limit or reading.is_outlier)
        ]
    )
    densities = np.array([np.sum(rows == time) for time in problem.times])
    jacobian = densities * np.log(experiment.reading_unit)
    return results | {"log_likelihood": results["log_likelihood"] + jacobian}
