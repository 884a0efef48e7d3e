"""A made-up run whose every value follows from its row number, for tests of the store."""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from dask_hhpf.store import ParticleArrays


def made_up_run(rows, *, slow=3, members=2, calendar=False, shift=0.0):
    """A dataset with all of a run's variables. Its first rows do not depend on `rows`."""
    row = np.arange(rows)
    names = [f"x{k + 1}" for k in range(slow)]
    state = np.sin(row[:, None] + np.arange(slow) / 7) + shift
    seen = np.where(row[:, None] % 5 == 0, np.nan, state[:, ::2])
    sample = (state[:, None] + np.arange(members)[:, None]).astype("float32")
    start, step = np.datetime64("2031-05-06", "ns"), np.timedelta64(3_600_000_000_001, "ns")
    observed = ("observation", "observation_variance", "innovation", "innovation_std")
    return xr.Dataset(
        {
            "mean": (("time", "slow"), state, {"units": "K"}),
            "std": (("time", "slow"), abs(state)),
            "ess": ("time", row + 1.5 + shift),
            "log_likelihood": ("time", np.where(row % 7 == 3, -np.inf, -row / 3)),
            "resampled": ("time", row % 2 == 0),
            "dead": ("time", row % 3),
            "out_of_range": ("time", row % 4),
            **{name: (("time", "observed"), seen + k) for k, name in enumerate(observed)},
            "sample": (("time", "member", "slow"), sample),
            "sample_weight": (("time", "member"), sample[:, :, 0]),
        },
        {
            "time": start + row * step if calendar else row / 16,
            "slow": names,
            "observed": names[::2],
        },
        {"seed": 7},
    )


def columns(run, first=0, stop=None):
    return {name: run[name].values[first:stop] for name in ["time", *run.data_vars]}


def made_up_particles(rows, particles=7, fast_size=4, dtype="float64"):
    random = np.random.default_rng(rows)
    slow = random.normal(size=(particles, 3)).astype(dtype)
    fast = random.normal(size=(particles, 2, fast_size)).astype(dtype)
    return ParticleArrays(slow, fast, random.normal(size=particles), np.empty((particles, 0)))


def fill_checkpoint(store, rows, state=None, chunk_size=3):
    """Begin a checkpoint and write all its chunks, without committing it."""
    state = state or made_up_particles(rows)
    slow, fast = state.slow_state, state.fast_state
    checkpoint = store.begin_checkpoint(
        rows,
        rows / 16,
        particles=len(slow),
        chunk_size=chunk_size,
        replicas=fast.shape[1],
        fast_size=fast.shape[2],
        dtype=slow.dtype,
    )
    for start in range(0, len(slow), chunk_size):
        chunk = ParticleArrays(*(part[start : start + chunk_size] for part in state))
        checkpoint.write(start, chunk)
    return checkpoint


def open_plainly(location, **options):
    """What a user without this package sees. A warning is an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return xr.open_zarr(str(location), **options).compute(scheduler="sync")


def assert_same_rows(found, expected):
    xr.testing.assert_equal(found, expected)
    for name in ["time", *expected.data_vars]:
        assert found[name].dtype == expected[name].dtype, name


def assert_same_particles(found, expected):
    for left, right in zip(found, expected, strict=True):
        np.testing.assert_array_equal(left, right, strict=True)


def snapshot(folder):
    """Every file under a folder, with its content."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}
