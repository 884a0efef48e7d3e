import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dask_hhpf as hh
from dask_hhpf.run.setup import operator_of
from dask_hhpf.system.covariance import Covariance
from dask_hhpf.system.space import Space


@given(st.integers(1, 6), st.integers(0, 6), st.integers(0, 99))
def test_any_semi_definite_matrix_has_a_root(size, rank, seed):
    factor = np.random.default_rng(seed).normal(size=(size, rank))
    root = Covariance(factor @ factor.T, size, "q").root.toarray()
    np.testing.assert_allclose(root @ root.T, factor @ factor.T, atol=1e-10)


def test_the_papers_noise_costs_two_entries_a_row(paper_model):
    assert paper_model.system.fast.noise.root.nnz == 2 * 360 - 1


def in_place(x):
    x *= -1
    return x


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"noise_covariance": [[1, 2], [2, 1]]}, "not positive semi-definite"),
        ({"noise_covariance": -1}, "not positive semi-definite"),
        ({"noise_covariance": [[1, 0], [0.5, 1]]}, "not symmetric"),
        ({"prior_covariance": np.eye(3)}, "2 x 2 matrix"),
        ({"prior_mean": [0, np.nan]}, "NaN"),
        ({"prior_mean": "zero"}, "must be numbers"),
        ({"drift": lambda x: x.T}, r"x\[:, i\]"),
        ({"drift": lambda x: x[:, 5]}, r"IndexError.*test_model.py, line"),
        ({"drift": lambda x, z: x}, "no fast state"),
        ({"drift": in_place}, "read-only"),
        ({"fast_variables": 3}, "also needs fast_drift and epsilon"),
        ({"variables": ["a", "A"]}, "repeats 'a'"),
        ({"variables": 10**9}, "at most"),
        ({"diffusion": lambda x: x, "noise_covariance": 1}, "not both"),
        ({"positions": "circle"}, '"ring"'),
        ({"start": "yesterday"}, "neither a number nor a date"),
        ({"noise_covarience": 1}, "Did you mean 'noise_covariance'"),
    ],
)
def test_a_wrong_model_is_explained(changes, message):
    with pytest.raises(hh.InputError, match=message):
        hh.Model(**{"variables": 2, "drift": lambda x: -x, **changes})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"observe": ["x9"]}, "there is no 'x9'"),
        ({"observe": ["x1", "x1"]}, "repeats"),
        ({"matrix": [[1, 2, 3]]}, "one column for each of the 4"),
        ({"variance": 0}, "above zero"),
        ({"variance": [1, 2, 3]}, "list of 4"),
        ({"variance": np.ones((4, 4))}, "singular"),
        ({"error": "student"}, "Did you mean 'student-t'"),
        ({"error": lambda r, v: r.sum(axis=1)}, "without summing"),
        ({"error": "student-t", "variance": np.eye(4) + 0.1}, "Only Gaussian"),
        ({"function": lambda x: x[:, 0]}, "returned shape"),
    ],
)
def test_a_wrong_sensor_is_explained(settings, message):
    with pytest.raises(hh.InputError, match=message):
        hh.check(hh.models.lorenz96(K=4), hh.Sensor(**{"variance": 1, **settings}))


def test_a_ring_has_no_seam():
    space = Space("ring", None, 8)
    assert space.stencils(space.points, 3)[[0, 7]].tolist() == [[0, 7, 1], [7, 6, 0]]
    averages = hh.Sensor(matrix=[[0.5, 0, 0, 0.5], [0, 1, 1, 0]])
    points = operator_of(hh.models.lorenz96(K=4), averages).points
    np.testing.assert_allclose(points.ravel() % 4, [3.5, 1.5])
    line = Space("line", None, 8)
    assert line.stencils(line.points, 3)[0].tolist() == [0, 1, 2]
