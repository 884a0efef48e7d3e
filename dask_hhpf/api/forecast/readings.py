"""Forecast the readings: which they are, and what the ensemble says of them."""

import json
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dask_hhpf.api.forecast.free_run import of_slots
from dask_hhpf.ensemble.extension import Extension, Report
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.predictive import in_one_turn, predictive, request_for
from dask_hhpf.ensemble.problem import Problem, Variables
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.errors import InputError
from dask_hhpf.observations.clock import Time
from dask_hhpf.observations.sources import Source
from dask_hhpf.run import field_rows, planned_rows
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.operators.fields import FieldOperator
from dask_hhpf.sensors.rows import Row

_MOST_READINGS = 10_000  # In a row.
_DRAWS = 2**14
_RECENT_ROWS = 20  # Of the run, whose errors stand for those of the readings to come.
_TOO_EARLY = (
    "A mean that begins before the forecast does is left blank, unless the run had that span too."
)


class Outlook(NamedTuple):
    """The readings of each row of a forecast: an output each, and with fields a place."""

    observer: Observer
    outputs: np.ndarray
    variance: np.ndarray  # With increments, per unit time.
    coordinates: np.ndarray | None = None  # Shape (axes, readings).

    def planned(self, row: Row, time: Time, problem: Problem) -> Row:
        if self.coordinates is None:
            return planned_rows.everywhere(row, time, problem)
        times = np.full(len(self.outputs), time)
        return planned_rows.at_places(row, self.outputs, times, self.coordinates, problem)

    def labels(self) -> xr.Dataset:
        """The coordinates along `observed`, and what a later reading is matched by."""
        observer = self.observer
        operator = observer.operator
        names = np.array(observer.names)[self.outputs]
        attrs = {}
        if observer.periods is not None:
            attrs["reading_periods"] = json.dumps(observer.periods[self.outputs].tolist())
        if self.coordinates is None or not isinstance(operator, FieldOperator):
            return xr.Dataset(coords={"observed": names}, attrs=attrs)
        labels = [
            f"{name} at {', '.join(f'{at:.10g}' for at in place if not np.isnan(at))}"
            for name, place in zip(names, self.coordinates.T, strict=True)
        ]
        coords = {
            "observed": ("observed", np.array(labels)),
            "observed_output": ("observed", names),
        }
        for axis, at in zip(operator.axes, self.coordinates, strict=True):
            coords[f"observed_{axis}"] = "observed", at
        axes = {name: list(operator.fields.by_name[name].axes) for name in observer.names}
        return xr.Dataset(coords=coords, attrs=attrs | {"reading_axes": json.dumps(axes)})


def outlook_for(observer: Observer, run: xr.Dataset, places: Source | None) -> Outlook:
    """With fields, at the `places`, or else at those of the run's last readings."""
    operator = observer.operator
    coordinates = None
    outputs = np.arange(observer.size)
    if isinstance(operator, FieldOperator):
        table = _last_places(observer, run) if places is None else _listed(observer, places)
        distinct = pd.DataFrame(table.T).drop_duplicates().to_numpy().T
        outputs = distinct[0].astype("i2")
        coordinates = distinct[1:]
    elif places is not None:
        raise InputError(
            "places is for a model with fields, and no sensor.matrix. Use sensor.observe."
        )
    if not 0 < len(outputs) <= _MOST_READINGS:
        raise InputError(
            f"A row of a forecast takes 1 to {_MOST_READINGS:,} readings, not {len(outputs):,}. "
            f"Choose some with {'places' if operator.is_scattered else 'sensor.observe'}."
        )
    variance = observer.variance
    if np.isnan(variance).any() and observer.law.needs_variance:
        recent = _recent(observer, run, "observation_variance")
        variance = np.where(np.isnan(variance), recent, variance)
        if np.isnan(variance[outputs]).any():
            raise InputError("A forecast of the readings needs their error. Set sensor.variance.")
    return Outlook(observer, outputs, variance[outputs], coordinates)


def _listed(observer: Observer, places: Source) -> np.ndarray:
    """A column for each reading in a table: its output, then its coordinates."""
    operator = observer.operator
    assert isinstance(operator, FieldOperator)
    if isinstance(places, pd.DataFrame) and "time" not in places:
        clock = operator.system.clock
        places = places.assign(time=clock.after(clock.start, np.zeros(1))[0])
    catalogue = field_rows.read(operator, places, None, is_plan=True)
    records = np.concatenate([catalogue.load(row) for row in range(len(catalogue.times))])
    names = np.array(catalogue.names)[records["output"]]
    outputs = pd.Index(observer.names).get_indexer(names)
    return np.vstack([outputs, records["place"].T])[:, outputs >= 0]


def _last_places(observer: Observer, run: xr.Dataset) -> np.ndarray:
    operator = observer.operator
    assert isinstance(operator, FieldOperator)
    if "reading" not in run.dims:
        raise InputError("The run's readings had no places. Say where to forecast, with `places`.")
    counts = run["readings"].values
    last = run.isel(reading=slice(counts.sum() - counts[counts > 0][-1:].sum(), counts.sum()))
    names = last["output"].values[last["reading_output"].values]
    outputs = pd.Index(observer.names).get_indexer(names)
    table = np.vstack([outputs, *(last[f"reading_{axis}"].values for axis in operator.axes)])
    return table[:, outputs >= 0]


def recent_spans(observer: Observer, run: xr.Dataset) -> dict[str, float]:
    """By output, for readings that go on as the run's last ones were."""
    recent = _recent(observer, run, "observation_span")
    spans = np.where(np.isnan(recent), observer.spans, recent)
    return dict(zip(observer.names, spans.tolist(), strict=True))


def _recent(observer: Observer, run: xr.Dataset, variable: str) -> np.ndarray:
    """For each output, the median of that variable of the run over its last readings, or NaN."""
    if observer.increments:
        return np.full(observer.size, np.nan)
    if "reading" in run.dims:
        recent = run.isel(reading=slice(-_MOST_READINGS, None))
        names = recent["output"].values[recent["reading_output"].values]
        medians = pd.Series(recent[variable].values, names).groupby(level=0).median()
    else:
        table = pd.DataFrame(run[variable].values, columns=run["observed"].values)
        table = table.where(~np.isnan(run["observation"].values))
        medians = table.apply(lambda column: column.dropna().tail(_RECENT_ROWS).median())
    return medians.reindex(observer.names).to_numpy(float)


@dataclass(frozen=True)
class PredictedReadings(Extension):
    """Their mean and quantiles, and a draw of them along the paths in the `slots`."""

    variance: np.ndarray
    levels: tuple[float, ...]
    slots: np.ndarray
    is_runs_sensor: bool  # If so, a variance that the run has tracked is that of its error.

    def _of_none(self, readings: Readings) -> Report:
        if readings.row.wanted().any():
            raise InputError("None of the places lies within the fields. Give others.")
        sizes = {"mean": (), "quantiles": (len(self.levels),), "paths": (len(self.slots),)}
        blank: Variables = {
            f"predicted_{kind}": np.full((*size, len(self.variance)), np.nan)
            for kind, size in sizes.items()
        }
        return Report(blank, trouble=_TOO_EARLY)

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        readings = ensemble.readings
        if not readings.size:
            return self._of_none(readings)
        predicted = ensemble.latest.predicted
        variance = self.variance[readings.present]
        own = ensemble.problem.particle_values(ensemble.shard)
        if self.is_runs_sensor and own is not None and own.error_variance is not None:
            variance = np.full(readings.size, ensemble.mean(own.error_variance).item())
        span = readings.row.interval if readings.observer.increments else 1.0
        peers = ensemble.peers
        found = predictive(peers, ensemble.shard, predicted, readings, span * variance, _DRAWS)
        along_paths = None
        if len(self.slots):
            exact = in_one_turn(peers, ensemble.shard, predicted.mean, readings.periods)
            along_paths = of_slots(ensemble, self.slots, exact)
        if found is None:
            return Report({})
        variables: Variables = {
            "predicted_mean": readings.widen(found.mean),
            "predicted_quantiles": readings.widen(found.quantiles(self.levels)),
        }
        if along_paths is not None:
            drawn = np.full(along_paths.shape, np.nan)
            is_alive = ~np.isnan(along_paths).any(axis=1)
            if not found.trouble and is_alive.any():
                request = request_for(readings, along_paths[is_alive], variance, "paths")
                drawn[is_alive] = readings.select(
                    readings.observer.drawn(request._replace(span=span))
                )
            variables["predicted_paths"] = readings.widen(drawn)
        return Report(
            variables, trouble=found.trouble or ("" if readings.row.wanted().all() else _TOO_EARLY)
        )
