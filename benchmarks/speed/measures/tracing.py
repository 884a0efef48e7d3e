"""Whole runs of Lorenz '96 with 40 variables, traced against its NumPy form, on one core."""

import time

import numpy as np

import dask_hhpf as hh
from benchmarks.speed import ours
from benchmarks.speed.results import Result
from benchmarks.speed.timing import interleave, one_core

PARTICLES = 4096
_STEP = 0.01
_STEPS_IN_A_ROW = 10
_ROWS = 20


def _drift(x, *, forcing):
    return (np.roll(x, -1, axis=1) - np.roll(x, 2, axis=1)) * np.roll(x, 1, axis=1) - x + forcing


def _model(drift: object) -> hh.Model:
    return hh.Model(
        variables=40,
        drift=drift,
        parameters={"forcing": 8.0},
        noise_covariance=0.1,
        macro_step=_STEP,
    )


def measure(repeats: int) -> Result:
    result = Result()
    started = time.perf_counter()
    models = {"traced": _model(hh.compiled(_drift))}
    stepper = hh.Full().stepper(models["traced"].system, PARTICLES, 1.0)
    models["traced"].system.slow.drift.address(stepper.solver.lanes)
    result.add("Tracing and compiling Lorenz '96", time.perf_counter() - started, "s")

    models["NumPy"] = _model(_drift)
    interval = _STEPS_IN_A_ROW * _STEP
    twin = hh.simulate(models["NumPy"], ours.SENSOR, duration=_ROWS * interval, interval=interval)
    twin = twin.isel(observed=slice(None, None, 10))
    method = hh.Direct(particles=PARTICLES)
    runs = {name: ours.WholeRun(model, twin, filter=method) for name, model in models.items()}
    with one_core():
        seconds = interleave(runs, repeats)
    label = f"A run of Lorenz '96, N = {PARTICLES:,}, read every {_STEPS_IN_A_ROW} steps"
    result.add(f"{label}, traced against its NumPy form", seconds["NumPy"] / seconds["traced"])
    result.add("That run, traced", seconds["traced"], "s")
    return result
