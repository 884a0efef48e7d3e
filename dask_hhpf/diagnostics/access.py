"""Read a run the same way everywhere: its settings, its scored rows, and a truth beside it."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hhpf.errors import InputError, nearest

# Text files round their times. Two times are the same when they differ by less than this share
# of the gap to the next time in either series.
TIME_TOLERANCE = 0.05


def settings(run: xr.Dataset, section: str) -> dict[str, Any]:
    """One section of the configuration that made the run; empty if it was not recorded."""
    recorded = json.loads(run.attrs.get("configuration", "{}")).get(section)
    return recorded if recorded else {}


def names(data: xr.Dataset | xr.DataArray, dimension: str) -> list[str]:
    """The labels along `slow` or `observed`."""
    labels = data.coords.variables.get(dimension)
    return [str(name) for name in (data[dimension] if labels is None else labels).values]


def values(run: xr.Dataset, name: str, rows: np.ndarray | list[int] | None = None) -> np.ndarray:
    """A variable of the run, or some `rows` of it, in double precision and with time first."""
    variable = run.variables[name]
    if rows is not None:
        variable = variable.isel(time=rows)
    if variable.dims[0] != "time":
        variable = variable.transpose("time", ...)
    return np.asarray(variable.values, dtype=float)


def after(run: xr.Dataset, skip: int) -> xr.Dataset:
    """The run without its first `skip` rows."""
    rows = run.sizes["time"]
    if skip < 0:
        raise InputError(f"skip is {skip}. It counts the rows to leave out, so use 0 or more.")
    if skip and skip >= rows:
        raise InputError(
            f"skip = {skip} leaves nothing to score: the run has {count(rows, 'row')}. Skip fewer."
        )
    return run.isel(time=slice(skip, None)) if skip else run


def is_last(run: xr.Dataset) -> np.ndarray:
    """Which rows are the last of their time, and so have used all its readings."""
    times = run["time"].values
    last = np.ones(len(times), dtype=bool)
    last[:-1] = times[1:] != times[:-1]
    return last


def estimates(run: xr.Dataset) -> xr.Dataset:
    """The run's means and spreads, with one row for each time."""
    names = [name for name in ("mean", "std", "smoothed_mean", "smoothed_std") if name in run]
    return run[names].isel(time=is_last(run))


def flagged(run: xr.Dataset, name: str) -> np.ndarray:
    """Which readings are "rejected" or "censored", (time, observed)."""
    shape = run.sizes["time"], run.sizes["observed"]
    return values(run, name) != 0 if name in run else np.zeros(shape, bool)


def innovations(run: xr.Dataset) -> np.ndarray:
    """Of the readings that were used, (time, observed), NaN elsewhere."""
    return np.where(flagged(run, "rejected"), np.nan, values(run, "innovation"))


def normalised_innovations(run: xr.Dataset, rejected_too: bool = False) -> np.ndarray:
    """Innovations in predicted standard deviations."""
    misses = values(run, "innovation") if rejected_too else innovations(run)
    with np.errstate(divide="ignore", invalid="ignore"):
        return misses / values(run, "innovation_std")


def nearest_turn(run: xr.Dataset, states: np.ndarray) -> np.ndarray:
    """`states`, (time, slow), with each variable that is read as an angle near the run's mean."""
    periods = json.loads(run.attrs.get("periods", "{}"))
    if not periods:
        return states
    period = np.array([periods.get(name, 0.0) for name in names(run, "slow")])
    turns = np.round((states - values(run, "mean")) / np.where(period > 0, period, np.inf))
    return states - period * np.nan_to_num(turns)


def state_observations(run: xr.Dataset, name: str = "observation") -> np.ndarray:
    """Observations that read a slow variable directly, (time, slow), NaN everywhere else."""
    placed = np.full((run.sizes["time"], run.sizes["slow"]), np.nan)
    if run.attrs.get("observes_state", 0):
        columns = pd.Index(names(run, "slow")).get_indexer(names(run, "observed"))
        unused = flagged(run, "rejected") | flagged(run, "censored")
        read = np.where(unused, np.nan, values(run, name))
        placed[:, columns[columns >= 0]] = read[:, columns >= 0]
    return nearest_turn(run, placed) if name == "observation" else placed


def aligned_truth(run: xr.Dataset, truth: xr.DataArray) -> np.ndarray:
    """The truth at the run's times and variables, (time, slow), NaN where it is not known.

    Of rows that share a time, only the last gets it.
    """
    if set(truth.dims) != {"time", "slow"} or not {"time", "slow"} <= set(truth.coords):
        raise InputError(
            f"The truth has dimensions {truth.dims} and coordinates {tuple(truth.coords)}. "
            "It needs 'time' and 'slow', with the variables' names on 'slow'."
        )
    given = pd.Index(names(truth, "slow"))
    wanted = names(run, "slow")
    if given.has_duplicates:
        raise InputError(f"The truth has {given[given.duplicated()][0]!r} twice. Keep one.")
    columns = given.get_indexer(wanted)
    if (columns < 0).all():
        hint = f" It has {given[0]!r}. {nearest(given[0], wanted)}" if len(given) else ""
        raise InputError(f"The truth has none of the run's variables.{hint}")

    aligned = np.full((run.sizes["time"], len(wanted)), np.nan)
    if len(aligned):
        truth = _once_per_time(truth.isel(slow=columns[columns >= 0]))
        rows = np.full(len(aligned), -1)
        last = is_last(run)
        rows[last] = matching_rows(run["time"].values[last], truth["time"].values)
        shared = truth.isel(time=rows[rows >= 0])
        aligned[np.ix_(rows >= 0, columns >= 0)] = shared.transpose("time", "slow").values
        aligned[np.isinf(aligned)] = np.nan
        if np.isnan(aligned).all():
            raise InputError(
                "Every value of the truth at the scored times is missing. "
                "Give a truth that covers the run, or leave it out."
            )
    return nearest_turn(run, aligned)


def time_text(time: float | np.generic) -> str:
    """A time as a person would write it."""
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto")).replace("T", " ")
    return f"{time:.10g}"


def count(number: float, noun: str) -> str:
    """'1 row', '2,000 rows'."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def _once_per_time(truth: xr.DataArray) -> xr.DataArray:
    """Rows that share a time become one, if they agree."""
    times = pd.Index(truth["time"].values)
    if not times.dropna().has_duplicates:
        return truth
    groups = pd.DataFrame(truth.transpose("time", "slow").values, times).groupby(level=0)
    low = groups.min()
    high = groups.max()
    conflicts = low.index.values[(low < high).any(axis=1)]
    if len(conflicts):
        time = conflicts[0]
        raise InputError(
            f"The truth has time {time_text(time)} twice, with different values. Keep one."
        )
    return xr.DataArray(low.values, {"time": low.index.values, "slow": truth["slow"].values})


def matching_rows(wanted: np.ndarray, given: np.ndarray) -> np.ndarray:
    """For each wanted time, its position among the given ones, or -1."""
    if not len(given):
        raise InputError("The truth has no rows. Give a truth that covers the run.")
    has_dates = wanted.dtype.kind == "M"
    if given.dtype.kind not in ("M" if has_dates else "fiu"):
        kind = "calendar dates" if has_dates else "numbers"
        raise InputError(
            f"The run's times are {kind} but the truth's are {given.dtype}. "
            "Write the truth's times as the observations' are written."
        )
    unit = np.timedelta64(1, "s") if has_dates else 1.0
    targets = (wanted - wanted[0]) / unit
    available = (given - wanted[0]) / unit
    order = np.argsort(available)[: np.isfinite(available).sum()]
    if not len(order):
        raise InputError("Every time of the truth is missing. Give each row its time.")
    available = available[order]

    closest = np.searchsorted((available[1:] + available[:-1]) / 2, targets)
    gap = np.minimum(_gaps(targets), _gaps(available)[closest])
    without_neighbours = 1.0 if has_dates else 1e-6 * max(1.0, abs(wanted[0]))
    tolerance = np.where(np.isfinite(gap), TIME_TOLERANCE * gap, without_neighbours)
    matched = np.abs(available[closest] - targets) <= tolerance
    if not matched.any():
        raise InputError(
            f"The truth has none of the scored times: they go from {time_text(wanted[0])} to "
            f"{time_text(wanted[-1])}, the truth's from {time_text(given[order[0]])} to "
            f"{time_text(given[order[-1]])}. Give the truth at the times of the observations."
        )
    return np.where(matched, order[closest], -1)


def _gaps(times: np.ndarray) -> np.ndarray:
    """The distance from each of some sorted times to its nearer neighbour."""
    steps = np.diff(times, prepend=-np.inf, append=np.inf)
    return np.minimum(steps[:-1], steps[1:])
