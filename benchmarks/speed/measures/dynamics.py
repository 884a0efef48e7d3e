"""Closure against homogenized against full dynamics, all compiled, in float64 on one core."""

import tempfile
from pathlib import Path

import dask_hhpf as hh
from benchmarks.speed import ours
from benchmarks.speed.results import Result
from benchmarks.speed.timing import interleave, one_core

_ROWS = {100: 24, 1024: 4}  # By ensemble size.
_CLOSURE_ROWS = 100
_FILTERS = {"optimal": ours.paper_filter, "local": lambda count: hh.Local(particles=count)}


def _compare(particles: int, closure: hh.Closure, repeats: int, result: Result) -> None:
    model, contenders = hh.models.lorenz96_two_scale(), {}
    twin = ours.twin(model, _CLOSURE_ROWS)
    for dynamics in (closure, hh.Homogenized(), hh.Full()):
        rows = _CLOSURE_ROWS if dynamics is closure else _ROWS[particles]
        observations, kind = twin.isel(time=slice(rows)), dynamics.kind
        free = ours.Prepared(model, observations, dynamics, hh.Direct(particles=particles))
        contenders[f"Dynamics step, {kind}"] = free.dynamics_step(calls=rows)
        for method, filter in _FILTERS.items() if kind != "full" else ():
            run = ours.Prepared(model, observations, dynamics, filter(particles))
            contenders[f"Whole `{method}` step, {kind}"] = run.filter_step
    seconds, size = interleave(contenders, repeats), f"N = {particles:,}"

    for part in ("Dynamics step", *(f"Whole `{method}` step" for method in _FILTERS)):
        ratio = seconds[f"{part}, homogenized"] / seconds[f"{part}, closure"]
        result.add(f"{part}, closure against homogenized, {size}", ratio)
    ratio = seconds["Dynamics step, full"] / seconds["Dynamics step, homogenized"]
    result.add(f"Dynamics step, homogenized against full, {size}", ratio)
    result.details[f"seconds, {size}"] = seconds


def measure(repeats: int) -> Result:
    result = Result()
    with tempfile.TemporaryDirectory() as folder, one_core():
        closure = hh.Closure(path=str(Path(folder, "closure.zarr")))
        for particles in _ROWS:
            _compare(particles, closure, repeats, result)
    return result
