"""The analysis of the bootstrap filter in one call, for an ensemble that one thread holds.

Every step is the kernel that the ensemble's own operations call, so the bits are the same. A row's
numbers go into one line of a table: the `SCALARS`, then the columns that `Layout` describes.
"""

from typing import NamedTuple

import numpy as np

from dask_hhpf.kernels import moments, offspring, random, rowwise
from dask_hhpf.kernels.cache import kernel, part
from dask_hhpf.kernels.moments import ESS, LOG_REST, LOG_TOTAL, MEANS
from dask_hhpf.kernels.tiles import call_kernel

SCALARS = "log_likelihood", "ess", "dead", "resampled"
_LOG_LIKELIHOOD, _ESS, _DEAD, _RESAMPLED, _FIRST_COLUMN = range(len(SCALARS) + 1)

_uniforms = random.uniforms.as_part()
_count_beyond = rowwise.count_beyond.as_part()
_race = rowwise.race.as_part()
_exponentials = moments.exponentials.as_part()
_one_per_stratum = offspring.one_per_stratum.as_part()
_copies_and_vacancies = offspring.copies_and_vacancies.as_part()
_parent_of_each = offspring.parent_of_each.as_part()
_refilled = offspring.refilled.as_part()


class Layout(NamedTuple):
    """How many of each a line has. What is not wanted has none, and is not worked out."""

    variables: int  # Their means, then their variances.
    outputs: int  # The forecast's means, its variances, then its mean unexplained variances.
    members: int  # Of the sample: their weights, then their states.
    predicted: int  # The means of the sensor's values, in the rows that are given those.

    def size(self, slow: int) -> int:
        of_sensor = self.predicted + 3 * self.outputs
        return _FIRST_COLUMN + 2 * self.variables + of_sensor + self.members * (1 + slow)


class Rules(NamedTuple):
    """The limits are effective sample sizes."""

    largest: float  # A state beyond this is lost.
    even_log_weight: float
    resample_below: float
    # Under this, a row is left to the filter if it is the first, or if a forecast's variance is so
    # many times its error's.
    doubt_below: float
    vague: float
    fold: int  # The address of the kernel for moments.
    least_mean: float  # A sensor's value below this counts as this.
    is_plain_sum: bool  # Whether the innovations of a row without blanks tell the sensor's means.


@part
def _moments(fold: int, values: np.ndarray, log_weight: np.ndarray, size: int) -> np.ndarray:
    """The whole ensemble's node, for the first `size` columns."""
    zero = np.int64(0)
    return call_kernel(fold, np.empty((0, 0)), (values, log_weight, zero, size, zero, size >= 0))[0]


@part
def _mark_lost(lost: np.ndarray, values: np.ndarray, largest: float) -> bool:
    if not _count_beyond(values.ravel(), largest):
        return False
    for particle in range(len(values)):
        for value in values[particle]:
            lost[particle] |= not abs(value) <= largest
    return True


@part
def _note_sample(
    line: np.ndarray, slow: np.ndarray, weight: np.ndarray, key: int, members: int
) -> None:
    scores, winners, totals = _race(
        weight, _uniforms(key, np.int64(0), len(slow)), np.int64(0), members
    )
    size = slow.shape[1]
    total = totals.sum()
    for member in range(members):
        line[member] = totals[member] / total
        for i in range(size):
            state = slow[winners[member], i] if scores[member] > 0 else np.nan
            line[members + member * size + i] = state


@part
def _note_means(
    line: np.ndarray, values: np.ndarray, log_weight: np.ndarray, lost: np.ndarray, rules: Rules
) -> None:
    count, size = values.shape
    kept = np.empty(count)
    floored = np.empty((count, size))
    for particle in range(count):
        kept[particle] = -np.inf if lost[particle] else log_weight[particle]
        for i in range(size):
            value = values[particle, i]
            floored[particle, i] = rules.least_mean if value < rules.least_mean else value
    node = _moments(rules.fold, floored, kept, size)
    for i in range(size):
        line[i] = node[MEANS + i]


@kernel
def analyse(
    slow: np.ndarray,
    fast: np.ndarray,
    earlier: np.ndarray,
    log_likelihood: np.ndarray,
    sensed: np.ndarray,
    every: np.ndarray,
    present: np.ndarray,
    variance: np.ndarray,
    is_first: bool,
    sample_key: int,
    resample_key: int,
    rules: Rules,
    layout: Layout,
    out: np.ndarray,
) -> tuple[bool, np.ndarray, np.ndarray, np.ndarray]:
    """Weigh a forecast whose log-weights were `earlier`, fill the line `out`, and resample.

    `sensed` has the readings that are `present` as each particle predicts them, and then any
    unexplained variances. `every` has the sensor's own values for all outputs, if their means are
    wanted. Returns whether the row is done, and the states and log-weights after it.
    """
    count = len(slow)
    size = present.size
    zero = np.int64(0)  # No constant, which would be compiled apart.
    lost = np.zeros(count, np.bool_)
    is_any_lost = _mark_lost(lost, slow, rules.largest)
    is_any_lost |= _mark_lost(lost, fast, rules.largest)
    is_any_lost |= _mark_lost(lost, sensed, rules.largest)
    if layout.predicted and every.size and not (rules.is_plain_sum and size == layout.predicted):
        _note_means(out[_FIRST_COLUMN + 2 * layout.variables :], every, earlier, lost, rules)
    log_weight = np.empty(count)
    dead = 0
    for i in range(count):
        log_weight[i] = earlier[i] + log_likelihood[i]
        dead += not log_weight[i] < np.inf
    if dead or is_any_lost:
        dead = 0
        for i in range(count):
            lost[i] |= not log_weight[i] < np.inf
            log_weight[i] = -np.inf if lost[i] else log_weight[i]
            dead += lost[i]

    state = _moments(rules.fold, np.asarray(slow, np.float64), log_weight, layout.variables)
    if state[LOG_TOTAL] == -np.inf or (is_first and state[ESS] < rules.doubt_below):
        return False, slow, fast, log_weight
    out[_LOG_LIKELIHOOD] = state[LOG_TOTAL]
    out[_ESS] = state[ESS]
    out[_DEAD] = dead
    column = _FIRST_COLUMN
    for i in range(2 * layout.variables):
        out[column + i] = state[MEANS + i]
    column += 2 * layout.variables + layout.predicted

    if size and (layout.outputs or state[ESS] < rules.doubt_below):
        before = np.empty(count)
        for i in range(count):
            before[i] = -np.inf if lost[i] else earlier[i]
        width = sensed.shape[1]
        forecast = _moments(rules.fold, sensed, before, width)[MEANS:]
        for i in range(size):
            unexplained = forecast[size + i] if width > size else 0.0
            is_vague = forecast[width + i] > rules.vague * (variance[i] + unexplained)
            if is_vague and state[ESS] < rules.doubt_below:
                return False, slow, fast, log_weight
            if layout.outputs:
                out[column + present[i]] = forecast[i]
                out[column + layout.outputs + present[i]] = forecast[width + i]
                out[column + 2 * layout.outputs + present[i]] = unexplained
    column += 3 * layout.outputs

    log_total = state[LOG_TOTAL]
    log_rest = state[LOG_REST]
    for i in range(count):
        log_weight[i] = log_weight[i] - log_total - log_rest
    resamples = state[ESS] < rules.resample_below
    out[_RESAMPLED] = resamples
    if not (resamples or layout.members):
        return True, slow, fast, log_weight
    weight = _exponentials(log_weight)
    if layout.members:
        _note_sample(out[column:], slow, weight, sample_key, layout.members)
    if not resamples:
        return True, slow, fast, log_weight

    whole = np.empty(count, np.int64)
    held = zero
    for i in range(count):
        whole[i] = np.int64(weight[i] * 2.0**62)
        held += whole[i]
        log_weight[i] = rules.even_log_weight
    counts = _one_per_stratum(whole, zero, held, count, _uniforms(resample_key, zero, zero + 1))
    parents, edges, vacant = _copies_and_vacancies(counts)
    ancestors = _parent_of_each(parents, edges, zero, len(vacant))
    return True, _refilled(slow, vacant, ancestors), _refilled(fast, vacant, ancestors), log_weight


def examples(dtype: np.dtype) -> tuple[object, ...]:
    """Arguments that show `analyse` their types, for states of that precision."""
    states = np.empty((0, 0), dtype)
    line = np.empty(0)
    readings = np.empty((0, 0)), np.empty((0, 0)), np.empty(0, np.int64), line
    settings = Rules(0.0, 0.0, 0.0, 0.0, 0.0, 0, 0.0, False), Layout(0, 0, 0, 0)
    return states, states, line, line, *readings, False, 0, 0, *settings, line
