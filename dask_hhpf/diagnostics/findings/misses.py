"""Gross misses, and whose fault each is: a bad reading, or a lapse of the filter.

A bad reading stands alone. If it drags the filter along, the next readings miss on the other side.
In a lapse the readings agree with each other: the same sensor misses on the same side just before
or after, or several sensors miss at once.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics import access
from dask_hhpf.diagnostics.access import count, time_text
from dask_hhpf.diagnostics.findings.advice import Advice
from dask_hhpf.diagnostics.findings.chance import CHANCE, Calibrated, binomial_tail
from dask_hhpf.diagnostics.findings.fault import Fault

_GROSS = 8.0  # predicted standard deviations
_WITNESS = 0.003  # how often a calibrated innovation is far enough out to back up a gross one
_TOGETHER = 0.01  # sensors are far off together if chance would do that less often
_WIDER_PRIOR = "correct model.prior_mean or raise model.prior_covariance"


class _Episode(NamedTuple):
    """Rows with gross misses that go together. Episodes compare by their size first."""

    size: float  # In predicted standard deviations.
    column: int  # Of the worst miss in its first row.
    rows: list[int]


def gross_misses(
    run: xr.Dataset,
    misses: np.ndarray,
    usual: np.ndarray,
    law: Calibrated,
    advice: Advice,
    lost: slice | None,
) -> tuple[list[Fault], dict[int, list[str]]]:
    """The faults, and the cures for each row that they concern.

    `misses` are the normalised innovations divided by their `usual` size around each row. A lapse
    within the stretch that is `lost` is reported already.
    """
    size = np.abs(misses)
    reading_count = max((~np.isnan(size)).sum(), 1)
    gross = size > max(_GROSS, law.exceeded_with(10 * CHANCE / reading_count))
    if not gross.any():
        return [], {}
    far = size > law.exceeded_with(_WITNESS)
    readings = access.values(run, "observation")
    times = run["time"].values
    outliers = []
    lapses = []
    for rows in _episodes(gross, ~np.isnan(size)):
        row = rows[0]
        column = int(np.nanargmax(size[row]))
        if not _is_backed_up(misses, far, readings, row, column):
            outliers.append(_Episode(size[row, column] * usual[row], column, rows))
        elif not (lost and rows[0] < lost.stop and rows[-1] >= lost.start):
            lapses.append(_Episode(np.nanmax(size[rows] * usual[rows, None]), column, rows))

    faults: list[Fault] = []
    row_cures: dict[int, list[str]] = {}
    if outliers:
        worst, column, rows = max(outliers)
        outlier_rows = [row for episode in outliers for row in episode.rows]
        value = f"{access.names(run, 'observed')[column]!r} at time {time_text(times[rows[0]])}"
        cause = (
            f"The forecast missed {count(gross[outlier_rows].sum(), 'observation')} grossly, "
            f"at worst {value} by {worst:,.0f} standard deviations"
        )
        others = [_WIDER_PRIOR] if rows[0] == 0 else advice.heavy_tails()
        cures = ["blank the value if it is a mistake", *others]
        faults.append(Fault("it met gross outliers", cause, cures))
        row_cures |= dict.fromkeys(outlier_rows, ["blank the outlier if it is a mistake", *others])
    if lapses:
        worst, _, rows = max(lapses)
        often = "" if len(lapses) == 1 else f" {len(lapses):,} times, at worst"
        cause = (
            f"The filter briefly lost the signal{often} from time {time_text(times[rows[0]])}, "
            f"where several readings agree on a miss of up to {worst:,.0f} standard deviations"
        )
        cures = advice.wider()
        if rows[0] == 0:
            cures = [_WIDER_PRIOR, *cures]
        faults.append(Fault("it briefly lost the signal", cause, cures))
        row_cures |= {row: cures for episode in lapses for row in episode.rows}
    return faults, row_cures


def _episodes(gross: np.ndarray, present: np.ndarray) -> list[list[int]]:
    """Rows with gross misses, grouped so that the aftermath of each goes with its beginning."""
    episodes: list[list[int]] = []
    unsettled = np.zeros(gross.shape[1], bool)  # Sensors whose last reading was gross.
    for row in range(len(gross)):
        if gross[row].any():
            if episodes and (row - episodes[-1][-1] <= 2 or (gross[row] & unsettled).any()):
                episodes[-1].append(row)
            else:
                episodes.append([row])
        unsettled = np.where(present[row], gross[row], unsettled)
    return episodes


def _is_backed_up(
    misses: np.ndarray, far: np.ndarray, readings: np.ndarray, row: int, column: int
) -> bool:
    """Whether other readings confirm this one. The same value again is a code, such as -999."""
    seen = np.flatnonzero(~np.isnan(misses[:, column]))
    place = int(np.searchsorted(seen, row))
    for other in seen[max(place - 1, 0) : place + 2]:
        same_side = misses[other, column] * misses[row, column] > 0
        if far[other, column] and same_side and readings[other, column] != readings[row, column]:
            return True
    witnesses = (far[row] & (readings[row] != readings[row, column])).sum()
    present = (~np.isnan(misses[row])).sum()
    # Where bad readings are common, a few in one row are no surprise.
    before = ~np.isnan(misses[:row])
    common = max(_WITNESS, far[:row].sum() / max(before.sum(), 1))
    return bool(binomial_tail(witnesses, present - 1, common) < _TOGETHER)
