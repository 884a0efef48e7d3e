"""The numbers that the store keeps for each row, from parts that chunks compute alone."""

from typing import Any, NamedTuple

import numpy as np

from dask_hhpf.ensemble.problem import Moved, Problem, Row
from dask_hhpf.kernels.moments import merge_moments, partial_moments
from dask_hhpf.kernels.random import Stream
from dask_hhpf.kernels.rowwise import race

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
    scores, winners = race(log_weight, stream.uniform(len(slow)), int(stream.first), members)
    return Entries(scores, slow[winners[scores > -np.inf]])


def draw_sample(entries: list[Entries], weights: np.ndarray) -> Summary:
    best, sample = entries[0]
    if len(entries) > 1 or len(sample) < len(best):
        best = np.full(len(best), -np.inf)
        sample = np.full((len(best), sample.shape[1]), np.nan, sample.dtype)
        for scores, states in entries:
            better = scores > best
            best[better], sample[better] = scores[better], states[better[scores > -np.inf]]
    whole = len(weights) - len(weights) % len(best)
    totals = weights[:whole].reshape(-1, len(best)).sum(axis=0)
    totals[: len(weights) - whole] += weights[whole:]
    return {"sample": sample, "sample_weight": totals / totals.sum()}


class Tally(NamedTuple):
    """One chunk's share of a row's summary."""

    log_weight: np.ndarray
    state: np.ndarray
    predicted: np.ndarray
    entries: Entries
    dead: int
    out_of_range: int


def sensor_columns(moved: Any) -> np.ndarray:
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


def innovations(row: Row, mean: np.ndarray, spread: np.ndarray) -> Summary:
    """From the ensemble's mean and variance of `sensor_columns`."""
    size = len(row.values)
    total = spread[:size] + row.variance  # NaN where the observation is missing.
    if len(mean) > size:
        total += mean[size:]
    return {"innovation": row.values - mean[:size], "innovation_std": np.sqrt(total)}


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
    summary |= innovations(row, predicted.mean, bias * predicted.variance)
    return summary | draw_sample([part.entries for part in tallies], weights), weights
