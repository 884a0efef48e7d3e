"""The sensor that made a run, rebuilt from what it records, or remembered by this process."""

import json
from collections import OrderedDict

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.run import differences, provenance
from dask_hhpf.sections import Tables
from dask_hhpf.sensors.sensor import Sensor

_MOST_REMEMBERED = 16
# Of the latest runs whose sensor has Python objects in it, which no attribute can hold.
_remembered: OrderedDict[tuple[str, str], Sensor] = OrderedDict()


def _has_objects(table: Tables) -> bool:
    return any(isinstance(value, str) and value.startswith("<") for value in table.values())


def _key(run: xr.Dataset) -> tuple[str, str]:
    """The fingerprint has what the functions do, so two runs with one key have one sensor."""
    return run.attrs["configuration"], run.attrs["fingerprint"]


def remember(run: xr.Dataset, sensor: Sensor) -> None:
    if _has_objects(json.loads(run.attrs["configuration"])["sensor"]):
        _remembered.pop(_key(run), None)
        _remembered[_key(run)] = sensor
        while len(_remembered) > _MOST_REMEMBERED:
            _remembered.popitem(last=False)


def stored_sensor(run: xr.Dataset, settings: Tables) -> Sensor:
    """Refuses one that cannot be had, or has been edited. Its `observe` may be unset."""
    table = dict(settings["sensor"])
    if _has_objects(table):
        if (sensor := _remembered.get(_key(run))) is None:
            raise InputError("The run's sensor was a Python object, which no store holds.")
        return sensor
    recorded = json.loads(run.attrs["fingerprint"])["sources"]
    changes = differences.changed_sources(recorded, provenance.source_hashes({"sensor": table}))
    differences.refuse(changes, "The sensor is no longer the run's", "")
    # A list of periods goes with `observe` only if the user set that.
    if np.ndim(table.get("period", 0)) == 1 and len(table["period"]) != len(table["observe"]):
        del table["observe"]
    return Sensor(**table)
