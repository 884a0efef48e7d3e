"""Sum a hindcast's forecasts up by lead and output, beside persistence."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from dask_hhpf.api.hindcast.forecasts import Schedule, Verified, name_for
from dask_hhpf.ensemble.problem import Variables
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.rows import Row, wrapped

_MOST_KEPT = 10**7  # Single forecasts, in the result.


class _Persistence:
    """The last exact reading of each output, and with fields at each place."""

    def __init__(self, outputs: int) -> None:
        self._by_output = np.full(outputs, np.nan)
        self._by_place: dict[bytes, float] = {}

    def note(self, row: Row) -> None:
        values = np.where(row.flags() == 0, row.values, np.nan)
        if row.places is None:
            self._by_output = np.where(np.isnan(values), self._by_output, values)
            return
        pairs = zip(_places(row), values.tolist(), strict=True)
        self._by_place.update((place, value) for place, value in pairs if not np.isnan(value))

    def of(self, row: Row) -> np.ndarray:
        if row.places is None:
            return self._by_output
        return np.array([self._by_place.get(place, np.nan) for place in _places(row)])


def _places(row: Row) -> list[bytes]:
    assert row.places is not None
    table = np.column_stack([row.places.outputs, *row.places.coordinates.values()]).astype(float)
    return [line.tobytes() for line in table]


class _Means:
    """Of named quantities by lead and output, leaving out NaN."""

    def __init__(self, leads: int, outputs: int) -> None:
        self._shape = leads, outputs
        self._sums: dict[str, np.ndarray] = {}
        self._counts: dict[str, np.ndarray] = {}

    def add(self, lead: int, outputs: np.ndarray, **quantities: np.ndarray) -> None:
        for name, values in quantities.items():
            is_known = ~np.isnan(values)
            size = self._shape[1]
            sums = self._sums.setdefault(name, np.zeros(self._shape))
            sums[lead] += np.bincount(outputs[is_known], values[is_known], size)
            self.count(name)[lead] += np.bincount(outputs[is_known], minlength=size)

    def count(self, name: str) -> np.ndarray:
        return self._counts.setdefault(name, np.zeros(self._shape, np.int64))

    def __getitem__(self, name: str) -> np.ndarray:
        return self._sums.get(name, 0.0) / np.where(self.count(name), self.count(name), np.nan)


def skill(
    reported: Sequence[Variables],
    rows: Sequence[Row],
    times: np.ndarray,
    schedule: Schedule,
    leads: np.ndarray,
    observer: Observer,
) -> xr.Dataset:
    """From what the run `reported` of each of its rows."""
    means = _Means(len(leads), observer.size)
    persistence = _Persistence(observer.size)
    shape = len(schedule), len(leads), observer.size
    keeps_each = not observer.operator.is_scattered and np.prod(shape) <= _MOST_KEPT
    predicted, observed = np.full((2, *shape) if keeps_each else (2, 0), np.nan)
    index_of = {origin: index for index, origin in enumerate(schedule)}
    # Readings are taken from a first one, so that a large offset costs their variance no digits.
    offsets = np.full(observer.size, np.nan)
    for origin, variables in zip(rows, reported, strict=True):
        persistence.note(origin)
        for number, lead in schedule.get(origin.number, {}).items():
            if name_for(number) not in variables:
                continue
            row = rows[number]
            miss, crps, is_inside = Verified(*np.asarray(variables[name_for(number)]))
            values = np.where(np.isnan(miss), np.nan, row.values)
            outputs = np.arange(observer.size) if row.places is None else row.places.outputs
            periods = None if observer.periods is None else observer.periods[outputs]
            is_first = np.isnan(offsets[outputs]) & ~np.isnan(values)
            offsets[outputs[is_first]] = values[is_first]
            anomaly = wrapped(values - offsets[outputs], periods)
            means.add(
                lead,
                outputs,
                miss=miss,
                square=miss**2,
                persistence=wrapped(values - persistence.of(row), periods) ** 2,
                crps=crps,
                inside=is_inside,
                anomaly=anomaly,
                anomaly_square=anomaly**2,
            )
            if keeps_each:
                place = index_of[origin.number], lead, ~np.isnan(values)
                predicted[place] = (values - miss)[place[2]]
                observed[place] = values[place[2]]

    variance = means["anomaly_square"] - means["anomaly"] ** 2
    scores = {
        "rmse": np.sqrt(means["square"]),
        "persistence_rmse": np.sqrt(means["persistence"]),
        "bias": -means["miss"],
        "nse": 1 - means["square"] / np.where(variance > 0, variance, np.nan),
        "crps": means["crps"],
        "coverage": means["inside"],
        "readings": means.count("miss"),
    }
    result = xr.Dataset(
        {name: (("lead", "observed"), values) for name, values in scores.items()},
        {"lead": leads, "observed": observer.names},
    )
    if keeps_each:
        dims = "start", "lead", "observed"
        result = result.assign(predicted_mean=(dims, predicted), observation=(dims, observed))
        result = result.assign_coords(start=times[list(schedule)])
    return result
