"""When the rows are in the model's time, and whether the dynamics can get from one to the next."""

import logging
from collections.abc import Sequence

import numpy as np

from dask_hhpf.dynamics.base import Stepper
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import InputError
from dask_hhpf.observations.clock import Time
from dask_hhpf.run.setup import MOST_STEPS
from dask_hhpf.sensors.rows import Row
from dask_hhpf.system.system import System

log = logging.getLogger("dask_hhpf")

_MANY_ROWS = 200


def timed_rows(times: np.ndarray, stepper: Stepper, earlier: Sequence[Time] = ()) -> list[Row]:
    """Rows with no readings yet, which follow those at the times `earlier`."""
    clock = stepper.system.clock
    start = clock.start_since_epoch
    elapsed = clock.since_epoch(times) if len(times) else np.empty(0)
    last = clock.since_epoch(np.array(earlier[-1:])) if earlier else start
    intervals = np.diff(elapsed, prepend=last)
    if not (intervals >= 0).all():
        raise InputError(
            f"Time {times[np.argmin(intervals >= 0)]} comes too late: the run would be past it. A "
            "filter cannot go back, so give only later rows, in order."
        )
    if (longest := intervals.max(initial=0)) > MOST_STEPS * stepper.step:
        raise InputError(
            f"A gap of {longest:g} before row {len(earlier) + intervals.argmax() + 1} would take "
            f"over {MOST_STEPS:,} steps. Check model.start, model.time_unit and the time steps."
        )
    require_whole_steps(stepper, elapsed - start, times)
    until = clock.t_at_epoch + elapsed.max(initial=start)
    stepper.system.forcing.require_covered(clock.t_at_start, until)
    pairs = zip(intervals.tolist(), (clock.t_at_epoch + elapsed).tolist(), strict=True)
    nothing = np.empty(0)
    return [
        Row(number, interval, nothing, nothing, t)
        for number, (interval, t) in enumerate(pairs, len(earlier))
    ]


def require_whole_steps(stepper: Stepper, elapsed: np.ndarray, times: np.ndarray) -> None:
    """A map has no state between its steps."""
    if not stepper.is_fixed:
        return
    clock = stepper.system.clock
    steps = elapsed / stepper.step
    # Months and years of the calendar differ in length.
    is_uneven = clock.has_dates and str(clock.unit).lower().startswith(("month", "year"))
    is_between = np.abs(steps - steps.round()) > (0.1 if is_uneven else 0.01)
    if is_between.any():
        row = is_between.argmax()
        raise InputError(
            f"Time {times[row]} is {steps[row]:.6g} steps after model.start. A step that takes no "
            f"`dt` always advances by {stepper.step:g}, so correct the time, model.start or "
            "macro_step, or give the function the keyword `dt`."
        )


def _warn_of_repeated_span(system: System, first: Row) -> None:
    """If the readings go on from the run that is the prior, but the clock does not."""
    if system.earlier_run is None or system.continues:
        return
    end = system.earlier_run.record.times[-1:]
    if (end.dtype.kind == "M") != system.clock.has_dates:
        return
    if 0 < system.clock.since_epoch(end, may_precede=True)[0] <= first.interval:
        log.warning(
            "model.prior is a run that ends at time %s, but its members are taken to hold at "
            "model.start = %s. To carry that run on, leave model.start unset.",
            end[0],
            system.clock.start,
        )


def warn_of_odd_times(
    times: np.ndarray, rows: list[Row], problem: FilterProblem, earlier: Sequence[Row] = ()
) -> None:
    """Times that are valid, but seldom meant."""
    stepper = problem.stepper
    system = problem.system
    if rows and rows[0].number == 0:
        _warn_of_repeated_span(system, rows[0])
    gaps = [row.interval for row in (*earlier[-_MANY_ROWS:], *rows) if row.interval and row.number]
    if len(gaps) < 2 or not rows:
        return
    if rows[0].number == 0 and rows[0].interval > 100 * max(gaps):
        log.warning(
            "The first row, at time %s, is long after model.start = %s, where the prior holds. "
            "Is model.start set?",
            times[0],
            system.clock.start,
        )
    usual = float(np.median(gaps))
    intervals = np.array([row.interval for row in rows])
    is_regular = np.mean(np.abs(np.array(gaps) / usual - 1) < 0.15) > 0.5
    if system.accumulated and is_regular and (late := np.flatnonzero(intervals > 1.5 * usual)).size:
        log.warning(
            "Rows are mostly %g apart, with a longer gap before %d of them, first at time %s. "
            "model.accumulate sums over the whole gap. If the reading after it covers less, add "
            "the absent rows, with blank values.",
            *(usual, len(late), str(times[late[0]]).removesuffix(".000000000")),
        )
    is_crowded = len(rows) > _MANY_ROWS and 4 * usual < (stepper.settings.macro_step or 0)
    if problem.observer.operator.is_scattered and is_crowded and not problem.observer.window:
        log.warning(
            "The readings make %d rows, mostly far less than a step apart, and each costs a step "
            "and an update. Set sensor.window = %g or more to gather them.",
            len(rows),
            stepper.settings.macro_step,
        )
