"""The log-likelihoods of two published epidemics against pypomp's, in float64 on one core."""

import runpy
import sys
from collections.abc import Callable
from typing import Any

import dask_hhpf as hh
from benchmarks.speed import ROOT
from benchmarks.speed.peers.process import VERSIONS, peer, python_of
from benchmarks.speed.results import Result
from benchmarks.speed.timing import interleave, one_core, timed

# By the example's file: the function that makes its model, and the number of particles.
_EXAMPLES = {"dacca": ("dacca", 5000), "measles": ("london", 1000)}


def _race(ask: Callable[..., Any], name: str, repeats: int, result: Result) -> None:
    factory, particles = _EXAMPLES[name]
    example = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    parts = example[factory](), example["SENSOR"], example["data"]()[0]
    found = {}

    def our() -> None:
        run = hh.assimilate(*parts, filter=hh.Direct(particles=particles), scheduler="sync")
        found["dask-hhpf"] = run["log_likelihood"].sum().item()

    def their() -> float:
        reply = ask(name=name, particles=particles, seed=1)
        found["pypomp"] = reply["log_likelihood"]
        return reply["seconds"]

    seconds = interleave({"dask-hhpf": timed(our), "pypomp": their}, repeats)
    label = f"The likelihood of examples/{name}.py, N = {particles:,}, against pypomp"
    result.add(label, seconds["pypomp"] / seconds["dask-hhpf"])
    for library, times in seconds.items():
        result.add(f"That in {library} (log-likelihood {found[library]:.1f})", times, "s")


def measure(repeats: int) -> Result:
    sys.path += map(str, python_of("pypomp").parents[1].glob("lib/*/site-packages"))  # Its data.
    result = Result(details={"pypomp": VERSIONS["pypomp"]})
    with one_core(), peer("pypomp") as ask:
        for name in _EXAMPLES:
            _race(ask, name, repeats, result)
    return result
