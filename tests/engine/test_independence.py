"""One seed gives the same bits on every scheduler, worker count and chunk size."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.engine.collectives import Collectives
from dask_hhpf.engine.dask.local_cluster import local_cluster
from dask_hhpf.filters import rescue

MIXING = np.random.default_rng(0).normal(size=(36, 36)) / 12


def cases(paper_model):
    numpy_model = hh.Model(
        variables=36,
        drift=lambda x, z: np.tanh(x @ MIXING) - x + z @ MIXING,
        diffusion=lambda x, z: 1 + np.cos(z) / 2,
        fast_variables=36,
        fast_drift=lambda x, z: x @ MIXING - z,
        fast_noise_covariance=1.0,
        epsilon=0.01,
        macro_step=0.125,
    )
    quick = hh.Homogenized(skip=2, window=3, replicas=2)
    closure = hh.Closure(trajectories=8, training_steps=4)  # Too short: particles leave its range.
    return {
        "optimal": (paper_model, None, hh.Optimal(particles=23, noise_inflation=4)),
        "direct-float32": (
            paper_model,
            hh.Homogenized(precision="float32"),
            hh.Direct(particles=23),
        ),
        "control": (paper_model, quick, hh.Control(particles=23, resampling="residual")),
        "equal-weights": (
            paper_model,
            hh.Full(),
            hh.EqualWeights(particles=23, nudging_start=0.97),
        ),
        "enkf": (paper_model, hh.Full(), hh.EnKF(particles=23)),
        "local-closure": (paper_model, closure, hh.Local(particles=23)),
        "letkf": (paper_model, quick, hh.LETKF(particles=23)),
        "local-smoothed": (paper_model, quick, hh.Local(particles=23, kalman_share=0.5, jitter=1)),
        "enkf-smoothed": (paper_model, quick, hh.EnKF(particles=23, rotate=True)),
        "enkf-large-smoothed": (paper_model, quick, hh.EnKF(particles=41)),
        "optimal-smoothed": (paper_model, quick, hh.Optimal(particles=23, noise_inflation=4)),
        "ienks-smoothed": (paper_model, hh.Full(), hh.IEnKS(particles=23, iterations=3, window=2)),
        "ienks-localized": (
            hh.models.lorenz96(K=36),
            hh.Full(macro_step=0.0625),
            hh.IEnKS(particles=23, iterations=3, window=2, half_width=3, inflation=1.1),
        ),
        "es-mda": (paper_model, quick, hh.ESMDA(particles=23, passes=2)),
        "es-mda-by-correlation": (numpy_model, quick, hh.ESMDA(particles=23, passes=2)),
        "numpy": (numpy_model, quick, hh.Optimal(particles=23)),
        "one-particle": (paper_model, None, hh.Optimal(particles=1)),
        "two-particles": (paper_model, None, hh.Optimal(particles=2)),
        "weights-stay-apart": (hh.models.lorenz96(K=36), None, hh.Direct(particles=20_011)),
        "rescued": (
            hh.models.lorenz96(K=36, prior_covariance=50.0),
            hh.Full(macro_step=0.01),
            hh.Optimal(particles=99, jitter=0),
        ),
    }


@pytest.fixture(scope="module")
def run_case(paper_model, paper_twin):
    data, table = paper_twin["observation"][1:8:2].copy(), cases(paper_model)
    data[1, ::3] = data[2] = np.nan

    def run(name, chunks, **where):
        model, dynamics, method = table[name]
        return hh.assimilate(
            model,
            hh.Sensor(variance=1.0),
            data.to_dataset(),
            dynamics=dynamics,
            filter=method,
            seed=5,
            **{"lag": 2, "track": {"model.forcing": (5, 15)}} if name.endswith("smoothed") else {},
            chunk_size=-(-method.particles // chunks),
            **where,
        )

    return run, {name: run(name, 1, scheduler="sync") for name in table}


@pytest.mark.parametrize(
    ("scheduler", "chunks", "ranks"),
    [("sync", 3, False), ("threads", 5, False), ("threads", 2, True), ("threads", 19, True)],
)
def test_in_one_process(run_case, request, scheduler, chunks, ranks):
    if ranks:
        request.getfixturevalue("_ranks_on_threads")
    run, expected = run_case
    for name, reference in expected.items():
        xr.testing.assert_equal(run(name, chunks, scheduler=scheduler, workers=chunks), reference)
    assert expected["rescued"]["rescued"].any()
    assert expected["optimal"]["resampled"].any()
    assert expected["local-closure"]["out_of_range"].any()


@pytest.mark.system
def test_on_one_two_and_three_worker_processes(run_case):
    run, expected = run_case
    with local_cluster(3) as client:
        for workers, chunks in ((3, 4), (2, 3), (1, 1)):
            client.cluster.scale(workers)
            client.sync(client.cluster._correct_state)
            assert len(client.cluster.workers) == workers
            for name, reference in expected.items():
                xr.testing.assert_equal(run(name, chunks, scheduler=client), reference)


def test_no_two_particles_share_noise_and_seeds_differ():
    model, sensor = hh.models.linear(drift=[[0.0]], prior_covariance=0), hh.Sensor(variance=1.0)
    data = xr.Dataset({"x1": ("time", [np.nan])}, {"time": [1.0]})
    ends = [hh.assimilate(model, sensor, data, seed=s, chunk_size=10)["slow_state"] for s in (0, 1)]
    assert np.unique(ends).size == 200


@pytest.mark.usefixtures("_ranks_on_threads")
@pytest.mark.parametrize("variables", [12, 40])
@pytest.mark.parametrize("method", [hh.Local, hh.LETKF])
def test_regions_on_more_ranks_than_are_packed_one_by_one(method, variables):
    model = hh.models.lorenz96(K=variables, noise_covariance=1.0)
    sensor = hh.Sensor(variance=1.0)
    twin = hh.simulate(model, sensor, duration=0.15)
    run = partial(hh.assimilate, model, sensor, twin, filter=method(particles=39), lag=1)
    many = run(scheduler="threads", workers=20, chunk_size=2)
    xr.testing.assert_identical(many, run(scheduler="sync"))


@pytest.mark.usefixtures("_ranks_on_threads")
@pytest.mark.parametrize("is_curved", [False, True], ids=["closed form", "tempered"])
def test_a_rescue_sends_no_particles_and_has_the_same_bits(monkeypatch, is_curved):
    monkeypatch.setattr(rescue, "_LARGE_BYTES", 0)
    model = hh.models.lorenz96_two_scale(K=4, J=4, prior_covariance=9.0)
    sensor = hh.Sensor(observe=["x1", "x2"], variance=1e-4)
    if is_curved:
        sensor = hh.Sensor(
            function=lambda x: x[:, :2] + 0.01 * x[:, :2] ** 3, names=["x1", "x2"], variance=1e-4
        )
    readings = pd.DataFrame({"time": [model.macro_step], "x1": 1.0, "x2": -1.0})
    method = hh.Direct(particles=9000, resample_below=0)
    dynamics = hh.Homogenized(skip=1, window=1)
    run = partial(hh.assimilate, model, sensor, readings, filter=method, dynamics=dynamics)
    alone = run(scheduler="sync")
    assert alone["rescued"].item()
    sizes = []
    send = Collectives._send

    def noted(peers, rank, value):
        if peers._operation != "reduce":
            sizes.append(len(pickle.dumps(value)))
        send(peers, rank, value)

    monkeypatch.setattr(Collectives, "_send", noted)
    xr.testing.assert_identical(run(scheduler="threads", workers=3, chunk_size=700), alone)
    assert max(sizes) < 10_000  # A rank's particles take 500 kB.
