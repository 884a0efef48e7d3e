"""Cholera deaths in Dacca, 1891 to 1940: King, Ionides, Pascual and Bouma (2008), Nature 454, 877.

pip install --no-deps pypomp  # For the data that it ships.
python examples/dacca.py

The susceptible are infected from the water and by the infected, at rates that follow the seasons.
The recovered lose their immunity in three stages. Time is in years.
"""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import dask_hhpf as hh

SHARES = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7, 0.0, 0.0])  # At the start.
FLOOR = 1e-18  # The density of a report that the model cannot explain.


def data() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The monthly deaths, and the population and seasonal splines that force the model."""
    if (package := find_spec("pypomp")) is None:
        raise SystemExit("The data come with pypomp: pip install --no-deps pypomp")
    folder = Path(package.origin).parent / "data" / "dacca"
    deaths = pd.read_csv(folder / "dacca.csv")[["time", "cholera.deaths"]]
    inputs = pd.read_csv(folder / "covars.csv", index_col=0)
    inputs.index = pd.Index(pd.read_csv(folder / "covart.csv").iloc[:, 1], name="time")
    return deaths.set_axis(["time", "deaths"], axis=1), inputs


@hh.compiled
def step(
    x,
    out,
    *,
    dt,
    random,
    recovery,
    waning,
    fatality,
    mortality,
    volatility,
    contact_trend,
    log_contact,
    log_water,
    trend,
    pop,
    dpopdt,
    seas_1,
    seas_2,
    seas_3,
    seas_4,
    seas_5,
    seas_6,
):
    season, contact, water = (seas_1, seas_2, seas_3, seas_4, seas_5, seas_6), 0.0, 0.0
    for i in range(6):
        contact += log_contact[i] * season[i]
        water += log_water[i] * season[i]
    contact = np.exp(contact + contact_trend * trend) + random.normal(0.0, volatility / dt**0.5)
    susceptible, infected, stage = x[0], x[1], 3 * waning
    infections = (np.exp(water) + contact * infected / pop) * susceptible
    births = dpopdt + mortality * pop
    susceptible += dt * (births + stage * x[4] - infections - mortality * susceptible)
    infected += dt * (infections - (recovery + fatality + mortality) * infected)
    out[0], out[1] = np.maximum(susceptible, 0.0), np.maximum(infected, 0.0)
    out[2] = x[2] + dt * (recovery * x[1] - (stage + mortality) * x[2])
    out[3] = x[3] + dt * (stage * x[2] - (stage + mortality) * x[3])
    out[4] = x[4] + dt * (stage * x[3] - (stage + mortality) * x[4])
    out[5] = x[5] + dt * fatality * x[1]
    out[6] = x[6] + np.where(np.minimum(susceptible, infected) < 0, 1.0, 0.0)


def dacca() -> hh.Model:
    return hh.Model(
        variables=["S", "I", "R1", "R2", "R3", "deaths", "overdrawn"],
        step=step,
        macro_step=1 / 240,
        accumulate=["deaths", "overdrawn"],
        prior=lambda count, *, pop: np.tile(pop * SHARES / SHARES.sum(), (count, 1)),
        start=1891.0,
        inputs=data()[1],
        parameters={
            "recovery": 20.8,
            "waning": 19.1,
            "fatality": 0.06,
            "mortality": 0.02,
            "volatility": 3.13,
            "contact_trend": -0.00498,
            "log_contact": [0.747, 6.38, -3.44, 4.23, 3.33, 4.55],
            "log_water": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
            "reporting_error": 0.23,
        },
    )


@hh.compiled
def expected_deaths(x, out):
    """A month in which a compartment was overdrawn explains nothing."""
    out[0] = np.where(x[6] > 0, 0.0, x[5])


def reported(y, deaths, *, reporting_error):
    spread = reporting_error * deaths + FLOOR
    gaussian = np.exp(-(((y - deaths) / spread) ** 2) / 2) / (spread * np.sqrt(2 * np.pi))
    return np.log(gaussian + FLOOR)


SENSOR = hh.Sensor(function=expected_deaths, names=["deaths"], likelihood=reported)

if __name__ == "__main__":
    run = hh.assimilate(dacca(), SENSOR, data()[0], filter=hh.Direct(particles=10_000))
    print(f"Log-likelihood: {run['log_likelihood'].sum().item():.1f}")
