"""Read observations or a truth from any source into one canonical form."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.observations import limits, matching
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.matching import Request
from dask_hhpf.observations.names import Names
from dask_hhpf.observations.numbers import Numbers, as_text
from dask_hhpf.observations.repeats import Grid, Series, arrange, series_of
from dask_hhpf.observations.sources import Source, open_table
from dask_hhpf.observations.table import Table, shown
from dask_hhpf.observations.times import read_times, require_in_order


def read_observations(
    source: Source,
    variables: Sequence[str],
    *,
    observe: Sequence[str] | None = None,
    format: FileFormat | None = None,
    is_part: bool = False,
) -> xr.Dataset:
    """Read `observation(time, observed)` and, if given, `observation_variance(time, observed)`.

    Args:
        source: A text table, NetCDF file or Zarr store, or an xarray or pandas object.
        variables: The names that the sensor can give. `observed` follows their order.
        observe: The variables to read, all of which must be present. By default the columns present
            define what is observed, and one that matches no variable is an error.
        format: Settles what the source leaves ambiguous.
        is_part: Whether the source is one of many, and so may lack any of `observe`.

    Values are float64, NaN where missing. `time` is float64 or datetime64[ns] in UTC. It never
    decreases, and repeats only where a variable was read more than once at that time.
    """
    names = Names(variables)
    wanted = names.variables if observe is None else _observed(names, observe)
    request = Request(names, wanted, format or FileFormat(), strict=observe is None, variances=True)
    grid = _read(source, request, "observation", require_all=observe is not None and not is_part)
    data = {"observation": (("time", "observed"), grid.values)}
    if grid.variances is not None:
        data["observation_variance"] = (("time", "observed"), grid.variances)
    if grid.limits is not None:
        data["censored"] = (("time", "observed"), grid.limits)
    return xr.Dataset(data, coords={"time": grid.times, "observed": grid.names})


def read_truth(
    source: Source, variables: Sequence[str], *, format: FileFormat | None = None
) -> xr.DataArray:
    """Read `truth(time, slow)` for those of `variables` that the source has, at least one."""
    names = Names(variables)
    request = Request(names, names.variables, format or FileFormat(), strict=False, variances=False)
    grid = _read(source, request, "truth", require_all=False)
    coords = {"time": grid.times, "slow": grid.names}
    return xr.DataArray(grid.values, coords=coords, dims=("time", "slow"), name="truth")


def _observed(names: Names, observe: Sequence[str]) -> list[str]:
    listed = [observe] if isinstance(observe, str) else list(observe)
    if not listed:
        raise InputError("sensor.observe is empty. List at least one variable, or leave it out.")
    known, chosen = set(names.variables), set(listed)
    for name in listed:
        if name not in known:
            raise InputError(
                f"sensor.observe: {name!r} is not a variable. {nearest(name, names.variables)}"
            )
    return [name for name in names.variables if name in chosen]


def _read(source: Source, request: Request, prefer: str, require_all: bool) -> Grid:
    with open_table(source, request.names, request.wanted, request.format, prefer) as table:
        if not table.rows:
            raise table.header_error("there are names but no data rows. Add a row per time.")
        time, others = matching.split_columns(table, request)
        if (long := matching.long_columns(table, others, request)) is not None:
            times, series = _read_long(table, time, long, request, require_all)
        else:
            times, series = _read_wide(table, time, others, request, require_all)
        return arrange(table, times, series, truth=prefer == "truth")


def _read_wide(
    table: Table, time: list[int], others: list[int], request: Request, require_all: bool
) -> tuple[np.ndarray, dict[str, Series]]:
    value_columns, variance_columns = matching.wide_columns(table, others, request)
    offered = [table.names[column] for column in others]
    present = _present(table, set(value_columns), offered, request, require_all)
    limits.require_values(table.source, table.rows, len(present))
    used = [*value_columns.values(), *variance_columns.values(), *time]
    numbers = Numbers(table, request.format, used, None)
    times, rows = read_times(table, time, numbers, request.format), np.arange(table.rows)
    require_in_order(times, rows, table)
    series = {}
    for name in present:
        column, variances = value_columns[name], None
        values = numbers.measurements(column, may_censor=request.variances)
        if name in variance_columns:
            variances = variances_of(table, numbers, variance_columns[name], values)
        series[name] = series_of(rows, values, variances, numbers.limits.get(column))
    return times, series


def _read_long(
    table: Table, time: list[int], columns: dict[str, int], request: Request, require_all: bool
) -> tuple[np.ndarray, dict[str, Series]]:
    rows_of, offered = rows_by_variable(table, columns, request)
    present = _present(table, set(rows_of), offered, request, require_all)
    used = np.sort(np.concatenate(list(rows_of.values())))
    measured = [columns[word] for word in ("value", "variance") if word in columns]
    numbers = Numbers(table, request.format, [*measured, *time], used)
    times = read_times(table, time, numbers, request.format)
    values = numbers.measurements(columns["value"], used, list(rows_of.values()), request.variances)
    variances, flags = None, numbers.limits.get(columns["value"])
    if "variance" in columns:
        variances = variances_of(table, numbers, columns["variance"], values, used)
    for name in present:
        require_in_order(times, rows_of[name], table, name)
    return times, {name: series_of(rows_of[name], values, variances, flags) for name in present}


def rows_by_variable(
    table: Table, columns: dict[str, int], request: Request
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The rows of each wanted variable of a long table, and the names that were left aside."""
    labels = pd.Series(as_text(table.cells(columns["variable"])), dtype=object)
    groups: dict[str, list[np.ndarray]] = {}
    wanted, aside = set(request.wanted), []
    for label, rows in labels.groupby(labels, sort=False).indices.items():
        if not label:
            cells = as_text(table.cells(columns["value"])[rows])
            for row in (row for row, cell in zip(rows, cells, strict=True) if cell):
                raise table.error(row, "the value has no variable. Name it in every row.")
            continue
        matches = request.names.matches(label)
        if not matches and request.strict and not request.ignores(label):
            raise table.error(rows[0], request.unknown(shown(label), label) + table.advice)
        if wanted.isdisjoint(matches) or request.ignores(label):
            aside.append(label)
        elif len(matches) > 1:
            raise table.error(rows[0], matching.ambiguous_case(label, matches))
        else:
            groups.setdefault(matches[0], []).append(rows)
    matching.log_aside(table, "variables", aside)
    return {name: np.sort(np.concatenate(rows)) for name, rows in groups.items()}, aside


def _present(
    table: Table, found: set[str], offered: list[str], request: Request, require_all: bool
) -> list[str]:
    """The wanted variables that were found, in the model's order."""
    absent = [name for name in request.wanted if name not in found]
    if require_all and absent:
        spare = [name for name in offered if not request.names.knows(name)]
        hint = f" {nearest(absent[0], spare)}" if spare else ""
        raise table.header_error(
            f"{absent[0]!r} is listed in sensor.observe but is not here.{hint} "
            "Add it, or take it off the list."
        )
    if not found:
        has = f" (it has {', '.join(map(shown, offered[:6]))})" if offered else ""
        raise table.header_error(
            f"no variable of the model is here{has}. "
            f"Use the model's names, such as {', '.join(map(repr, request.wanted[:6]))}."
        )
    return [name for name in request.wanted if name in found]


def variances_of(
    table: Table, numbers: Numbers, column: int, values: np.ndarray, rows: np.ndarray | None = None
) -> np.ndarray:
    variances = numbers.measurements(column, rows)
    for row in np.flatnonzero((variances <= 0) & ~np.isnan(values))[:1]:
        raise table.error(
            row,
            f"the variance {variances[row]:g} in column {shown(table.names[column])} is not "
            "positive. Correct it, or leave it empty to use sensor.variance.",
        )
    return np.where(variances > 0, variances, np.nan)
