"""Regroup an ensemble from shards of particles to ranges of variables, and back."""

from collections.abc import Callable, Sequence

import numpy as np

from dask_hhpf.analysis.rotation import Rotation
from dask_hhpf.ensemble.parts import Parts
from dask_hhpf.ensemble.peers import Peers, chain
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.shards import Shard


def share_out(variables: int, ranks: int) -> list[slice]:
    """Consecutive variables for each of the first ranks; those beyond the variables get none."""
    count = min(variables, ranks)
    return [slice(variables * i // count, variables * (i + 1) // count) for i in range(count)]


def to_regions(peers: Peers, parts: Parts) -> np.ndarray | None:
    """Part r, with a row per particle, goes to rank r. A rank beyond the parts gets None."""
    with peers.phase("regroup"):
        count = len(parts.sizes)
        if (beyond := len(peers.edges) - 1 - count) > 0:
            parts = parts._replace(sizes=np.append(parts.sizes, np.zeros(beyond, int)))
        arrived = peers.all_to_all(parts)
        return arrived.values.reshape(peers.edges[-1], -1) if peers.rank < count else None


def to_particles(peers: Peers, slow: np.ndarray) -> np.ndarray:
    """From all particles in this rank's variables, to this rank's particles in everyone's."""
    if len(peers.edges) == 2:
        return slow
    with peers.phase("regroup"):
        counts = np.diff(peers.edges)
        arrived = peers.all_to_all(Parts(slow.ravel(), counts * slow.shape[1]))
        return arrived.side_by_side(int(counts[peers.rank]))


def mixed(
    peers: Peers, shard: Shard, values: np.ndarray, mix: Callable[[np.ndarray, slice], np.ndarray]
) -> np.ndarray:
    """This rank's rows of `values`, after `mix` among the live particles of all ranks.

    `mix` gets some of the columns, with a row for every live particle, and is told which.
    """
    ranges = share_out(values.shape[1], len(peers.edges) - 1)
    whole = _with_weights(peers, shard, values, ranges)
    columns = np.empty((peers.edges[-1], 0))
    if whole is not None:
        columns = whole[:, 1:].copy()
        alive = whole[:, 0] > -np.inf
        columns[alive] = mix(columns[alive], ranges[peers.rank])
    return to_particles(peers, columns)


def rotated(states: np.ndarray, readings: Readings) -> np.ndarray:
    """All the live particles' `states`, by the row's rotation, if it has any readings."""
    if not readings.size:
        return states
    problem = readings.problem
    number = readings.row.number
    amount = problem.filter.update_traits().rotation
    rotation = problem.memo.get(
        "rotation",
        (number, len(states)),
        lambda: Rotation(len(states), problem.stream("rotate", number), amount),
    )
    return rotation(states)


def rotated_across_ranks(
    peers: Peers, shard: Shard, values: np.ndarray, readings: Readings
) -> np.ndarray:
    """`rotated`, for this rank's rows of `values`."""
    return mixed(peers, shard, values, lambda columns, _: rotated(columns, readings))


def quantiles(peers: Peers, shard: Shard, levels: Sequence[float]) -> np.ndarray | None:
    """Each variable's weighted quantiles, shape (levels, variables), on rank 0."""

    def of_columns(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.quantile(values, levels, axis=0, weights=weights, method="inverted_cdf")

    return by_column(peers, shard, shard.slow, of_columns)


def by_column(
    peers: Peers,
    shard: Shard,
    values: np.ndarray,
    summary: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray | None:
    """On rank 0, `summary` of each column. It gets all particles that have weight, and that."""
    ranges = share_out(values.shape[1], len(peers.edges) - 1)
    whole = _with_weights(peers, shard, values, ranges)
    found = []
    if whole is not None:
        weights = np.exp(whole[:, 0])
        found = [summary(whole[weights > 0, 1:], weights[weights > 0])]
    parts = peers.gather(found, chain)
    return None if parts is None else np.hstack(parts)


def _with_weights(
    peers: Peers, shard: Shard, values: np.ndarray, ranges: Sequence[slice]
) -> np.ndarray | None:
    """All particles' log-weights, and beside them this rank's range of the columns."""
    parts = (np.column_stack([shard.log_weight, values[:, columns]]) for columns in ranges)
    return to_regions(peers, Parts.of(parts))
