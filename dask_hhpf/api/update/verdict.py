"""Judge one analysis, which has too few rows for the tests of a run."""

import numpy as np
import xarray as xr
from scipy import special

from dask_hhpf.diagnostics import access, flat
from dask_hhpf.diagnostics.findings.places import left_out, none_used
from dask_hhpf.diagnostics.health import assess

_CHANCE = 1e-3
# The innovations' mean square, in their own variances. Neighbours' are alike, so it varies more
# than that of independent ones would.
_LARGE = 3.0


def judged(row: xr.Dataset, cautions: list[str]) -> xr.Dataset:
    """Without its dimension `time`, and with the attributes `health`, `verdict` and `findings`."""
    view = flat.view(row)
    findings = [*left_out(row), *none_used(row), *assess(view).findings, *cautions]
    misses = np.asarray(access.normalised_innovations(view))
    misses = misses[np.isfinite(misses)]
    square = float(np.mean(misses**2)) if misses.size else np.nan
    if square > _LARGE and special.chdtrc(misses.size, misses.size * square) < _CHANCE:
        findings.append(
            f"The readings miss the members' mean by {square**0.5:.2g} times what the spread and "
            "their errors allow, so the new spread is too small: check their units and "
            "sensor.variance, or spread the members more widely."
        )
    if findings:
        health = "warning"
        verdict = f"Use this update with care. {findings[0]}"
    elif not misses.size:
        health = "unknown"
        verdict = "No reading has an innovation to judge the update by."
    else:
        health = "healthy"
        verdict = (
            f"No sign of trouble in {access.count(misses.size, 'reading')}, whose innovations are "
            f"{square**0.5:.2g} times their expected size."
        )
    kept = {key: row.attrs[key] for key in ("configuration", "versions")}
    result = row.isel(time=-1).drop_attrs(deep=False)
    return result.assign_attrs(
        kept, kind="update", health=health, verdict=verdict, findings=findings
    )
