import os
import subprocess
import sys

import numpy as np
import pytest

import dask_hhpf as hh
from dask_hhpf.dynamics.solver import Solver

WEIGHTS = np.array([0.5, -1.5, 2.0])


def evaluate(drift, x, precision="float64"):
    system = hh.Model(variables=x.shape[1], drift=drift).system
    solver = Solver(system, precision, "rk4", 100)
    return solver.evaluate(system.slow.drift, x, np.empty((1, 0)), 0)


def saturate(value):
    return value / (1 + abs(value))


def everything(x, out):
    total = 0
    for i in range(len(x) - 3):
        total += WEIGHTS[i] * x[i]
    out[0] = total + saturate(x[-1]) - (-x[1]) ** 3 + 2 / x[2] ** 2 + 2.0 ** x[0] + x[3] ** -1
    out[1] = np.sin(x[0]) + np.cos(x[1]) + np.tanh(x[2]) + np.exp(-x[3]) + np.arctan(x[4])
    out[2] = np.sqrt(np.abs(x[0])) + np.log(1 + x[1] * x[1]) + np.abs(x[2]) ** 1.5
    out[3] = np.where((x[0] > 0) & (x[1] <= 0.5), x[2], -1.0) + np.where(x[3] < 0, 1.0, 2.0)
    out[4] = np.minimum(x[0], 0.3) + np.maximum(x[1], x[2]) + np.pi
    out[-1] = 7 + (x[0] > 0) * np.square(x[1]) + 2 * ~(x[2] > x[3])


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-12), ("float32", 1e-4)])
def test_every_operation_agrees_with_numpy(precision, tolerance):
    x = np.random.default_rng(0).normal(size=(21, 6))
    expected = np.empty_like(x)
    everything(x.T, expected.T)
    values = evaluate(hh.compiled(everything), x, precision)
    np.testing.assert_allclose(values, expected, rtol=tolerance, atol=tolerance)


def test_a_changed_constant_or_helper_is_compiled_anew(monkeypatch):
    def scaled(factor):
        @hh.compiled
        def drift(x, out):
            out[0] = factor * WEIGHTS[0] * saturate(x[0])

        return evaluate(drift, np.ones((1, 1))).item()

    assert [scaled(2.0), scaled(4.0)] == [0.5, 1.0]
    monkeypatch.setitem(globals(), "WEIGHTS", np.array([5.0]))
    assert scaled(2.0) == 5.0
    monkeypatch.setitem(globals(), "saturate", lambda value: 3 * value)
    assert scaled(2.0) == 30.0


def twice(x, out):
    out[0] = x[0]
    out[0] = x[1]


def accumulates(x, out):
    out[0] += x[0]


def beyond(x, out):
    out[0], out[1] = x[1], x[2]


def branches(x, out):
    out[0] = out[1] = 1.0 if x[0] > 0 else 0.0


def slices(x, out):
    out[0] = out[1] = sum(x[:2])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (twice, r"out\[0\] 2 times"),
        (accumulates, "cannot be read"),
        (beyond, r"IndexError.*test_compiled.py, line"),
        (branches, "np.where"),
        (slices, "slices cannot be compiled"),
    ],
)
def test_mistakes_are_explained(function, message):
    with pytest.raises(hh.InputError, match=message):
        evaluate(hh.compiled(function), np.ones((3, 2)))


def test_a_second_process_compiles_nothing():
    script = """
import dask_hhpf as hh
from numba.core import event
with event.install_recorder("numba:run_pass") as passes:
    model, sensor = hh.models.lorenz63(), hh.Sensor(variance=1.0)
    hh.assimilate(model, sensor, hh.simulate(model, sensor, duration=0.05))
print(len(passes.buffer))
"""
    model, sensor = hh.models.lorenz63(), hh.Sensor(variance=1.0)
    hh.assimilate(model, sensor, hh.simulate(model, sensor, duration=0.05))
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == "0"


def test_works_when_no_cache_folder_is_writable(tmp_path):
    (blocked := tmp_path / "file").touch()
    environment = os.environ | {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": str(blocked / "cache"),
    }
    script = "from dask_hhpf.kernels.random import Stream; print(Stream(1).uniform(3).size)"
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert done.stdout.strip() == b"3", done.stderr
