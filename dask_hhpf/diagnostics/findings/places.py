"""Readings of fields that lay on land or outside the domain, and a run that had none."""

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics.findings.fault import Fault


def left_out(run: xr.Dataset) -> list[str]:
    """A sentence, if there were any."""
    if "outside" not in run:
        return []
    outside = int(run["outside"].sum())
    on_land = int(run["on_land"].sum())
    total = int(run["readings"].sum())
    if outside + on_land == 0:
        return []
    return [
        f"Of {total:,} readings, {outside:,} lay outside the domain or had no place, and "
        f"{on_land:,} lay on land. They were not used."
    ]


def none_used(run: xr.Dataset) -> list[str]:
    """A sentence, if the run has rows but every reading was blank."""
    if (
        not run.sizes["time"]
        or left_out(run)
        or not np.isnan(run.variables["observation"].values).all()
    ):
        return []
    return [
        "No reading had a value, so the run is a forecast from the prior. If that is not meant, "
        "look at the observations with `dask-hhpf inspect`."
    ]


def misplaced(run: xr.Dataset) -> list[Fault]:
    if not left_out(run) or 2 * (run["outside"] + run["on_land"]).sum() <= run["readings"].sum():
        return []
    cause = "Most readings lay outside the domain or on land"
    cures = ["check the names and units of their coordinates", "cut the file down to the domain"]
    return [Fault("it used few of its readings", cause, cures)]
