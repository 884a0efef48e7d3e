"""Read observations or a truth from any source into one canonical form."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.observations import column_map, limits, matching
from dask_hhpf.observations.canonical import as_it_is
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.many_files import Sources, each_of, joined
from dask_hhpf.observations.matching import Request
from dask_hhpf.observations.names import Names
from dask_hhpf.observations.repeats import Grid, Series, arrange
from dask_hhpf.observations.sources import Source, open_table
from dask_hhpf.observations.table import Table, shown
from dask_hhpf.observations.time_bounds import TimeBounds, bounding_times
from dask_hhpf.observations.times import in_order, read_times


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
    return read_series(source, variables, observe, format, is_part, None)


def read_series(
    source: Sources,
    variables: Sequence[str],
    observe: Sequence[str] | None,
    format: FileFormat | None,
    is_part: bool,
    bounds: TimeBounds | None,
) -> xr.Dataset:
    """`read_observations` for a run, to which the `bounds` of the times are spans."""
    source, *others = each_of(source)
    if others:
        files = source, *others
        parts = [read_series(each, variables, observe, format, True, bounds) for each in files]
        whole = joined(parts, variables)
        absent = set(() if is_part else observe or ()) - set(whole["observed"].values.tolist())
        if absent:
            raise InputError(
                f"{min(absent)!r} is listed in sensor.observe but is in none of the files. Add "
                "it, or take it off the list."
            )
        return whole
    is_usual = observe is None and (format is None or not format.model_fields_set)
    if is_usual and (ready := as_it_is(source, variables)) is not None:
        return ready
    format = FileFormat() if format is None else format
    names = Names(variables, format.rename)
    wanted = names.variables if observe is None else _observed(names, observe)
    request = Request(names, wanted, format, strict=observe is None, variances=True, bounds=bounds)
    grid = _read(source, request, "observation", require_all=observe is not None and not is_part)
    return _dataset(grid)


def read_truth(
    source: Source, variables: Sequence[str], *, format: FileFormat | None = None
) -> xr.DataArray:
    """Read `truth(time, slow)` for those of `variables` that the source has, at least one."""
    format = FileFormat() if format is None else format
    names = Names(variables, format.rename)
    request = Request(names, names.variables, format, strict=False, variances=False)
    grid = _read(source, request, "truth", require_all=False)
    coords = {"time": grid.times, "slow": grid.names}
    return xr.DataArray(grid.values, coords=coords, dims=("time", "slow"), name="truth")


def read_input(source: Source, name: str, format: FileFormat) -> xr.DataArray:
    """One series over time, from a source that may have others."""
    names = Names([name], format.rename)
    request = Request(
        names, names.variables, format, strict=False, variances=False, is_one_of_several=True
    )
    grid = _read(source, request, "truth", require_all=False)
    return xr.DataArray(grid.values[:, 0], coords={"time": grid.times}, dims="time")


def _observed(names: Names, observe: Sequence[str]) -> list[str]:
    listed = [observe] if isinstance(observe, str) else list(observe)
    if not listed:
        raise InputError("sensor.observe is empty. List at least one variable, or leave it out.")
    known = set(names.variables)
    for name in listed:
        if name not in known:
            raise InputError(
                f"sensor.observe: {name!r} is not a variable. {nearest(name, names.variables)}"
            )
    chosen = set(listed)
    return [name for name in names.variables if name in chosen]


def read_everything(source: Sources, format: FileFormat) -> tuple[xr.Dataset, InputError | None]:
    """Every column of numbers, with no model; and the refusal, if some look like codes."""
    request = Request(Names((), format.rename), [], format, strict=False, variances=True)
    read = [
        _read_table(each, request, "observation", require_all=False) for each in each_of(source)
    ]
    code_error = next((error for _, error in read if error), None)
    return joined([_dataset(grid) for grid, _ in read], ()), code_error


def _dataset(grid: Grid) -> xr.Dataset:
    arrays = {
        "observation": grid.values,
        "observation_variance": grid.variances,
        "censored": grid.limits,
        "observation_span": grid.spans,
    }
    data = {
        name: (("time", "observed"), array) for name, array in arrays.items() if array is not None
    }
    dataset = xr.Dataset(data, coords={"time": grid.times, "observed": grid.names})
    if grid.bounds is not None:
        dataset = dataset.assign_coords(time_bounds=(("time", "bound"), grid.bounds))
        dataset["time"].attrs["bounds"] = "time_bounds"
    return dataset


def _read(source: Source, request: Request, prefer: str, require_all: bool) -> Grid:
    grid, code_error = _read_table(source, request, prefer, require_all)
    if code_error:
        raise code_error
    return grid


def _read_table(
    source: Source, request: Request, prefer: str, require_all: bool
) -> tuple[Grid, InputError | None]:
    with open_table(source, request.names, request.wanted, request.format, prefer) as table:
        if not table.rows:
            raise table.header_error("there are names but no data rows. Add a row per time.")
        time, others = matching.split_columns(table, request)
        if not request.names.variables:
            table, wanted = column_map.discover_variables(table, others, request)
            request = replace(request, names=Names(wanted, request.format.rename), wanted=wanted)
        found, aside = column_map.locate_variables(table, others, request)
        present = _present(table, set(found), aside, request, require_all)
        limits.require_values(table.source, table.rows, len(present))
        numbers = column_map.numbers_for(table, found, time, request.format)
        times = read_times(table, time, numbers, request.format)
        series: dict[str, Series] = {}
        all_rows = None  # In order of time. The variables of a wide table share them.
        for name in present:
            variable = found[name]
            if variable.rows is not None:
                rows = in_order(times, variable.rows, table, request.format, time, name)
            else:
                if all_rows is None:
                    all_rows = in_order(times, np.arange(table.rows), table, request.format, time)
                rows = all_rows
            series[name] = variable.read(table, numbers, rows, may_censor=request.variances)
        means = []
        if table.bounds is not None and request.variances:
            means = [name for name in present if found[name].value in table.bounds.columns]
        if request.bounds is not None:
            means = [name for name in means if request.bounds.apply_to(name, table.source)]
            if means:
                times = _at_later_bounds(table, times, series, means, request)
        grid = arrange(table, times, series, truth=prefer == "truth")
        if request.bounds is None and means == present:
            lines = np.argsort(times)[np.sort(times).searchsorted(grid.times)]
            bounds = np.column_stack(bounding_times(table, request.format))
            grid = grid._replace(bounds=bounds[lines])
        return grid, numbers.missing_code_error()


def _at_later_bounds(
    table: Table, times: np.ndarray, series: dict[str, Series], means: list[str], request: Request
) -> np.ndarray:
    """Give the `series` that are `means` their spans. Returns the time of each line.

    If other series keep their times, the means get lines of their own, after all those.
    """
    assert request.bounds is not None
    ends, spans = request.bounds.spans(table, request.format)
    shift = 0 if len(means) == len(series) else table.rows
    for name in means:
        given = series[name]
        order = np.argsort(ends[given.lines], stable=True)
        given = given._replace(spans=spans[given.lines], lines=given.lines + shift)
        series[name] = Series._make(None if array is None else array[order] for array in given)
    return np.concatenate([times[:shift], ends])


def _present(
    table: Table, found: set[str], other_names: list[str], request: Request, require_all: bool
) -> list[str]:
    """The wanted variables that were found, in the model's order."""
    absent = [name for name in request.wanted if name not in found]
    if require_all and absent:
        spare = [name for name in other_names if not request.names.knows(name)]
        hint = f" {nearest(absent[0], spare)}" if spare else ""
        raise table.header_error(
            f"{absent[0]!r} is listed in sensor.observe but is not here.{hint} "
            "Add it, or take it off the list."
        )
    if not found:
        has = f" (it has {', '.join(map(shown, other_names[:6]))})" if other_names else ""
        raise table.header_error(
            f"no variable of the model is here{has}. "
            f"Use the model's names, such as {', '.join(map(repr, request.wanted[:6]))}."
        )
    return [name for name in request.wanted if name in found]
