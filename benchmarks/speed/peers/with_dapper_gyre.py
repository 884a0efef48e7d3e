"""DAPPER's own set-up of the double gyre, with its Fortran model, which this builds."""

import os
import shutil
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed.peers.serving import serve
from benchmarks.speed.peers.with_dapper import CONFIGURATION

_SOURCES = "utils", "parameters", "helmholtz", "calc", "qgflux", "qgstep", "interface"


def _build() -> None:
    package: Any = find_spec("dapper")
    folder = Path(package.origin).parent / "mods" / "QG" / "f90"
    if any(folder.glob("py_mod*")):
        return
    if not shutil.which("gfortran"):
        sys.exit("DAPPER's model of the gyre needs gfortran. Install it.")
    words = "-m", "numpy.f2py", "-c", *(f"{name}.f90" for name in _SOURCES), "-m", "py_mod"
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = [sys.executable, *words, "--backend", "meson"]
    subprocess.run(command, cwd=folder, env=os.environ | {"PATH": path}, check=True)


def answer(members: str, rows: int) -> dict[str, Any]:
    """`members` are (count, y, x); DAPPER draws its truth and its ensemble from them."""
    import dapper
    import dapper.da_methods
    import dapper.mods
    import dapper.tools.progressbar

    dapper.tools.progressbar.disable_progbar = True
    dapper.rc.dirs.samples.mkdir(parents=True, exist_ok=True)
    np.savez(dapper.rc.dirs.samples / "QG_samples.npz", sample=np.load(members).reshape(-1, 129**2))
    from dapper.mods.QG import sakov2008

    dapper.set_seed(1)
    system, sakov2008.model.mp = sakov2008.HMM, False
    system.tseq = dapper.mods.Chronology(5.0, dko=1, Ko=rows - 1, BurnIn=0)
    truth, observed = system.simulate()
    started = time.perf_counter()
    dapper.da_methods.LETKF(N=25, infl=1.04, loc_rad=10).assimilate(system, truth, observed)
    return {"seconds": (time.perf_counter() - started) / rows}


if __name__ == "__main__":
    _build()
    Path("dpr_config.yaml").write_text(CONFIGURATION)
    serve(answer)
