"""Say in plain words whether a run can be trusted, and what to change if not.

Sizes are judged by medians and by counts of rows, never by variances, so that one outlier, heavy
tails or a vague prior cannot raise an alarm. A row counts once however many variables it has,
because their errors may all move together. A fault must be both large and beyond chance.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr
from scipy.special import betainc, stdtr, stdtrit

from dask_hhpf.diagnostics import reading, statistics
from dask_hhpf.diagnostics.reading import count, time_text

KALMAN_METHODS = ("enkf", "letkf")

_CHANCE = 1e-4  # how often one check may accuse a calibrated run
_LOST = 2.0  # innovations this many times their predicted size mean that the signal is lost
_TOO_LARGE = 1.4
_TOO_SMALL = 0.5
_OUTLIER = 8.0  # predicted standard deviations
_FALL_BACK = 0.1  # share of particles outside a closure's range
_MISSED = 0.125  # more than any one-peaked posterior leaves outside its mean ± 1.96 std
_FEW_ROWS = 8  # fewer cannot tell a lost signal from bad luck
_SPIN_UP = 0.2  # share of a run that it may take to find the signal


@dataclass(frozen=True)
class Health:
    """A one-word level, a one-sentence verdict, and the cause and cure of each fault found."""

    level: Literal["healthy", "warning", "lost", "failed", "unknown"]
    verdict: str
    findings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Fault:
    summary: str
    finding: str
    lost: bool = False


@dataclass(frozen=True)
class _Calibrated:
    """The size of a calibrated run's normalised errors: Student's t, by default the Gaussian."""

    degrees_of_freedom: float = 1e9

    def exceeded_with(self, chance: float) -> float:
        return float(-stdtrit(self.degrees_of_freedom, chance / 2))

    @property
    def median(self) -> float:
        return self.exceeded_with(0.5)

    def chance_above(self, factor: float) -> float:
        """The chance of a size above `factor` times the median."""
        return float(2 * stdtr(self.degrees_of_freedom, -factor * self.median))

    def mostly_beyond(self, sizes: np.ndarray, factor: float, independent: float) -> bool:
        """Whether most sizes, in medians, lie further from 1 than `factor`, and not by chance."""
        above = self.chance_above(factor)
        share = np.mean(sizes > factor if factor > 1 else sizes < factor)
        chance = _binomial_tail(share * independent, independent, min(above, 1 - above))
        return bool(share > 0.5 and chance < _CHANCE)


def assess(run: xr.Dataset, truth: xr.DataArray | None = None, *, skip: int = 0) -> Health:
    """Judge a run after its first `skip` rows. Dead particles count in every row."""
    run = run[["ess", "dead", "out_of_range", "innovation", "innovation_std", "mean", "std"]]
    run = (run.drop_vars(["mean", "std"]) if truth is None else run).compute()
    scored = reading.after(run, skip)
    rows = scored.sizes["time"]
    normalised = reading.normalised_innovations(scored)

    faults: list[_Fault] = []
    if rows:
        faults += _innovation_faults(scored, np.abs(normalised))
        faults += _collapse(scored) + _deaths(run) + _fall_back(scored)
        if truth is not None:
            faults += _confidence(scored, reading.aligned_truth(scored, truth))
    findings = tuple(fault.finding for fault in faults)

    if run.attrs.get("status") == "failed":
        done = count(run.sizes["time"], "row")
        return Health("failed", f"The run stopped with an error after {done}.", findings)
    if faults and faults[0].lost:
        return Health("lost", f"Do not trust this run: {faults[0].summary}.", findings)
    if faults:
        *others, last = (fault.summary for fault in faults)
        listed = f"{', '.join(others)} and {last}" if others else last
        return Health("warning", f"Use this run with care: {listed}.", findings)
    if not rows:
        return Health("unknown", "The run has no rows yet.")
    if truth is None and np.isnan(normalised).all():
        return Health("unknown", "There are no observations to judge the run by.")
    if rows < _FEW_ROWS:
        return Health("unknown", f"It takes more than {count(rows, 'row')} to judge a run.")
    evidence = "the observations" if truth is None else "the observations and the truth"
    return Health("healthy", f"No sign of trouble in {count(rows, 'row')}, judged by {evidence}.")


def _innovation_faults(run: xr.Dataset, distance: np.ndarray) -> list[_Fault]:
    """Faults that the absolute normalised innovations show, a lost signal first."""
    observed = ~np.isnan(distance).all(axis=1)
    if not observed.any():
        return []
    distance, times = distance[observed], run["time"].values[observed]
    sensor = reading.settings(run, "sensor")
    error = sensor.get("error", "gaussian")
    gaussian = error == "gaussian"
    # The tails of a user's own error law are not known, so they are taken to be heavy.
    freedom = sensor.get("degrees_of_freedom", 3.0) if error == "student-t" else 3.0
    law = _Calibrated() if gaussian else _Calibrated(freedom)
    sizes = statistics.row_medians(distance) / law.median
    typical = float(np.median(sizes))
    usual = np.full(len(sizes), max(1.0, typical))

    faults = []
    if stretch := _lost_stretch(sizes > _LOST, law.chance_above(_LOST)):
        usual[stretch] = np.median(sizes[stretch])
        faults.append(_lost_signal(run, times, stretch, usual[stretch.start]))
    elif law.mostly_beyond(sizes, _TOO_LARGE, len(sizes)):
        finding = (
            f"Observations lie {typical:.1f} times as far from the forecast as the filter "
            f"expects, so it is too sure of itself: {_widen(run)}, or raise sensor.variance if "
            "the sensor is noisier than stated."
        )
        faults.append(_Fault("its forecasts are overconfident", finding))
    # A peaked error law puts most innovations far inside their standard deviation.
    elif gaussian and law.mostly_beyond(sizes, _TOO_SMALL, len(sizes)):
        finding = (
            f"Observations lie only {typical:.2f} times as far from the forecast as the filter "
            "expects, so it assumes too much noise: lower sensor.variance or "
            "filter.noise_inflation."
        )
        faults.append(_Fault("its forecasts are underconfident", finding))
    else:
        faults += _stray_sensors(run, distance, law)
    return faults + _outliers(run, distance, times, usual, law)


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
        if _binomial_tail(far[start:stop].sum(), stop - start, chance) < _CHANCE / tries:
            return slice(start, stop)
    return None


def _lost_signal(run: xr.Dataset, times: np.ndarray, stretch: slice, size: float) -> _Fault:
    lasting = stretch.stop == len(times)
    until = "on" if lasting else f"to {time_text(times[stretch.stop - 1])}"
    when = f"from time {time_text(times[stretch.start])} {until}"
    finding = (
        f"The filter lost the signal {when}, where observations lie {size:,.1f} times as far "
        f"from the forecast as it expects: {_widen(run)}, and check that the model and "
        "sensor.variance fit the data."
    )
    lost = lasting or stretch.stop - stretch.start > len(times) / 2
    return _Fault(f"it lost the signal {when}", finding, lost)


def _stray_sensors(run: xr.Dataset, distance: np.ndarray, law: _Calibrated) -> list[_Fault]:
    """Single columns that are far off, which the median over each row would hide."""
    far, seen = (distance > _LOST * law.median).sum(axis=0), (~np.isnan(distance)).sum(axis=0)
    chance = _binomial_tail(far, seen, law.chance_above(_LOST))
    stray = np.flatnonzero((far > seen / 2) & (chance < _CHANCE / len(far)))
    if not len(stray):
        return []
    observed = reading.names(run, "observed")
    listed = ", ".join(repr(observed[column]) for column in stray[:3])
    listed += f" and {len(stray) - 3:,} more" if len(stray) > 3 else ""
    finding = (
        f"Most observations of {listed} lie far from the forecast while the others fit: check "
        f"their units, offset and sensor.variance, or {_widen(run)}."
    )
    return [_Fault(f"it does not follow {count(len(stray), 'observed variable')}", finding)]


def _outliers(
    run: xr.Dataset, distance: np.ndarray, times: np.ndarray, usual: np.ndarray, law: _Calibrated
) -> list[_Fault]:
    """Observations far out even for the `usual` size of innovations around their row."""
    limit = max(_OUTLIER, law.exceeded_with(10 * _CHANCE / (~np.isnan(distance)).sum()))
    gross = distance > limit * usual[:, None]
    if not gross.any():
        return []
    row, column = np.unravel_index(np.where(gross, distance, 0).argmax(), distance.shape)
    finding = (
        f"The forecast missed {count(gross.sum(), 'observation')} grossly, at worst "
        f"{reading.names(run, 'observed')[column]!r} at time {time_text(times[row])} by "
        f"{distance[row, column]:,.0f} standard deviations: blank the value if it is a mistake"
    )
    if row == 0:
        finding += ", or widen the model's prior"
    elif law == _Calibrated():
        finding += ', or set sensor.error = "student-t"'
    return [_Fault("it met gross outliers", finding + ".")]


def _collapse(run: xr.Dataset) -> list[_Fault]:
    options = reading.settings(run, "filter")
    if options.get("method") in KALMAN_METHODS:
        return []
    ess = reading.values(run, "ess")
    # Weights only change at an observation, and the first one may meet a very vague prior.
    ess = ess[~np.isnan(reading.values(run, "innovation")).all(axis=1)][1:]
    particles = _particles(run)
    local = options.get("method") == "local"
    # Global weights have to span many directions at once; local ones only a few.
    enough = 10 if local else np.clip(run.sizes["slow"], 10, 50)
    if len(ess) < 4 or not np.median(ess) < np.clip(particles / 4, 2, enough):
        return []
    if local:
        cure = "lower filter.half_width or raise filter.particles"
    elif run.sizes["observed"] > 3:
        cure = 'set filter.method = "local", or raise filter.particles'
    elif options.get("method") == "direct":
        cure = 'raise filter.particles, or set filter.method = "optimal"'
    else:
        cure = "raise filter.particles"
    finding = (
        f"The ensemble collapsed onto typically {np.median(ess):.1f} of its "
        f"{count(particles, 'particle')}, so the spread understates the error even where the "
        f"mean follows the signal: {cure}."
    )
    return [_Fault("its ensemble collapsed", finding)]


def _deaths(run: xr.Dataset) -> list[_Fault]:
    dead = reading.values(run, "dead")
    hit = np.flatnonzero(dead > 0)
    if not len(hit):
        return []
    finding = (
        f"Up to {count(dead[hit].max(), 'particle')} had a non-finite state or likelihood and "
        f"got no weight in {count(len(hit), 'row')}, first at time "
        f"{time_text(run['time'].values[hit[0]])}: shorten dynamics.macro_step or "
        "dynamics.micro_step, and try the model with dask-hhpf check."
    )
    return [_Fault("some particles died", finding)]


def _fall_back(run: xr.Dataset) -> list[_Fault]:
    share = np.median(reading.values(run, "out_of_range")) / _particles(run)
    if not share > _FALL_BACK:
        return []
    finding = (
        f"Typically {share:.0%} of the particles were outside the closure's fitted range and "
        "fell back to the micro-solver, which costs the closure's speed: refit it with more "
        'dynamics.trajectories or dynamics.training_steps, or set dynamics.kind = "homogenized".'
    )
    return [_Fault("its closure often did not apply", finding)]


def _confidence(run: xr.Dataset, truth: np.ndarray) -> list[_Fault]:
    """Whether the posterior spread matches the error against the aligned truth."""
    error, std = reading.values(run, "mean") - truth, reading.values(run, "std")
    with np.errstate(divide="ignore", invalid="ignore"):
        normalised = error / std
    # A variable that is known exactly has only rounding for both error and spread.
    normalised[np.maximum(np.abs(error), std) <= 1e-7 * np.abs(truth)] = np.nan
    law = _Calibrated()
    sizes = statistics.row_medians(np.abs(normalised)) / law.median
    sizes = sizes[~np.isnan(sizes)]
    if not len(sizes):
        return []
    # Unlike innovations, errors persist, so many rows may hold few independent ones.
    memory = max(0.0, np.nan_to_num(statistics.autocorrelation(np.sign(normalised))))
    independent = max(1.0, len(sizes) * (1 - memory) / (1 + memory))
    typical = np.median(sizes)
    missed = float(statistics.mean_where(np.abs(normalised) > 1.96, ~np.isnan(normalised)))
    by_chance = _binomial_tail(missed * independent, independent, 0.05) >= _CHANCE
    if missed > _MISSED and (not by_chance or law.mostly_beyond(sizes, 10, independent)):
        finding = (
            f"The 95% bands hold the truth only {1 - missed:.0%} of the time, so the spread is "
            f"too small for the error: {_widen(run)}."
        )
        return [_Fault("its uncertainty is too small", finding)]
    if any(law.mostly_beyond(sizes, factor, independent) for factor in (0.5, 0.25, 0.1)):
        inflated = (reading.settings(run, "filter").get("inflation") or 1) > 1
        finding = (
            f"The error against the truth is typically only {typical:.2f} times what the spread "
            "implies, so the uncertainty bands are too wide: lower "
            f"{'filter.inflation, ' if inflated else ''}filter.noise_inflation or sensor.variance."
        )
        return [_Fault("its uncertainty is too large", finding)]
    return []


def _widen(run: xr.Dataset) -> str:
    """The settings that make this run's filter less sure of itself."""
    method = reading.settings(run, "filter").get("method")
    if method in (*KALMAN_METHODS, "local"):
        cure, localised = "raise filter.inflation or filter.particles", "letkf"
    else:
        cure, localised = "raise filter.noise_inflation or filter.particles", "local"
    if method not in ("letkf", "local") and run.sizes["observed"] > 3:
        cure += f', or set filter.method = "{localised}"'
    return cure


def _particles(run: xr.Dataset) -> float:
    return reading.settings(run, "filter").get("particles") or float(run["ess"].max())


def _binomial_tail(
    hits: float | np.ndarray, trials: float | np.ndarray, chance: float
) -> np.ndarray:
    """The chance of at least `hits`; the counts need not be whole."""
    return np.where(hits > 0, betainc(hits, trials - hits + 1, chance), 1.0)
