import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dask_hhpf.dynamics.solver import Solver, Task
from dask_hhpf.kernels.keys import split_keys
from dask_hhpf.kernels.random import Stream
from dask_hhpf.models import linear


@pytest.fixture(scope="module")
def draws():
    return Stream(0).split("test").normal(100_000, 80)


@pytest.mark.parametrize(
    ("order", "moment", "variance"), [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]
)
def test_moments(draws, order, moment, variance):
    powers = np.prod([draws] * order, axis=0)
    assert abs(powers.mean() - moment) < 4 * np.sqrt(variance / draws.size)


@pytest.mark.parametrize("level", [1, 2, 3, 4, 4.5])
def test_both_tails(draws, level):
    expected = draws.size * stats.norm.sf(level)
    for count in ((draws > level).sum(), (draws < -level).sum()):
        assert abs(count - expected) < 4 * np.sqrt(expected)


def test_whole_distribution(draws):
    assert stats.kstest(draws[:10_000].ravel(), "norm").pvalue > 1e-4
    assert stats.kstest(Stream(3).uniform(200_000), "uniform").pvalue > 1e-4


def assert_independent(a, b):
    for left, right in ((a, b), (a**2, b**2)):
        assert abs(np.corrcoef(left.ravel(), right.ravel())[0, 1]) < 4.5 / np.sqrt(a.size)


@pytest.mark.parametrize("lag", [1, 2, 3, 4, 8, 16])
def test_independent_across_particles_and_variables(draws, lag):
    some = draws[:20_000]
    assert_independent(some[lag:], some[:-lag])
    assert_independent(some[:, lag:], some[:, :-lag])


def test_independent_across_seeds_steps_and_purposes():
    streams = [Stream(seed).split(use, step) for seed in (1, 2) for use in "ab" for step in (0, 1)]
    samples = [stream.normal(20_000, 8) for stream in [*streams, Stream(1), Stream(2)]]
    for index, first in enumerate(samples):
        for second in samples[:index]:
            assert_independent(first, second)


def test_the_solver_draws_afresh_in_every_step():
    solver = Solver(linear(drift=[[0.0]]).system, "float64", "rk4", 100)
    start = np.zeros((50_000, 1))
    path = [
        solver.solve(Task(steps, 1.0, 1.0), start, np.empty((1, 0)), Stream(5)).slow
        for steps in (1, 2, 3)
    ]
    assert_independent(path[0], path[1] - path[0])
    assert_independent(path[1] - path[0], path[2] - path[1])


@given(st.integers(0, 40), st.integers(1, 40), st.integers(1, 9))
def test_a_slot_draws_the_same_in_any_chunk(first, count, size):
    whole, part = Stream(9), Stream(9, first)
    assert (whole.normal(80, size)[first : first + count] == part.normal(count, size)).all()
    assert (whole.uniform(80)[first : first + count] == part.uniform(count)).all()


@pytest.mark.parametrize("purpose", ["move", "déjà " * 40])
def test_the_keys_of_many_rows_are_those_of_each(purpose):
    keys = np.array([0, 7, -1, 10, -(2**63), 2**63 - 1, Stream(3).split("a").key])
    numbers = np.array([0, 9, 10, 99, 100, 10**12, 5])
    pairs = zip(keys.tolist(), numbers.tolist(), strict=True)
    expected = [Stream(key).split(purpose, number).key for key, number in pairs]
    assert split_keys(keys, purpose, numbers).tolist() == expected
