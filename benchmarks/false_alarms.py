"""How often the verdict finds fault with a run that has none.

python -m benchmarks.false_alarms [TWINS_OF_EACH_KIND]

Each run has its twin's own model and sensor, and a filter that suits them. It is judged as a user
would judge it, without the truth.
"""

import logging
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

import dask_hhpf as hh

FIRST_SEED = 1000


class Kind(NamedTuple):
    model: hh.Model
    sensor: hh.Sensor
    filter: hh.Filter
    interval: float
    rows: int
    places: int | None = None


def memory(**settings: object) -> hh.Model:
    return hh.Model(**{"variables": 1, "step": lambda x: 0.8 * x, "noise_covariance": 1} | settings)


def outbreak(contact: float) -> hh.Model:
    def day(x, *, random):
        susceptible, infected, cases = x.T
        caught = random.binomial(susceptible, -np.expm1(-contact * infected / 20_000))
        healed = random.binomial(infected, 0.25)
        return np.column_stack([susceptible - caught, infected + caught - healed, cases + healed])

    return hh.Model(
        variables=["S", "I", "cases"],
        step=day,
        accumulate="cases",
        prior=lambda count: np.tile([20_000, 10, 0], (count, 1)),
    )


def reports(**error: object) -> hh.Sensor:
    return hh.Sensor(function=lambda x: 0.1 * x[:, 2:] + 0.01, names=["reports"], **error)


def pendulum() -> Kind:
    model = hh.Model(
        variables=["angle", "speed"],
        drift=lambda x: np.column_stack([x[:, 1], -np.sin(x[:, 0]) - 0.2 * x[:, 1]]),
        noise_covariance=[0, 0.1],
        macro_step=0.1,
    )
    return Kind(
        model, hh.Sensor(variance=0.04, observe=["angle"]), hh.Optimal(particles=500), 0.5, 60
    )


def reservoir() -> Kind:
    rain = np.random.default_rng(0).exponential(5, 101) * (np.arange(101) % 5 == 0)
    model = hh.Model(
        variables=["flow"],
        step=lambda x, *, random, rain: 0.8 * x + (0.2 + rain) * random.gamma(10 + 0 * x, 0.1),
        inputs={"time": range(101), "rain": rain},
        interpolation="hold",
        prior_mean=3.0,
        lower=0,
    )
    return Kind(model, hh.Sensor(variance=0.02, error="lognormal"), DIRECT, 1, 100)


def ocean() -> Kind:
    axis = np.arange(16.0)
    grid = xr.Dataset({"sst": (("y", "x"), np.zeros((16, 16)))}, {"y": axis, "x": axis})
    model = hh.Model(
        variables=grid,
        step=lambda fields: {"sst": 0.9 * np.roll(fields["sst"], 1, axis=2)},
        period={"x": 16.0},
        noise_covariance=0.2,
        noise_length=3.0,
        prior_length=3.0,
    )
    return Kind(model, hh.Sensor(variance=0.25), hh.LETKF(particles=40), 1, 30, places=20)


def ring(method: hh.Filter) -> Kind:
    return Kind(hh.models.lorenz96(noise_covariance=1.0), UNIT, method, 0.05, 80)


DIRECT = hh.Direct(particles=1000)
UNIT = hh.Sensor(variance=1.0)
KINDS: dict[str, Callable[[], Kind]] = {
    "short series": lambda: Kind(memory(), UNIT, DIRECT, 1, 12),
    "long series": lambda: Kind(memory(), UNIT, hh.EnKF(), 1, 500),
    "random walk": lambda: Kind(memory(step=lambda x: x), UNIT, hh.EnKF(), 1, 100),
    "vague prior": lambda: Kind(memory(prior_covariance=1e6), UNIT, DIRECT, 1, 40),
    "heavy tails": lambda: Kind(
        memory(), hh.Sensor(variance=1.0, error="student-t"), DIRECT, 1, 100
    ),
    "Laplace errors": lambda: Kind(
        memory(), hh.Sensor(variance=1.0, error="laplace"), DIRECT, 1, 100
    ),
    "hidden variable": lambda: Kind(
        memory(variables=2, step=lambda x: x @ np.array([[0.5, 0.0], [0.5, 1.0]])),
        hh.Sensor(variance=1.0, observe=["x1"]),
        hh.EnKF(),
        1,
        60,
    ),
    "unlike units": lambda: Kind(
        memory(variables=2, noise_covariance=[1e-6, 1e6], prior_covariance=[1e-6, 1e6]),
        hh.Sensor(variance=[1e-6, 1e6]),
        hh.Optimal(particles=300),
        1,
        60,
    ),
    "at a bound": lambda: Kind(memory(step=lambda x: 0.8 * x - 0.5, lower=0), UNIT, DIRECT, 1, 60),
    "angle": lambda: Kind(
        memory(step=lambda x: x + 20, noise_covariance=100.0, prior_covariance=100.0),
        hh.Sensor(variance=100.0, period=360),
        DIRECT,
        1,
        60,
    ),
    "squared sensor": lambda: Kind(
        memory(), hh.Sensor(variance=1.0, function=lambda x: x**2 / 2), DIRECT, 1, 60
    ),
    "pendulum": pendulum,
    "reservoir": reservoir,
    "growing epidemic": lambda: Kind(
        outbreak(0.32), reports(error="negative-binomial", dispersion=10), DIRECT, 7, 12
    ),
    "whole epidemic": lambda: Kind(outbreak(0.4), reports(error="poisson"), DIRECT, 7, 25),
    "Lorenz '63": lambda: Kind(hh.models.lorenz63(), hh.Sensor(variance=2.0), DIRECT, 0.1, 100),
    "Lorenz '96, letkf": lambda: ring(hh.LETKF(particles=30)),
    "Lorenz '96, local": lambda: ring(hh.Local()),
    "Lorenz '96, enkf": lambda: ring(hh.EnKF(particles=200)),
    "field": ocean,
}


def findings(kind: Kind, seed: int) -> list[str]:
    span = {"duration": kind.rows * kind.interval, "interval": kind.interval}
    twin = hh.simulate(kind.model, kind.sensor, places=kind.places, seed=seed, **span)
    run = hh.assimilate(
        kind.model, kind.sensor, twin, filter=kind.filter, seed=seed, scheduler="sync"
    )
    return list(hh.score(run).attrs["findings"])


def main(each: int) -> None:
    logging.getLogger("dask_hhpf").setLevel(logging.ERROR)
    alarms = 0
    for name, make in KINDS.items():
        kind = make()
        found = [findings(kind, FIRST_SEED + twin) for twin in range(each)]
        raised = [told for told in found if told]
        alarms += len(raised)
        print(f"{name:<20} {len(raised)} of {each}", flush=True)
        for told in raised:
            print(f"    {told[0][:150]}")
    print(f"{alarms} of {each * len(KINDS)} correct runs had a finding.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10)
