"""A row of the double gyre on one core, against DAPPER with its Fortran model."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import dask_hhpf as hh
from benchmarks.problems import gyre_twin
from benchmarks.speed.peers.process import VERSIONS, peer
from benchmarks.speed.results import Result
from benchmarks.speed.timing import interleave, one_core, timed

_ROWS, _TIMED_ROWS, _THEIR_ROWS = 200, 40, 2
_FILTERS = {
    "dask-hhpf with DAPPER's settings": hh.LETKF(particles=25, half_width=0.142, inflation=1.04),
    "dask-hhpf with 20 members": hh.LETKF(particles=20, half_width=0.12, inflation=1.04),
}


def measure(repeats: int) -> Result:
    model, sensor, twin = gyre_twin(_ROWS)
    result = Result(details={"DAPPER": VERSIONS["dapper"]})
    short, contenders = twin.isel(time=slice(_TIMED_ROWS), reading=slice(300 * _TIMED_ROWS)), {}
    for name, filter in _FILTERS.items():
        run = partial(hh.assimilate, model, sensor, filter=filter, scheduler="sync")
        rmse = hh.score(run(twin), twin, skip=100)["rmse"]
        result.add(f"The double gyre: RMSE after 100 rows of {name}", rmse, "")
        contenders[name] = lambda run=run: timed(partial(run, short))() / _TIMED_ROWS

    with tempfile.TemporaryDirectory() as folder, one_core(), peer("dapper", "_gyre") as ask:
        np.save(members := str(Path(folder, "members.npy")), twin["psi"].values[::4])
        contenders["DAPPER"] = lambda: ask(members=members, rows=_THEIR_ROWS)["seconds"]
        seconds = interleave(contenders, repeats, warm_up=False)
    for name in _FILTERS:
        label = f"A row of the double gyre: {name}, against DAPPER"
        result.add(label, seconds["DAPPER"] / seconds[name])
    for name, times in seconds.items():
        result.add(f"A row of that in {name}", times, "s")
    return result
