"""A bistable field on a ring, held back by a fast, noisy inhibitor: 360 variables in all.

    du = (D (u_left - 2 u + u_right) + u - u³ - v) dt + noise
    dv = (gain u - v - v³) / ε dt + noise / √ε

The same model is written twice. Start with the NumPy form; move to the compiled form for speed.
"""

from typing import Any

import numpy as np

import dask_hhpf as hh


def numpy_form(sites: int = 180, diffusivity: float = 2.0, gain: float = 0.5) -> hh.Model:
    def drift(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        neighbours = np.roll(u, 1, axis=1) + np.roll(u, -1, axis=1)
        return diffusivity * (neighbours - 2 * u) + u - u * u * u - v

    def fast_drift(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return gain * u - v - v * v * v

    return ring_model(sites, drift, fast_drift)


def compiled_form(sites: int = 180, diffusivity: float = 2.0, gain: float = 0.5) -> hh.Model:
    @hh.compiled
    def drift(u: Any, v: Any, out: Any) -> None:
        for i in range(sites):
            neighbours = u[i - 1] + u[(i + 1) % sites]
            out[i] = diffusivity * (neighbours - 2 * u[i]) + u[i] - u[i] ** 3 - v[i]

    @hh.compiled
    def fast_drift(u: Any, v: Any, out: Any) -> None:
        for i in range(sites):
            out[i] = gain * u[i] - v[i] - v[i] ** 3

    return ring_model(sites, drift, fast_drift)


def ring_model(sites: int, drift: Any, fast_drift: Any) -> hh.Model:
    return hh.Model(
        variables=[f"u{i + 1}" for i in range(sites)],
        drift=drift,
        noise_covariance=0.5,
        prior_covariance=0.25,
        fast_variables=sites,
        fast_drift=fast_drift,
        fast_noise_covariance=0.5,
        fast_prior_covariance=0.25,
        epsilon=0.005,
        positions="ring",
        macro_step=0.05,
    )
