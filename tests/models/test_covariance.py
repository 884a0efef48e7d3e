"""A covariance is judged and factored the same way in any units."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

import dask_hhpf as hh
from dask_hhpf.system.covariance import Covariance


def root_of(matrix):
    return Covariance(matrix, len(matrix), "q").root.toarray()


@given(st.integers(2, 8), st.integers(1, 8), st.integers(0, 999), st.booleans())
def test_a_root_follows_its_variables_units(size, rank, seed, one_is_known):
    generator = np.random.default_rng(seed)
    factor, scale = generator.normal(size=(size, rank)), 10 ** generator.uniform(-9, 5, size)
    factor[generator.integers(size)] *= not one_is_known
    matrix = factor @ factor.T
    root = root_of(matrix * np.outer(scale, scale)) / scale[:, None]
    np.testing.assert_allclose(root @ root.T, matrix, atol=1e-10)
    # A pivot that should be zero is the root of some rounding.
    np.testing.assert_allclose(root, root_of(matrix), atol=1e-4)


def test_a_definite_matrix_has_its_cholesky_factor():
    matrix = np.array([[4.0, 1.0, 0.5], [1.0, 3.0, -1.0], [0.5, -1.0, 2.0]])
    np.testing.assert_allclose(root_of(matrix), linalg.cholesky(matrix, lower=True), rtol=1e-14)


def test_a_smooth_field_of_low_numerical_rank_has_a_root():
    points = np.linspace(0, 1, 300)
    matrix = np.exp(-((points[:, None] - points) ** 2) / 0.1)
    root = root_of(matrix)
    np.testing.assert_allclose(root @ root.T, matrix, atol=1e-9)


def test_what_the_noise_conserves_gets_none():
    exchange = np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
    assert np.abs(root_of(exchange).sum(axis=0)).max() < 1e-12


def test_a_singular_band_stays_a_band():
    size = 100_000
    difference = sparse.eye_array(size, size - 1) - sparse.eye_array(size, size - 1, k=-1)
    matrix = difference @ difference.T
    root = Covariance(matrix, size, "q").root
    assert root.nnz < 2 * size
    assert abs(root @ root.T - matrix).max() < 1e-8


@pytest.mark.parametrize("scale", [[1, 1, 1], [1e-9, 1e-9, 1e5], [1e-9, 1e5, 1]])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 2, 0], [2, 1, 0], [0, 0, 1]], "semi-definite"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "semi-definite"),
        ([[0, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], "semi-definite"),
        (np.diag([-1, 1, 1]), "semi-definite"),
        ([[1, 0, 0], [0.5, 1, 0], [0, 0, 1]], "not symmetric"),
    ],
)
def test_a_small_unit_hides_no_mistake(matrix, message, scale):
    with pytest.raises(hh.InputError, match=message):
        root_of(matrix * np.outer(scale, scale))


def test_a_computed_zero_is_accepted_with_a_warning(caplog):
    root = root_of(np.array([[2.0, 1e-16], [-2e-16, -1e-16]]))
    np.testing.assert_allclose(root, [[2**0.5, 0], [0, 0]])
    assert "Row 2 of q" in caplog.text
