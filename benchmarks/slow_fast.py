"""Systems whose slow variables are driven by the fast scale's fluctuations.

python -m benchmarks.slow_fast
"""

import logging
import time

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


def compare(
    label: str, model: hh.Model, steps: dict, sensor: hh.Sensor, filter: hh.Filter, **span
) -> None:
    """Means over three twins. The times include the closure's fit, but no compiling."""
    twins = [
        hh.simulate(model, sensor, dynamics=hh.Full(**steps), seed=seed, **span)
        for seed in (31, 32, 33)
    ]
    for kind in (hh.Full, hh.Closure):
        found = []
        for twin in (twins[0].isel(time=[0]), *twins):
            started = time.perf_counter()
            run = hh.assimilate(
                model, sensor, twin, dynamics=kind(**steps), filter=filter, scheduler="sync"
            )
            seconds, late = time.perf_counter() - started, slice(twin.sizes["time"] // 10, None)
            error, spread = (
                np.sqrt(np.mean(v.values[late] ** 2))
                for v in (run["mean"] - twin["truth"], run["std"])
            )
            found.append((error, spread / error, run["log_likelihood"].values.sum(), seconds))
        told = "RMS error {:.3f}  spread / error {:.2f}  log-likelihood {:.1f}  {:.2f} s"
        print(f"{label:<24} {kind.kind:<8}", told.format(*np.mean(found[1:], axis=0)), flush=True)


if __name__ == "__main__":
    logging.getLogger("dask_hhpf").setLevel(logging.ERROR)
    for epsilon in (0.01, 0.001):
        parts = hh.Sensor(variance=0.04), hh.Optimal(particles=192)
        compare(
            f"double well, ε = {epsilon}",
            *double_well(epsilon),
            *parts,
            duration=100,
            interval=0.25,
        )
    compare("Wilks", *wilks(), hh.Sensor(variance=0.1), hh.EnKF(), duration=30, interval=0.05)
