"""A step feels all of an input, and a run says where it would make one up."""

import sys

import numpy as np
import pandas as pd
import pytest

import dask_hhpf as hh

SENSOR = hh.Sensor(variance=1.0)
HOURS = np.arange(24 * 4 + 1) / 24
SHOWERS = np.random.default_rng(0).exponential(size=len(HOURS)) * (HOURS % 1 > 0.6)


def blank_rows(times):
    return pd.DataFrame({"time": np.asarray(times, float), "water": np.nan})


def free_run(times=(1, 2, 3, 4), dynamics=None, **settings):
    model = hh.Model(variables=["water"], prior_covariance=0.0, **settings)
    method = hh.Direct(particles=2, jitter=0)
    return hh.assimilate(
        model, SENSOR, blank_rows(times), filter=method, dynamics=dynamics, scheduler="sync"
    )


def cautions(**settings):
    return free_run(**{"step": lambda x, *, rain: x + rain} | settings).attrs["cautions"]


@hh.compiled
def compiled_filling(x, out, *, rain):
    out[0] = rain


FORMS = {
    "drift": {"drift": lambda x, *, rain: rain + 0 * x},
    "compiled": {"drift": compiled_filling},
    "step": {"step": lambda x, *, dt, rain: x + dt * rain},
}


@pytest.mark.parametrize("integrator", ["rk4", "euler", "strang"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("step", [1.0, 0.3])
def test_a_bucket_holds_all_the_rain_whatever_the_step(form, step, integrator):
    run = free_run(
        inputs={"time": HOURS, "rain": SHOWERS},
        interpolation="hold",
        dynamics=hh.Full(macro_step=step, integrator=integrator),
        **FORMS[form],
    )
    fallen = np.cumsum(SHOWERS[:-1])[23::24] / 24
    np.testing.assert_allclose(run["mean"][:, 0], fallen, rtol=1e-12)
    assert run.attrs["cautions"] == "[]"


def test_an_interpolated_input_adds_up_by_the_trapezium_rule():
    run = free_run(inputs={"time": HOURS, "rain": SHOWERS}, macro_step=1.0, **FORMS["drift"])
    assert run["mean"][-1].item() == pytest.approx(np.trapezoid(SHOWERS, HOURS), rel=1e-12)


def test_a_program_finds_the_mean_of_every_input_in_its_file():
    code = """import sys, netCDF4
with netCDF4.Dataset(sys.argv[1]) as given, netCDF4.Dataset(sys.argv[2], "w") as out:
    out.createDimension("slow", 1)
    out.createVariable("state", "f8", ("slow",))[:] = given["state"][:] + given.rain - given.loss"""
    run = free_run(
        times=[1],
        program=[sys.executable, "-c", code, "{input}", "{output}"],
        inputs={"time": HOURS, "rain": SHOWERS, "loss": np.full(len(HOURS), 0.25)},
        interpolation="hold",
    )
    assert run["mean"].item() == pytest.approx(SHOWERS[:24].mean() - 0.25, rel=1e-12)


def test_a_threshold_that_the_mean_would_miss_is_named_by_the_run_and_by_check():
    settings = {
        "drift": lambda x, *, rain: np.maximum(rain - 1.0, 0.0) + 0 * x,
        "inputs": {"time": HOURS, "rain": SHOWERS},
        "interpolation": "hold",
    }
    assert "macro_step = 0.0417" in free_run(macro_step=1.0, **settings).attrs["cautions"]
    checked = hh.check(hh.Model(variables=1, macro_step=1.0, **settings))
    assert not checked.passed
    assert "macro_step = 0.0417" in checked.findings[-1].message

    cured = free_run(macro_step=1 / 24, **settings)
    assert cured.attrs["cautions"] == "[]"
    runoff = np.maximum(SHOWERS[:-1] - 1, 0).sum() / 24
    assert cured["mean"][-1].item() == pytest.approx(runoff, rel=1e-9)


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
@pytest.mark.parametrize("form", ["blank", "absent"])
def test_a_gap_is_named(form, interpolation):
    rain = pd.DataFrame({"time": range(11), "rain": [0, 0, 40, *[np.nan] * 3, 0, 0, 0, 0, 0]})
    inputs = rain if form == "blank" else rain.dropna()
    settings = {"inputs": inputs, "interpolation": interpolation}
    assert "no 'rain' between times 2 and 6" in cautions(**settings)
    assert cautions(times=[1, 2], **settings) == "[]"


def test_a_gap_is_named_by_its_dates():
    days = pd.date_range("2024-03-01", periods=8)
    model = hh.Model(
        variables=["water"],
        step=lambda x, *, rain: x + rain,
        inputs=pd.DataFrame({"time": days, "rain": [1, 2, np.nan, np.nan, 0, 0, 0, 0]}),
        start="2024-03-01",
        time_unit="days",
    )
    run = hh.assimilate(model, SENSOR, pd.DataFrame({"time": days[1:], "water": 1.0}))
    assert "2024-03-02" in run.attrs["cautions"]
    assert "2024-03-05" in run.attrs["cautions"]


@pytest.mark.parametrize(
    "inputs",
    [
        {"time": [0, 1, 3.5, 20], "rain": [1, 2, 0, 1]},  # The times at which a valve was turned.
        {"time": [0], "rain": [1]},
        {"time": range(4), "rain": [1, 2, 0, 1]},  # The last day's value holds for that day.
        {"time": range(9), "rain": [1, np.nan] * 4 + [1], "heat": range(9)},
    ],
)
def test_a_held_input_that_covers_the_run_is_not_doubted(inputs):
    assert cautions(inputs=inputs, interpolation="hold") == "[]"


def test_an_overrun_is_named_wherever_the_model_runs(caplog):
    model = hh.Model(
        variables=["water"],
        step=lambda x, *, rain: x + rain,
        inputs={"time": range(5), "rain": [0, 0, 0, 0, 40]},
        interpolation="hold",
        noise_covariance=1.0,
    )
    readings = pd.DataFrame({"time": np.arange(1.0, 9), "water": 0.0})
    run = hh.assimilate(model, SENSOR, readings[:4])

    def live():
        with hh.Assimilation(model, SENSOR) as assimilation:
            assimilation.update(readings[:4])
            assimilation.update(readings[4:])

    for overrun in (
        lambda: hh.assimilate(model, SENSOR, readings),
        lambda: hh.forecast(run, 4, model=model),
        lambda: hh.target(run, SENSOR, after=4, model=model),
        lambda: hh.simulate(model, SENSOR, duration=8),
        live,
    ):
        caplog.clear()
        overrun()
        assert "its last value, 40, is repeated until 8" in caplog.text


@pytest.mark.parametrize("wrap", [lambda function: function, hh.compiled], ids=["NumPy", "traced"])
@pytest.mark.parametrize("step", [0.25, 1.0, 2.0])
def test_a_value_holds_before_its_time_for_the_model_and_the_sensor(wrap, step):
    rain = pd.DataFrame({"time": np.arange(1.0, 41), "rain": np.arange(1.0, 41) ** 2 % 7})
    model = hh.Model(
        variables=1,
        drift=wrap(lambda x, *, rain: 0 * x + rain),
        prior_covariance=0.0,
        inputs=rain,
        interpolation="before",
        macro_step=step,
    )
    sensor = hh.Sensor(function=wrap(lambda x, *, rain: x + 1000 * rain), names=["y"], variance=1.0)
    even = rain[1::2]
    readings = pd.DataFrame({"time": even["time"], "y": 0.0})
    run = hh.assimilate(model, sensor, readings, filter=hh.Direct(jitter=0), scheduler="sync")
    fallen = rain["rain"].cumsum()[1::2]
    np.testing.assert_allclose(run["mean"][:, 0], fallen)
    np.testing.assert_allclose(-run["innovation"][:, 0], fallen + 1000 * even["rain"])
    np.testing.assert_array_equal(run["input"][:, 0], even["rain"])
    with pytest.raises(hh.InputError, match="Extend the inputs"):
        hh.forecast(run, 2, model=model)


def test_no_input_is_said_to_be_left_aside_while_another_is_read(caplog):
    table = {"time": [0, 1], "rain": [1.0, 2.0], "loss": [0.1, 0.2]}
    with caplog.at_level("INFO", "dask_hhpf"):
        model = hh.Model(variables=1, step=lambda x, *, rain, loss: x + rain - loss, inputs=table)
    assert list(model.system.forcing.inputs) == ["rain", "loss"]
    assert "left aside" not in caplog.text
