"""Lost particles, wild observations, tiny ensembles and sensors that a filter cannot use."""

import numpy as np
import pytest
import xarray as xr

import dask_hhpf as hh
from tests.support.kalman import table

METHODS = [hh.Direct, hh.Optimal, hh.Control, hh.EqualWeights, hh.EnKF, hh.Local, hh.LETKF]
SENSOR = hh.Sensor(variance=1.0)
TIMES = 0.2 * np.arange(1, 13)


def model_with(drift):
    return hh.Model(
        variables=2, drift=drift, noise_covariance=1.0, positions="line", macro_step=0.1
    )


@pytest.mark.usefixtures("_ranks_on_threads")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_lost_particles_are_counted_and_poison_nothing(method, poison, caplog):
    model = model_with(lambda x: np.where(x > 1.0, poison, -x))
    data = table(TIMES[:2], -np.ones((2, 2)))
    # With one particle to a chunk, whole shards die.
    whole, apart = (
        hh.assimilate(model, SENSOR, data, filter=method(particles=23), chunk_size=size)
        for size in (23, 1)
    )
    assert 0 < whole["dead"][0] < 23
    assert np.isfinite(whole[["mean", "std", "ess", "innovation"]].to_dataarray()).all()
    assert "particle" in caplog.text
    xr.testing.assert_equal(whole, apart)


@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_a_likelihood_that_is_not_finite_gives_weight_zero(poison):
    sensor = hh.Sensor(variance=1.0, error=lambda r, v: np.where(r < 0, poison, 0.0))
    data = table([0.0], [[0.0]], ["x1"])
    run = hh.assimilate(model_with(np.negative), sensor, data, filter=hh.Direct(particles=10_000))
    assert abs(run["dead"].item() - 5000) < 4 * 50
    assert run["mean"][0, 0] == pytest.approx(-np.sqrt(2 / np.pi), abs=4 * 0.6 / np.sqrt(5000))


@pytest.mark.parametrize("method", METHODS)
def test_losing_every_particle_stops_the_run_and_keeps_its_rows(method, tmp_path):
    model = model_with(lambda x: np.where(x > 90, np.nan, 100.0))
    data = table(TIMES, 100 * TIMES.repeat(2).reshape(-1, 2))
    with pytest.raises(hh.RunError, match=r"at time 1\.0 \(row 5 of 12\).*macro_step"):
        hh.assimilate(model, SENSOR, data, filter=method(particles=9), out=tmp_path / "run")
    kept = xr.open_zarr(tmp_path / "run")
    assert (kept.sizes["time"], kept.attrs["status"]) == (4, "failed")


@pytest.mark.parametrize("method", [hh.Direct, hh.Optimal, hh.Local])
def test_an_observation_a_thousand_deviations_out(method, caplog):
    values = np.random.default_rng(0).normal(size=(12, 2))
    values[-1, 0] = 1000.0
    run = hh.assimilate(model_with(np.negative), SENSOR, table(TIMES, values), filter=method())
    assert np.isfinite(run["log_weight"]).all()
    assert np.isfinite(run["mean"]).all()
    assert "standard deviations" in caplog.text


@pytest.mark.parametrize("poison", [-np.inf, np.nan])
def test_local_reports_a_reading_that_no_particle_explains_and_uses_the_others(poison, caplog):
    sensor = hh.Sensor(variance=1.0, error=lambda r, v: np.where(r > 50, poison, -r * r / 2))
    values = np.random.default_rng(0).normal(size=(12, 2))
    runs = []
    for reading, chunk_size in ((np.nan, 100), (77.0, 30)):
        values[5, 0] = reading
        data, model = table(TIMES, values), model_with(np.negative)
        runs.append(hh.assimilate(model, sensor, data, filter=hh.Local(), chunk_size=chunk_size))
    xr.testing.assert_equal(runs[0]["mean"], runs[1]["mean"])
    assert np.flatnonzero(runs[1]["least_ess"] == 0).tolist() == [5]
    assert [hh.score(run).attrs["health"] for run in runs] == ["healthy", "warning"]


@pytest.mark.parametrize("method", [hh.Local, hh.LETKF])
def test_a_reading_out_of_every_variables_reach_is_reported(method):
    sensor, data = hh.Sensor(variance=1.0, positions=[0, 40]), table(TIMES, np.zeros((12, 2)))
    for width, findings in ((3, 1), (40, 0)):
        run = hh.assimilate(model_with(np.negative), sensor, data, filter=method(half_width=width))
        assert sum("'x2'" in text for text in hh.score(run).attrs["findings"]) == findings


def test_equal_weights_leaves_the_kept_share_equal():
    method = hh.EqualWeights(particles=50, keep=0.7, nudging=1.0)
    run = hh.assimilate(
        model_with(np.negative), SENSOR, table(TIMES, np.ones((12, 2))), filter=method
    )
    np.testing.assert_allclose(run["ess"], 35)


@pytest.mark.parametrize(
    ("method", "sensor", "message"),
    [
        (hh.Optimal, {"function": np.tanh}, "cannot use a nonlinear sensor"),
        (hh.Control, {"function": np.tanh}, "cannot use a nonlinear sensor"),
        (hh.Control, {"increments": True}, "cannot use increments"),
        (hh.EqualWeights, {"error": "student-t"}, "non-Gaussian"),
        (hh.Local, {"variance": [[1, 0.5], [0.5, 1]]}, "correlated"),
        (hh.LETKF, {"function": lambda x: x[:, :1] * x[:, 1:]}, "sensor.positions"),
    ],
)
def test_a_filter_says_when_it_cannot_use_a_sensor(method, sensor, message):
    with pytest.raises(hh.InputError, match=message):
        hh.check(model_with(np.negative), hh.Sensor(**{"variance": 1.0, **sensor}), filter=method())


def test_a_zero_step_and_a_missing_variance_are_refused():
    model = model_with(np.negative)
    with pytest.raises(hh.InputError, match="macro_step"):
        hh.Full(macro_step=0)
    with pytest.raises(hh.InputError, match="goes backward"):
        hh.assimilate(model, SENSOR, table([1.0, 2.0, 0.5], np.ones((3, 2))))
    with pytest.raises(hh.InputError, match="no error variance"):
        hh.assimilate(model, hh.Sensor(), table([1.0], np.ones((1, 2))))
