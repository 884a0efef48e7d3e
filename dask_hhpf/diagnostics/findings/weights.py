"""What became of the particles: collapsed or rescued weights, deaths, and a closure's range."""

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics import access
from dask_hhpf.diagnostics.access import count
from dask_hhpf.diagnostics.findings.advice import (
    LESS_INFLATION,
    MORE_PARTICLES,
    NARROWER_PRIOR,
    VAGUE,
    Advice,
    least_ess,
    observed_rows,
    sensor_share,
)
from dask_hhpf.diagnostics.findings.fault import Fault, in_rows

_FIRST_ROWS = 3  # may need a rescue for the prior's sake alone
_OFTEN_RESCUED = 1 / 3
_ENOUGH_ANCESTORS = 8
_FEW_ANCESTORS = 0.1  # share of the rows
_FALL_BACK = 0.1  # share of particles outside a closure's range


def bias(advice: Advice) -> list[Fault]:
    if advice.method != "equal-weights":
        return []
    cause = (
        "The equal-weights filter is biased by construction, so its spread is not the "
        "posterior's however many particles it has"
    )
    return [Fault("its filter is biased", cause, advice.unbiased())]


def collapse(run: xr.Dataset, advice: Advice, row_cures: dict[int, list[str]]) -> list[Fault]:
    """`row_cures` are for rows whose readings lie far off, where more particles would not help."""
    # Weights only change at an observation.
    observed = observed_rows(run)
    if advice.is_kalman or not len(observed):
        return []
    ess = access.values(run, "ess")[observed]
    particles = advice.particles
    # Global weights have to span many directions at once; local ones only a few.
    enough = 10 if advice.capabilities.is_localized else np.clip(run.sizes["slow"], 10, 50)
    if len(ess) > 4 and (typical := np.median(ess[1:])) < np.clip(particles / 4, 2, enough):
        cause = (
            f"The ensemble collapsed onto typically {typical:.1f} of its "
            f"{count(particles, 'particle')}, so the spread understates the error even where the "
            "mean follows the signal"
        )
        cures = advice.sharper_weights()
        if len(row_cures) > len(observed) / 2 and not advice.many_sensors:
            cures = [*row_cures[min(row_cures)][:1], *cures]
        return [Fault("its ensemble collapsed", cause, cures)]

    least = least_ess(run)
    rows = observed[least[observed] < advice.collapsed_below]
    if not len(rows):
        return []
    cause = (
        f"The ensemble collapsed {in_rows(run, rows)}, onto as few as {least[rows].min():.1f} of "
        f"its {count(particles, 'particle')}, so "
        f"{'the spread is' if advice.method == 'local' else 'the spread and log-likelihood are'} "
        "wrong there"
    )
    cures = row_cures.get(int(rows[0]), [])
    if not cures:
        cures = advice.sharper_weights()
        if sensor_share(run.isel(time=rows[:1])) < VAGUE:
            cures = advice.rescue() + cures
    return [Fault(f"its ensemble collapsed in {count(len(rows), 'row')}", cause, cures)]


def parameters_after_collapse(run: xr.Dataset, advice: Advice) -> list[Fault]:
    """A state forgets a collapse, but a tracked number, which has no noise, may never."""
    tracked = list(access.settings(run, "track"))
    if not tracked or advice.capabilities.has_equal_weights:
        return []
    rows = np.flatnonzero(least_ess(run) < advice.collapsed_below)
    if not len(rows):
        return []
    cause = (
        f"The tracked {' and '.join(tracked)} took the values of the few particles that were left "
        f"{in_rows(run, rows)}, and may be wrong by more than the interval says for long after"
    )
    cures = ["mend the cause of that collapse", "estimate it with `fit`"]
    return [Fault("its tracked numbers went through a collapse", cause, cures)]


def rescues(run: xr.Dataset, advice: Advice) -> list[Fault]:
    if "rescued" not in run:
        return []
    rescued = access.values(run, "rescued")
    observed = observed_rows(run)
    faults = []
    later = rescued[observed[_FIRST_ROWS:]] > 0
    if advice.method != "local" and later.sum() > max(_FIRST_ROWS, _OFTEN_RESCUED * len(later)):
        cause = (
            f"The weights would have collapsed in {later.mean():.0%} of the rows, which were "
            "redone with the forecast taken as Gaussian, so the run is in effect a Kalman filter"
        )
        faults.append(Fault("it often fell back on a Gaussian", cause, advice.sharper_weights()))
    rows = np.flatnonzero(rescued == 2)
    if len(rows):
        spoilt = "the log-likelihood and hidden variables are"
        if advice.method == "local":
            spoilt = "the estimate is"
        cause = (
            f"To avoid a collapse {in_rows(run, rows)}, a forecast that was visibly not Gaussian "
            f"was taken as one, so {spoilt} approximate there"
        )
        cures = advice.sharper_weights()
        if (rows[-1] <= observed[:_FIRST_ROWS]).any():
            cures = [MORE_PARTICLES, NARROWER_PRIOR]
        faults.append(Fault(f"it approximated {count(len(rows), 'row')}", cause, cures))
    return faults


def unexplained(run: xr.Dataset, advice: Advice) -> list[Fault]:
    if "least_ess" not in run:
        return []
    rows = np.flatnonzero(access.values(run, "least_ess") == 0)
    if not len(rows):
        return []
    cause = f"No particle could explain a reading {in_rows(run, rows)}, so it was left out"
    cures = [
        "give sensor.error tails that are finite everywhere",
        "blank the value if it is a mistake",
        advice.more_noise(),
    ]
    return [Fault("it left out readings that no particle could explain", cause, cures)]


def deaths(run: xr.Dataset, advice: Advice) -> list[Fault]:
    dead = access.values(run, "dead")
    rows = np.flatnonzero(dead > 0)
    if not len(rows):
        return []
    cause = (
        f"Up to {count(dead[rows].max(), 'particle')} had a non-finite state or likelihood and "
        f"got no weight {in_rows(run, rows)}"
    )
    cures = [advice.shorter_steps()]
    if advice.inflation_may_feed:
        cures.insert(0 if advice.spread_grows else 1, LESS_INFLATION)
    if rows[0] == 0:
        cures.append(NARROWER_PRIOR)
    if advice.has_own_error:
        unexplained_too = np.isnan(least_ess(run)[rows[0]])
        cures.insert(0 if unexplained_too else len(cures), "keep sensor.error from giving NaN")
    return [Fault("some particles died", cause, [*cures, "try the model with dask-hhpf check"])]


def fall_back(run: xr.Dataset, advice: Advice) -> list[Fault]:
    share = np.median(access.values(run, "out_of_range")) / advice.particles
    if not share > _FALL_BACK:
        return []
    cause = (
        f"Typically {share:.0%} of the particles were outside the closure's fitted range and "
        "fell back to the micro-solver, which costs the closure's speed"
    )
    cures = [
        "refit it with more dynamics.trajectories and dynamics.training_steps",
        'set dynamics.kind = "homogenized"',
    ]
    return [Fault("its closure often did not apply", cause, cures)]


def few_ancestors(run: xr.Dataset, advice: Advice) -> list[Fault]:
    if "ancestors" not in run:
        return []
    enough = min(_ENOUGH_ANCESTORS, advice.particles / 4)
    share = np.mean(access.values(run, "ancestors") < enough)
    if share <= _FEW_ANCESTORS:
        return []
    cause = (
        f"In {share:.0%} of the rows the particles descend from under {enough:.0f} effective "
        "ancestors a lag earlier, so the smoothed spread is too small"
    )
    cures = ["lower smoother.lag", MORE_PARTICLES, *advice.switch("enkf")]
    return [Fault("its lag is too long for its particles", cause, cures)]
