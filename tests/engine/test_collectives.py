"""The operations between ranks: their results, their order and their number of messages."""

import numpy as np
import pytest

from dask_hhpf.ensemble.parts import Parts
from dask_hhpf.ensemble.peers import chain
from dask_hhpf.kernels.moments import join_moments, merge_moments, partial_moments
from tests.support.ranks import on_ranks

SIZES = pytest.mark.parametrize("size", [1, 2, 3, 7, 8, 9, 22, 65, 130])


@SIZES
def test_sums_are_in_rank_order_and_no_rank_sends_many(size):
    def both(collectives):
        return collectives.reduce([collectives.rank], chain, tuple), collectives.gather(
            [collectives.rank], chain
        )

    results, sent = on_ranks(range(size + 1), both)
    assert [total for total, _ in results] == [tuple(range(size))] * size
    assert [whole for _, whole in results] == [list(range(size))] + [None] * (size - 1)
    assert max(map(len, sent)) <= 6


@SIZES
def test_all_to_all_delivers_every_part_in_few_messages(size):
    def part(source, to):
        return np.full((source + 2 * to) % 4, 1000.0 * source + to)

    def exchange(collectives):
        return collectives.all_to_all(Parts.of(part(collectives.rank, to) for to in range(size)))

    results, sent = on_ranks(range(size + 1), exchange)
    for to, arrived in enumerate(results):
        np.testing.assert_equal(arrived, Parts.of(part(source, to) for source in range(size)))
    assert max(map(len, sent)) <= 7 * np.ceil(np.log2(size) / 3)


@SIZES
@pytest.mark.parametrize("stop", [False, True])
def test_every_rank_learns_of_a_wish_to_stop_in_the_same_operation(size, stop):
    for operation in (
        lambda t: t.reduce(0, sum, int),
        lambda t: t.all_to_all(Parts.of(np.eye(size))),
    ):
        results, _ = on_ranks(range(size + 1), lambda t, f=operation: (f(t), t.stopping)[1], stop)
        assert results == [stop] * size


@pytest.mark.parametrize("cross", [0, 2])
def test_moments_up_the_tree_have_the_bits_of_one_pass_and_stay_small(cross):
    generator = np.random.default_rng(0)
    values, log_weight = generator.normal(size=(1009, 3)), 99 * generator.normal(size=1009)
    edges = [*range(0, 1009, 23), 1009]

    def moments(collectives):
        own = slice(*edges[collectives.rank : collectives.rank + 2])
        part = partial_moments(values[own], log_weight[own], own.start, cross)
        return collectives.reduce(
            part, lambda parts: join_moments(parts, cross), lambda nodes: nodes
        )

    results, sent = on_ranks(edges, moments)
    found, whole = (
        merge_moments([nodes], cross)
        for nodes in (results[-1], partial_moments(values, log_weight, 0, cross))
    )
    np.testing.assert_equal(tuple(found), tuple(whole))
    assert max(len(nodes) for own in sent for nodes in own) <= 2 * np.log2(1009)
