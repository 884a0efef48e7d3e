import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from dask_hhpf.analysis.resampling import SCHEMES
from dask_hhpf.ensemble import exchange
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.kernels.neighbours import gaspari_cohn
from dask_hhpf.kernels.random import Stream
from tests.support.ranks import on_ranks

WEIGHTS = st.lists(st.sampled_from([0.0, 1e-300, 1e-9]) | st.floats(0.01, 1), min_size=1).filter(
    any
)
EVERY_SCHEME = pytest.mark.parametrize("scheme", SCHEMES)


def offspring(scheme, weights, stream):
    return SCHEMES[scheme](weights, len(weights), stream, lambda own: (0, own))


@EVERY_SCHEME
def test_mean_offspring_is_n_times_the_weight(scheme):
    weights, repeats = np.array([0.02, 0.4, 0.0, 0.13, 0.3, 0.15]), 3000
    mean = np.mean([offspring(scheme, weights, Stream(0).split(i)) for i in range(repeats)], axis=0)
    multinomial_error = np.sqrt(6 * weights * (1 - weights) / repeats)
    assert (np.abs(mean - 6 * weights) <= 4 * multinomial_error).all()


@EVERY_SCHEME
@given(WEIGHTS, st.sampled_from([2.0**-53, 0.5, 1 - 2.0**-53]), st.sampled_from([1, 0.999999998]))
def test_extreme_draws_and_short_totals_never_choose_a_zero_weight(scheme, weights, draw, total):
    weights = total * np.array(weights) / sum(weights)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Stream, "uniform", lambda _, count: np.full(count, draw))
        counts = offspring(scheme, weights, Stream(0))
    assert counts.sum() == len(counts) == len(weights)
    assert (counts >= 0).all()
    assert not counts[weights == 0].any()


@given(WEIGHTS, st.integers(0, 99))
def test_systematic_counts_are_rounded(weights, seed):
    weights = np.array(weights) / sum(weights)
    counts = offspring("systematic", weights, Stream(seed))
    assert (np.abs(counts - len(weights) * weights) < 1 + 1e-9).all()


def resampled(log_weight, edges, scheme, stream, share):
    """Every particle's state is its slot. Returns the new states, and each rank's messages."""
    slots = np.arange(len(log_weight), dtype=float)
    whole = Shard(
        0, slots[:, None], -slots[:, None, None], log_weight, {"twice": 2 * slots[:, None]}
    )

    def own(collectives):
        shard = whole.slots(*edges[collectives.rank : collectives.rank + 2])
        return exchange.resample(
            collectives, shard, ["twice"], scheme, stream, log_weight if share else None
        )

    shards, sent = on_ranks(edges, own)
    assert all((shard.slow == -shard.fast[:, 0]).all() for shard in shards)
    assert all((2 * shard.slow == shard.blocks["twice"]).all() for shard in shards)
    return np.concatenate([shard.slow[:, 0] for shard in shards]), sent


@EVERY_SCHEME
@settings(max_examples=40)
@given(st.integers(1, 60), st.integers(1, 20), st.integers(0, 999), st.booleans())
def test_resampling_across_ranks_equals_plain_indexing(scheme, count, chunk, seed, share):
    log_weight = special.log_softmax(4 * np.random.default_rng(seed).normal(size=count))
    counts, expected = offspring(scheme, np.exp(log_weight), Stream(seed)), np.arange(count)
    expected[counts == 0] = np.repeat(np.arange(count), np.maximum(counts - 1, 0))
    edges = [*range(0, count, chunk), count]
    states, sent = resampled(log_weight, edges, scheme, Stream(seed), share)
    assert (states == expected).all()
    assert not share or sum(map(len, sent)) < 2 * len(sent)


def test_a_particle_with_all_the_weight_is_sent_once_per_destination():
    log_weight = np.where(np.arange(100) == 42, 0, -np.inf)
    states, sent = resampled(log_weight, range(0, 101, 10), "systematic", Stream(0), True)
    assert (states == 42).all()
    assert [len(message.arrays[0]) for own in sent for message in own] == [1] * 9


@pytest.mark.parametrize("heavy", [[0], [77], [3, 4, 150], range(0, 160, 15)])
def test_a_heavy_ancestor_goes_down_a_tree(heavy):
    log_weight = special.log_softmax(np.where(np.isin(np.arange(160), heavy), 0, -6.0))
    counts, expected = offspring("systematic", np.exp(log_weight), Stream(0)), np.arange(160)
    expected[counts == 0] = np.repeat(np.arange(160), np.maximum(counts - 1, 0))
    states, sent = resampled(log_weight, range(161), "systematic", Stream(0), True)
    np.testing.assert_array_equal(states, expected)
    assert max(map(len, sent)) <= 2 * 8  # As a source, and passing on another's.


def test_no_message_grows_with_the_particles_when_few_of_them_move():
    log_weight = special.log_softmax(0.001 * np.random.default_rng(0).normal(size=80_000))
    _, sent = resampled(log_weight, range(0, 80_001, 10_000), "systematic", Stream(0), False)
    assert max(len(pickle.dumps(message)) for own in sent for message in own) < 2000


def test_the_taper_is_gaspari_and_cohns():
    values = gaspari_cohn(np.array([0, 0.5, 1, 1.5, 2, 3]))
    np.testing.assert_allclose(values, [1, 263 / 384, 5 / 24, 19 / 1152, 0, 0], atol=1e-15)
