"""Put the readings that came later beside a forecast of them."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from dask_hhpf.diagnostics.access import matching_rows
from dask_hhpf.errors import InputError
from dask_hhpf.observations import Catalogue, FileFormat, read_observations
from dask_hhpf.observations.sources import Source
from dask_hhpf.observations.vertical import Vertical
from dask_hhpf.run.results import as_truth
from dask_hhpf.sensors.rows import wrapped

_DECIMALS = 5  # Of a coordinate, by which two readings are at one place.


def with_readings(
    forecast: xr.Dataset, source: Source, file_format: FileFormat | None
) -> xr.Dataset:
    """The forecast with `observation(time, observed)`. A limit counts as no reading."""
    if "innovation" in forecast:
        raise InputError("A run has its own readings. `observations` is for a forecast.")
    if "predicted_mean" not in forecast:
        raise InputError("The forecast has no readings to compare. Make it again with `sensor`.")
    if file_format is None:
        stored = json.loads(forecast.attrs["configuration"]).get("observations", {})
        file_format = FileFormat() if isinstance(source, xr.Dataset) else FileFormat(**stored)
    read = _of_fields if "reading_axes" in forecast.attrs else _of_names
    times, columns, values = read(forecast, source, file_format)
    table = np.full(forecast["predicted_mean"].shape, np.nan)
    distinct, inverse = np.unique(times, return_inverse=True)
    try:
        rows = matching_rows(distinct, forecast["time"].values)[inverse]
    except (InputError, IndexError):
        rows = np.full(len(times), -1)
    is_used = (rows >= 0) & (columns >= 0) & ~np.isnan(values)
    if not is_used.any():
        raise InputError(
            "None of the readings is at a time and a place of the forecast. Make that with their "
            "`interval`, and for fields their `places`."
        )
    table[rows[is_used], columns[is_used]] = values[is_used]
    if "reading_periods" in forecast.attrs:
        mean = forecast["predicted_mean"].values
        periods = np.array(json.loads(forecast.attrs["reading_periods"]))
        table = np.where(periods > 0, mean + wrapped(table - mean, periods), table)
    return forecast.assign(observation=(("time", "observed"), table))


Listed = tuple[np.ndarray, np.ndarray, np.ndarray]  # Each reading's time, column or -1, and value.


def _of_names(forecast: xr.Dataset, source: Source, file_format: FileFormat) -> Listed:
    names = forecast["observed"].values.tolist()
    data = read_observations(source, names, observe=names, format=file_format, is_part=True)
    values = data["observation"].values
    if "censored" in data:
        values = np.where(data["censored"].values == 0, values, np.nan)
    columns = pd.Index(names).get_indexer(data["observed"].values)
    return data["time"].values.repeat(len(columns)), np.tile(columns, len(values)), values.ravel()


def _of_fields(forecast: xr.Dataset, source: Source, file_format: FileFormat) -> Listed:
    outputs = json.loads(forecast.attrs["reading_axes"])
    axes = list({axis: None for own in outputs.values() for axis in own})
    verticals = {
        field: Vertical.of(own["z"], forecast[own["z"]].attrs, forecast[own["z"]].values)
        for field, own in json.loads(forecast.attrs["fields"]).items()
        if "z" in own
    }
    of_any = next(iter(verticals.values()), Vertical())  # For fields that the sensor derives.
    verticals = dict.fromkeys(outputs, of_any) | verticals
    catalogue = Catalogue(
        source, outputs, axes, None, file_format, lambda t: t, {}, False, verticals=verticals
    )
    parts = [catalogue.load(row) for row in range(len(catalogue.times))]
    if not parts:
        return np.empty(0), np.empty(0, int), np.empty(0)
    records = np.concatenate(parts)

    def keys(names: np.ndarray, places: np.ndarray) -> pd.MultiIndex:
        turns = np.where(np.array(axes) == "lon", 360.0, np.inf)
        places = np.where(turns < np.inf, places % turns, places).round(_DECIMALS)
        return pd.MultiIndex.from_arrays([names, *np.nan_to_num(places, nan=np.inf).T])

    places = np.column_stack([forecast[f"observed_{axis}"].values for axis in axes])
    known = keys(forecast["observed_output"].values, places)
    firsts = np.append(np.flatnonzero(~known.duplicated()), -1)
    given = keys(np.array(catalogue.names)[records["output"]], records["place"])
    columns = firsts[known.drop_duplicates().get_indexer(given)]
    return records["time"], columns, np.where(records["flag"] == 0, records["value"], np.nan)


def truth_and_readings(
    result: xr.Dataset,
    truth: Source | None,
    observations: Source | None,
    file_format: FileFormat | None,
) -> tuple[xr.Dataset, xr.DataArray | xr.Dataset | None]:
    """A run or forecast, and its truth. A forecast's `truth` may also be the later readings."""
    if observations is not None:
        return with_readings(result, observations, file_format), as_truth(
            result, truth, file_format
        )
    try:
        return result, as_truth(result, truth, file_format)
    except InputError as error:
        if truth is None or "predicted_quantiles" not in result:
            raise
        try:
            return with_readings(result, truth, file_format), None
        except InputError:
            raise error from None
