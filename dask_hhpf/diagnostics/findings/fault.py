"""What a check reports, and the words that the checks share."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics import access


@dataclass(frozen=True)
class Fault:
    """A clause for the verdict's sentence, what went wrong, and the cures, best first."""

    summary: str
    cause: str
    cures: list[str]
    lost: bool = False

    @property
    def finding(self) -> str:
        if not self.cures:
            return self.cause
        return f"{self.cause}: {', or '.join(dict.fromkeys(self.cures))}."


def listed(run: xr.Dataset, dimension: str, columns: np.ndarray) -> str:
    """The first few names of `columns`."""
    names = access.names(run, dimension)
    text = ", ".join(repr(names[column]) for column in columns[:3])
    if len(columns) > 3:
        text += f" and {len(columns) - 3:,} more"
    return text


def in_rows(run: xr.Dataset, rows: np.ndarray) -> str:
    """'in 3 rows, first at time 0.5'."""
    first = access.time_text(run["time"].values[rows[0]])
    if len(rows) == 1:
        return f"in 1 row, at time {first}"
    return f"in {access.count(len(rows), 'row')}, first at time {first}"
