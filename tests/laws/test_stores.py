"""A store holds only the checkpoints due, and can be moved, reported, saved and overwritten."""

import pytest
import xarray as xr

import dask_hhpf as hh
from tests.laws.cases import CASES
from tests.laws.project import PARTICLES_EVERY, Project
from tests.laws.results import assert_same, results_of, rows_at, without
from tests.laws.runs import forecast_after_the_cut, forecast_of, unbroken

# A report takes seconds, so only a few cases make one. Between them they have each value of the
# features that add to a store or change its form. Every case is scored.
SHOWN_IN_A_REPORT = [
    *("angles", "fields", "footprint", "window", "means", "increments", "dates", "inputs"),
    *("lag", "track", "limits", "rejection", "adaptive"),
]


def reported_cases():
    def shown(case):
        has_passes = case.chosen["filter"] == "es-mda"
        return {(name, case.chosen[name]) for name in SHOWN_IN_A_REPORT} | {("passes", has_passes)}

    unseen = set().union(*map(shown, CASES))
    chosen = []
    while unseen:
        chosen.append(max(CASES, key=lambda case: len(shown(case) & unseen)))
        unseen -= shown(chosen[-1])
    return chosen


def assert_only_due_checkpoints(store, rows):
    due = {rows, *range(PARTICLES_EVERY, rows + 1, PARTICLES_EVERY)}
    groups = {int(path.name) for path in (store / "particles").iterdir() if path.is_dir()}
    assert groups == due, f"checkpoints after rows {sorted(groups)}, and not only {sorted(due)}"


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_store_holds_only_the_checkpoints_that_are_due(case):
    with Project(case) as project:
        problem = project.experiment.problem
        assert_only_due_checkpoints(project.store, rows=problem.times.index(problem.cut) + 1)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_moved_project_forecasts(case):
    with Project(case) as project:
        experiment = project.experiment
        found = forecast_of(experiment, project.store)
    assert_same(experiment.problem, found, forecast_after_the_cut(case))


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_store_is_saved_as_netcdf_and_scored(case):
    with Project(case) as project:
        run = xr.open_zarr(project.store, chunks=None).load()
        run.to_netcdf(project.folder / "run.nc")
        saved = xr.load_dataset(project.folder / "run.nc")
    xr.testing.assert_equal(saved, run)
    assert hh.score(saved).attrs["health"]


@pytest.mark.parametrize("case", reported_cases(), ids=str)
def test_a_store_is_reported(case):
    with Project(case) as project:
        hh.report(project.store, out=project.folder / "report.html")
        assert "</html>" in (project.folder / "report.html").read_text()


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_store_is_overwritten(case):
    with Project(case) as project:
        experiment = project.experiment
        time = experiment.problem.times[0]
        found = results_of(experiment, project.run(until=time, overwrite=True))
        assert_only_due_checkpoints(project.store, rows=1)
    expected = without(rows_at(unbroken(case), [time]), "smoothed_mean", "smoothed_std")
    if experiment.problem.uses_whole_series:
        expected = results_of(experiment, experiment.run(experiment.observations(until=time)))
    assert_same(experiment.problem, found, expected)
