"""What `--help` imports, and whether a second run of the command compiles anything."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import dask_hhpf as hh
from benchmarks.speed import ROOT, ours
from benchmarks.speed.results import Result
from benchmarks.speed.timing import interleave, timed

_HEAVY = {"dask", "distributed", "numba", "llvmlite"}
# The command, with a count of the passes that Numba's compiler starts as its last line.
_COUNTED = """
from numba.core import event
from dask_hhpf.cli import main
with event.install_recorder("numba:run_pass") as recorder:
    try:
        main()
    finally:
        print(sum(record.is_start for _, record in recorder.buffer))
"""


def _python(*arguments: object, **variables: str) -> subprocess.CompletedProcess[str]:
    command, environment = [sys.executable, *map(str, arguments)], os.environ | variables
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


def measure(repeats: int) -> Result:
    result, ask_for_help = Result(), ("-m", "dask_hhpf", "--help")
    lines = _python("-X", "importtime", *ask_for_help).stderr.splitlines()
    heavy = sum(line.rpartition("|")[2].strip().partition(".")[0] in _HEAVY for line in lines)
    result.add("Dask and Numba modules that `dask-hhpf --help` imports", heavy, "")

    with tempfile.TemporaryDirectory() as folder:
        observations, passes = Path(folder, "observations.csv"), []
        ours.twin(hh.models.lorenz96_two_scale(), 2)["observation"].to_pandas().to_csv(observations)
        command = "run", ROOT / "examples" / "two_scale_lorenz96.toml", "--obs", observations
        output, cache = ("--out", Path(folder, "run.zarr"), "--overwrite"), Path(folder, "cache")

        def run() -> None:
            done = _python("-c", _COUNTED, *command, *output, NUMBA_CACHE_DIR=str(cache))
            passes.append(int(done.stdout.split()[-1]))

        def plain_run() -> None:
            _python("-m", "dask_hhpf", *command, *output, NUMBA_CACHE_DIR=str(cache))

        first = timed(plain_run)()
        run()
        contenders = {"help": timed(lambda: _python(*ask_for_help)), "run": timed(plain_run)}
        contenders["imports"] = timed(lambda: _python("-c", "import numpy, xarray, numba"))
        seconds = interleave(contenders, repeats, warm_up=False)
    result.add("Compiler passes in a later run", passes, "")
    result.add("`dask-hhpf --help`", seconds["help"], "s")
    result.add("`dask-hhpf run` on two rows, the first time", first, "s")
    result.add("`dask-hhpf run` on two rows, later", seconds["run"], "s")
    result.add(
        "That, against importing NumPy, xarray and Numba", seconds["run"] / seconds["imports"]
    )
    return result
