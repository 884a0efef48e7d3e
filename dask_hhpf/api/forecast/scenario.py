"""Change a restored run's inputs or parameters, or spread those as a fit has found them."""

import json
import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from dask_hhpf import store
from dask_hhpf.api.fit.unknowns import Unknowns
from dask_hhpf.dynamics.closure.stepper import Closure
from dask_hhpf.ensemble.extension import Extension
from dask_hhpf.errors import InputError, nearest
from dask_hhpf.extensions.tracking.fixed import FixedValues
from dask_hhpf.extensions.tracking.ranges import NOISE, name_of
from dask_hhpf.kernels.random import Stream
from dask_hhpf.observations.sources import Source
from dask_hhpf.run.earlier_releases import model_as_begun
from dask_hhpf.run.restore import Run
from dask_hhpf.sections import Tables, ranges_of
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system import recipe

Parameters = Mapping[str, object] | xr.Dataset | str | Path
_OF_THE_START = ("prior", "fast_prior", "start")  # The beginnings of keys that no forecast uses.


class Scenario(NamedTuple):
    """New settings by section, and the fit that they are the estimate of, if they are."""

    changes: dict[str, Tables]
    fit: xr.Dataset | None = None

    @classmethod
    def of(cls, inputs: Source | None, parameters: Parameters | None) -> "Scenario":
        changes: dict[str, Tables] = {"model": {}, "sensor": {}}
        fit = None
        if isinstance(parameters, (str, Path)) and store.exists(parameters, "fit"):
            parameters = store.open_run(parameters).load()
        if isinstance(parameters, xr.Dataset) and parameters.attrs.get("kind") == "fit":
            fit = parameters
            changes |= json.loads(fit.attrs["fitted"])
        elif isinstance(parameters, Mapping) and not isinstance(parameters, xr.Dataset):
            for key, value in parameters.items():
                section = "sensor" if str(key).startswith("sensor.") else "model"
                changes[section][name_of(str(key).removeprefix("sensor."))] = value
        elif parameters is not None:
            raise InputError(
                'parameters must be a fit, its store, or a table such as {"rate": 0.3}.'
            )
        if inputs is not None:
            changes["model"]["inputs"] = inputs
        return cls(changes, fit)

    def applied_to(self, run: Run) -> Run:
        changes = self.changes["model"]
        if not changes:
            return run
        tracked = {name_of(key) for key in run.record.settings.get("track", {})}
        if both := sorted(tracked & changes.keys()):
            raise InputError(
                f"The run has tracked {both[0]}, so its particles have their own values."
            )
        known = {*recipe.settings_of(run.model), *(run.model.recipe or ())}
        if unknown := sorted(changes.keys() - known):
            hint = nearest(unknown[0], sorted(known))
            raise InputError(f"parameters: the model has no {unknown[0]!r}. {hint}")
        model = model_as_begun(recipe.changed(run.model, changes), run.record)
        if "inputs" in changes and not (model.system.driving.timings or self._has_function(run)):
            raise InputError("inputs has no effect, since no function of the model takes one.")
        dynamics = run.dynamics
        if isinstance(dynamics, Closure):  # A saved closure is that of the run's own model.
            dynamics = dynamics.model_copy(update={"path": None})
        if dynamics.integrator == "exact" and model.system.drift_matrix is None:
            dynamics = dynamics.model_copy(update={"integrator": None})
        return replace(run, model=model, dynamics=dynamics, closure=None)

    @staticmethod
    def _has_function(run: Run) -> bool:
        """Whether the sensor has one, which may take an input."""
        sensor = run.record.settings["sensor"]
        return "function" in sensor or "likelihood" in sensor

    def sensor(self, given: Sensor) -> Sensor:
        changes = self.changes["sensor"]
        return Sensor(**dict(given) | changes) if changes else given

    def spread_over(self, run: Run) -> tuple[Run, list[Extension]]:
        """With what gives each particle a draw of the fitted numbers of its own."""
        if self.fit is None:
            return run, []
        keys = [str(key) for key in self.fit["parameter"].values]
        of_model = [
            k for k in keys if k.startswith("model.") and not name_of(k).startswith(_OF_THE_START)
        ]
        parameters = run.model.system.forcing.parameters
        varied = [k for k in of_model if k == NOISE or np.size(parameters.get(name_of(k), ())) == 1]
        if run.record.settings.get("track"):
            varied = []
        if held := [key for key in of_model if key not in varied]:
            logging.getLogger("dask_hhpf").warning(
                "The forecast takes %s at the estimate, and leaves out that uncertainty. Particles "
                "can differ only in single numbers of model.parameters and in %s, and only if the "
                "run has tracked nothing.",
                " and ".join(held),
                NOISE,
            )
        count = run.record.settings["filter"]["particles"]
        if not varied or count < 2:
            return run, []
        stream = Stream(run.record.settings["seed"]).split("fitted")
        fixed = FixedValues(varied, _drawn(self.fit.sel(parameter=varied), run, stream, count))
        dynamics = run.dynamics
        if dynamics.integrator == "exact":  # It would hold for one value only.
            dynamics = dynamics.model_copy(update={"integrator": None})
        return replace(run, dynamics=fixed.suited_dynamics(dynamics, run.model.system)), [fixed]


def _drawn(fit: xr.Dataset, run: Run, stream: Stream, count: int) -> np.ndarray:
    """From a posterior's draws, or else from the Gaussian that the fit's intervals are those of."""
    keys = [str(key) for key in fit["parameter"].values]
    if "draws" in fit:
        draws = fit["draws"].values.reshape(-1, len(keys))
        chosen = special.ndtr(stream.normal(count, 1)[:, 0]) * len(draws)
        return draws[chosen.astype(int).clip(max=len(draws) - 1)]
    between = ranges_of(json.loads(fit.attrs["configuration"])["fit"]["between"], "between")
    unknowns = Unknowns(run.model, Sensor(), {key: between[key] for key in keys})
    centre = unknowns.point(fit["estimate"].values)
    spread = fit["standard_error"].values / unknowns.slopes(centre)
    sizes, axes = np.linalg.eigh(fit["correlation"].sel(other_parameter=keys).values)
    normal = stream.normal(count, len(keys)) @ (axes * np.sqrt(sizes.clip(0))).T
    points = centre + spread * normal
    return unknowns.values(1 - np.abs(points % 2 - 1))  # Mirrored into the ranges.
