"""Innovations that are too large or too small for long: the checks that need no truth.

Sizes are judged by medians and by counts of rows, never by variances, so that one outlier, heavy
tails or a vague prior cannot raise an alarm. A row counts once however many variables it has,
because their errors may all move together. A fault must be both large and beyond chance.
"""

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics import access, statistics
from dask_hhpf.diagnostics.access import count, time_text
from dask_hhpf.diagnostics.findings.advice import Advice, sensor_share
from dask_hhpf.diagnostics.findings.chance import CHANCE, Calibrated, binomial_tail
from dask_hhpf.diagnostics.findings.fault import Fault, listed
from dask_hhpf.diagnostics.findings.misses import gross_misses

_LOST = 2.0  # innovations this many times their predicted size mean that the signal is lost
_TOO_LARGE = 1.4
_TOO_SMALL = 0.5
_OFTEN_REJECTED = 0.2
_SPIN_UP = 0.2  # share of a run that it may take to find the signal


def faults(run: xr.Dataset, advice: Advice) -> tuple[list[Fault], dict[int, list[str]]]:
    """The faults, a lost signal first, and the cures for each row that they show to be far off."""
    normalised = access.normalised_innovations(run, rejected_too=True)
    observed = np.flatnonzero(~np.isnan(normalised).all(axis=1))
    if not len(observed):
        return [], {}
    if len(observed) < len(normalised):
        run = run.isel(time=observed)
        normalised = normalised[observed]
    distance = np.abs(normalised)
    gaussian = advice.error in ("gaussian", "lognormal")
    # The tails of a user's own error law are not known, so they are taken to be heavy.
    freedom = 3.0 if advice.has_own_error else advice.sensor.get("degrees_of_freedom", 3.0)
    law = Calibrated() if gaussian else Calibrated(freedom)
    sizes = statistics.row_medians(distance) / law.median
    typical = float(np.median(sizes))
    usual = np.full(len(sizes), max(1.0, typical))

    found = []
    cures = advice.wider()
    if stretch := _lost_stretch(sizes > _LOST, law.chance_above(_LOST)):
        usual[stretch] = np.median(sizes[stretch])
        cures = _against_large(run.isel(time=stretch), normalised[stretch], advice)
        found.append(_lost_signal(run["time"].values, stretch, usual[stretch.start], cures))
    elif law.mostly_beyond(sizes, _TOO_LARGE, len(sizes)):
        cause = (
            f"Observations lie {typical:.1f} times as far from the forecast as the filter "
            "expects, so it is too sure of itself"
        )
        cures = _against_large(run, normalised, advice)
        found.append(Fault("its forecasts are overconfident", cause, cures))
    # A peaked error law puts most innovations far inside their standard deviation.
    elif gaussian and law.mostly_beyond(sizes, _TOO_SMALL, len(sizes)):
        cause = (
            f"Observations lie only {typical:.2f} times as far from the forecast as the filter "
            "expects, so it assumes too much noise"
        )
        narrower = advice.narrower(sensor_share(run))
        found.append(Fault("its forecasts are underconfident", cause, narrower))
    elif not advice.is_scattered:
        found += _stray_sensors(run, distance, law, advice)

    used = np.where(access.flagged(run, "rejected"), np.nan, normalised)
    misses, row_cures = gross_misses(run, used / usual[:, None], usual, law, advice, stretch)
    if found:
        far_off = np.flatnonzero(usual > _TOO_LARGE)
        row_cures = dict.fromkeys(map(int, far_off), cures) | row_cures
    return found + misses, {int(observed[row]): row_cures[row] for row in row_cures}


def rejections(run: xr.Dataset, advice: Advice) -> list[Fault]:
    rejected = access.flagged(run, "rejected").sum()
    total = np.count_nonzero(~np.isnan(access.values(run, "innovation"))) if rejected else 0
    if rejected <= max(_OFTEN_REJECTED * total, 3):
        return []
    cause = (
        f"{rejected / total:.0%} of the readings lay beyond sensor.reject_beyond and were left "
        "out, too many to be mistakes"
    )
    return [
        Fault("it rejected many readings", cause, ["raise sensor.reject_beyond", *advice.wider()])
    ]


def _against_large(run: xr.Dataset, normalised: np.ndarray, advice: Advice) -> list[str]:
    """A filter that trusts its model too much lags, so its innovations keep their sign.

    One that trusts its sensor too much chases the noise, and theirs alternate or are independent.
    """
    memory = statistics.autocorrelation(np.sign(normalised))
    sensor = [f"{advice.noisier_sensor()} if the sensor is noisier than stated"]
    if not advice.is_scattered and memory < (0.1 if sensor_share(run) > 0.5 else -0.1):
        return sensor + advice.wider()
    return advice.wider() + sensor


def _lost_stretch(far: np.ndarray, chance: float) -> slice | None:
    """The stretch in which far rows most outnumber the others, if chance cannot explain it.

    A stretch that lasts to the end is preferred: it is the one that spoils a forecast.
    """
    rows = len(far)
    lead = np.concatenate([[0], np.cumsum(np.where(far, 1, -1))])
    # Finding the signal from a poor prior is no fault, and must not hide a later loss.
    found = int(np.argmax(lead))
    if found <= _SPIN_UP * rows:
        lead[:found] = lead[found]
    best_stop = int(np.argmax(lead - np.minimum.accumulate(lead)))
    for stop, tries in ((rows, 10), (best_stop, 10 * rows)):
        start = stop - int(np.argmin(lead[stop::-1]))
        if binomial_tail(far[start:stop].sum(), stop - start, chance) < CHANCE / tries:
            return slice(start, stop)
    return None


def _lost_signal(times: np.ndarray, stretch: slice, size: float, cures: list[str]) -> Fault:
    lasting = stretch.stop == len(times)
    until = "on" if lasting else f"to {time_text(times[stretch.stop - 1])}"
    when = f"from time {time_text(times[stretch.start])} {until}"
    cause = (
        f"The filter lost the signal {when}, where observations lie {size:,.1f} times as far "
        "from the forecast as it expects"
    )
    lost = lasting or stretch.stop - stretch.start > len(times) / 2
    cures = [*cures, "check that the model fits the data"]
    return Fault(f"it lost the signal {when}", cause, cures, lost)


def _stray_sensors(
    run: xr.Dataset, distance: np.ndarray, law: Calibrated, advice: Advice
) -> list[Fault]:
    """Single columns that are far off, which the median over each row would hide."""
    far = (distance > _LOST * law.median).sum(axis=0)
    seen = (~np.isnan(distance)).sum(axis=0)
    chance = binomial_tail(far, seen, law.chance_above(_LOST))
    stray = np.flatnonzero((far > seen / 2) & (chance < CHANCE / len(far)))
    if not len(stray):
        return []
    cause = (
        f"Most observations of {listed(run, 'observed', stray)} lie far from the forecast while "
        "the others fit"
    )
    cures = ["check their units and offset", f"{advice.noisier_sensor()} for them", *advice.wider()]
    return [Fault(f"it does not follow {count(len(stray), 'observed variable')}", cause, cures)]
