"""Peak memory of `update` on 32 files of a million cells, in one fresh process.

python -m benchmarks.member_files [CELLS]

There is a reading for every hundred cells, and `letkf` has a half-width of 8 cells.
"""

import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import dask_hhpf as hh

_MEMBERS = 32


def peak_bytes(folder: Path, side: int) -> int:
    generator = np.random.default_rng(1)
    x, y = generator.uniform(0, side - 1, (2, side**2 // 100))
    readings = pd.DataFrame({"x": x, "y": y, "h": generator.normal(size=len(x))})
    hh.update(
        folder / "member_*.nc",
        hh.Sensor(variance=1.0),
        readings,
        filter=hh.LETKF(half_width=8),
        out=folder / "new",
        scheduler="sync",
    )
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> None:
    side = round(float(sys.argv[1] if sys.argv[1:] else 1e6) ** 0.5)
    generator = np.random.default_rng(0)
    with (
        tempfile.TemporaryDirectory() as name,
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
    ):
        for member in range(_MEMBERS):
            field = xr.Dataset({"h": (("y", "x"), generator.normal(size=(side, side)))})
            field.to_netcdf(Path(name, f"member_{member}.nc"))
        peak = pool.submit(peak_bytes, Path(name), side).result()
    print(f"{peak / 1e9:.2f} GB, which is {peak / (8 * _MEMBERS * side**2):.1f} times the files")


if __name__ == "__main__":
    main()
