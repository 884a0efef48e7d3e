"""Small models with fields, and a plain statement of one reading's update."""

import numpy as np
import pandas as pd
import xarray as xr

import dask_hhpf as hh


def members(count=12, seed=0, name="h", **coords):
    shape = [count, *map(len, coords.values())]
    values = np.random.default_rng(seed).normal(size=shape) + np.arange(count).reshape(
        -1, *[1] * len(coords)
    )
    return xr.Dataset({name: (("member", *coords), values, {"units": "m"})}, coords)


def still(prior, **keywords):
    return hh.Model(prior=prior, step=lambda fields: fields, **keywords)


def one_reading(value=3.0, name="h", **place):
    return pd.DataFrame({"time": [1.0], **place, name: value})


def taper(r):
    inner = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    with np.errstate(divide="ignore", invalid="ignore"):
        outer = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r)
    return np.where(r <= 1, inner, np.where(r < 2, outer, 0.0))


def by_hand(field, predicted, tapers, value=3.0, variance=0.5):
    """The mean and spread of `field`, (members, *grid), with the variance divided by the taper."""
    seen = predicted - predicted.mean()
    cross = np.tensordot(seen, field - field.mean(axis=0), 1) / (len(seen) - 1)
    gain = tapers * cross / (tapers * seen.var(ddof=1) + variance)
    return field.mean(axis=0) + gain * (value - predicted.mean()), np.sqrt(
        field.var(axis=0, ddof=1) - gain * cross
    )


def drifting(shape=(12, 16), **keywords):
    """A tracer that moves east round a channel, with an island."""
    grid = np.zeros(shape)
    grid[4:6, 5:8] = np.nan

    def drift(fields):
        h = np.nan_to_num(fields["h"])
        return {"h": np.roll(h, 1, axis=2) - 1.2 * h}

    coords = {"y": np.arange(shape[0]) * 1.0, "x": np.arange(shape[1]) * 1.0}
    settings = {
        "noise_covariance": 0.5,
        "noise_length": 2.0,
        "prior_length": 2.0,
        "macro_step": 0.1,
    }
    variables = xr.Dataset({"h": (("y", "x"), grid, {"units": "m"})}, coords)
    return hh.Model(variables=variables, drift=drift, period={"x": shape[1]}, **settings | keywords)


def assert_same_bits_when_shared(method, sensor, twin):
    """Of the `drifting` model, on one thread and in small chunks on four."""
    settings = {"half_width": 1.0} if method in (hh.LETKF, hh.Local) else {}
    arguments = drifting(), sensor, twin
    keywords = {"filter": method(particles=32, **settings), "progress": False}
    one = hh.assimilate(*arguments, scheduler="sync", **keywords)
    many = hh.assimilate(*arguments, scheduler="threads", workers=4, chunk_size=8, **keywords)
    for name in ("h_mean", "h_std", "innovation"):
        np.testing.assert_array_equal(one[name], many[name])
