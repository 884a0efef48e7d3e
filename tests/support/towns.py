"""An epidemic in towns on a ring, whose people are whole numbers."""

import numpy as np

import dask_hhpf as hh

PEOPLE = 500
KINDS = "S", "I", "cases"


def day(x, random, contact, travel):
    """`random` is ours, or NumPy's."""
    susceptible, infected, _ = np.split(x, 3, axis=1)
    nearby = np.roll(infected, 1, axis=1) + np.roll(infected, -1, axis=1)
    force = (contact * infected + travel * nearby + 0.5) / PEOPLE
    caught = random.binomial(susceptible.astype(int), -np.expm1(-force))
    healed = random.binomial(infected.astype(int), 0.3)
    return np.hstack([susceptible - caught + healed, infected + caught - healed, caught])


def start(count):
    return np.repeat([PEOPLE - 10.0, 10.0, 0.0], count)


def towns(count, travel=0.05, **changes):
    settings = {
        "variables": [f"{kind}{town}" for kind in KINDS for town in range(count)],
        "step": lambda x, *, random, contact: day(x, random, contact, travel),
        "parameters": {"contact": 0.4},
        "integer": True,
        "positions": np.tile(np.arange(count), 3),
        "period": count,
        "prior_mean": start(count),
        "prior_covariance": 0.0,
    }
    return hh.Model(**settings | changes)


def reports(count):
    """Half of each town's cases. Nothing but the function tells which town an output reads."""
    return hh.Sensor(
        function=lambda x: 0.5 * x[:, 2 * count :] + 0.1,
        names=[f"reported{town}" for town in range(count)],
        error="poisson",
    )
