"""Each fast path beside a plain NumPy statement of the same thing."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse, stats

import dask_hhpf as hh
from dask_hhpf.ensemble.localization import compressed
from dask_hhpf.kernels.neighbours import within
from dask_hhpf.kernels.random import Stream
from dask_hhpf.kernels.square_root import transform
from tests.support import kalman


def plain_letkf(anomalies, seen, miss, taper):
    """By singular values, which keep their digits however precise a reading is."""
    left, sizes, right = np.linalg.svd(np.sqrt(taper)[:, None] * seen, full_matrices=False)
    along = right @ anomalies
    shift = along @ (sizes / (1 + sizes**2) * (left.T @ (np.sqrt(taper) * miss)))
    return shift + anomalies + (along * ((1 + sizes**2) ** -0.5 - 1)) @ right


@pytest.mark.parametrize("members", [3, 25, 48, 49])
@pytest.mark.parametrize("precision", [1e-3, 0.3, 3.0, 1e5])
def test_the_letkf_in_lanes_whatever_the_neighbours(members, precision):
    generator = np.random.default_rng(members)
    x, seen = (generator.normal(size=(rows, members)) for rows in (21, 40))
    x, seen = (a - a.mean(axis=1, keepdims=True) for a in (x, seen * members**-0.5))
    seen[::7] *= precision
    miss, tapers = generator.normal(size=40), generator.random((21, 40))
    tapers *= generator.random((21, 40)) < np.linspace(0, 1, 21)[:, None]

    def ours(own):
        return transform(
            x[own], seen, miss, *compressed(sparse.csr_array(tapers[own])), np.ones(21)
        )

    whole = ours(slice(None))
    expected = [plain_letkf(row, seen, miss, taper) for row, taper in zip(x, tapers, strict=True)]
    np.testing.assert_allclose(whole, expected, atol=1e-8)
    np.testing.assert_array_equal(ours(slice(3, 14)), whole[3:14])


@pytest.mark.parametrize("update", ["square-root", "perturbed"])
@pytest.mark.parametrize("variance", [1.0, 1e-12, "correlated"])
def test_the_enkf_among_members(update, variance):
    generator = np.random.default_rng(0)
    members, values = generator.normal(size=(12, 30)), generator.normal(size=30)
    error = np.eye(30) + 0.3 if variance == "correlated" else np.diag([variance] * 3 + [1.0] * 27)
    model = hh.Model(prior=members, step=lambda x: x)
    data = kalman.table([1.0], values[None], model.system.names)
    run = hh.assimilate(
        model, hh.Sensor(variance=error), data, filter=hh.EnKF(particles=12, update=update)
    )
    prior = np.cov(members.T)
    gain = np.linalg.solve(prior + error, prior).T
    np.testing.assert_allclose(
        run["mean"][0], members.mean(0) + gain @ (values - members.mean(0)), atol=1e-8
    )
    density = stats.multivariate_normal(members.mean(0), prior + error).logpdf(values)
    assert run["log_likelihood"][0] == pytest.approx(density, abs=1e-6)
    if update == "square-root":
        np.testing.assert_allclose(np.cov(run["slow_state"].T), prior - gain @ prior, atol=1e-8)
    else:
        draws = Stream(0).split("perturb", 0).normal(12, 30)
        perturbed = values + (draws - draws.mean(0)) @ np.linalg.cholesky(error).T
        np.testing.assert_allclose(
            run["slow_state"], members + (perturbed - members) @ gain.T, atol=1e-7
        )


def test_neighbours_on_a_cylinder():
    generator, period = np.random.default_rng(1), np.array([1.0, 0.0])
    some, others = np.sort(generator.random((300, 2)), axis=0), 3 * generator.random((900, 2)) - 1
    way = some[:, None] - others
    way[..., 0] -= way[..., 0].round()
    distances, (starts, columns, found) = np.hypot(*way.T).T, within(some, others, period, 0.4)
    ours = sparse.csr_array((found, columns, starts), distances.shape)
    assert ours.has_sorted_indices
    np.testing.assert_allclose(ours.toarray(), np.where(distances <= 0.4, distances, 0), atol=1e-15)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_exp_and_log_of_vectors(precision):
    @hh.compiled
    def step(x, out):
        out[0], out[1] = np.exp(x[0]), np.log(x[1])

    generator, odd = (
        np.random.default_rng(2),
        [0, -0.0, -1, 1, np.inf, -np.inf, np.nan, 5e-324, 709.7, -745, 1e308],
    )
    plain = generator.uniform(-760, 760, 2000), np.exp(generator.uniform(-745, 709, 2000))
    near = generator.normal(0, 1, 2000), 1 + generator.normal(0, 0.2, 2000)
    stepper = hh.Full(precision=precision).stepper(hh.Model(variables=2, step=step).system, 64, 1.0)
    with np.errstate(all="ignore"):
        x = np.transpose([np.r_[a, b, odd] for a, b in zip(plain, near, strict=True)]).astype(
            precision
        )
        expected = np.column_stack(
            [np.exp(x[:, 0], dtype=float), np.log(x[:, 1], dtype=float)]
        ).astype(precision)
    found = stepper.run(x, np.empty((len(x), 1, 0)), 1.0, 1, Stream(0))[0]
    limits = np.finfo(precision)
    np.testing.assert_allclose(
        found, expected, rtol=2 * limits.eps, atol=2 * limits.smallest_subnormal
    )


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_sin_and_cos_of_vectors(precision):
    @hh.compiled
    def step(x, out):
        out[0], out[1] = np.sin(x[0]), np.cos(x[1])

    generator = np.random.default_rng(3)
    sizes = generator.choice([-1, 1], 3000) * 10 ** generator.uniform(-30, 9, 3000)
    angles = np.r_[generator.uniform(-9, 9, 3000), sizes, np.pi / 2 * np.arange(-999, 999)]
    x = np.r_[angles, np.inf, np.nan, 1e30].astype(precision)[:, None].repeat(2, axis=1)
    stepper = hh.Full(precision=precision).stepper(hh.Model(variables=2, step=step).system, 64, 1.0)
    with np.errstate(invalid="ignore"):
        expected = np.column_stack([np.sin(x[:, 0], dtype=float), np.cos(x[:, 1], dtype=float)])
    found = stepper.run(x, np.empty((len(x), 1, 0)), 1.0, 1, Stream(0))[0]
    np.testing.assert_allclose(found, expected, rtol=2 * np.finfo(precision).eps)
    shifted = stepper.run(x[3:], np.empty((len(x) - 3, 1, 0)), 1.0, 1, Stream(0))[0]
    np.testing.assert_array_equal(shifted, found[3:])


def test_normal_draws_of_a_compiled_step_are_normal_and_independent():
    @hh.compiled
    def step(x, out, *, random):
        out[0], out[1], out[2] = x[1], random.normal(1.0, 2.0), random.normal(0.0, x[2])

    stepper = hh.Full().stepper(hh.Model(variables=3, step=step).system, 64, 1.0)
    x = stepper.run(-np.ones((40_000, 3)), np.empty((40_000, 1, 0)), 1.0, 2, Stream(0))[0]
    assert stats.kstest(x[:, :2].ravel(), stats.norm(1, 2).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(x[:, 0], x[:, 1])[0, 1]) < 4 / 200
    assert np.isnan(x[:, 2]).all()


def test_the_cache_is_kept_by_processor_and_any_fault_in_it_is_a_miss(tmp_path):
    program = (
        "import logging, numpy as np; logging.basicConfig(); "
        "logging.getLogger('dask_hhpf').setLevel(20)\n"
        "from dask_hhpf.kernels.rowwise import count_beyond\n"
        "assert count_beyond(np.arange(5.0), 2.5) == 2"
    )

    def compiles(**more):
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)} | more
        done = subprocess.run(
            [sys.executable, "-c", program], env=variables, capture_output=True, check=True
        )
        return b"Compiling" in done.stderr

    assert [compiles(), compiles()] == [True, False]
    (file,) = tmp_path.rglob("*.nbc")
    content = file.read_bytes()
    file.write_bytes(content[:2000] + bytes([content[2000] ^ 1]) + content[2001:])
    assert [compiles(), compiles()] == [True, False]
    assert compiles(NUMBA_CPU_NAME="generic")
    assert len(list(tmp_path.rglob("*.nbc"))) == 2
    file.unlink()
    file.mkdir()  # It can now be neither read nor replaced.
    assert compiles()
