"""Say where a run would make an input up, or where its steps are too long to feel one."""

from collections.abc import Iterator

import numpy as np

from dask_hhpf.dynamics.base import Stepper
from dask_hhpf.system.array_input import ArrayInput, Span
from dask_hhpf.system.forcing import WHOLE_STEP, Forcing
from dask_hhpf.system.functions import StateFunction
from dask_hhpf.system.inputs import Input
from dask_hhpf.system.system import System

_MOST_STEPS = 2000  # That are searched for the one in which an input varies most.
_MOST_STEPS_READ = 8  # The same for an array, which costs more.
_MOST_PIECES = 48
_TOLERATED = 0.1  # Of how much a function varies with the input, within one step.
_FILLING = {
    "linear": "a straight line is drawn",
    "hold": "the value before it is repeated",
    "before": "the value after it is repeated",
}


def made_up_inputs(system: System, since: float, until: float) -> list[str]:
    """The gaps and overruns within that span of model time."""
    inputs = system.driving.timings
    return [told for name in inputs for told in _made_up(system, name, inputs[name], since, until)]


def unfelt_inputs(stepper: Stepper, since: float, until: float, step: float) -> list[str]:
    """Those that steps of that length would get wrong, within that span of model time."""
    if stepper.system.program or not 0 < step < np.inf:
        return []
    return [
        told
        for name, series in stepper.system.forcing.timings.items()
        for told in _unfelt(stepper, name, series, since, until, step)
    ]


def _made_up(system: System, name: str, series: Input, since: float, until: float) -> Iterator[str]:
    when = system.clock.text
    if series.first_time > since + 1e-9 * max(until - since, abs(since)):
        yield (
            f"model.inputs has no {name!r} before time {when(series.times[0])}, so that value "
            f"stands in from {when(since)} on: extend the inputs."
        )
    if gaps := list(series.gaps(since, until)):
        first, last = max(gaps, key=lambda gap: gap[1] - gap[0])
        others = f", the longest of {len(gaps):,} gaps" if len(gaps) > 1 else ""
        filled = _FILLING[series.interpolation]
        yield (
            f"model.inputs has no {name!r} between times {when(first)} and {when(last)}{others}, "
            f"so {filled} there: fill in the blanks, with zeros if that is what they mean."
        )
    if series.is_overrun(until):
        value = f", {series.values[-1]:g}," if name in system.driving.inputs else ""
        yield (
            f"model.inputs ends for {name!r} at time {when(series.times[-1])}, so its last value"
            f"{value} is repeated until {when(until)}: extend the inputs."
        )


def _unfelt(
    stepper: Stepper, name: str, series: Input, since: float, until: float, step: float
) -> Iterator[str]:
    """A step gets the mean of an input that changes within it, which serves only if it adds up."""
    count = max(round((until - since) / step), 1)
    starts = since + step * np.arange(count)[:: 1 + count // _MOST_STEPS]
    starts = starts[series.changes_within(starts, step)]
    if not len(starts):
        return
    system = stepper.system
    if array := system.forcing.arrays.get(name):
        starts = starts[:: -(-len(starts) // _MOST_STEPS_READ)]
        spreads = [_spread_of_array(array, start, start + step) for start in starts]
    else:
        spreads = [_spread(*series.pieces(start, start + step)) for start in starts]
    if not max(spreads) > 0:
        return
    start = float(starts[np.argmax(spreads)])
    for function in system.functions():
        if name not in function.keywords.columns:
            continue
        # Unless both scales step together, the fast one sees the inputs as the step begins.
        is_held = function.name.startswith("model.fast_") and not stepper.is_interleaved
        if _mean_serves(system, function, name, start, step, is_held):
            continue
        spacing = np.median(np.diff(series.times))
        cure = f"set dynamics.{'micro' if stepper.is_interleaved else 'macro'}_step = {spacing:.3g}"
        if system.slow.has_fixed_step:
            cure = "give the inputs one value for each step"
        yield (
            f"The input {name!r} changes within a step of {step:g}, and what {function.name} makes "
            f"of its {'first value' if is_held else 'mean'} there is not what it would make of "
            f"its course: {cure}."
        )
        return


def _spread(shares: np.ndarray, values: np.ndarray) -> float:
    return float(shares @ np.abs(values - shares @ values)) if np.ptp(values) else 0.0


def _spread_of_array(array: ArrayInput, start: float, stop: float) -> float:
    """With members, that of the first, on which functions are tried."""

    def value(span: Span) -> np.ndarray:
        return array.of_members(span, np.zeros(1, int)) if array.members else array.shared(span)

    mean = value(Span(start, stop))
    pieces = zip(*array.timing.middles(start, stop), strict=True)
    return float(sum(share * np.nansum(np.abs(value(Span(at, at)) - mean)) for share, at in pieces))


def _mean_serves(
    system: System, function: StateFunction, name: str, start: float, step: float, is_held: bool
) -> bool:
    if function.keywords.draws:  # Its values under two inputs differ by chance too.
        return True
    forcing = system.forcing
    x, z = system.probe()
    given = forcing.clock(np.full((1, 1), start), step, 1e-6 * step)
    if not is_held:
        given = forcing.with_means(given, WHOLE_STEP)
    pieces = _pieces(forcing, name, given[0, 0], start, step)
    # The results are made twice, since those of large fields could not all be kept.
    course = sum(share * function.value_at(x, z, now) for share, now in pieces)
    variation = sum(share * np.abs(function.value_at(x, z, now) - course) for share, now in pieces)
    error = np.abs(function.value_at(x, z, given[0, 0]) - course)
    rounding = 1e-9 * np.abs(course)
    return not (error.mean(axis=0) > (_TOLERATED * variation + rounding).mean(axis=0)).any()


def _pieces(
    forcing: Forcing, name: str, usual: np.ndarray, start: float, step: float
) -> list[tuple[float, np.ndarray]]:
    """Each one's share of the step, and the `usual` row of the clock with the input as then."""
    column = forcing.columns[name]
    if name in forcing.arrays:
        shares, middles = forcing.arrays[name].timing.middles(start, start + step)
        rows = np.tile(usual, (len(shares), 1))
        rows[:, column + 1 : column + 4] = [Span(middle, middle) for middle in middles]
        return list(zip(shares, rows, strict=True))
    shares, values = forcing.inputs[name].pieces(start, start + step)
    if len(values) > _MOST_PIECES:  # Classes of neighbouring values stand for them.
        classes = np.array_split(np.argsort(values), _MOST_PIECES)
        values = np.array([np.average(values[some], weights=shares[some]) for some in classes])
        shares = np.array([shares[some].sum() for some in classes])
    rows = np.tile(usual, (len(shares), 1))
    rows[:, column] = values
    return list(zip(shares, rows, strict=True))
