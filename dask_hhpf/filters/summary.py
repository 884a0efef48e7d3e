"""The numbers that the store keeps for each row, from parts that chunks compute alone."""

from typing import Any, NamedTuple

import numpy as np

from dask_hhpf.filters.base import Moved, Problem, Row
from dask_hhpf.kernels.moments import Moments, merge_moments, partial_moments
from dask_hhpf.kernels.random import Stream

MEMBERS = 32
Summary = dict[str, Any]


class Entries(NamedTuple):
    """A chunk's best candidate for each member of the stored sample.

    Slot s belongs to class s mod MEMBERS. Each particle waits an exponential time with its weight
    as the rate, and the first of its class wins: a draw by weight that chunks can make apart.
    """

    scores: np.ndarray
    states: np.ndarray


def enter(slow: np.ndarray, log_weight: np.ndarray, members: int, stream: Stream) -> Entries:
    lead, count = stream.first % members, len(slow)
    table = np.full(-(-(lead + count) // members) * members, -np.inf)
    table[lead : lead + count] = log_weight - np.log(-np.log(stream.uniform(count)))
    best = table.reshape(-1, members).argmax(axis=0) * members + np.arange(members)
    scores = table[best]
    return Entries(scores, slow[best[scores > -np.inf] - lead].astype(np.float32))


def draw_sample(entries: list[Entries], weights: np.ndarray) -> Summary:
    members, size = entries[0].scores.size, entries[0].states.shape[1]
    sample = np.full((members, size), np.nan, np.float32)
    winners = np.argmax([entry.scores for entry in entries], axis=0)
    for chunk in set(winners.tolist()):
        scores, states = entries[chunk]
        sample[(winners == chunk) & (scores > -np.inf)] = states[winners[scores > -np.inf] == chunk]
    padded = np.concatenate([weights, np.zeros(-len(weights) % members)])
    totals = padded.reshape(-1, members).sum(axis=0)
    return {"sample": sample, "sample_weight": totals / totals.sum()}


class Tally(NamedTuple):
    """One chunk's share of a row's summary."""

    log_weight: np.ndarray
    state: np.ndarray
    predicted: np.ndarray
    entries: Entries
    dead: int
    out_of_range: int


def sensor_columns(moved: Moved) -> np.ndarray:
    """The predicted observations, followed by their unexplained variances if there are any."""
    if moved.unexplained is None:
        return moved.predicted
    return np.hstack([moved.predicted, moved.unexplained])


def tally(problem: Problem, moved: Moved, row: Row) -> Tally:
    first, slow, _, log_weight = moved.shard
    members = min(MEMBERS, problem.filter.particles)
    return Tally(
        log_weight,
        partial_moments(slow, log_weight, first),
        partial_moments(sensor_columns(moved), moved.previous_log_weight, first),
        enter(slow, log_weight, members, problem.stream("sample", row.number, first)),
        moved.dead,
        moved.out_of_range,
    )


def innovations(
    predicted: Moments, values: np.ndarray, variance: np.ndarray, bias: float
) -> Summary:
    """From the moments of `sensor_columns`. `bias` multiplies the ensemble's variance."""
    size = len(values)
    total = bias * predicted.variance[:size] + variance
    total += predicted.mean[size:] if len(predicted.mean) > size else 0.0
    return {
        "innovation": values - predicted.mean[:size],
        "innovation_std": np.where(np.isnan(values), np.nan, np.sqrt(total)),
    }


def summarise(tallies: list[Tally], row: Row, unbiased: bool) -> tuple[Summary, np.ndarray]:
    """The summary and all the normalised weights; `unbiased` variances divide by N - 1.

    If no particle has any weight, the log-likelihood is -inf and the rest is left out.
    """
    state = merge_moments([part.state for part in tallies])
    summary: Summary = {
        "log_likelihood": state.log_total,
        "dead": sum(part.dead for part in tallies),
        "out_of_range": sum(part.out_of_range for part in tallies),
    }
    if state.log_total == -np.inf:
        return summary, np.empty(0)
    weights = np.exp(np.concatenate([part.log_weight for part in tallies]) - state.log_total)
    bias = state.ess / (state.ess - 1) if unbiased and state.ess > 1 else 1.0
    predicted = merge_moments([part.predicted for part in tallies])
    summary |= {"mean": state.mean, "std": np.sqrt(bias * state.variance), "ess": state.ess}
    summary |= innovations(predicted, row.values, row.variance, bias)
    return summary | draw_sample([part.entries for part in tallies], weights), weights
