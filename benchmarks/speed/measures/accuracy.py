"""Time to RMSE ≤ 0.52 on the paper's twin, against DAPPER, on one core.

Our settings are fixed beforehand, and earn no ratio if they miss the goal. DAPPER may choose after
the fact: each of its methods is run with larger and larger ensembles until it reaches the goal on
the scored twin, and the fastest of those is raced. Both integrate the fast scale in float32.
"""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import dask_hhpf as hh
from benchmarks.speed import ours, scoring
from benchmarks.speed.peers.process import VERSIONS, peer
from benchmarks.speed.results import Result
from benchmarks.speed.timing import Contender, interleave, one_core, timed

_MOST_REPEATS = 3  # A round takes DAPPER long.
_CONFIGURATION = """
seed = 1
model = {name = "lorenz96-two-scale"}
dynamics = {kind = "closure", precision = "float32", trajectories = 16, training_steps = 24}
sensor = {variance = 1.0}
filter = {method = "letkf", particles = 16, half_width = 4}
"""
_LETKF = [
    {"N": 6, "loc_rad": 1.2, "infl": 1.08, "batch": 2},
    {"N": 8, "loc_rad": 1.5, "infl": 1.06, "batch": 2},
    {"N": 10, "loc_rad": 1.7, "infl": 1.05, "batch": 3},
    {"N": 14, "loc_rad": 2.2, "infl": 1.04, "batch": 4},
    {"N": 20, "loc_rad": 3.0, "infl": 1.03, "batch": 6},
]
_ENKF = [
    {"N": 40, "upd_a": "Sqrt", "infl": 1.08},
    {"N": 60, "upd_a": "DEnKF", "infl": 1.02},
]
_LADDERS: dict[str, list[Any]] = {"LETKF": _LETKF, "EnKF": _ENKF}


@dataclass
class _Dapper:
    ask: Callable[..., dict[str, Any]]
    twin: xr.Dataset
    files: dict[str, str | None]
    method: str
    settings: dict[str, Any]
    seconds: float = np.nan
    rmse: float = np.nan

    def __call__(self) -> float:
        reply = self.ask(**self.files, method=self.method, settings=self.settings, seed=1)
        self.seconds, self.rmse = reply["seconds"], scoring.rmse(reply["mean"], self.twin)
        return self.seconds


def _best_of_dapper(
    ask: Any, twin: xr.Dataset, files: dict[str, str | None], result: Result
) -> _Dapper:
    """The fastest that reaches the goal or, if none does, the one that comes nearest."""
    dynamics, tried = "closure" if files["closure"] else "full", []
    for method, ladder in _LADDERS.items():
        for settings in ladder:
            tried.append(run := _Dapper(ask, twin, files, method, settings))
            seconds = run()
            point = scoring.point("DAPPER", dynamics, method, settings["N"], seconds, run.rmse)
            result.points.append(point | {"settings": settings})
            if run.rmse <= scoring.GOAL:
                break
    return min(tried, key=lambda run: (max(run.rmse, scoring.GOAL), run.seconds))


def _our_runs(twin: xr.Dataset, closure: Path) -> dict[str, ours.WholeRun]:
    local, short = hh.LETKF(particles=16, half_width=4), {"trajectories": 16, "training_steps": 24}
    choices = {
        "with a saved closure": (hh.Closure(path=str(closure), precision="float32"), local),
        "counting the fit": (hh.Closure(precision="float32", **short), local),
        "with the micro-solver": (hh.Homogenized(precision="float32", skip=8, window=16), local),
    }
    model = hh.models.lorenz96_two_scale()
    return {
        name: ours.WholeRun(model, twin, dynamics=dynamics, filter=filter)
        for name, (dynamics, filter) in choices.items()
    }


def _export(twin: xr.Dataset, closure: Path) -> dict[str, str | None]:
    """The observations and the fit, in files that need only NumPy."""
    observations, fit = closure.with_name("observations.npy"), closure.with_suffix(".npz")
    np.save(observations, twin["observation"].values)
    arrays: Any = {
        str(k).removeprefix("drift_"): v.values for k, v in xr.open_zarr(closure).items()
    }
    np.savez(fit, **arrays)
    return {"observations": str(observations), "closure": str(fit)}


def _commands(their: _Dapper, closure: Path) -> dict[str, Contender]:
    """Each from a cold process, with warm caches."""
    config, table = closure.with_name("case.toml"), closure.with_name("observations.csv")
    config.write_text(_CONFIGURATION)
    their.twin["observation"].to_pandas().to_csv(table)
    words = "run", config, "--obs", table, "--out", closure.with_name("run.zarr"), "--overwrite"

    def dapper() -> None:
        with peer("dapper") as ask:
            replace(their, ask=ask)()

    command = [sys.executable, "-m", "dask_hhpf", *words]
    return {
        "DAPPER": timed(dapper),
        "dask-hhpf": timed(lambda: subprocess.run(command, check=True, capture_output=True)),
    }


def measure(repeats: int) -> Result:
    twin, result = scoring.scored_twin(), Result(details={"DAPPER": VERSIONS["dapper"]})
    with tempfile.TemporaryDirectory() as folder, one_core(), peer("dapper") as ask:
        closure = Path(folder, "closure.zarr")
        our_runs = _our_runs(twin, closure)
        for run in our_runs.values():
            run.warm_up()
        files = _export(twin, closure)
        their_runs = {
            "given our closure": _best_of_dapper(ask, twin, files, result),
            "on the full model": _best_of_dapper(ask, twin, files | {"closure": None}, result),
        }
        seconds = interleave({**their_runs, **our_runs}, min(repeats, _MOST_REPEATS), False)

        whole = interleave(
            _commands(their_runs["on the full model"], closure), min(repeats, _MOST_REPEATS)
        )

    points = {name: scoring.our_point(run, seconds[name]) for name, run in our_runs.items()}
    for name, their in their_runs.items():
        method = their.method, their.settings["N"]
        points[name] = scoring.point("DAPPER", name, *method, seconds[name], their.rmse)
    result.points += [points["with a saved closure"], points["with the micro-solver"]]

    def compare(winner: str, loser: str) -> None:
        reached = max(points[winner]["rmse"], points[loser]["rmse"]) <= scoring.GOAL
        label = f"Time to RMSE ≤ {scoring.GOAL}: {points[winner]['library']} {winner}"
        ratio = seconds[loser] / seconds[winner] if reached else []
        result.add(f"{label}, against DAPPER {loser}", ratio)

    compare("with a saved closure", "on the full model")
    compare("counting the fit", "on the full model")
    compare("with the micro-solver", "on the full model")
    compare("given our closure", "on the full model")  # The method's gain.
    compare("with a saved closure", "given our closure")  # The code's gain.
    result.add("The same as whole commands, counting the fit", whole["DAPPER"] / whole["dask-hhpf"])
    for name, times in whole.items():
        result.add(f"The whole command of {name}", times, "s")
    for name, point in points.items():
        label = "{library} {name}: {method}, N = {particles}, RMSE {rmse:.3f}"
        result.add(label.format(name=name, **point), seconds[name], "s")
    return result
