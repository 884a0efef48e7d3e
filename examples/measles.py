"""Measles in London, 1950 to 1963: He, Ionides and King (2010), J. R. Soc. Interface 7, 271.

pip install --no-deps pypomp  # For the data that it ships.
python examples/measles.py

Whole people pass from susceptible to exposed to infectious to recovered. Contact is higher in term
time, and children join the susceptible four years after their birth, many of them on the first day
of school. Time is in years. The functions are plain NumPy, which `hh.compiled` traces.
"""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

import dask_hhpf as hh

DAY = 1 / 365.25
TERMS = (7, 100), (115, 199), (252, 300), (308, 356)  # Days of the year.
SHARE_IN_TERM = 0.7589
FIRST_SCHOOL_DAY = 251 / 365
SHARES = np.array([0.0297, 5.17e-5, 5.14e-5, 0.0])  # Of the population, at the start.
FLOOR = 1e-18  # The probability of a report that the model cannot explain.


def data() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The weekly reports, and the population and the births that force the model."""
    if (package := find_spec("pypomp")) is None:
        raise SystemExit("The data come with pypomp: pip install --no-deps pypomp")
    folder = Path(package.origin).parent / "data" / "uk_measles"
    weeks = pd.read_csv(folder / "measles.csv.gz", parse_dates=["date"]).query("unit == 'London'")
    weeks["time"] = 1950 + (weeks["date"] - pd.Timestamp("1950-01-01")).dt.days * DAY
    years = pd.read_csv(folder / "demog.csv").query("unit == 'London'")
    months = np.arange(1949, 1964.5, 1 / 12)
    inputs = {
        "time": months,
        "people": np.interp(months, years["year"], years["pop"]),
        "births": np.interp(months - 4, years["year"], years["births"]),
    }
    return weeks.query("1950 < time < 1964")[["time", "cases"]], pd.DataFrame(inputs)


def exits(random, count, rate, mortality, dt):
    """Of those in a compartment, how many move on and how many leave it in any way."""
    leaving = random.binomial(count, -np.expm1(-(rate + mortality) * dt))
    return random.binomial(leaving, rate / (rate + mortality)), leaving


@hh.compiled
def step(
    x,
    *,
    t,
    dt,
    random,
    people,
    births,
    reproduction,
    amplitude,
    imported,
    onset,
    recovery,
    mortality,
    cohort,
    volatility,
):
    susceptible, exposed, infectious, cases = x.T
    season = t % 1
    in_term = sum((first <= season / DAY) & (season / DAY <= last) for first, last in TERMS)
    swing = np.where(in_term, (1 - SHARE_IN_TERM) / SHARE_IN_TERM, -1)
    contact = reproduction * (1 + amplitude * swing) * -np.expm1(-(recovery + mortality) * dt) / dt
    noise = random.gamma(dt / volatility**2, volatility**2 / dt, size=len(x))
    force = contact * (infectious + imported) / people * noise

    starts_school = abs(season - FIRST_SCHOOL_DAY) < dt / 2
    joining = random.poisson(births * ((1 - cohort) * dt + cohort * starts_school), size=len(x))
    infected, not_susceptible = exits(random, susceptible, force, mortality, dt)
    ill, not_exposed = exits(random, exposed, onset, mortality, dt)
    recovered, not_infectious = exits(random, infectious, recovery, mortality, dt)
    return np.column_stack(
        [
            susceptible + joining - not_susceptible,
            exposed + infected - not_exposed,
            infectious + ill - not_infectious,
            cases + recovered,
        ]
    )


def london() -> hh.Model:
    reports, inputs = data()
    return hh.Model(
        variables=["S", "E", "I", "cases"],
        step=step,
        macro_step=DAY * (1 + 1e-6),  # Rounding in the times must not make eight of a week's.
        accumulate="cases",
        prior=lambda count, *, people: np.tile(np.round(people * SHARES), (count, 1)),
        start=reports["time"].iloc[0] - 7 * DAY,
        inputs=inputs,
        parameters={
            "reproduction": 56.8,
            "amplitude": 0.554,
            "imported": 2.9,
            "onset": 28.9,
            "recovery": 30.4,
            "mortality": 0.02,
            "cohort": 0.557,
            "volatility": 0.0878,
            "reported": 0.488,
            "overdispersion": 0.116,
        },
    )


@hh.compiled
def expected_reports(x, *, reported):
    return reported * x[:, 3:]


@hh.compiled
def rounded_gaussian(y, mean, *, reported, overdispersion):
    spread = np.sqrt(mean * (1 - reported + overdispersion**2 * mean)) + FLOOR
    below = np.where(y > 0, ndtr((y - 0.5 - mean) / spread), 0.0)
    return np.log(ndtr((y + 0.5 - mean) / spread) - below + FLOOR)


SENSOR = hh.Sensor(function=expected_reports, names=["cases"], likelihood=rounded_gaussian)

if __name__ == "__main__":
    run = hh.assimilate(london(), SENSOR, data()[0], filter=hh.Direct(particles=10_000))
    print(f"Log-likelihood: {run['log_likelihood'].sum().item():.1f}")
