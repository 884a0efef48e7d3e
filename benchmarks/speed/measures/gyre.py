"""A row of the double gyre on one core, against DAPPER with its Fortran model."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import dask_hhpf as hh
from benchmarks.problems import gyre_twin
from benchmarks.speed.peers.process import VERSIONS, peer
from benchmarks.speed.results import Result
from benchmarks.speed.timing import interleave, one_core, timed

_TWINS = 3
_ROWS = 200
_SPIN_UP = 10
_TIMED_ROWS = 40
_THEIR_ROWS = 2
_FILTERS = {
    "dask-hhpf with DAPPER's settings": hh.LETKF(particles=25, half_width=0.142, inflation=1.04),
    "dask-hhpf with 20 members": hh.LETKF(particles=20, half_width=0.12, inflation=1.04),
}


def _rows(twin: xr.Dataset, first: int, stop: int) -> xr.Dataset:
    return twin.isel(time=slice(first, stop), reading=slice(300 * first, 300 * stop))


def _spun_up(model: hh.Model, sensor: hh.Sensor, twin: xr.Dataset, filter: hh.Filter) -> hh.Model:
    """The first updates are so large that the model's own step may be unstable after them."""
    careful = hh.Full(macro_step=model.macro_step / 2)
    early = _rows(twin, 0, _SPIN_UP)
    run = hh.assimilate(model, sensor, early, filter=filter, dynamics=careful, scheduler="sync")
    return hh.models.double_gyre(prior=run)


def measure(repeats: int) -> Result:
    result = Result(details={"DAPPER": VERSIONS["dapper"]})
    twins = [gyre_twin(_ROWS, seed) for seed in range(_TWINS)]
    contenders = {}
    for name, filter in _FILTERS.items():
        errors = []
        for model, sensor, twin in twins:
            try:
                settled = _spun_up(model, sensor, twin, filter)
                run = partial(hh.assimilate, settled, sensor, filter=filter, scheduler="sync")
                rest = run(_rows(twin, _SPIN_UP, _ROWS))
            except hh.RunError:
                continue
            errors.append(hh.score(rest, twin, skip=100 - _SPIN_UP)["rmse"].item())
            short = partial(run, _rows(twin, _SPIN_UP, _SPIN_UP + _TIMED_ROWS))
            contenders[name] = lambda short=short: timed(short)() / _TIMED_ROWS
        result.add(f"The double gyre: RMSE after 100 rows of {name}, by twin", errors, "")
        result.add(f"Of {_TWINS} twins, those on which it blew up", _TWINS - len(errors), "")
    ours = list(contenders)

    with tempfile.TemporaryDirectory() as folder, one_core(), peer("dapper", "_gyre") as ask:
        np.save(members := str(Path(folder, "members.npy")), twin["psi"].values[::4])
        contenders["DAPPER"] = lambda: ask(members=members, rows=_THEIR_ROWS)["seconds"]
        seconds = interleave(contenders, repeats, warm_up=False)
    for name in ours:
        label = f"A row of the double gyre: {name}, against DAPPER"
        result.add(label, seconds["DAPPER"] / seconds[name])
    for name, times in seconds.items():
        result.add(f"A row of that in {name}", times, "s")
    return result
