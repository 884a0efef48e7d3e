"""Runs in the store's layout, made by small NumPy filters that share no code with the package.

The signal is x ← memory·x + noise with unit noise, and every variable moves on its own.
"""

import json

import numpy as np
import xarray as xr
from scipy import stats
from scipy.special import logsumexp


def twin(rows=200, variables=1, *, seed=0, memory=0.9, degrees_of_freedom=None):
    """A true signal and observations of it with errors of unit scale, both (rows, variables)."""
    generator = np.random.default_rng(seed)
    state, signal = generator.normal(size=variables), np.empty((rows, variables))
    for row in range(rows):
        signal[row] = state = memory * state + generator.normal(size=variables)
    if degrees_of_freedom:
        return signal, signal + generator.standard_t(degrees_of_freedom, signal.shape)
    return signal, signal + generator.normal(size=signal.shape)


def as_truth(signal):
    rows, variables = signal.shape
    coords = {"time": 0.0625 * np.arange(1, rows + 1), "slow": _names(variables)}
    return xr.DataArray(signal, coords)


def kalman_run(
    observations, *, memory=0.9, noise=1.0, variance=1.0, prior=1.0, members=16, inflation=1.0
):
    """The exact filter, with a sample drawn from its posterior.

    `inflation` widens every variable, whatever the update took from it, as release 0.1.1 did.
    """
    generator = np.random.default_rng(99)
    mean, spread = np.zeros(observations.shape[1]), np.full(observations.shape[1], prior)
    rows = []
    for observation in observations:
        mean, spread = memory * mean, memory**2 * spread + noise
        innovation, predicted = observation - mean, spread + variance
        gain = np.where(np.isnan(observation), 0, spread / predicted)
        mean, spread = mean + gain * np.nan_to_num(innovation), (1 - gain) * spread
        spread = inflation**2 * spread
        densities = -0.5 * (innovation**2 / predicted + np.log(2 * np.pi * predicted))
        rows.append(
            {
                "mean": mean,
                "std": np.sqrt(spread),
                "ess": float(members),
                "resampled": False,
                "log_likelihood": np.nansum(densities),
                "innovation": innovation,
                "innovation_std": np.sqrt(predicted) + 0 * innovation,
                "sample": generator.normal(mean, np.sqrt(spread), (members, len(mean))),
                "sample_weight": np.full(members, 1 / members),
            }
        )
    sensor = {"variance": variance, "error": "gaussian"}
    return _run(rows, observations, sensor, "enkf", members, inflation=inflation)


def particle_run(observations, *, particles=200, degrees_of_freedom=None, optimal=False, prior=1):
    """A global particle filter that resamples at every row."""
    generator = np.random.default_rng(99)
    state = np.sqrt(prior) * generator.normal(size=(particles, observations.shape[1]))
    members, rows = min(particles, 32), []
    for observation in observations:
        forecast, noise = 0.9 * state, generator.normal(size=state.shape)
        if optimal:
            state = (forecast + observation) / 2 + noise / np.sqrt(2)
            density = stats.norm.logpdf(observation - forecast, scale=np.sqrt(2))
        else:
            state = forecast + noise
            density = stats.t.logpdf(observation - state, degrees_of_freedom or 1e9)
        total = logsumexp(density.sum(axis=1))
        weight = np.exp(density.sum(axis=1) - total)
        mean, chosen = weight @ state, generator.choice(particles, particles, p=weight)
        rows.append(
            {
                "mean": mean,
                "std": np.sqrt(weight @ (state - mean) ** 2),
                "ess": 1 / (weight @ weight),
                "resampled": True,
                "log_likelihood": total - np.log(particles),
                "innovation": observation - forecast.mean(axis=0),
                "innovation_std": np.sqrt(forecast.var(axis=0) + 2),
                "sample": state[chosen[:members]],
                "sample_weight": np.full(members, 1 / members),
            }
        )
        state = state[chosen]
    sensor = {"variance": 1.0, "error": "gaussian"}
    if degrees_of_freedom:
        sensor |= {"error": "student-t", "degrees_of_freedom": degrees_of_freedom}
    return _run(rows, observations, sensor, "optimal" if optimal else "direct", particles)


def _names(variables):
    return [f"x{index + 1}" for index in range(variables)]


def _run(rows, observations, sensor, method, particles, **options):
    dimensions = {
        "mean": ("slow",),
        "std": ("slow",),
        "innovation": ("observed",),
        "innovation_std": ("observed",),
        "sample": ("member", "slow"),
        "sample_weight": ("member",),
    }
    variables = {
        name: (("time", *dimensions.get(name, ())), np.array([row[name] for row in rows]))
        for name in rows[0]
    }
    variables |= {
        "observation": (("time", "observed"), observations),
        "observation_variance": (("time", "observed"), sensor["variance"] + 0 * observations),
        "dead": ("time", np.zeros(len(rows), dtype=int)),
        "out_of_range": ("time", np.zeros(len(rows), dtype=int)),
    }
    configuration = {
        "seed": 99,
        "model": {"name": "linear"},
        "sensor": sensor,
        "filter": {"method": method, "particles": particles, "noise_inflation": 1.0, **options},
    }
    attrs = {
        "configuration": json.dumps(configuration),
        "versions": json.dumps({"numpy": np.__version__}),
        "format_version": 1,
        "status": "finished",
        "planned_rows": len(rows),
        "observes_state": 1,
    }
    coords = {**as_truth(observations).coords, "observed": _names(observations.shape[1])}
    return xr.Dataset(variables, coords, attrs)
