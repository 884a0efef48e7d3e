"""Four independent AR(1) series, each with an unknown level, memory and noise."""

import numpy as np
import pandas as pd
from scipy import optimize

import dask_hhpf as hh

SENSOR = hh.Sensor(variance=1.0)
RANGES = {"level": (-5.0, 5.0), "memory": (-0.99, 0.99), "noise": (0.05, 5.0)}
BETWEEN = {f"model.{kind}{series}": RANGES[kind] for kind in RANGES for series in range(4)}
TRUTH = np.array([[1.0, -2.0, 0.5, 3.0], [0.8, 0.5, -0.4, 0.7], [1.0, 1.5, 1.2, 0.9]])
POOR_START = {"level": -1.0, "memory": 0.0, "noise": 3.0}


def step(
    x, *, random, level0, level1, level2, level3, memory0, memory1, memory2, memory3,
    noise0, noise1, noise2, noise3,
):  # fmt: skip
    numbers = (
        (level0, memory0, noise0),
        (level1, memory1, noise1),
        (level2, memory2, noise2),
        (level3, memory3, noise3),
    )
    means = [
        level + memory * (own - level) for own, (level, memory, _) in zip(x.T, numbers, strict=True)
    ]
    noises = [noise + 0 * x[:, 0] for _, _, noise in numbers]
    return random.normal(np.column_stack(means), np.column_stack(noises))


def model(values=None):
    names = [key.removeprefix("model.") for key in BETWEEN]
    if values is None:
        values = [POOR_START[name[:-1]] for name in names]
    return hh.Model(variables=4, step=step, parameters=dict(zip(names, values, strict=True)))


def readings(rows, seed):
    twin = hh.simulate(model(TRUTH.ravel().tolist()), SENSOR, duration=rows, seed=seed)
    return pd.DataFrame(
        twin["observation"].values, twin["time"].to_index(), twin["observed"].values
    )


def log_likelihood(values, table):
    """By the Kalman filter."""
    level, memory, noise = np.reshape(values, (3, 4))
    mean = np.zeros(4)
    variance = np.ones(4)
    total = 0.0
    for read in table.to_numpy():
        mean = level + memory * (mean - level)
        variance = memory**2 * variance + noise**2
        total -= (
            np.sum(np.log(2 * np.pi * (variance + 1)) + (read - mean) ** 2 / (variance + 1)) / 2
        )
        mean = mean + variance / (variance + 1) * (read - mean)
        variance = variance / (variance + 1)
    return total


def shortfall(values, table):
    """How far below the exact maximum they are."""
    best = optimize.minimize(
        lambda tried: -log_likelihood(tried, table), TRUTH.ravel(), bounds=list(BETWEEN.values())
    )
    return -best.fun - log_likelihood(values, table)
