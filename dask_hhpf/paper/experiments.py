"""The paper's four filters on its twin, one saved result per run."""

import json
import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import numpy as np
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.store.text import write_text

LABELS = {"optimal": "Optimized HHPF", "direct": "Direct HHPF", "pf": "PF", "enkf": "EnKF"}
OBSERVED = {"all": slice(None), "odd": slice(None, None, 2)}
NOISE_INFLATION = 4.0


class Result(TypedDict, total=False):
    """What is saved of a run. It is empty if the filter lost every particle."""

    seconds: float
    rmse: float
    spread: float
    estimate: list[list[float]]  # Of the first two variables, by time.
    error: list[float]  # Its norm over all variables, by time.
    observed_error: list[float]


class Case(NamedTuple):
    seed: int
    observed: str
    filter: str
    particles: int


class Plan(NamedTuple):
    name: str
    rows: int
    seeds: tuple[int, ...]
    sizes: tuple[int, ...]
    larger_direct: dict[str, int]  # Sizes that the paper's text mentions beyond its table.

    def cases(self) -> Iterator[Case]:
        for seed in self.seeds:
            for observed in OBSERVED:
                for particles in self.sizes:
                    for name in LABELS:
                        yield Case(seed, observed, name, particles)
                if observed in self.larger_direct:
                    yield Case(seed, observed, "direct", self.larger_direct[observed])


FULL = Plan(
    "full",
    rows=320,
    seeds=(1, 2, 3),
    sizes=(2, 10, 20, 50, 100, 200, 400),
    larger_direct={"all": 600, "odd": 800},
)
QUICK = Plan("quick", rows=60, seeds=(1, 2), sizes=(2, 20, 100), larger_direct={})


def _method(name: str, particles: int) -> dict[str, Any]:
    if name in ("optimal", "direct"):
        method = hh.Optimal if name == "optimal" else hh.Direct
        return {
            "dynamics": hh.Homogenized(fluctuations=False),
            "filter": method(particles=particles, noise_inflation=NOISE_INFLATION, rescue=False),
        }
    peer = hh.EqualWeights if name == "pf" else hh.EnKF
    return {"dynamics": hh.Full(), "filter": peer(particles=particles)}


@contextmanager
def quietly() -> Iterator[None]:
    """Most of these runs collapse, and the table says so better than a warning from each."""
    log = logging.getLogger("dask_hhpf")
    before = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(before)


class Experiments:
    def __init__(self, folder: Path, plan: Plan, scheduler_arguments: Mapping[str, Any]) -> None:
        self.folder = folder
        self.plan = plan
        self.scheduler_arguments = scheduler_arguments
        self.model = hh.models.lorenz96_two_scale()
        self._twins: dict[int, xr.Dataset] = {}

    def path(self, case: Case) -> Path:
        return self.folder / f"{'-'.join(map(str, case))}.json"

    def result(self, case: Case) -> Result:
        """The saved result, after running the case if there is none."""
        if not self.path(case).exists():
            with quietly():
                write_text(self.path(case), json.dumps(self._run(case)), overwrite=True)
        return json.loads(self.path(case).read_text())

    def twin(self, seed: int) -> xr.Dataset:
        if seed not in self._twins:
            sensor = hh.Sensor(variance=1.0)
            duration = self.plan.rows / 16
            self._twins[seed] = hh.simulate(self.model, sensor, duration=duration, seed=seed)
        return self._twins[seed]

    def _run(self, case: Case) -> Result:
        twin = self.twin(case.seed)
        columns = OBSERVED[case.observed]
        arguments = {
            "seed": case.seed,
            **_method(case.filter, case.particles),
            **self.scheduler_arguments,
        }
        sensor = hh.Sensor(variance=1.0)
        observations = twin.isel(observed=columns)
        try:
            hh.assimilate(self.model, sensor, observations.isel(time=[0]), **arguments)  # Compiles.
            started = time.perf_counter()
            run = hh.assimilate(self.model, sensor, observations, **arguments)
        except hh.RunError as failure:
            if failure.resumable:
                raise
            return {}  # The filter lost every particle, which is a result too.
        seconds = time.perf_counter() - started
        scores = hh.score(run, twin, skip=self.plan.rows // 5)
        error = run["mean"] - twin["truth"]
        return {
            "seconds": seconds,
            "rmse": scores["rmse"].item(),
            "spread": scores["spread"].item(),
            "estimate": run["mean"].values[:, :2].tolist(),
            "error": np.linalg.norm(error, axis=1).tolist(),
            "observed_error": np.linalg.norm(error[:, columns], axis=1).tolist(),
        }

    def results(self, observed: str, name: str, particles: int) -> list[Result]:
        return [self.result(Case(seed, observed, name, particles)) for seed in self.plan.seeds]
