"""Split noise makes the spread second order in the step, where noise after the drift is first."""

import numpy as np
import pytest

import dask_hhpf as hh
from dask_hhpf.dynamics.solver import Solver, Task
from dask_hhpf.kernels.random import Stream
from tests.support.kalman import table


@hh.compiled
def damping(x, out):
    out[0] = -x[0]


@hh.compiled
def fast_damping(x, z, out):
    out[0] = -z[0]


@hh.compiled
def proportional(x, out):
    out[0] = x[0] / 2


FORMS = {"compiled": (damping, fast_damping), "numpy": (np.negative, lambda x, z: -z)}


@pytest.mark.parametrize("form", FORMS)
def test_order_of_the_stationary_variance_on_both_scales(form):
    """Against 1, the variance is h coth h when split and 2h / (1 - exp(-2h)) when not."""
    model = hh.Model(
        variables=1,
        drift=FORMS[form][0],
        noise_covariance=2.0,
        fast_variables=1,
        fast_drift=FORMS[form][1],
        fast_noise_covariance=2.0,
        epsilon=1.0,
    )
    count = 1_000_000
    start = Stream(1).normal(count, 2)
    for integrator, order in (("strang", 2), ("rk4", 1)):
        solver, errors = Solver(model.system, "float64", integrator, count), []
        for step in (0.8, 0.4):
            task = Task(round(2.4 / step), step, 1.0, step)
            end = solver.solve(task, start[:, :1], start[:, 1:], Stream(2))
            errors.append([end.slow.var() - 1, end.fast.var() - 1])
        # The least error, 0.053, is known to 0.0015, and so the order to 0.04.
        np.testing.assert_allclose(np.log2(np.divide(*errors)), order, atol=0.2)


@pytest.mark.parametrize("diffusion", [proportional, lambda x: x / 2, lambda x: x[..., None] / 2])
def test_state_dependent_noise_is_ito_and_taken_twice_a_step(diffusion):
    model = hh.Model(variables=1, drift=damping, diffusion=diffusion)
    count = 40_000
    stepper = hh.Full(macro_step=0.25, integrator="strang").stepper(model.system, count, 1.0)
    x, z = np.ones((count, 1)), np.empty((count, 1, 0))
    prediction = stepper.predict(x, z, 0.25, Stream(0))
    steered = prediction.mean + prediction.noise.draw(Stream(1), count)
    for end in (steered, stepper.run(x, z, 0.25, 1, Stream(0))[0]):
        growth = end * np.exp(0.25)
        assert growth.mean() == pytest.approx(1, abs=4 * 0.25 / np.sqrt(count))
        assert growth.var() == pytest.approx((1 + 1 / 32) ** 2 - 1, rel=5 * np.sqrt(2 / count))


@pytest.mark.parametrize("kind", [hh.Homogenized, hh.Closure])
def test_damping_through_the_fast_scale_is_second_order_too(kind):
    """The averaged equation is dX = -X dt + √2 dV, with half of the damping through Z."""
    model = hh.models.linear_two_scale(
        drift=-0.5,
        fast_coupling=-0.5,
        noise_covariance=2.0,
        fast_noise_covariance=1e-6,
        epsilon=1e-4,
    )
    count, step = 20_000, 0.4
    run = hh.assimilate(
        model,
        hh.Sensor(variance=1.0),
        table([4.0], [[np.nan]], ["x1"]),
        dynamics=kind(macro_step=step, micro_step=1e-4, skip=8, window=2, integrator="strang"),
        filter=hh.Direct(particles=count),
    )
    # A step's damping errs by under h³ / 6, and the variance by h² / 2 from that and h² / 3 more.
    error = run["std"].item() ** 2 - 1
    assert step**2 / 3 - 4 * np.sqrt(2 / count) < error < 5 * step**2 / 6
