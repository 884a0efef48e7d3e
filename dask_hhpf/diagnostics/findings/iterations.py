"""Whether the iterative smoother's steps came to rest."""

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics import access
from dask_hhpf.diagnostics.findings.advice import Advice
from dask_hhpf.diagnostics.findings.fault import Fault, in_rows

_OFTEN = 0.25  # Of the rows with readings.


def faults(run: xr.Dataset, advice: Advice) -> list[Fault]:
    """With one iteration it is the square-root filter, by choice."""
    if "converged" not in run or advice.filter.get("iterations") == 1:
        return []
    converged = access.values(run, "converged")
    rows = np.flatnonzero(converged == 0)
    if len(rows) <= _OFTEN * np.count_nonzero(~np.isnan(converged)):
        return []
    cause = (
        f"The iterations did not converge {in_rows(run, rows)}, so the estimate there rests on a "
        "line that the model does not follow"
    )
    cures = ["raise filter.iterations", *advice.by_density()]
    if advice.filter.get("window", 1) > 1:
        cures.insert(0, "lower filter.window")
    return [Fault("its iterations often did not converge", cause, cures)]
