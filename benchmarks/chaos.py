"""Our errors on chaotic models without noise, beside those that DAPPER publishes.

python -m benchmarks.chaos [SECTION ...]

Each figure is the mean RMSE over twins that no default was tuned on, followed by the worst twin's.
"""

from collections.abc import Iterable

import numpy as np

import dask_hhpf as hh
from benchmarks.accuracy import CLOSURE, errors, paper_twins
from benchmarks.problems import PROBLEMS, one_extra_reading
from benchmarks.sections import run_sections

SEEDS = range(21, 25)


def show(label: str, results: Iterable[float], published: str = "") -> None:
    own = np.array(list(results))
    print(f"{label:<62} {own.mean():.3f}  worst {own.max():.3f}  {published}", flush=True)


def standard() -> None:
    for name, method, is_tuned, published in (
        ("sakov2012", hh.Direct(), False, "0.38"),
        ("sakov2012", hh.Direct(particles=800), False, "0.28"),
        ("bocquet2010", hh.Direct(particles=800), False, "0.25"),
        ("sakov2008", hh.Local(), False, "0.18, by an ETKF"),
        ("sakov2008", hh.Local(), True, "0.18, by an ETKF"),
        ("todter2015", hh.Local(particles=80), True, "0.43, by an LETKF"),
        (
            "frei2013bridging",
            hh.LETKF(particles=400, half_width=10, inflation=1.01, rotate=True),
            False,
            "0.79",
        ),
    ):
        problem, label = PROBLEMS[name], f"{name}, {method.method}, N = {method.particles}"
        if is_tuned:
            method, _ = hh.tune(*problem[:2], problem.twin(20).isel(time=slice(500)), filter=method)
            label += f", tuned to {method.half_width:g}, {method.inflation}, {method.kalman_share}"
        show(label, (problem.rmse(method, seed) for seed in SEEDS), f"published {published}")


def long_gaps() -> None:
    for name, settings, published in (
        ("sakov2012", {"particles": 10, "inflation": 1.02}, "0.31"),
        ("sakov2008, every 0.6", {"particles": 25, "inflation": 1.2}, "0.46"),
        ("spantini2019", {"particles": 40, "inflation": 1.1, "window": 2}, "0.52"),
    ):
        method = hh.IEnKS(**settings)
        errors = (PROBLEMS[name].rmse(method, seed) for seed in range(41, 49))
        show(f"{name}, ienks, N = {method.particles}", errors, f"published {published}")


def jitter() -> None:
    for name, size in (("sakov2012", 100), ("bocquet2010", 800)):
        for kind in ("auto", "lyapunov", 0):
            method = hh.Direct(particles=size, jitter=kind)
            show(
                f"{name}, N = {size}, jitter {kind}",
                (PROBLEMS[name].rmse(method, s) for s in SEEDS),
            )


def adaptive() -> None:
    for name, start in (
        ("sakov2008", hh.LETKF(particles=20)),
        ("todter2015", hh.LETKF(particles=20, rotate=True)),
        ("bocquet2010", hh.LETKF(particles=8)),
        ("sakov2008", hh.EnKF(particles=40)),
    ):
        means = {
            value: np.mean(
                [
                    PROBLEMS[name].rmse(start.model_copy(update={"inflation": value}), s)
                    for s in SEEDS[:2]
                ]
            )
            for value in ("adaptive", 1.01, 1.02, 1.04, 1.07)
        }
        own, best = means.pop("adaptive"), min(means, key=means.__getitem__)
        print(
            f"{name}, {start.method}: adaptive {own:.3f}, best fixed ({best}) {means[best]:.3f}",
            flush=True,
        )


def hybrid() -> None:
    for name, every in (("all", 1), ("odd", 2)):
        for share in (0.5, 0.7, 0.9):
            method = hh.Local(particles=20, half_width=5, kalman_share=share)
            twins = (twin.isel(observed=slice(None, None, every)) for twin in paper_twins())
            show(
                f"the paper's twin, {name}, N = 20, kalman_share {share}",
                (errors(t, method, CLOSURE)[0] for t in twins),
            )


def gyre() -> None:
    """On 65 points, whose members come from one long run."""
    settings = {"points": 65, "friction": 2e-11}
    long_run = hh.simulate(
        hh.models.double_gyre(**settings),
        hh.Sensor(variance=4.0),
        duration=3e4,
        interval=500,
        places=1,
        seed=20,
    )
    states = long_run[["psi"]].rename(time="member").drop_vars("member")
    truth, model = (
        hh.models.double_gyre(**settings, prior=states.isel(member=own))
        for own in ([59], slice(30, 55))
    )
    for error in ("gaussian", "student-t"):
        sensor = hh.Sensor(variance=4.0, error=error, degrees_of_freedom=3)
        twin = hh.simulate(truth, sensor, duration=750, interval=5, places=300, seed=21)
        for method in (hh.LETKF, hh.Local):
            run = hh.assimilate(model, sensor, twin, filter=method(particles=25, half_width=0.142))
            show(
                f"double gyre, {error} errors, {method.method}",
                [hh.score(run, twin, skip=100)["rmse"].item()],
            )


def targeting() -> None:
    for choice in ("random", "target"):
        show(
            f"one extra reading, {choice}", (one_extra_reading(choice, seed) for seed in SEEDS[:3])
        )


def exponents() -> None:
    first = hh.lyapunov(hh.models.lorenz63(noise_covariance=0), duration=2000)
    print("Lorenz '63:", first["exponents"].values.round(3), "published 0.906, 0, -14.57")
    ring = hh.lyapunov(hh.models.lorenz96(), duration=1000)
    own = ring["exponents"].values
    print(
        f"Lorenz '96: largest {own[0]:.2f}, {(own > 0.01).sum()} positive, sum {own.sum():.1f}, "
        f"dimension {ring['dimension']:.1f}; published 1.7, 13, -40, 27"
    )


if __name__ == "__main__":
    run_sections(standard, long_gaps, jitter, adaptive, hybrid, gyre, targeting, exponents)
