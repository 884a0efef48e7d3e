"""A run cut in two is the unbroken run: by `resume`, by live updates and by `prior = run`."""

from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pytest

import dask_hhpf as hh
from dask_hhpf.engine.loop import Loop
from tests.laws.cases import CASES
from tests.laws.project import Project
from tests.laws.results import ROUNDING, assert_same, results_of, rows_at
from tests.laws.runs import experiment_of, first_part, unbroken

OF_WHOLE_SERIES = [case for case in CASES if case.chosen["filter"] == "es-mda"]
row_by_row = pytest.mark.parametrize(
    "case", [case for case in CASES if case not in OF_WHOLE_SERIES], ids=str
)
of_whole_series = pytest.mark.parametrize("case", OF_WHOLE_SERIES, ids=str)


@row_by_row
def test_a_resumed_run_is_the_unbroken_run(case):
    experiment = experiment_of(case)
    with Project(case) as project:
        found = results_of(experiment, project.run(resume=True))
    assert_same(experiment.problem, found, unbroken(case), tolerance=0.0)


@row_by_row
def test_live_updates_are_the_unbroken_run(case):
    experiment = experiment_of(case)
    problem = experiment.problem
    cut = problem.cut
    if problem.window:
        cut -= problem.window / 2
    with hh.Assimilation(experiment.model(), experiment.sensor(), **experiment.keywords()) as live:
        live.update(experiment.observations(until=cut))
        live.update(experiment.observations(after=cut))
        found = results_of(experiment, live.result())
    assert_same(problem, found, unbroken(case), tolerance=0.0)


@row_by_row
def test_a_run_from_an_earlier_run_is_the_unbroken_run(case):
    experiment = experiment_of(case)
    problem = experiment.problem
    model = experiment.continued_model(first_part(case))
    run = experiment.run(experiment.observations(after=problem.cut), model)
    found = results_of(experiment, run)
    expected = rows_at(unbroken(case), [time for time in problem.times if time > problem.cut])
    if problem.dynamics == "Closure":
        assert_same(problem, found, *within_sampling_error(problem, found, expected))
    else:
        assert_same(problem, found, expected)


@of_whole_series
def test_a_whole_series_cannot_come_in_parts(case):
    experiment = experiment_of(case)
    with Project(case) as project, pytest.raises(hh.InputError, match="rests on all of them"):
        project.run(resume=True)
    with pytest.raises(hh.InputError, match="whole series"):
        hh.Assimilation(experiment.model(), experiment.sensor(), **experiment.keywords())


@of_whole_series
def test_a_stopped_pass_resumes(case):
    experiment = experiment_of(case)
    keywords = {"resume": True, "checkpoint_every": 1}
    rows = len(experiment.problem.times)
    checkpoint = Loop.checkpoint

    def checkpoint_and_stop(loop):
        checkpoint(loop)
        if loop.state.rows in (-2 * rows + 2, -rows + 1, 0):
            raise KeyboardInterrupt

    with TemporaryDirectory() as store, patch.object(Loop, "checkpoint", checkpoint_and_stop):
        for _ in range(3):
            with pytest.raises(KeyboardInterrupt):
                experiment.run(out=store, **keywords)
        found = results_of(experiment, experiment.run(out=store, **keywords))
    assert_same(experiment.problem, found, unbroken(case), tolerance=0.0)


def laws_that_do_not_apply(case):
    if case.chosen["filter"] != "es-mda":
        return [test_a_whole_series_cannot_come_in_parts, test_a_stopped_pass_resumes]
    return [
        test_a_resumed_run_is_the_unbroken_run,
        test_live_updates_are_the_unbroken_run,
        test_a_run_from_an_earlier_run_is_the_unbroken_run,
    ]


def within_sampling_error(problem, found, expected):
    """A closure is learned from the prior, so the second part has another fit.

    Gives the results that can still be compared, and five standard errors of their difference.
    """
    compared = {"time": expected["time"]}
    tolerance = {"time": ROUNDING}
    ess = min(found["ess"].min(), expected["ess"].min())
    for kind in ("", "parameter_"):
        if f"{kind}mean" in expected:
            spread = np.hypot(found[f"{kind}std"], expected[f"{kind}std"]).max(axis=0)
            compared[f"{kind}mean"] = expected[f"{kind}mean"]
            tolerance[f"{kind}mean"] = 5 * spread / np.sqrt(ess) + ROUNDING
    return compared, tolerance
