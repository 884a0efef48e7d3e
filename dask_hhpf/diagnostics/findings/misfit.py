"""Whether the members of a run that used the whole series fit its readings."""

import numpy as np
import xarray as xr
from scipy import special

from dask_hhpf.diagnostics import access
from dask_hhpf.diagnostics.findings.advice import MORE_PARTICLES, Advice
from dask_hhpf.diagnostics.findings.chance import CHANCE
from dask_hhpf.diagnostics.findings.fault import Fault

_POOR = 3.0
_USELESS = 30.0
_STILL_FALLING = 1.5  # From one pass to the next.


def readings_used(run: xr.Dataset) -> np.ndarray:
    """How many in each row."""
    return np.count_nonzero(~np.isnan(access.innovations(run)), axis=1)


def by_pass(run: xr.Dataset) -> np.ndarray:
    """The members' mean χ² for each reading, from the prior's to the last run's. 1 is ideal."""
    misfit = access.values(run, "misfit")
    weights = readings_used(run)[:, None] * ~np.isnan(misfit)
    with np.errstate(invalid="ignore"):
        return np.nansum(weights * misfit, axis=0) / weights.sum(axis=0)


def faults(run: xr.Dataset, advice: Advice) -> list[Fault]:
    *_, before, last = by_pass(run)
    count = readings_used(run).sum()
    if not (last > _POOR and special.chdtrc(count, count * last) < CHANCE):
        return []
    cause = (
        f"The members miss the readings by {last**0.5:.2g} times their errors, a misfit of "
        f"{last:.3g} where 1 is right, so they are no sample of the posterior"
    )
    cures = [
        MORE_PARTICLES,
        "widen the prior if it may lack the truth",
        f"{advice.noisier_sensor()} if the model cannot be as exact as the sensor",
    ]
    if advice.filter.get("half_width"):
        cures.insert(0, "raise filter.half_width")
    cures.insert(0 if before > _STILL_FALLING * last else len(cures), "raise filter.passes")
    return [Fault("its members do not fit the readings", cause, cures, lost=last > _USELESS)]
