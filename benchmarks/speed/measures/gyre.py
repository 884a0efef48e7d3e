"""A row of the double gyre on one core, against DAPPER with its Fortran model."""

import tempfile
from pathlib import Path

import numpy as np

import dask_hhpf as hh
from benchmarks.problems import gyre_twin
from benchmarks.speed.peers.process import VERSIONS, peer
from benchmarks.speed.results import Result
from benchmarks.speed.timing import interleave, one_core, timed

_ROWS, _TIMED_ROWS, _THEIR_ROWS = 200, 40, 2


def measure(repeats: int) -> Result:
    model, sensor, twin = gyre_twin(_ROWS)
    result = Result(details={"DAPPER": VERSIONS["dapper"]})
    settings = {
        "filter": hh.LETKF(particles=25, half_width=0.142, inflation=1.04),
        "scheduler": "sync",
    }
    run = hh.assimilate(model, sensor, twin, **settings)
    result.add(
        "The double gyre: our RMSE after 100 rows", hh.score(run, twin, skip=100)["rmse"], ""
    )

    short = twin.isel(time=slice(_TIMED_ROWS), reading=slice(300 * _TIMED_ROWS))
    our = timed(lambda: hh.assimilate(model, sensor, short, **settings))
    with tempfile.TemporaryDirectory() as folder, one_core(), peer("dapper", "_gyre") as ask:
        np.save(members := str(Path(folder, "members.npy")), twin["psi"].values[::4])
        contenders = {
            "dask-hhpf": lambda: our() / _TIMED_ROWS,
            "DAPPER": lambda: ask(members=members, rows=_THEIR_ROWS)["seconds"],
        }
        seconds = interleave(contenders, repeats, warm_up=False)
    result.add("A row of the double gyre, against DAPPER", seconds["DAPPER"] / seconds["dask-hhpf"])
    for name, times in seconds.items():
        result.add(f"A row of that in {name}", times, "s")
    return result
