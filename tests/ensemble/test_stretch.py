"""Many rows at one go give the very bits that the filter gives row by row."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.ensemble import compiled_rows, cycle

TIMES = np.cumsum(np.tile([1.0, 1.0, 2.0, 0.0, 1.0], 8))


class RowByRow(hh.Direct):
    """A subclass may have changed anything, so its every row goes through `assimilate`."""


def cycle_step(x, *, t, dt, random, rain):
    level, flow, total = x.T
    moved = level + dt * (rain - 0.3 * level + np.sin(t)) + random.gamma(2.0, 0.2 + 0 * level)
    return np.column_stack([moved, 0.5 * flow + random.normal(level, 1.0) / 2, total + dt * level])


def models(mark):
    rain = {"time": np.arange(0, 50, 0.4), "rain": np.arange(125) % 3}
    common = {"variables": 3, "prior_mean": 4.0, "macro_step": 0.5}
    drift = mark(lambda x: 2 - 0.5 * x + 0.1 * np.roll(x, 1, axis=1))
    return {
        "drift": hh.Model(drift=drift, noise_covariance=0.3, **common),
        "diffusion": hh.Model(drift=drift, diffusion=mark(lambda x: 0.1 * x), **common),
        "step": hh.Model(
            step=mark(cycle_step), inputs=rain, accumulate="x3", lower={"x2": 3.0}, **common
        ),
        "deaths": hh.Model(
            step=mark(lambda x, *, dt: 2 * np.sqrt(x - 2) + 1), noise_covariance=1.0, **common
        ),
        "two scales": hh.Model(
            drift=mark(lambda x, z: 2 - 0.5 * x + z),
            fast_variables=1,
            fast_drift=mark(lambda x, z: -z),
            fast_noise_covariance=1.0,
            epsilon=2.0,
            **common,
        ),
    }


def sensors(mark):
    def noisy(x, *, t, random):
        return x + 0.1 * np.cos(t) + random.normal(0, 0.1, size=x.shape)

    return {
        "state": hh.Sensor(variance=[2.0, 3.0, 4.0]),
        "some": hh.Sensor(variance=2.0, observe=["x3", "x1"]),
        "both parts": hh.Sensor(
            variance=9.0,
            matrix=0.1 * np.ones((3, 3)),
            function=mark(noisy),
            names=["x1", "x2", "x3"],
        ),
        "poisson": hh.Sensor(error="poisson"),
        "dispersed": hh.Sensor(
            error="negative-binomial", dispersion=5.0, function=mark(lambda x: abs(x))
        ),
        "student-t": hh.Sensor(variance=2.0, error="student-t"),
        "lognormal": hh.Sensor(variance=0.3, error="lognormal"),
        "likelihood": hh.Sensor(likelihood=mark(lambda y, x, *, dt: -abs(y - x) / (1 + dt))),
        "error": hh.Sensor(variance=3.0, error=mark(lambda miss, size: -(miss**2) / size / 2)),
    }


def readings():
    generator = np.random.default_rng(0)
    values = generator.integers(3, 7, (len(TIMES), 3)).astype(float)
    values[generator.random(values.shape) < 0.2] = np.nan
    values[7] = np.nan
    return pd.DataFrame(values, columns=["x1", "x2", "x3"]).assign(time=TIMES)


@pytest.fixture
def calls(monkeypatch):
    """How many rows were cycles, and how many calls the kernel for many rows had."""
    counts = {"cycles": 0, "kernel": 0}

    def counted(name, function):
        def call(*arguments):
            counts[name] += 1
            return function(*arguments)

        return call

    monkeypatch.setattr(cycle.Cycle, "analyse", counted("cycles", cycle.Cycle.analyse))
    monkeypatch.setattr(compiled_rows, "run_rows", counted("kernel", compiled_rows.run_rows))
    return counts


def compare(model, sensor, table, calls, precision="float64", **settings):
    def run(method, **keywords):
        dynamics = hh.Full(precision=precision)
        keywords |= {"filter": method(particles=300), "dynamics": dynamics, "scheduler": "sync"}
        return hh.assimilate(model, sensor, table, **keywords).drop_attrs()

    expected = run(RowByRow)
    assert calls == {"cycles": expected.sizes["time"], "kernel": 0}
    calls["cycles"] = 0
    xr.testing.assert_equal(run(hh.Direct, **settings), expected)
    return expected


CASES = [
    *((model, "state") for model in ("drift", "diffusion", "step", "deaths", "two scales")),
    *(("step", sensor) for sensor in sensors(hh.compiled) if sensor != "state"),
]


@pytest.mark.parametrize(
    "mark", [hh.compiled, lambda function: function], ids=["compiled", "numpy"]
)
@pytest.mark.parametrize(("model", "sensor"), CASES)
def test_the_bits_are_the_same(model, sensor, mark, calls):
    sensor_name = sensor
    sensor = sensors(mark)[sensor]
    table = readings()[["time", *(sensor.observe or ["x1", "x2", "x3"])]]
    run = compare(models(mark)[model], sensor, table, calls, checkpoint_every=23)
    assert run["resampled"].any()
    assert calls["cycles"] <= 2
    assert bool(calls["kernel"]) == (mark is hh.compiled and sensor_name != "lognormal")
    assert run["dead"].any() == (model == "deaths") or sensor_name != "state"


def test_in_single_precision(calls):
    compare(models(hh.compiled)["step"], hh.Sensor(error="poisson"), readings(), calls, "float32")
    assert calls["kernel"]


def test_in_chunks_and_with_limits(calls):
    table = readings().astype({"x1": object})
    table.loc[[3, 11], "x1"] = "<5"
    compare(models(hh.compiled)["drift"], hh.Sensor(variance=2.0), table, calls, chunk_size=128)
    assert not calls["cycles"]


@pytest.mark.parametrize(
    "mark", [hh.compiled, lambda function: function], ids=["compiled", "numpy"]
)
def test_a_row_that_needs_a_rescue_is_left_to_the_filter(mark, calls):
    model = hh.Model(
        variables=1, step=mark(lambda x: x), noise_covariance=1.0, prior_covariance=1e6
    )
    table = pd.DataFrame({"time": [*range(1, 21), *range(5000, 5010)], "x1": 0.5})
    run = compare(model, hh.Sensor(variance=1.0), table, calls)
    assert np.flatnonzero(run["rescued"]).tolist() == [0, 20]
    assert calls["cycles"] == 2


def test_the_rows_before_a_failure_stand():
    def step(x, *, t):
        if t == 12:
            raise ValueError("the solver gave up")
        return x

    model = hh.Model(variables=1, step=step, noise_covariance=1.0)
    with hh.Assimilation(model, hh.Sensor(variance=1.0), filter=hh.Direct()) as live:
        with pytest.raises(hh.RunError, match="row 13 of 20"):
            live.update(pd.DataFrame({"time": np.arange(1.0, 21), "x1": 0.0}))
        assert live.time == 12
