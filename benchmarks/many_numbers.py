"""Fits of twelve numbers from a poor start, on one core.

python -m benchmarks.many_numbers [--seeds N]   # Of a linear model, against its exact maximum.
python -m benchmarks.many_numbers --measles     # Of examples/measles.py, against the published.
"""

import argparse
import runpy
import time
from pathlib import Path

import numpy as np
from scipy import special

import dask_hhpf as hh
from tests.support import four_series

_ROWS = 150
# For each number: where the search starts, and its range. The last three are shares of the people.
_MEASLES = {
    "reproduction": (30.0, 15.0, 80.0),
    "amplitude": (0.3, 0.0, 1.0),
    "imported": (1.0, 0.1, 20.0),
    "onset": (45.0, 15.0, 80.0),
    "recovery": (50.0, 15.0, 100.0),
    "cohort": (0.3, 0.0, 1.0),
    "volatility": (0.15, 0.02, 0.3),
    "reported": (0.55, 0.3, 0.7),
    "overdispersion": (0.25, 0.03, 0.5),
    "susceptible": (0.04, 0.01, 0.08),
    "exposed": (1e-4, 1e-5, 1e-3),
    "infectious": (1e-4, 1e-5, 1e-3),
}


def linear(seed: int) -> None:
    model = four_series.model()
    table = four_series.readings(_ROWS, seed)
    began = time.process_time()
    found = hh.fit(
        model, four_series.SENSOR, table, between=four_series.BETWEEN, seed=seed, scheduler="sync"
    )
    seconds = time.process_time() - began
    start = four_series.shortfall(list(model.parameters.values()), table)
    end = four_series.shortfall(found["estimate"].values, table)
    print(
        f"Twin {seed}: from {start:.0f} below the exact maximum to {end:.2f}, "
        f"in {seconds:.0f} s of CPU time, with {found.attrs['runs']:,} runs whose noise is "
        f"{found['run_noise'].item():.2f}"
    )


def _people_at_start(count, *, people, susceptible, exposed, infectious):
    shares = np.zeros((count, 4))
    for column, share in enumerate([susceptible, exposed, infectious]):
        shares[:, column] = share
    return np.round(people * shares)


def measles() -> None:
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "measles.py"))
    published = example["london"]()
    sensor = example["SENSOR"]
    reports = example["data"]()[0]

    def model_with(values: dict[str, float]) -> hh.Model:
        changes = {"prior": _people_at_start, "parameters": published.parameters | values}
        return hh.Model(
            **{key: getattr(published, key) for key in published.model_fields_set} | changes
        )

    def log_likelihood(model: hh.Model) -> str:
        method = hh.Direct(particles=10_000)
        runs = [
            hh.assimilate(model, sensor, reports, filter=method, seed=seed, scheduler="sync")
            for seed in range(4)
        ]
        totals = np.array([run["log_likelihood"].sum().item() for run in runs])
        return f"{special.logsumexp(totals, b=1 / 4):.1f} (runs differ by {totals.std(ddof=1):.1f})"

    poor = model_with({name: start for name, (start, _, _) in _MEASLES.items()})
    between = {f"model.{name}": (low, high) for name, (_, low, high) in _MEASLES.items()}
    began = time.process_time()
    found = hh.fit(poor, sensor, reports, between=between, scheduler="sync")
    seconds = time.process_time() - began
    print(found[["estimate", "standard_error"]].to_pandas(), *found.attrs["findings"], sep="\n")
    print(f"{seconds:.0f} s of CPU time, with {found.attrs['runs']:,} runs")
    fitted = model_with(dict(zip(_MEASLES, found["estimate"].values.tolist(), strict=True)))
    for name, model in {"Fitted": fitted, "Published": published, "Start": poor}.items():
        print(f"{name}: {log_likelihood(model)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--measles", action="store_true")
    asked = parser.parse_args()
    if asked.measles:
        measles()
        return
    for seed in range(asked.seeds):
        linear(seed)


if __name__ == "__main__":
    main()
