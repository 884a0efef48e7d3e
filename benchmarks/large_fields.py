"""Set-up time, time per row and peak memory of `letkf` on a field, each size in a fresh process.

python -m benchmarks.large_fields [CELLS ...]

The field is a tracer on a square, with 32 members and a reading per hundred cells in each row.
"""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import xarray as xr

import dask_hhpf as hh

_ROWS = 4


def advect(fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {"h": 0.6 * fields["h"] + 0.4 * np.roll(fields["h"], 1, axis=2)}


def measure(cells: int) -> dict[str, float]:
    side, generator = round(cells**0.5), np.random.default_rng(0)
    grid = xr.Dataset({"h": (("y", "x"), np.zeros((side, side)))})

    def readings(row: int) -> pd.DataFrame:
        x, y = generator.uniform(0, side - 1, (2, cells // 100))
        return pd.DataFrame({"time": float(row), "x": x, "y": y, "h": np.sin(x / 9)})

    sensor, filter, seconds = hh.Sensor(variance=1.0), hh.LETKF(particles=32, half_width=8), []
    small = hh.Model(variables=grid.isel(x=slice(9), y=slice(9)), step=advect)
    hh.assimilate(small, sensor, hh.simulate(small, sensor, duration=1), filter=filter)  # Compiles.
    with tempfile.TemporaryDirectory() as folder:
        started, where = time.perf_counter(), {"scheduler": "sync", "out": f"{folder}/run"}
        with hh.Assimilation(
            hh.Model(variables=grid, step=advect), sensor, filter=filter, **where
        ) as live:
            set_up = time.perf_counter() - started
            for row in range(1, _ROWS + 1):
                table, started = readings(row), time.perf_counter()
                live.update(table)
                seconds.append(time.perf_counter() - started)
            live.result()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return {
        "cells": side**2,
        "set-up s": set_up,
        "row s": float(np.median(seconds[1:])),
        "peak GB": peak / 1e9,
    }


def main() -> None:
    sizes = [int(float(word)) for word in sys.argv[1:]] or [100_000, 1_000_000]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        table = pd.DataFrame(pool.map(measure, sizes))
    table["row, against the first"] = table["row s"] / table["row s"][0]
    print(table.round(2).to_string(index=False))


if __name__ == "__main__":
    main()
