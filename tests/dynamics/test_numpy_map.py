"""The short way to step a NumPy map gives what the general integrator gives."""

import numpy as np
import pytest

import dask_hhpf as hh
from dask_hhpf.dynamics.solver import Solver
from dask_hhpf.dynamics.tasks import Task
from dask_hhpf.kernels.random import Stream


def wander(x, *, t, random):
    return 0.9 * x[:, ::-1] + np.sin(t) * random.normal(size=x.shape)


@pytest.mark.parametrize("noise", [0.0, [[1.0, 0.4], [0.4, 0.5]]])
@pytest.mark.parametrize(("first", "count"), [(0, 12), (4, 7), (3, 1)])
def test_a_map_has_the_bits_of_the_integrator(noise, first, count):
    system = hh.Model(variables=2, step=wander, noise_covariance=noise).system
    task = Task(steps=3, slow_step=1.0, slow_noise=1.0)
    states = np.random.default_rng(0).normal(size=(count, 2)), np.empty((count, 0))
    solver = Solver(system, "float64", "rk4", rows=12, batch=4)
    short = solver.solve(task, *states, Stream(5, first)).slow
    assert solver._plans[task].is_map
    solver._plans[task] = solver._plans[task]._replace(is_map=False)
    np.testing.assert_array_equal(solver.solve(task, *states, Stream(5, first)).slow, short)
