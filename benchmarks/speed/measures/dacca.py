"""The log-likelihood of cholera in Dacca against pypomp's, in float64 on one core."""

import runpy
import sys

import dask_hhpf as hh
from benchmarks.speed import ROOT
from benchmarks.speed.peers.process import VERSIONS, peer, python_of
from benchmarks.speed.results import Result
from benchmarks.speed.timing import interleave, one_core, timed

PARTICLES = 5000


def measure(repeats: int) -> Result:
    sys.path += map(str, python_of("pypomp").parents[1].glob("lib/*/site-packages"))  # Its data.
    example, found = runpy.run_path(str(ROOT / "examples" / "dacca.py")), {}
    parts = example["dacca"](), example["SENSOR"], example["data"]()[0]

    def our() -> None:
        run = hh.assimilate(*parts, filter=hh.Direct(particles=PARTICLES), scheduler="sync")
        found["dask-hhpf"] = run["log_likelihood"].sum().item()

    with one_core(), peer("pypomp") as ask:

        def their() -> float:
            reply = ask(particles=PARTICLES, seed=1)
            found["pypomp"] = reply["log_likelihood"]
            return reply["seconds"]

        seconds = interleave({"dask-hhpf": timed(our), "pypomp": their}, repeats)
    result = Result(details={"pypomp": VERSIONS["pypomp"]})
    result.add(
        f"The Dacca likelihood, N = {PARTICLES:,}, against pypomp",
        seconds["pypomp"] / seconds["dask-hhpf"],
    )
    for name, times in seconds.items():
        result.add(f"That in {name} (log-likelihood {found[name]:.1f})", times, "s")
    return result
