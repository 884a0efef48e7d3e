"""Inputs with a dimension `member`, and the keyword `member`."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import dask_hhpf as hh

SENSOR = hh.Sensor(variance=1.0)
TIMES = np.arange(9.0)
VALUES = np.random.default_rng(1).normal(size=(4, len(TIMES))) / 2 + np.arange(4)[:, None] / 4
RAIN = xr.DataArray(VALUES, {"time": TIMES}, ("member", "time"), name="rain")
FALLEN = np.cumsum(VALUES, axis=1)  # By the times from 1 on.


def bucket(inputs=RAIN, **settings):
    usual = {"variables": ["water"], "prior_covariance": 0.0, "macro_step": 1.0}
    if settings.keys().isdisjoint({"drift", "program"}):
        usual["step"] = lambda x, *, rain: x + rain
    if inputs is not None:
        usual |= {"inputs": inputs, "interpolation": "hold"}
    return hh.Model(**usual | settings)


def run_of(model, readings=(np.nan,) * 3, particles=8, sensor=SENSOR, **keywords):
    table = pd.DataFrame({"time": 1.0 + np.arange(len(readings)), "water": readings})
    usual = {"filter": hh.Direct(particles=particles, jitter=0), "scheduler": "sync"}
    return hh.assimilate(model, sensor, table, **usual | keywords)


def one_particle(x, out, *, rain):
    out[0] = rain


FORMS = {
    "states": {"step": lambda x, *, rain: x + rain},
    "columns": {"step": lambda x, *, rain: np.column_stack([x[:, 0] + rain])},
    "numbers": {"step": lambda x, *, rain: x + (rain if rain > -99 else 0)},
    "drift": {"drift": lambda x, *, rain: 0 * x + rain},
    "traced": {"drift": hh.compiled(lambda x, *, rain: 0 * x + rain)},
    "one particle": {"drift": hh.compiled(one_particle)},
}


@pytest.mark.parametrize("form", FORMS)
def test_each_particle_gets_one_members_history(form, caplog):
    run = run_of(bucket(**FORMS[form]), chunk_size=3)
    np.testing.assert_allclose(run["slow_state"][:, 0], np.tile(FALLEN[:, 2], 2))
    assert ("one particle at a time" in caplog.text) == (form in ("numbers", "one particle"))


@pytest.mark.parametrize("form", ["table", "sorted table", "number"])
def test_members_may_come_in_other_forms(form):
    table = RAIN.to_dataframe().reset_index()
    forms = {"table": table, "sorted table": table.sort_values("time", kind="stable")}
    run = run_of(bucket(forms.get(form, RAIN.rename(member="number").T)), particles=4)
    np.testing.assert_allclose(run["slow_state"][:, 0], FALLEN[:, 2])


def test_a_program_gets_its_members_value():
    code = """import shutil, sys, netCDF4
shutil.copy("input.nc", "output.nc")
with netCDF4.Dataset("output.nc", "a") as file:
    file["state"][:] += file.rain + float(sys.argv[1])"""
    run = run_of(bucket(RAIN[:2], program=[sys.executable, "-c", code, "{rain}"]), [np.nan], 2)
    np.testing.assert_allclose(run["slow_state"][:, 0], 2 * VALUES[:2, 0])


def test_replicas_tracked_numbers_and_the_sensor_share_the_particles_member():
    model = bucket(
        drift=lambda x, z, *, rain, share: z + 0 * share,
        fast_variables=1,
        fast_drift=lambda x, z, *, rain: rain - z,
        epsilon=0.01,
        parameters={"share": 1.0},
    )
    sensor = hh.Sensor(variance=1e12, function=lambda x, *, rain: x + 5 * rain)
    dynamics = hh.Homogenized(skip=400, window=2, replicas=3, fluctuations=False)
    run = run_of(model, [0.0], 4, sensor, dynamics=dynamics, track={"model.share": (0, 2)})
    np.testing.assert_allclose(run["slow_state"][:, 0], VALUES[:, 0], atol=1e-8)
    assert -run["innovation"].item() == pytest.approx(np.mean(VALUES[:, 0] + 5 * VALUES[:, 1]))


@pytest.mark.parametrize("method", [hh.Direct, hh.Optimal])
def test_the_filter_is_a_mixture_of_one_kalman_filter_for_each_member(method):
    readings = FALLEN[1, :6] + [0.3, -0.5, 0.2, 0.9, 0.4, 0.8]
    mean = np.zeros(4)
    variance = 0.0
    log_weight = np.zeros(4)
    for rain, reading in zip(VALUES.T, readings, strict=False):
        mean = mean + rain
        variance += 0.3
        log_weight += stats.norm.logpdf(reading, mean, np.sqrt(variance + 1))
        mean += variance / (variance + 1) * (reading - mean)
        variance /= variance + 1
    weight = special.softmax(log_weight)
    ahead = mean + VALUES[:, 6:8].sum(axis=1)
    spread = np.sqrt(variance + 0.6 + weight @ (ahead - weight @ ahead) ** 2)

    model = bucket(noise_covariance=0.3)
    run = run_of(model, readings, filter=method(particles=40_000, jitter=0))
    assert run["resampled"].any()
    error = 10 / np.sqrt(run["ess"].min().item())
    evidence = special.logsumexp(log_weight) - np.log(4)
    assert run["log_likelihood"].sum().item() == pytest.approx(evidence, abs=error)
    assert run["effective_members"][-1].item() == pytest.approx(1 / (weight @ weight), rel=error)
    forecast = hh.forecast(run, 2, model=model, scheduler="sync").isel(time=-1)
    assert forecast["mean"].item() == pytest.approx(weight @ ahead, abs=error * spread)
    assert forecast["std"].item() == pytest.approx(spread, rel=error)


def test_the_loss_of_members_is_named_and_a_new_ensemble_is_dealt_afresh(caplog):
    model = bucket()
    run = run_of(
        model,
        FALLEN[2, :4],
        40,
        hh.Sensor(variance=1e-4),
        filter=hh.Direct(particles=40, jitter=0, rescue=False),
    )
    assert "left with 1 of the 4 members" in caplog.text
    same = hh.forecast(run, 1, model=model, scheduler="sync")
    assert same["mean"].item() == pytest.approx(FALLEN[2, 4])
    newer = RAIN[:, 4:] + 1
    for other in (
        hh.forecast(run, 1, model=model, inputs=newer, scheduler="sync"),
        hh.assimilate(
            hh.Model(step=model.step, inputs=newer, interpolation="hold", prior=run),
            SENSOR,
            pd.DataFrame({"time": [5.0], "water": np.nan}),
            filter=hh.Direct(particles=40, jitter=0),
        ),
    ):
        assert other["std"].item() == pytest.approx(VALUES[:, 4].std())


def test_resampling_loses_no_member_while_they_are_all_the_same():
    known_then_forecast = RAIN.where(RAIN["time"] >= 6, 0.0)
    model = bucket(known_then_forecast, noise_covariance=1.0)
    run = run_of(model, [0.0] * 6, filter=hh.Direct(particles=8, jitter=0, resample_below=1.0))
    assert run["resampled"].all()
    np.testing.assert_allclose(run["effective_members"], 4)


def test_a_forecast_gives_the_members_equal_weight_though_the_particles_have_not():
    model = bucket(
        {"time": [0.0], "rain": [0.0]},
        prior_covariance=1.0,
        step=lambda x, *, rain: np.where(rain == 0, x, rain),
    )
    method = hh.Direct(particles=200, jitter=0, resample_below=0.0)
    run = run_of(model, [1.0], filter=method)
    forecast = hh.forecast(run, 1, model=model, inputs=RAIN, scheduler="sync")
    # No member has more than another by over the lightest particles' weight.
    weights = np.sort(np.exp(run["log_weight"].values))
    assert weights[-1] > 10 * weights[20]
    assert forecast["mean"].item() == pytest.approx(VALUES[:, 1].mean(), abs=weights[20])


def test_uneven_shares_are_named_and_a_twin_is_the_first_members(caplog):
    assert "only the first 3 are used" in run_of(bucket(), particles=3).attrs["cautions"]
    assert "set filter.particles = 8" in run_of(bucket(), particles=6).attrs["cautions"]
    caplog.clear()
    twin = hh.simulate(bucket(), SENSOR, duration=3)
    np.testing.assert_allclose(twin["truth"][:, 0], FALLEN[0, :3])
    assert "members" not in caplog.text


def test_what_cannot_have_members_is_refused():
    with pytest.raises(hh.InputError, match="3 members of 'heat' are not the 4"):
        bucket({"rain": RAIN, "heat": RAIN[:3]}, step=lambda x, *, rain, heat: x)
    with pytest.raises(hh.InputError, match="'rain' of member 2 lacks values at time 0"):
        bucket(RAIN.where(VALUES[2, 0] != RAIN))
    with pytest.raises(hh.InputError, match="members but no time"):
        bucket(RAIN[:, 0].assign_coords(member=range(4)))
    with pytest.raises(hh.InputError, match="differs between particles"):
        run_of(bucket(), sensor=hh.Sensor(likelihood=lambda y, x, *, rain: -((y - x) ** 2)))


OFFSETS = np.arange(6.0) ** 2


def slot_of_one(x, out, *, member):
    out[0] = member**2


@pytest.mark.parametrize(
    "form",
    [
        {"step": lambda x, *, member: x + member[:, None] ** 2},
        {"step": lambda x, *, member: x + OFFSETS[member]},
        {"step": lambda x, *, member: x + [*OFFSETS][member]},
        {"drift": lambda x, *, member: np.column_stack([OFFSETS[member]])},
        {"drift": hh.compiled(slot_of_one)},
    ],
)
def test_a_function_may_take_its_particles_slots(form):
    run = run_of(bucket(None, **form), particles=6, chunk_size=4)
    np.testing.assert_allclose(run["slow_state"][:, 0], 3 * OFFSETS)


def test_a_prior_may_take_the_slots_and_a_parameter_keeps_the_name():
    model = hh.Model(variables=["water"], step=lambda x: x, prior=lambda count, *, member: member)
    np.testing.assert_array_equal(run_of(model)["slow_state"][:, 0], np.arange(8))
    model = bucket(None, step=lambda x, *, member: x + member, parameters={"member": 2})
    np.testing.assert_array_equal(run_of(model)["slow_state"], 6)
