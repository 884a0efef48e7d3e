"""The compiled solver against the paper's equations in plain NumPy, given the same draws."""

import numpy as np
import pytest

import dask_hhpf as hh
from dask_hhpf.dynamics.solver import Solver, Task
from dask_hhpf.kernels.random import Stream

MICRO, EPSILON = 2.0**-11, 1 / 128


def slow_drift(x, z):
    advection = np.roll(x, 1, 1) * (np.roll(x, -1, 1) - np.roll(x, 2, 1))
    return advection - x + 10 - 0.8 * z.reshape(len(x), 36, 10).mean(axis=2)


def fast_drift(x, z):
    advection = np.roll(z, -1, 1) * (np.roll(z, 1, 1) - np.roll(z, -2, 1))
    return (advection - z + x.repeat(10, axis=1)) / EPSILON


def root(size):
    return np.linalg.cholesky(np.eye(size) + (np.eye(size, k=1) + np.eye(size, k=-1)) / 2)


def step(slope, u, integrator):
    a = slope(u)
    if integrator == "euler":
        return u + MICRO * a
    b = slope(u + MICRO * a / 2)
    c = slope(u + MICRO * b / 2)
    return u + MICRO * (a + 2 * b + 2 * c + slope(u + MICRO * c)) / 6


@pytest.fixture
def state():
    generator = np.random.default_rng(1)
    return generator.normal(2, 3, (11, 36)), generator.normal(0, 2, (11, 360))


# The noise is mixed in single precision, and ten chaotic steps amplify its rounding.
@pytest.mark.parametrize(
    ("precision", "rows", "tolerance"),
    [("float64", 11, 1e-5), ("float64", 2, 1e-5), ("float32", 11, 2e-4)],
)
@pytest.mark.parametrize("integrator", ["rk4", "euler"])
def test_micro_solver_averages_exactly_the_window(
    paper_model, state, precision, rows, tolerance, integrator
):
    (x, z), system, stream = state, paper_model.system, Stream(4, 3)
    drift = system.slow.drift
    task = Task(10, fast_step=MICRO, skip=4, average=drift, average_square=drift)
    result = Solver(system, precision, integrator, rows).solve(task, x, z, stream)

    drifts = []
    for draws in stream.normal(11, 3600).reshape(11, 10, 360).swapaxes(0, 1):
        z = step(lambda u: fast_drift(x, u), z, integrator)
        z = z + draws @ root(360).T * np.sqrt(MICRO / EPSILON)
        drifts.append(slow_drift(x, z))
    assert result.fast.dtype == precision
    np.testing.assert_allclose(result.fast, z, atol=tolerance)
    np.testing.assert_allclose(result.average, np.mean(drifts[4:], axis=0), atol=tolerance)
    squares = np.mean(np.square(drifts[4:]), axis=0)
    np.testing.assert_allclose(np.sqrt(result.average_square), np.sqrt(squares), atol=tolerance)


def test_full_system(paper_model, state):
    solver, stream = Solver(paper_model.system, "float64", "rk4", 11), Stream(2)
    result = solver.solve(Task(5, MICRO, 1.0, MICRO), *state, stream)

    def slope(u):
        return np.hstack([slow_drift(u[:, :36], u[:, 36:]), fast_drift(u[:, :36], u[:, 36:])])

    u = np.hstack(state)
    for draws in stream.normal(11, 5 * 396).reshape(11, 5, 396).swapaxes(0, 1):
        noise = draws[:, :36] @ root(36).T, draws[:, 36:] @ root(360).T / np.sqrt(EPSILON)
        u = step(slope, u, "rk4") + np.sqrt(MICRO) * np.hstack(noise)
    np.testing.assert_allclose(np.hstack(result[:2]), u, atol=1e-5)


def test_split_noise_comes_before_and_after_the_drift(paper_model, state):
    (x, z), system, stream = state, paper_model.system, Stream(2)
    task = Task(5, fast_step=MICRO, skip=2, average=system.slow.drift)
    result = Solver(system, "float64", "strang", 11).solve(task, x, z, stream)

    halves = stream.normal(11, 3600).reshape(11, 5, 2, 360) @ root(360).T
    drifts = []
    for early, late in np.moveaxis(halves, 0, 2) * np.sqrt(MICRO / EPSILON / 2):
        z = step(lambda u: fast_drift(x, u), z + early, "rk4") + late
        drifts.append(slow_drift(x, z))
    np.testing.assert_allclose(result.fast, z, atol=1e-5)
    np.testing.assert_allclose(result.average, np.mean(drifts[2:], axis=0), atol=1e-5)


def numpy_lorenz63(s):
    x, y, z = s.T
    return np.column_stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


@pytest.mark.parametrize("form", ["compiled", "numpy"])
@pytest.mark.parametrize(("integrator", "order"), [("rk4", 4), ("euler", 1)])
def test_order_of_convergence(form, integrator, order):
    from scipy.integrate import solve_ivp

    numpy_model = hh.Model(variables=3, drift=numpy_lorenz63)
    model = hh.models.lorenz63() if form == "compiled" else numpy_model
    start = np.array([[1.0, 3.0, 20.0]])
    exact = solve_ivp(
        lambda _, s: numpy_lorenz63(s[None])[0],
        (0, 0.2),
        start[0],
        "DOP853",
        rtol=1e-13,
        atol=1e-13,
    ).y[:, -1]
    solver = Solver(model.system, "float64", integrator, 8)
    ends = [solver.solve(Task(n, 0.2 / n), start, np.empty((1, 0)), Stream(0)) for n in (100, 200)]
    coarse, fine = (np.linalg.norm(end.slow - exact) for end in ends)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("form", ["compiled", "numpy"])
def test_dense_noise_has_its_covariance(form):
    covariance = np.array([[2.0, 0.5, -0.7], [0.5, 1.0, 0.2], [-0.7, 0.2, 1.5]])
    model = hh.models.linear(drift=np.zeros((3, 3)), noise_covariance=covariance)
    if form == "numpy":
        model = hh.Model(variables=3, drift=lambda x: 0 * x, noise_covariance=covariance)
    count = 100_000
    solver = Solver(model.system, "float64", "rk4", count)
    end = solver.solve(Task(2, 0.25, 3.0), np.zeros((count, 3)), np.empty((1, 0)), Stream(1)).slow
    np.testing.assert_allclose(np.cov(end.T) / 1.5, covariance, atol=4 * 2 * np.sqrt(2 / count))
