"""Moments, products, polynomials and local updates against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, sparse, special, stats

from dask_hhpf.kernels.localized import transport
from dask_hhpf.kernels.moments import merge_moments, partial_moments
from dask_hhpf.kernels.polynomial import polynomial
from dask_hhpf.kernels.products import multiply
from dask_hhpf.kernels.rowwise import centred, count_beyond, gaussian_log_density, race
from dask_hhpf.kernels.square_root import transform


@given(st.integers(1, 700), st.integers(1, 70), st.integers(0, 2), st.integers(0, 99))
def test_moments_are_right_and_ignore_the_chunking(count, chunk, cross, seed):
    generator = np.random.default_rng(seed)
    values, log_weight = (
        generator.normal(1e4, 1, (count, 3)),
        generator.normal(-900, 1 + seed % 3, count),
    )
    lost = (generator.random(count) < 0.3 * (seed % 2)) & (np.arange(count) != seed % count)
    values[lost], log_weight[lost] = np.nan, -np.inf

    def moments(size):
        parts = [
            partial_moments(values[i : i + size], log_weight[i : i + size], i, cross)
            for i in range(0, count, size)
        ]
        return merge_moments(parts, cross)

    whole = moments(count)
    np.testing.assert_equal(moments(chunk), whole)
    weights = special.softmax(log_weight[~lost])
    anomalies = values[~lost] - weights @ values[~lost]
    covariance = anomalies.T * weights @ anomalies
    assert whole.log_total == pytest.approx(special.logsumexp(log_weight))
    assert whole.ess == pytest.approx(1 / np.sum(weights**2))
    np.testing.assert_allclose(whole.mean, weights @ values[~lost], rtol=1e-13)
    expected = covariance[:, -cross:] if cross else np.diag(covariance)
    np.testing.assert_allclose(whole.variance, expected, atol=1e-10)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_products(kind):
    generator = np.random.default_rng(0)
    matrix, rows = generator.normal(size=(5, 37)).clip(0), generator.normal(size=(23, 37))
    np.testing.assert_allclose(multiply(kind(matrix), rows), rows @ matrix.T, atol=1e-13)
    assert (multiply(kind(matrix), rows[7:8]) == multiply(kind(matrix), rows)[7]).all()


def test_row_passes():
    generator = np.random.default_rng(0)
    rows, uniform = generator.normal(size=(600, 4)), generator.random(600)
    density = gaussian_log_density(rows[:, [3, 1]], np.array([1.0, 2.0]), np.array([4.0, 1.0]))
    np.testing.assert_allclose(density, stats.norm([1, 2], [2, 1]).logpdf(rows[:, [3, 1]]).sum(1))
    assert count_beyond(np.array([0.5, -2.0, np.nan, np.inf, 1.0]), 1.0) == 3
    expected = rows.mean(axis=0), rows.var(axis=0, ddof=1), (rows - rows.mean(axis=0)).T
    for value, truth in zip(centred(rows), expected, strict=True):
        np.testing.assert_allclose(value, truth, atol=1e-14)
    weights = special.softmax(rows[:, 0])
    scores = (weights / -np.log(uniform)).reshape(-1, 30)
    best, winners, totals = race(weights, uniform, 2, 30)
    np.testing.assert_allclose(totals / 2**62, np.roll(weights.reshape(-1, 30).sum(axis=0), 2))
    np.testing.assert_allclose(best, np.roll(scores.max(axis=0), 2))
    assert (winners == np.roll(30 * scores.argmax(axis=0) + np.arange(30), 2)).all()


def test_polynomial():
    x = np.random.default_rng(0).normal(size=(70, 3))
    stencils, coefficients = np.array([[0, 2], [1, 0]]), np.array([[1.0, 2, 3, 4], [5, 6, 7, 8]])
    values = polynomial(x, stencils, np.array([0, 0, 0, 1]), np.array([0, 0, 1, 1]), coefficients)
    a, b, c = x.T
    expected = np.column_stack([1 + 2 * a + 3 * c + 4 * a * c, 5 + 6 * b + 7 * a + 8 * b * a])
    np.testing.assert_allclose(values, expected, atol=1e-13)


def compressed(tapers):
    rows = sparse.csr_array(tapers)
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data


def test_transport_solves_the_transport_problem():
    generator, count = np.random.default_rng(1), 9
    x, densities = generator.normal(size=(2, count)), generator.normal(size=(3, count))
    tapers = np.array([[1.0, 0.4, 0.0], [0.0, 0.0, 0.0]])
    moved, ess = transport(x, np.argsort(x), densities, *compressed(tapers), np.full(2, 1.1))

    weights, (u, ones, eye) = special.softmax(tapers[0] @ densities), (x[0], np.ones(9), np.eye(9))
    plan = optimize.linprog(
        np.square(u[:, None] - u).ravel(),
        A_eq=np.vstack([np.kron(eye, ones), np.kron(ones, eye)]),
        b_eq=np.r_[count * weights, ones],
    ).x.reshape(count, count)
    mean, anomalies = weights @ u, u @ plan - weights @ u
    variance, old = np.cov(u, aweights=weights) * (count - 1) / count, u - u.mean()
    share = optimize.brentq(lambda share: np.var(anomalies + share * old) - variance, 0, 9)
    factor = np.clip(np.std(old) / np.sqrt(variance), 1 / 1.1, 1.1)
    expected = mean + factor * (anomalies + share * old)
    np.testing.assert_allclose(moved, [expected, x[1]], atol=1e-8)
    np.testing.assert_allclose(ess, [1 / np.sum(weights**2), count])


@pytest.mark.parametrize("count", [4, 12])
def test_transform_is_the_symmetric_square_root(count):
    generator = np.random.default_rng(2)
    x, seen = (generator.normal(size=(rows, count)) for rows in (2, 6))
    x, seen = (a - a.mean(axis=1, keepdims=True) for a in (x, seen))
    miss, tapers = generator.normal(size=6), generator.random((2, 6))
    result = transform(x, seen, miss, *compressed(tapers), np.full(2, 1.05))
    for row, taper, own in zip(x, tapers, result, strict=True):
        covariance = np.linalg.inv(np.eye(count) + seen.T * taper @ seen)
        shift = row @ covariance @ seen.T @ (taper * miss)
        shrunk = row @ linalg.sqrtm(covariance)
        factor = min(1.05, row.std() / shrunk.std())
        np.testing.assert_allclose(own, shift + factor * shrunk, atol=1e-10)
