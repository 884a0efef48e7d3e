"""Accuracy on one twin of the paper's system. `benchmarks/accuracy.py` averages over five."""

import numpy as np
import pytest

import dask_hhpf as hh

SENSOR = hh.Sensor(variance=1.0)


@pytest.fixture(scope="module")
def closure(tmp_path_factory):
    return hh.Closure(path=tmp_path_factory.mktemp("closure") / "fit.zarr")


def scored(model, twin, method, dynamics=None, sensor=SENSOR):
    run = hh.assimilate(model, sensor, twin, dynamics=dynamics, filter=method, seed=1)
    return hh.score(run, twin, skip=twin.sizes["time"] // 5)


@pytest.mark.parametrize(
    ("method", "every", "limit"),
    [
        (hh.Local(), 1, 0.50),
        (hh.Local(), 2, 0.72),
        (hh.Local(particles=20), 1, 0.55),
        (hh.LETKF(particles=20), 1, 0.51),
        (hh.LETKF(particles=20), 2, 0.72),
        (hh.Control(noise_inflation=4), 1, 0.80),
    ],
)
def test_with_a_closure(paper_model, paper_twin, closure, method, every, limit):
    twin = paper_twin.isel(observed=slice(None, None, every))
    scores = scored(paper_model, twin, method, closure)
    assert scores["rmse"] <= limit
    if not isinstance(method, hh.Control):
        assert 0.85 <= scores["spread"] / scores["rmse"] <= 1.2
        assert scores.attrs["health"] == "healthy"


def test_the_closure_is_as_accurate_as_the_micro_solver(paper_model, paper_twin, closure):
    errors = [scored(paper_model, paper_twin, hh.Local(), kind)["rmse"] for kind in (closure, None)]
    assert errors[0] / errors[1] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("method", "limit"), [(hh.EnKF(), 0.54), (hh.EqualWeights(particles=20), 0.70)]
)
def test_full_dynamics(paper_model, paper_twin, method, limit):
    assert scored(paper_model, paper_twin.isel(time=slice(160)), method, hh.Full())["rmse"] <= limit


def test_control_beats_optimal_across_gaps(paper_model, paper_twin, closure):
    twin = paper_twin.isel(time=slice(3, None, 4))
    control, optimal = (
        scored(paper_model, twin, method(noise_inflation=4), closure)["rmse"]
        for method in (hh.Control, hh.Optimal)
    )
    assert control < 0.75 * optimal


def test_local_beats_a_tuned_letkf_on_heavy_tails(paper_model, closure):
    sensor = hh.Sensor(variance=4.0, error="student-t", degrees_of_freedom=2.2)
    twin = hh.simulate(paper_model, sensor, duration=6.0, seed=3)
    tuned, candidates = hh.tune(
        paper_model, sensor, twin, dynamics=closure, filter=hh.LETKF(particles=20)
    )
    assert candidates["half_width"][0] == tuned.half_width
    local, letkf = (
        scored(paper_model, twin, method, closure, sensor)["rmse"] for method in (hh.Local(), tuned)
    )
    assert local < 0.9 * letkf


def test_tuning_recovers_the_true_noise():
    truth, sensor = hh.models.linear(drift=[[-0.2]], noise_covariance=4.0), hh.Sensor(variance=0.5)
    twin = hh.simulate(truth, sensor, duration=300.0, interval=0.5, seed=1)
    assumed = hh.models.linear(drift=[[-0.2]], noise_covariance=1.0)
    tuned, _ = hh.tune(assumed, sensor, twin, filter=hh.Optimal(particles=300), scheduler="sync")
    # 480 innovations give the noise to about 10%; the grid's neighbours of 4 are 3 and 6.
    assert tuned.noise_inflation in (3.0, 4.0)


def test_dappers_published_figure_for_lorenz96():
    model = hh.models.lorenz96(prior_mean=np.eye(40)[0], prior_covariance=0.001)
    twin = hh.simulate(model, SENSOR, duration=75.0, seed=1)
    scores = scored(model, twin, hh.EnKF(particles=40, inflation=1.06))
    assert scores["rmse"] == pytest.approx(0.22, abs=0.03)
