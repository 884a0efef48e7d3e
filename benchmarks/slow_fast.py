"""Systems whose slow variables are driven by the fast scale's fluctuations."""

import numpy as np

import dask_hhpf as hh


def double_well(epsilon: float) -> tuple[hh.Model, dict[str, float]]:
    """Givon, Kupferman and Stuart's, driven by Lorenz '63; and the steps that suit it."""

    @hh.compiled
    def drift(x, y, out, *, strength):
        out[0] = x[0] - x[0] ** 3 + strength * y[1]

    @hh.compiled
    def fast_drift(x, y, out):
        out[0] = 10 * (y[1] - y[0])
        out[1] = y[0] * (28 - y[2]) - y[1]
        out[2] = y[0] * y[1] - 8 / 3 * y[2]

    model = hh.Model(
        variables=["x"],
        drift=drift,
        parameters={"strength": 4 / 90 / epsilon**0.5},
        prior_covariance=0.5,
        fast_variables=3,
        fast_drift=fast_drift,
        fast_prior_mean=[0, 0, 25],
        fast_prior_covariance=50,
        epsilon=epsilon,
        macro_step=0.05,
    )
    return model, {"micro_step": 0.02 * epsilon}


def wilks(macro_step: float = 0.025) -> tuple[hh.Model, dict[str, float]]:
    """Two-scale Lorenz '96 with 8 slow and 256 fast variables, F = 20, h = 1 and b = c = 10."""
    model = hh.models.lorenz96_two_scale(
        K=8,
        J=32,
        forcing=20,
        slow_coupling=-3.2,
        epsilon=0.1,
        noise_covariance=0,
        fast_noise_covariance=0,
        prior_mean=np.eye(8)[0],
        prior_covariance=0.01,
        fast_prior_covariance=1,
    )
    return model, {"micro_step": 0.0025, "macro_step": macro_step}
