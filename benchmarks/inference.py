"""Smoothing, fitting and tracking, on twins that no default was tuned on.

python -m benchmarks.inference [SECTION ...]
"""

import time

import numpy as np

import dask_hhpf as hh
from benchmarks.accuracy import CLOSURE, MODEL, SENSOR
from benchmarks.problems import PROBLEMS
from benchmarks.sections import run_sections

SEEDS = range(41, 45)


def smoothing() -> None:
    def show(label: str, scores: list) -> None:
        rmse, smoothed, spread = (
            np.mean([s[k] for s in scores]) for k in ("rmse", "smoothed_rmse", "smoothed_spread")
        )
        print(
            f"{label:<36} RMSE {rmse:.3f}, smoothed {smoothed:.3f}, spread / RMSE "
            f"{spread / smoothed:.2f}"
        )

    twins = [hh.simulate(MODEL, SENSOR, seed=seed) for seed in SEEDS]
    for method in (hh.LETKF(particles=40), hh.Local()):
        for name, every in (("all", 1), ("odd", 2)):
            seen = (twin.isel(observed=slice(None, None, every)) for twin in twins)
            runs = (
                (hh.assimilate(MODEL, SENSOR, t, dynamics=CLOSURE, filter=method, lag=6), t)
                for t in seen
            )
            show(
                f"{method.method}, N = {method.particles}, {name}",
                [hh.score(*pair, skip=64) for pair in runs],
            )
    ring, method = PROBLEMS["sakov2008"], hh.LETKF(particles=21, half_width=10, inflation=1.02)
    pairs = ((hh.assimilate(*ring[:2], t, filter=method, lag=10), t) for t in map(ring.twin, SEEDS))
    show("Lorenz '96, letkf, N = 21, lag 10", [hh.score(*pair, skip=300) for pair in pairs])


def forcing() -> None:
    start, ranges = hh.models.lorenz96_two_scale(forcing=8.0), {"model.forcing": (5, 15)}
    for method in (hh.EnKF(particles=200), hh.LETKF(particles=40), hh.Local()):
        for seed in SEEDS[:2]:
            twin, own = (
                hh.simulate(MODEL, SENSOR, seed=seed),
                {"dynamics": hh.Closure(), "filter": method},
            )
            started = time.perf_counter()
            found = hh.fit(start, SENSOR, twin, between=ranges, **own).squeeze()
            seconds, run = (
                time.perf_counter() - started,
                hh.assimilate(start, SENSOR, twin, track=ranges, **own),
            )
            print(
                f"{method.method}: fit {found['estimate']:.2f} ± {found['standard_error']:.2f} "
                "(Monte Carlo "
                f"{found['monte_carlo_error']:.2f}), {found.attrs['runs']} runs in {seconds:.0f} "
                "s; track "
                f"{run['parameter_mean'][-1, 0]:.2f} ± {run['parameter_std'][-1, 0]:.2f}",
                flush=True,
            )


def coverage() -> None:
    def damped(damping: float) -> hh.Model:
        settings = {"parameters": {"damping": damping}, "noise_covariance": 0.5, "macro_step": 0.25}
        return hh.Model(variables=1, drift=lambda x, *, damping: 1 - damping * x, **settings)

    sensor, ranges, held = hh.Sensor(variance=0.2), {"model.damping": (0.05, 2.0)}, []
    for seed in range(100, 120):
        twin, own = (
            hh.simulate(damped(0.5), sensor, duration=50, interval=0.5, seed=seed),
            {"filter": hh.Optimal(particles=300), "seed": seed},
        )
        found = hh.fit(damped(1.8), sensor, twin, between=ranges, **own)
        run = hh.assimilate(damped(1.8), sensor, twin, track=ranges, **own).isel(time=-1)
        pairs = (
            (found["estimate"], found["standard_error"]),
            (run["parameter_mean"], run["parameter_std"]),
        )
        held.append(
            [(abs(mean.item() - 0.5) < 1.96 * std.item(), std.item()) for mean, std in pairs]
        )
    for name, (count, std) in zip(("fit", "track"), np.sum(held, axis=0), strict=True):
        print(
            f"{name}: {count:.0f} of 20 intervals hold the truth; the mean standard error is "
            f"{std / 20:.3f}"
        )


if __name__ == "__main__":
    run_sections(smoothing, forcing, coverage)
