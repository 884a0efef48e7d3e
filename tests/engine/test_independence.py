"""One seed gives the same bits on every scheduler, worker count and chunk size."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dask_hhpf as hh
from dask_hhpf.cluster.local_cluster import local_cluster
from dask_hhpf.engine import exchange
from dask_hhpf.ensemble.importance import Decision
from dask_hhpf.ensemble.problem import Moved, Problem, Shard
from dask_hhpf.ensemble.resampling import copies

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
        "numpy": (numpy_model, quick, hh.Optimal(particles=23)),
        "one-particle": (paper_model, None, hh.Optimal(particles=1)),
        "two-particles": (paper_model, None, hh.Optimal(particles=2)),
        "reduced-on-workers": (hh.models.lorenz96(K=36), None, hh.Direct(particles=20_011)),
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
            chunk_size=-(-method.particles // chunks),
            **where,
        )

    return run, {name: run(name, 1, scheduler="sync") for name in table}


@pytest.mark.parametrize(("scheduler", "chunks"), [("sync", 3), ("threads", 2), ("threads", 12)])
def test_in_one_process(run_case, scheduler, chunks):
    run, expected = run_case
    for name, reference in expected.items():
        xr.testing.assert_equal(run(name, chunks, scheduler=scheduler), reference)
    assert expected["optimal"]["resampled"].any()
    assert expected["local-closure"]["out_of_range"].any()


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


def resample(counts, chunk):
    """Every particle's state is its slot. Returns the new states, and the parcels sent."""
    problem = Problem(None, None, hh.Direct(particles=len(counts)), 0)
    decision, slots = Decision(0.0, copies(counts)), np.arange(len(counts), dtype=float)
    shards = [
        Moved(Shard(i, s[:, None], -s[:, None, None], s), *[None] * 5)
        for i in range(0, len(counts), chunk)
        for s in [slots[i : i + chunk]]
    ]
    routes, parcels = exchange.routes(decision.copies, chunk), [[] for _ in shards]
    for source, to in routes.pairs:
        parcels[to].append(
            exchange.pack(problem, shards[source], decision, to * chunk, (to + 1) * chunk)
        )
    settled = [
        exchange.settle(problem, s, decision, p) for s, p in zip(shards, parcels, strict=True)
    ]
    assert all((shard.slow == -shard.fast[:, 0]).all() for shard in settled)
    assert routes.travellers == sum(len(parcel.slots) for own in parcels for parcel in own)
    return np.concatenate([shard.slow[:, 0] for shard in settled]), routes


@given(st.integers(1, 60), st.integers(1, 20), st.integers(0, 999))
def test_the_exchange_equals_plain_indexing(count, chunk, seed):
    generator = np.random.default_rng(seed)
    counts = generator.multinomial(count, generator.dirichlet(np.full(count, 0.2)))
    ancestors = np.arange(count)
    ancestors[counts == 0] = np.repeat(np.arange(count), np.maximum(counts - 1, 0))
    states, routes = resample(counts, chunk)
    assert (states == ancestors).all()
    assert len(routes.pairs) < 2 * -(-count // chunk)


def test_a_particle_with_all_the_weight_is_sent_once_per_destination():
    states, routes = resample(100 * (np.arange(100) == 42), 10)
    assert (states == 42).all()
    assert routes.travellers == len(routes.pairs) == 9
