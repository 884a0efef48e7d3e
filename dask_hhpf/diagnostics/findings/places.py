"""Readings of fields that lay on land or outside the domain."""

import xarray as xr

from dask_hhpf.diagnostics.findings.fault import Fault


def left_out(run: xr.Dataset) -> list[str]:
    """A sentence, if there were any."""
    if "outside" not in run:
        return []
    outside, on_land, total = (int(run[name].sum()) for name in ("outside", "on_land", "readings"))
    told = (
        f"Of {total:,} readings, {outside:,} lay outside the domain or had no place, and "
        f"{on_land:,} lay on land. They were not used."
    )
    return [told] if outside + on_land else []


def misplaced(run: xr.Dataset) -> list[Fault]:
    if not left_out(run) or 2 * (run["outside"] + run["on_land"]).sum() <= run["readings"].sum():
        return []
    cures = ["check the names and units of their coordinates", "cut the file down to the domain"]
    return [
        Fault(
            "it used few of its readings", "Most readings lay outside the domain or on land", cures
        )
    ]
