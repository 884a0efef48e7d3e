"""The accuracy figures of the manual: means over five twins that no default was tuned on.

python -m benchmarks.accuracy [SECTION ...]
"""

import functools
import itertools
import tempfile
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

import dask_hhpf as hh
from benchmarks.sections import run_sections

SEEDS = range(11, 16)
MODEL = hh.models.lorenz96_two_scale()
SENSOR = hh.Sensor(variance=1.0)
FOLDER = tempfile.TemporaryDirectory()
CLOSURE = hh.Closure(path=f"{FOLDER.name}/closure.zarr")


@functools.cache
def paper_twins() -> list[xr.Dataset]:
    return twins(MODEL, SENSOR)


def twins(model: Any, sensor: Any, duration: float | None = None) -> list[xr.Dataset]:
    return [hh.simulate(model, sensor, duration=duration, seed=seed) for seed in SEEDS]


def errors(
    twin: xr.Dataset, method: Any, dynamics: Any, model: Any = MODEL, sensor: Any = SENSOR
) -> tuple[float, float]:
    """RMSE and spread after the first fifth of the rows."""
    run = hh.assimilate(model, sensor, twin, dynamics=dynamics, filter=method, scheduler="sync")
    run = run.drop_vars("sample")
    scores = hh.score(run, twin, skip=twin.sizes["time"] // 5)
    return scores["rmse"].item(), scores["spread"].item()


def show(label: str, results: Iterable[tuple[float, float]]) -> None:
    rmse, spread = np.transpose(list(results))
    error, ratio = rmse.std(ddof=1) / len(rmse) ** 0.5, spread.mean() / rmse.mean()
    print(f"{label:<48} RMSE {rmse.mean():.3f} ± {error:.3f}  spread/RMSE {ratio:.2f}", flush=True)


def filters() -> None:
    homogenized, full = hh.Homogenized(), hh.Full()
    for dynamics, method in [
        (homogenized, hh.Local()),
        (CLOSURE, hh.Local()),
        (homogenized, hh.Local(particles=20)),
        (homogenized, hh.LETKF(particles=20)),
        (CLOSURE, hh.LETKF(particles=20)),
        (homogenized, hh.Optimal(noise_inflation=4)),
        (homogenized, hh.Control(noise_inflation=4)),
        (full, hh.EnKF()),
        (full, hh.EqualWeights(particles=20)),
    ]:
        for name, every in (("all", 1), ("odd", 2)):
            chosen = (twin.isel(observed=slice(None, None, every)) for twin in paper_twins())
            label = f"{dynamics.kind} + {method.method}, N = {method.particles}, {name}"
            show(label, (errors(twin, method, dynamics) for twin in chosen))


def gaps() -> None:
    sparse = [twin.isel(time=slice(3, None, 4)) for twin in paper_twins()]
    for method in (hh.Optimal(noise_inflation=4), hh.Control(noise_inflation=4), hh.Local()):
        show(f"every 4th step, {method.method}", (errors(twin, method, None) for twin in sparse))


def sensors() -> None:
    for name, sensor in {
        "Student-t, 2.5 degrees, variance 4": hh.Sensor(
            variance=4.0, error="student-t", degrees_of_freedom=2.5
        ),
        "log |x|, variance 0.04": hh.Sensor(variance=0.04, function=lambda x: np.log(np.abs(x))),
    }.items():
        data = twins(MODEL, sensor)
        show(f"{name}: local", (errors(t, hh.Local(), CLOSURE, sensor=sensor) for t in data))
        # The LETKF gets more than `tune` could give it: the best of a grid, judged by the truth.
        grid = [
            hh.LETKF(half_width=width, inflation=inflation)
            for width, inflation in itertools.product((2.5, 5, 9), (1.0, 1.03, 1.1))
        ]
        best = min(grid, key=lambda method: errors(data[0], method, CLOSURE, sensor=sensor)[0])
        label = f"{name}: letkf {best.half_width}, {best.inflation}"
        show(label, (errors(t, best, CLOSURE, sensor=sensor) for t in data))


def tuning() -> None:
    local = itertools.product((1.5, 2, 3, 4.5), (1.0, 1.03, 1.07), (1, 2))
    for start, grid in (
        (hh.Optimal(), [hh.Optimal(noise_inflation=n) for n in (1, 2, 3, 4, 5, 6, 8, 16)]),
        (
            hh.Local(particles=20, half_width=9, inflation=1.0),
            [
                hh.Local(particles=20, half_width=w, inflation=i, noise_inflation=n)
                for w, i, n in local
            ],
        ),
    ):
        results = []
        for twin in paper_twins():
            tuned, _ = hh.tune(
                MODEL, SENSOR, twin, dynamics=CLOSURE, filter=start, scheduler="sync"
            )
            own = [errors(twin, method, CLOSURE) for method in (start, tuned, *grid)]
            results.append((*own[:2], min(own[2:])))
        for label, column in zip(
            ("start", "tuned", "grid's best"), zip(*results, strict=True), strict=True
        ):
            show(f"{start.method}, N = {start.particles}: {label}", column)


def large() -> None:
    for size in (36, 3600):
        model = hh.models.lorenz96_two_scale(K=size)
        closure = hh.Closure(path=f"{FOLDER.name}/{size}.zarr", trajectories=8)
        data = twins(model, SENSOR, duration=7.5)
        method = hh.Local(particles=50)
        show(f"closure + local, K = {size}", (errors(t, method, closure, model) for t in data))


def fast_state() -> None:
    """What a local update could do with the fast state, other than leave it."""

    def treating(treatment: str) -> Any:
        before: list[Any] = []

        class Treated(hh.Local):
            def assimilate(self, ensemble: Any, readings: Any) -> None:
                problem, shard = ensemble.problem, ensemble.shard
                fast, count = shard.fast, len(shard.slow)
                if treatment == "redrawn":
                    stream = problem.stream("redraw", readings.row.number)
                    fast = problem.stepper.prior(stream, count)[1]
                elif treatment == "regressed" and before:
                    x = before.pop().repeat(10, axis=1)
                    anomaly = x - x.mean(axis=0)
                    slope = (anomaly * fast[:, 0]).sum(axis=0) / (anomaly**2).sum(axis=0)
                    fast = fast + (slope * (shard.slow.repeat(10, axis=1) - x))[:, None]
                ensemble.shard = shard._replace(fast=fast)
                super().assimilate(ensemble, readings)
                before[:] = [ensemble.latest.shard.slow]

        return Treated(particles=24)

    for skip, treatment in itertools.product((32, 0), ("kept", "regressed", "redrawn")):
        dynamics = hh.Homogenized(skip=skip, window=64 if skip else 16)
        results = (errors(twin, treating(treatment), dynamics) for twin in paper_twins())
        show(f"skip {skip}, window {dynamics.window}, fast state {treatment}", results)


if __name__ == "__main__":
    run_sections(filters, gaps, sensors, tuning, fast_state, large)
