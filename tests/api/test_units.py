"""Rescaling or shifting a variable rescales or shifts the answer, and changes nothing else.

Both runs of a pair use the same random numbers, so they must agree row by row, up to rounding.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.diagnostics.scores import predictive_score
from dask_hhpf.filters.registry import FILTERS

NAMES = ["a", "b", "c"]
TIMES = np.array([0.3, 0.6, 0.6, 0.7, 1.0, 1.3, 1.6, 1.9, 2.2, 2.5])
# The last digit of 5.4e6 is 1e-7 of the smallest spread there. A run may magnify it a thousandfold.
ROUNDING = 1e-4
MIXING = np.array([[0.9, 0.0], [0.4, 0.7], [-0.3, 0.6]])  # Two sources of noise, three variables.
PRIOR = np.array([[1.0, 0.5, 0.3], [0.5, 1.0, 0.4], [0.3, 0.4, 1.0]])
AVERAGING = {"micro_step": 0.025, "skip": 4, "window": 8}
DYNAMICS = {
    "full": hh.Full(micro_step=0.025),
    "homogenized": hh.Homogenized(**AVERAGING, replicas=2),
    "closure": hh.Closure(**AVERAGING, degree=2, trajectories=16, training_steps=16),
}


class Units(NamedTuple):
    scale: np.ndarray
    origin: np.ndarray

    def of(self, plain):
        return self.origin + self.scale * plain

    def plain(self, values):
        return (values - self.origin) / self.scale


PLAIN = Units(np.ones(3), np.zeros(3))
# Sites in the same units may share a closure's coefficients, which lowers its Monte Carlo error.
UNLIKE = Units(np.array([1.0, 30.0, 0.03]), np.zeros(3))
OTHERS = {
    "rescaled": Units(np.array([1e-9, 1e5, 1e-2]), np.zeros(3)),
    "shifted": Units(np.array([1e-2, 1.0, 1e5]), np.array([5.4e6, 0.0, -5.4e6])),
}


def case_in(units, case):
    """One model and sensor, written in `units`. The fast variables take the slow ones' units."""
    scale, squares = units.scale, np.outer(units.scale, units.scale)

    def drift(x, z):
        x, z = units.plain(x), units.plain(z)
        return scale * (0.5 * z - x + 0.3 * np.tanh(np.roll(x, 1, axis=1)))

    def diffusion(x, z):
        return (scale * (1 + 0.3 * np.tanh(units.plain(z))))[..., None] * MIXING

    settings = {
        "noise_covariance": MIXING @ MIXING.T * squares,
        "prior_covariance": PRIOR * squares,
    }
    sensor = hh.Sensor(variance=0.5 * scale**2)
    if case == "linear":  # With its default step.
        drift_matrix = (np.roll(np.eye(3), 1, axis=0) / 2 - np.eye(3)) * np.outer(scale, 1 / scale)
        return hh.models.linear(drift=drift_matrix, variables=NAMES, **settings), sensor
    if case == "diffusion":
        settings |= {"noise_covariance": 0.0, "diffusion": diffusion}
    elif case == "vague":
        settings["prior_covariance"] = 1e4 * PRIOR * squares
    elif case == "fast sensor":
        sensor = hh.Sensor(variance=0.5 * scale**2, function=lambda x, z: (x + z) / 2)
    model = hh.Model(
        variables=NAMES,
        drift=drift,
        prior_mean=units.origin,
        fast_variables=3,
        fast_drift=lambda x, z: scale * (units.plain(x) - units.plain(z)),
        fast_noise_covariance=scale**2,
        fast_prior_mean=units.origin,
        fast_prior_covariance=scale**2,
        epsilon=0.05,
        macro_step=0.1,
        positions="ring",
        **settings,
    )
    return model, sensor


def outcome(units, case, method, dynamics):
    """A run's rows and scores, turned back into plain units."""
    generator = np.random.default_rng(0)
    distinct, slots = np.unique(TIMES, return_inverse=True)
    signal = 0.5 * generator.normal(size=(len(distinct), 3))
    readings = signal[slots] + 0.7 * generator.normal(size=(len(TIMES), 3))
    readings[4, 0] = readings[:, 2] = np.nan
    data = pd.DataFrame(units.of(readings), pd.Index(TIMES, name="time"), NAMES)
    run = hh.assimilate(
        *case_in(units, case),
        data,
        dynamics=DYNAMICS.get(dynamics),
        filter=FILTERS[method](particles=48),
        scheduler="sync",
    )
    found = {name: units.plain(run[name].values) for name in ("mean", "sample")}
    found |= {
        name: run[name].values / units.scale for name in ("std", "innovation", "innovation_std")
    }
    found |= {name: run[name].values for name in ("ess", "resampled", "dead", "out_of_range")}
    jacobian = ~np.isnan(readings) @ np.log(units.scale)
    found["log_likelihood"] = run["log_likelihood"].values + jacobian
    found["predictive_score"] = predictive_score(run)

    truth = xr.DataArray(units.of(signal), {"time": distinct, "slow": NAMES})
    scores = hh.score(run, truth)
    for name in ("coverage", "rank_histogram", "correlation", "mean_ess"):
        found[name] = scores[name].values
    for name in ("innovation_variance_ratio", "innovation_autocorrelation"):
        found[name] = scores[name].values
    found["variable_rmse"] = scores["variable_rmse"].values / units.scale
    # These add up over variables, so they have units only for one variable at a time.
    first = hh.score(run.isel(observed=[0]), truth[:, :1])
    for name in ("rmse", "spread", "crps", "observation_rmse", "innovation_bias", "innovation_rms"):
        found[name] = first.get(name, np.nan) / units.scale[0]
    return found, (scores.attrs["health"], len(scores.attrs["findings"]))


@pytest.mark.parametrize(
    ("case", "method", "dynamics"),
    [
        *(("constant noise", method, dynamics) for method in FILTERS for dynamics in DYNAMICS),
        *(("linear", method, "default") for method in ("optimal", "control", "enkf")),
        *(("vague", method, "homogenized") for method in FILTERS),
        *(("diffusion", method, "full") for method in ("direct", "optimal", "control")),
        *(("diffusion", "optimal", dynamics) for dynamics in ("homogenized", "closure")),
        *(("fast sensor", m, dynamics) for m in ("direct", "letkf") for dynamics in DYNAMICS),
    ],
)
def test_units_and_origin_change_nothing_else(case, method, dynamics):
    expected, verdict = outcome(UNLIKE if dynamics == "closure" else PLAIN, case, method, dynamics)
    assert np.isfinite(expected["mean"]).all()
    for label, units in OTHERS.items():
        if case == "linear" and units.origin.any():
            continue  # Its drift has no constant term to take up a shift.
        found, own_verdict = outcome(units, case, method, dynamics)
        for name, values in expected.items():
            message = f"{name}, {label}"
            np.testing.assert_allclose(found[name], values, ROUNDING, ROUNDING, err_msg=message)
        assert own_verdict == verdict, label
