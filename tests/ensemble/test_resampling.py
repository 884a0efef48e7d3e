import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dask_hhpf.ensemble.regions import gaspari_cohn
from dask_hhpf.ensemble.resampling import SCHEMES, copies
from dask_hhpf.kernels.random import Stream

WEIGHTS = st.lists(st.sampled_from([0.0, 1e-300, 1e-9]) | st.floats(0.01, 1), min_size=1).filter(
    any
)
EVERY_SCHEME = pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)


@EVERY_SCHEME
def test_mean_offspring_is_n_times_the_weight(scheme):
    weights, repeats = np.array([0.02, 0.4, 0.0, 0.13, 0.3, 0.15]), 3000
    mean = np.mean([scheme(weights, Stream(0).split(i)) for i in range(repeats)], axis=0)
    multinomial_error = np.sqrt(6 * weights * (1 - weights) / repeats)
    assert (np.abs(mean - 6 * weights) <= 4 * multinomial_error).all()


class Always:
    def __init__(self, value):
        self.value = value

    def uniform(self, count):
        return np.full(count, self.value)


@EVERY_SCHEME
@given(WEIGHTS, st.sampled_from([2.0**-53, 0.5, 1 - 2.0**-53]), st.sampled_from([1, 0.999999998]))
def test_extreme_draws_and_short_totals_never_choose_a_zero_weight(scheme, weights, draw, total):
    weights = total * np.array(weights) / sum(weights)
    counts = scheme(weights, Always(draw))
    assert counts.sum() == len(counts) == len(weights)
    assert (counts >= 0).all()
    assert not counts[weights == 0].any()


@given(WEIGHTS, st.integers(0, 99))
def test_systematic_counts_are_rounded_and_survivors_keep_their_slots(weights, seed):
    weights = np.array(weights) / sum(weights)
    counts = SCHEMES["systematic"](weights, Stream(seed))
    assert (np.abs(counts - len(weights) * weights) < 1 + 1e-9).all()
    (empty, source), ancestors = copies(counts), np.arange(len(weights))
    ancestors[empty] = source
    assert (np.bincount(ancestors, minlength=len(weights)) == counts).all()
    assert (ancestors[counts > 0] == np.flatnonzero(counts)).all()


def test_the_taper_is_gaspari_and_cohns():
    values = gaspari_cohn(np.array([0, 0.5, 1, 1.5, 2, 3]))
    np.testing.assert_allclose(values, [1, 263 / 384, 5 / 24, 19 / 1152, 0, 0], atol=1e-15)
