"""The objects that made a run, rebuilt from what it records of them."""

import json
import logging
from pathlib import Path
from typing import Any

import xarray as xr

from dask_hhpf import store
from dask_hhpf.config.building import build_dynamics, build_model
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.errors import InputError
from dask_hhpf.run import differences, provenance
from dask_hhpf.run.continuation import Ending
from dask_hhpf.run.results import as_run
from dask_hhpf.run.setup import require
from dask_hhpf.system.model import Model


def ending_of(
    run: xr.Dataset | str | Path, model: Model | None, dynamics: Dynamics | None
) -> Ending:
    """The model and dynamics are the run's unless they are given."""
    run = as_run(run)
    stored, (checkpoint, done) = json.loads(run.attrs["configuration"]), _final_particles(run)
    model = model or _stored_model(run, stored)
    require("model", model, Model, "Model(...) or models.lorenz63()")
    system = model.system
    if (system.fields.description() if system.fields else system.names) != provenance.variables_of(
        run
    ):
        raise InputError("The model and dynamics must have the run's variables and replicas.")
    if stored["dynamics"].get("integrator") == "exact" and system.drift_matrix is None:
        del stored["dynamics"]["integrator"]  # It belonged to the run's model, not to this one.
    if stored["dynamics"]["kind"] == "closure":  # The particles have no room for a fluctuation.
        stored["dynamics"].setdefault("fluctuations", False)
    dynamics = dynamics or build_dynamics(stored["dynamics"])
    return Ending(checkpoint or run, run["time"].values[:done], stored, model, dynamics)


def _final_particles(run: xr.Dataset) -> tuple[store.Checkpoint | None, int]:
    """Their checkpoint, or None if the Dataset holds them; and the rows behind them."""
    times = run["time"].values
    if "log_weight" in run and len(times) == run.attrs["planned_rows"]:
        return None, len(times)
    checkpoint = (
        store.latest_checkpoint(run.encoding["source"]) if "source" in run.encoding else None
    )
    if checkpoint is None or checkpoint.rows > len(times):
        raise InputError("The run holds no particles for its rows. Give a whole, finished run.")
    if checkpoint.rows < len(times):
        logging.getLogger("dask_hhpf").warning(
            "The run is unfinished; the forecast starts at its checkpoint, row %d.", checkpoint.rows
        )
    return checkpoint, checkpoint.rows


def _stored_model(run: xr.Dataset, stored: dict[str, Any]) -> Model:
    table, fingerprint = stored["model"], json.loads(run.attrs["fingerprint"])
    cure = "From Python, give the model to use, as in forecast(run, lead, model=...)."
    values = [*table.values(), *table.get("parameters", {}).values()]
    if any(isinstance(value, str) and value.startswith("<") for value in values):
        raise InputError(f"The run's model was a Python object, which no store holds. {cure}")
    what = "The model is no longer the run's"
    sources = provenance.source_hashes({"model": table})
    differences.refuse(differences.changed_sources(fingerprint["sources"], sources), what, cure)
    model = build_model(table)
    own = {k: v for k, v in fingerprint["behaviour"].items() if k.startswith("model.")}
    differences.refuse(differences.changed_behaviour(own, provenance.behaviour(model)), what, cure)
    return model
