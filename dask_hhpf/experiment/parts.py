"""From the user's objects and observations to a problem, its rows and its empty result."""

import json
import logging
from typing import Any

import numpy as np
import xarray as xr

from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.homogenized import Homogenized
from dask_hhpf.ensemble.estimate import MEMBERS
from dask_hhpf.ensemble.problem import Filter, Problem, Row
from dask_hhpf.ensemble.regions import LocalizedFilter
from dask_hhpf.errors import InputError
from dask_hhpf.experiment import identity
from dask_hhpf.filters.optimal import Optimal
from dask_hhpf.models.model import Model
from dask_hhpf.models.sensor import Observer, Outputs, Sensor
from dask_hhpf.observations import FileFormat, model_times, read_observations
from dask_hhpf.sections import Output, Seed
from dask_hhpf.store import FORMAT_VERSION

MOST_STEPS = 10**7  # Between two rows.


def require(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be an object such as {example}, not {value!r:.80}.")


def outputs_of(model: Model, sensor: Sensor) -> Outputs:
    require("model", model, Model, "Model(...) or models.lorenz63()")
    require("sensor", sensor, Sensor, "Sensor(variance=1.0)")
    return Outputs(sensor, model.system)


def chosen(dynamics: Dynamics | None, filter: Filter | None) -> tuple[Dynamics, Filter]:
    dynamics, filter = dynamics or Homogenized(), filter or Optimal()
    require("dynamics", dynamics, Dynamics, "Homogenized() or Full()")
    require("filter", filter, Filter, "Optimal(particles=100) or Local()")
    return dynamics, filter


def problem_for(
    model: Model, observer: Observer, dynamics: Dynamics | None, filter: Filter | None, seed: int
) -> Problem:
    dynamics, filter = chosen(dynamics, filter)
    stepper = dynamics.stepper(model.system, filter.particles, filter.noise_inflation)
    problem = Problem(stepper, observer, filter, Seed(seed=seed).seed)
    filter._check(problem)
    return problem


class Experiment:
    """A model, a sensor and observations that agree with one another."""

    def __init__(
        self, model: Model, sensor: Sensor, observations: Any, file_format: FileFormat | None
    ) -> None:
        self.model, self.sensor, self.file_format = model, sensor, file_format or FileFormat()
        outputs, system = outputs_of(model, sensor), model.system
        data = read_observations(
            observations, outputs.names, observe=sensor.observe, format=file_format
        )
        data = data.sel(observed=list(sensor.observe)) if sensor.observe else data
        self.observer = Observer(outputs, data["observed"].values.tolist())
        times, values = data["time"].values, data["observation"].values
        self.intervals = np.diff(model_times(times, system.start, system.time_unit), prepend=0.0)
        variance = self._variance(data)
        self.given = {"time": times, "observation": values, "observation_variance": variance}
        self.rows = [
            Row(number, float(interval), values[number], variance[number])
            for number, interval in enumerate(self.intervals)
        ]
        gaps = self.intervals[1:][self.intervals[1:] > 0]
        if len(gaps) > 1 and self.intervals[0] > 100 * gaps.max():
            logging.getLogger("dask_hhpf").warning(
                "The first row, at time %s, is long after model.start = %s, where the prior holds. "
                "Is model.start set?",
                times[0],
                system.start,
            )

    def _variance(self, data: xr.Dataset) -> np.ndarray:
        observer, present = self.observer, ~np.isnan(data["observation"].values)
        variance = np.broadcast_to(observer.variance, present.shape)
        if observer.increments:
            if self.intervals[0] == 0 and present[0].any():
                raise InputError("The first increment spans no time. Set model.start before it.")
            for row, column in np.argwhere(present & (self.intervals == 0)[:, None])[:1]:
                raise InputError(
                    f"{observer.names[column]!r} has two increments at time "
                    f"{data['time'].values[row]}, so the second spans no time. Add up parts of one "
                    "increment, or give each sensor its own output in sensor.matrix."
                )
            variance = variance * self.intervals[:, None]
        if "observation_variance" in data:
            if observer.covariance is not None:
                raise InputError(
                    "The observations give their own variances, and sensor.variance gives "
                    "correlations. Use one or the other."
                )
            own = data["observation_variance"].values
            variance = np.where(np.isnan(own), variance, own)
        for row, column in np.argwhere(present & np.isnan(variance))[:1]:
            raise InputError(
                f"The observation of {observer.names[column]!r} at time {data['time'].values[row]} "
                "has no error variance. Set sensor.variance, or give it in the observations."
            )
        return np.where(present, variance, np.nan)

    def problem(self, dynamics: Dynamics | None, filter: Filter | None, seed: int) -> Problem:
        problem = problem_for(self.model, self.observer, dynamics, filter, seed)
        if (longest := self.intervals.max()) > MOST_STEPS * problem.stepper.step:
            raise InputError(
                f"A gap of {longest:g} before row {self.intervals.argmax() + 1} would take over "
                f"{MOST_STEPS:,} steps. Check model.start, model.time_unit and the time steps."
            )
        return problem

    def configuration(self, problem: Problem, output: Output) -> dict[str, Any]:
        """Every setting, with the defaults filled in."""
        dynamics, filter = problem.stepper.settings, problem.filter
        tables: dict[str, Any] = {
            "seed": problem.seed,
            "model": identity.model_table(self.model),
            "dynamics": {
                "kind": dynamics.kind if self.model.fast_drift else "full",
                **dict(dynamics),
            },
            "sensor": dict(self.sensor) | {"observe": self.observer.names},
            "filter": {"method": filter.method, **dict(filter)},
            "observations": self.file_format.model_dump(exclude_defaults=True),
            "output": dict(output),
        }
        if not self.model.fast_drift:
            used = "kind", "macro_step", "integrator", "precision"
            tables["dynamics"] = {key: tables["dynamics"][key] for key in used}
        if isinstance(filter, LocalizedFilter):
            tables["filter"]["half_width"] = filter._half_width(self.model.system.space)
        tables["model"] |= {"start": self.model.system.start, "time_unit": self.model.time_unit}
        return identity.plain(tables)

    def template(self, problem: Problem, output: Output) -> xr.Dataset:
        """The result with no rows."""
        names, members = self.model.system.names, min(MEMBERS, problem.filter.particles)
        sizes = {"time": 0, "slow": len(names), "observed": self.observer.size, "member": members}

        def empty(dtype: Any, *dims: str) -> tuple[tuple[str, ...], np.ndarray]:
            return ("time", *dims), np.empty([sizes[dim] for dim in ("time", *dims)], dtype)

        observed = "observation", "observation_variance", "innovation", "innovation_std"
        variables = {
            **dict.fromkeys(("mean", "std"), empty(float, "slow")),
            **dict.fromkeys(("ess", "least_ess", "log_likelihood"), empty(float)),
            "resampled": empty(bool),
            "rescued": empty(np.int8),
            **dict.fromkeys(("dead", "out_of_range"), empty(np.int64)),
            **dict.fromkeys(observed, empty(float, "observed")),
            "sample": empty(problem.stepper.dtype, "member", "slow"),
            "sample_weight": empty(np.float32, "member"),
        }
        configuration = self.configuration(problem, output)
        fingerprint = {
            "behaviour": identity.behaviour(self.model, self.observer),
            "constants": identity.constants(self.model, self.observer),
            "sources": identity.source_hashes(configuration),
        }
        attrs = {
            "configuration": json.dumps(configuration),
            "fingerprint": json.dumps(fingerprint),
            "versions": identity.versions(),
            "format_version": FORMAT_VERSION,
            "observes_state": int(self.observer.observes_state),
            "planned_rows": len(self.rows),
            "status": "running",
        }
        coords = {"time": self.given["time"][:0], "slow": names, "observed": self.observer.names}
        return xr.Dataset(variables, coords, attrs)
