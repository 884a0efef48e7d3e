"""A case as a folder of files, with the store of its first part."""

import shutil
import tempfile
from functools import lru_cache
from pathlib import Path

import pandas as pd
import tomli_w

import dask_hhpf as hh
from tests.laws.runs import KEPT_RUNS, experiment_of

PARTICLES_EVERY = 2
MODEL_FILE = """\
from tests.laws.cases import Case
from tests.laws.experiment import Experiment

experiment = Experiment(Case.parse("{case}").problem())
function = experiment.sensor_settings().get("function")
error = experiment.sensor_settings().get("error")
likelihood = experiment.sensor_settings().get("likelihood")


def make(**files):
    return experiment.model(**files)
"""


class Project:
    """Use it in a `with` block, which gives a copy in a new place and then deletes that."""

    def __init__(self, case):
        self.case = case
        self.experiment = experiment_of(case)
        self.scratch = tempfile.TemporaryDirectory()
        self.folder = Path(self.scratch.name, "project")
        self.store = self.folder / "run.zarr"

    def write(self):
        self.folder.mkdir()
        (self.folder / "model.py").write_text(MODEL_FILE.format(case=self.case))
        model = {"name": "model.py:make"}
        settings = self.experiment.equation_settings() | self.experiment.start_settings()
        if isinstance(settings.get("inputs"), pd.DataFrame):
            settings["inputs"].to_csv(self.folder / "inputs.csv", index=False)
            model["inputs"] = "inputs.csv"
        for key, name in (("prior", "members.nc"), ("inputs", "inputs.nc")):
            if hasattr(settings.get(key), "to_netcdf"):
                settings[key].to_netcdf(self.folder / name)
                model[key] = name
        sensor = {
            name: f"model.py:{name}" if callable(value) else value
            for name, value in self.experiment.sensor_settings().items()
        }
        if hasattr(sensor.get("matrix"), "to_netcdf"):
            sensor["matrix"].to_netcdf(self.folder / "weights.nc")
            sensor["matrix"] = "weights.nc"
        (self.folder / "config.toml").write_text(tomli_w.dumps({"model": model, "sensor": sensor}))

    def run(self, until=float("inf"), **keywords):
        config = hh.load_config(self.folder / "config.toml")
        keywords = self.experiment.keywords() | keywords
        if self.experiment.problem.dynamics == "Closure":
            keywords["dynamics"] = self.experiment.dynamics(path=self.folder / "closure.zarr")
        return hh.assimilate(
            config.model,
            config.sensor,
            self.experiment.observations(until=until),
            out=self.store,
            checkpoint_every=1,
            particles_every=PARTICLES_EVERY,
            **keywords,
        )

    def __enter__(self):
        shutil.copytree(archived(self.case).folder, self.folder)
        return self

    def __exit__(self, *failure):
        self.scratch.cleanup()


@lru_cache(KEPT_RUNS)
def archived(case):
    """The project after its first part. Nothing is left where that ran."""
    project = Project(case)
    project.write()
    project.run(until=project.experiment.problem.cut)
    project.folder = project.folder.rename(project.folder.with_name("archive"))
    return project
