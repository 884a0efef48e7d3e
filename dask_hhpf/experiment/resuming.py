"""Refuse to resume a store with anything but the model, settings and past that made it."""

import json
import logging
from typing import TypeVar

import numpy as np
import xarray as xr

from dask_hhpf.experiment import identity
from dask_hhpf.release import VERSION
from dask_hhpf.settings import Settings

_ARITHMETIC = ("dask-hhpf", "numba", "numpy", "scipy")
# What a run did that began before a setting existed.
_WITHOUT_SETTING = {"rescue": False}

Section = TypeVar("Section", bound=Settings)


def as_begun(given: Section, stored: xr.Dataset) -> Section:
    """`given`, with the defaults of the release that began the run where it sets nothing."""
    if json.loads(stored.attrs["versions"])["dask-hhpf"] == VERSION:
        return given
    then = _WITHOUT_SETTING | json.loads(stored.attrs["configuration"])[given.section]
    unset = type(given).model_fields.keys() - given.model_fields_set - {"path"}
    return given.model_copy(update={key: then[key] for key in unset if key in then})


def require_same_run(
    stored: xr.Dataset, template: xr.Dataset, given: dict[str, np.ndarray]
) -> None:
    old, new = (json.loads(run.attrs["configuration"]) for run in (stored, template))
    changes = identity.changed_settings(old, new)
    if not changes:
        old, new = (json.loads(run.attrs["fingerprint"]) for run in (stored, template))
        changes += identity.changed_sources(old["sources"], new["sources"])
        changes += identity.changed_constants(old.get("constants", {}), new["constants"])
        changes += identity.changed_behaviour(old["behaviour"], new["behaviour"])
    if stored["slow"].values.tolist() != template["slow"].values.tolist():
        changes.append("model.variables has changed")
    identity.refuse(
        changes or _changed_past(stored, given),
        f"{stored.encoding['source']} cannot be resumed",
        "Undo the change, or start a new run with another --out or with --overwrite.",
    )
    old, new = (json.loads(run.attrs["versions"]) for run in (stored, template))
    if others := [f"{name} {old[name]}" for name in _ARITHMETIC if old[name] != new[name]]:
        logging.getLogger("dask_hhpf").warning(
            "The run began with %s. It goes on, but perhaps not bit for bit as it would have.",
            " and ".join(others),
        )


def _changed_past(stored: xr.Dataset, given: dict[str, np.ndarray]) -> list[str]:
    times = stored["time"].values
    if len(given["time"]) < len(times):
        return [f"it has {len(times)} rows, and the observations now have {len(given['time'])}"]
    if times.dtype.kind != given["time"].dtype.kind:
        return ["the times changed between numbers and dates"]
    for row in np.flatnonzero(times != given["time"][: len(times)])[:1]:
        return [f"the time of row {row + 1} was {times[row]} and is now {given['time'][row]}"]
    for name in ("observation", "observation_variance"):
        old, new = stored[name].values, given[name][: len(times)]
        for row, column in np.argwhere((old != new) & ~(np.isnan(old) & np.isnan(new)))[:1]:
            return [
                f"the {name.replace('_', ' ')} of {stored['observed'].values[column]!s} at time "
                f"{times[row]} was {old[row, column]} and is now {new[row, column]}"
            ]
    return []
