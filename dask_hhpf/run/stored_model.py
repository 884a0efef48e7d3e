"""The model and the dynamics that made a run, rebuilt from what it records of them."""

import json
import logging
import os

import xarray as xr

from dask_hhpf.config.building import build_dynamics, build_model
from dask_hhpf.config.relocation import relocated
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.errors import InputError
from dask_hhpf.run import differences, earlier_releases, provenance
from dask_hhpf.sections import Tables
from dask_hhpf.system.model import Model
from dask_hhpf.system.saved_run import RunRecord

_CURE = "From Python, give the model to use, as in forecast(run, lead, model=...)."


def settings_here(run: xr.Dataset, settings: Tables) -> Tables:
    """The run's `settings`, with the files that have moved or been copied along with its store."""
    location = run.encoding.get("source", "")
    if not location or "://" in location:
        return settings
    moved = relocated(settings, run.attrs.get("folder"), os.path.dirname(location))
    if moved == settings:
        return settings
    # The store alone may have moved, to beside another model's files.
    recorded = json.loads(run.attrs["fingerprint"])["sources"]
    if provenance.source_hashes(moved) != recorded == provenance.source_hashes(settings):
        return settings
    logging.getLogger("dask_hhpf").info("The store has moved, so the files beside it are used.")
    return moved


def stored_model(run: xr.Dataset, record: RunRecord) -> Model:
    """Refuses one that no longer does what it did."""
    table = record.settings["model"]
    values = [*table.values(), *table.get("parameters", {}).values()]
    if isinstance(table.get("inputs"), dict):
        values += table["inputs"].values()
    if any(isinstance(value, str) and value.startswith("<") for value in values):
        raise InputError(f"The run's model was a Python object, which no store holds. {_CURE}")
    fingerprint = json.loads(run.attrs["fingerprint"])
    what = "The model is no longer the run's"
    sources = provenance.source_hashes({"model": table})
    differences.refuse(differences.changed_sources(fingerprint["sources"], sources), what, _CURE)
    model = earlier_releases.model_as_begun(build_model(table), record)
    then = {
        key: values for key, values in fingerprint["behaviour"].items() if key.startswith("model.")
    }
    differences.refuse(
        differences.changed_behaviour(then, provenance.behaviour(model)), what, _CURE
    )
    return model


def stored_dynamics(settings: Tables, model: Model) -> Dynamics:
    table = dict(settings["dynamics"])
    if table.get("integrator") == "exact" and model.system.drift_matrix is None:
        del table["integrator"]  # It belonged to the run's model, not to this one.
    if table["kind"] == "closure":  # Older particles have no room for a fluctuation.
        table.setdefault("fluctuations", False)
    return build_dynamics(table)
