"""Relabelling changes nothing: units, origins, dates, seams, and the order of axes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.laws.cases import CASES
from tests.laws.experiment import Experiment
from tests.laws.labels import DATE, Labels
from tests.laws.results import CLOSURE_ERROR, ROUNDING, faults, results_of, rows_at
from tests.laws.runs import quiet, quiet_problem, unbroken

pytestmark = pytest.mark.parametrize("case", CASES, ids=str)
LATE_START = 1000.125  # No whole number of steps or windows.


def test_units_origins_and_dates_change_nothing(case):
    problem = case.problem()
    changes = {
        "time_unit": 4.0,
        "length_unit": 8.0,
        "start": LATE_START if problem.has_dates else DATE,
        "angle_origin": 179.6,  # It takes an angle far from the seam to it, and the other away.
        "first_longitude": 100.0,
    }
    # A count has no unit to choose, and an error that multiplies has no origin.
    if not (problem.has_counts or problem.has_whole_numbers):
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
    if problem.dynamics != "Closure":
        compare_relabelled(problem, changes, quiet(case))
        return
    # Another order gives another fit. In later rows, a resampling could magnify the difference.
    first_row = rows_at(quiet(case), problem.times[:1])
    expected = {name: first_row[name] for name in ("time", "mean", "std")}
    compare_relabelled(problem, changes, expected, CLOSURE_ERROR)


def compare_relabelled(problem, changes, expected, tolerance=ROUNDING):
    """All the changes are tried in one run. Only if that fails is each tried alone, to name it."""

    def fault_of(changes):
        found = rows_at(relabelled_results(problem, changes), expected["time"])
        return "; ".join(faults(problem, found, expected, tolerance))

    if together := fault_of(changes):
        for name, value in changes.items():
            alone = fault_of({name: value})
            assert not alone, f"with {name} = {value}: {alone}"
    assert not together, f"with all changes together: {together}"


def relabelled_results(problem, changes):
    experiment = Experiment(problem, replace(Labels.usual(problem), **changes))
    run = experiment.run()
    results = results_of(experiment, run)
    results["log_likelihood"] += count_densities(run) * np.log(experiment.reading_unit)
    return results


def count_densities(run):
    """How many readings of each row count by a density, which is per unit of the reading."""
    is_density = run["observation"].notnull() & (run["censored"] == 0)
    if "rejected" in run:
        is_density &= run["rejected"] == 0
    if "readings" not in run:
        return is_density.sum("observed").values
    rows = np.split(is_density.values, np.cumsum(run["readings"].values)[:-1])
    return np.array([row.sum() for row in rows])
