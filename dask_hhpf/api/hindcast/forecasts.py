"""Forecast from some rows of a run as it passes them, each rank with its own particles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hhpf.ensemble.extension import Extension, Report
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.predictive import Predictive, predictive
from dask_hhpf.ensemble.problem import Variables
from dask_hhpf.ensemble.propagation import propagate
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.errors import InputError
from dask_hhpf.sensors.rows import Row, wrapped

_DRAWS = 2048
_BAND = 0.05, 0.95
_TOLERANCE = 0.1  # Of the time between rows, since months differ in length.

# By the row that a forecast starts from: the lead that each later row is at, as an index.
Schedule = dict[int, dict[int, int]]


class Verified(NamedTuple):
    """A row's readings beside their forecasts, with NaN for those that cannot be compared."""

    miss: np.ndarray  # The reading less the forecast's mean.
    crps: np.ndarray
    is_inside: np.ndarray


def schedule_for(rows: Sequence[Row], leads: np.ndarray, every: int, skip: int) -> Schedule:
    """A forecast starts only once all readings of its time have been used."""
    times = np.array([row.time for row in rows])
    lasts = np.flatnonzero(np.diff(times, append=np.inf) > 0)
    gaps = np.diff(times[lasts])
    spacing = min(np.median(gaps) if len(gaps) else np.inf, *np.diff(leads, prepend=0))
    schedule = {}
    for origin in lasts[lasts >= skip][::every].tolist():
        firsts = times.searchsorted(times[origin] + leads - _TOLERANCE * spacing)
        stops = times.searchsorted(times[origin] + leads + _TOLERANCE * spacing, "right")
        spans = enumerate(zip(firsts.tolist(), stops.tolist(), strict=True))
        if targets := {row: lead for lead, span in spans for row in range(*span)}:
            schedule[origin] = targets
    met = {lead for targets in schedule.values() for lead in targets.values()}
    if unmet := sorted(set(range(len(leads))) - met):
        usual = f" They are mostly {np.median(gaps):g} apart." if len(gaps) else ""
        raise InputError(
            f"No row lies a lead of {leads[unmet[0]]:g} after the start of a forecast.{usual} "
            "Give leads in the model's time, which the series is long enough for."
        )
    return schedule


def name_for(row: int) -> str:
    """Of the variable in which a forecast reports on that later row."""
    return f"verified {row}"


class Hindcasts(Extension):
    """It must be the last extension, so that it finds the particles as the row leaves them."""

    def __init__(self, rows: Sequence[Row], schedule: Schedule) -> None:
        self._rows = rows
        self._schedule = schedule

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        number = ensemble.readings.row.number
        targets = self._schedule.get(number, {})
        peers = ensemble.peers
        shard = ensemble.shard
        variables: Variables = {}
        trouble = ""
        for row in self._rows[number + 1 : max(targets, default=number) + 1]:
            readings = Readings(ensemble.problem, row)
            with peers.phase("forecast"):
                forecast, _ = propagate(shard, readings, ensemble.chunk_size, peers=peers)
            shard = forecast.shard
            if row.number not in targets or not readings.size:
                continue
            if peers.reduce(bool(shard.log_weight.max() == -np.inf), all, bool):
                return Report(
                    variables, trouble="Some forecasts lost all their particles, and are left out."
                )
            variance = row.variance[readings.present]
            found = predictive(peers, shard, forecast.predicted, readings, variance, _DRAWS)
            if found is not None:
                variables[name_for(row.number)] = readings.widen(
                    np.array(_verified(found, readings))
                )
                trouble = trouble or found.trouble
        return Report(variables, trouble=trouble)


def _verified(found: Predictive, readings: Readings) -> Verified:
    values = readings.row.values[readings.present]
    if readings.censored is not None:
        values = np.where(readings.censored == 0, values, np.nan)
    miss = wrapped(values - found.mean, readings.periods)
    if readings.periods is not None:
        values = np.where(readings.periods > 0, found.mean + miss, values)
    low, high = found.quantiles(_BAND)
    crps = found.crps(values)
    return Verified(
        miss, crps, np.where(np.isnan(crps), np.nan, (low <= values) & (values <= high))
    )
