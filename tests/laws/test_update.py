"""An update of files is the analysis that a run makes of the same members."""

import numpy as np
import pytest
import xarray as xr

import dask_hhpf as hh
from tests.laws.cases import CASES
from tests.laws.equations import members
from tests.laws.experiment import Experiment


def needs_no_model(case):
    chosen = case.chosen
    is_instant = all(chosen[name] == "no" for name in ("increments", "means", "window"))
    return chosen["fields"] == "yes" and chosen["adaptive"] == "no" and is_instant


@pytest.mark.parametrize("case", [case for case in CASES if needs_no_model(case)], ids=str)
def test_files_get_the_members_that_a_run_would_have(case, tmp_path):
    experiment = Experiment(case.problem())
    problem = experiment.problem
    layout = experiment.layout
    prior = layout.dataset(layout.write(members(problem)))
    table = experiment.observations(until=problem.times[0])
    method = experiment.keywords()["filter"]
    if "resample_below" in dict(method):
        method = method.model_copy(update={"resample_below": 1.0})
    keywords = {"filter": method, "seed": problem.seed, "scheduler": "sync"}
    unit = "days" if experiment.labels.has_dates else None
    model = hh.Model(prior=prior, step=lambda x: x, start=table["time"].iloc[0], time_unit=unit)
    run = hh.assimilate(model, experiment.sensor(), table, **keywords)

    names = [f"{number}.nc" for number in range(prior.sizes["member"])]
    for number, name in enumerate(names):
        prior.isel(member=number, drop=True).to_netcdf(tmp_path / name)
    found = hh.update(
        tmp_path / "*.nc", experiment.sensor(), table, out=tmp_path / "new", **keywords
    )
    written = xr.concat([xr.load_dataset(tmp_path / "new" / name) for name in names], "member")
    np.testing.assert_array_equal(model.system.fields.pack(written, len(names)), run["slow_state"])
    np.testing.assert_array_equal(
        found["innovation"].values.ravel(), run["innovation"].values.ravel()
    )
